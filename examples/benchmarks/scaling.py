"""The cost of the dipole term, and of long trajectories. It times an internal function on purpose."""

import time
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from measure import mctheat
from threadpoolctl import threadpool_limits

from aiida_mctheat import api
from aiida_mctheat.core.ifc.ewald import dipole_matrices


@threadpool_limits.wrap(limits=1)
def dipole_time(constants: api.ForceConstants, size: int) -> float:
    """CPU seconds for the dipole term and its gradient at every point of a cubic mesh, with no use of symmetry."""
    assert constants.dipoles
    qpoints, start = np.indices([size] * 3).reshape(3, -1).T / size, time.process_time()
    dipole_matrices(constants.crystal, constants.dipoles, qpoints)
    return time.process_time() - start


def fit_repeats(samples: api.Samples, repeats: int, folder: Path) -> dict[str, Any]:
    """Fit an extended XYZ file that holds some frames so many times over."""
    folder.mkdir(parents=True, exist_ok=True)
    path, frames = folder / "frames.extxyz", []
    for moves, forces in samples.chunks():
        for move, force in zip(moves, forces, strict=True):
            frames.append(atoms := samples.supercell.crystal.to_atoms())
            atoms.positions += move
            atoms.calc = SinglePointCalculator(atoms, forces=force)
    ase.io.write(path, frames * repeats)
    samples.supercell.unit.to_atoms().write(folder / "POSCAR")
    words = ["fit", path.name, "--structure", "POSCAR", "--cutoffs", "5,4,2.5", "--output", "fit.h5"]
    cost, size = mctheat(words, folder, 1)[0], path.stat().st_size
    path.unlink()
    return {"frames": repeats * len(frames), "file (MB)": size / 1e6, "CPU (s)": cost.cpu, "GB": cost.memory}
