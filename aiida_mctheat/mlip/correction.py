"""From a trained potential's force constants to its reference's: Ψ = Ψ[trained, all frames] + Ψ[difference, a few]."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import GPa

from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labels import Label, configuration, evaluate, label_of, read_frames
from aiida_mctheat.forces.lammps.library import make_calculator
from aiida_mctheat.forces.lammps.potential import DESCRIPTION_FILE, Potential
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.sampling.relaxation import Coordinates, largest, start_relaxation, stress_of

EQUATIONS_PER_UNKNOWN = 3
LARGEST_STRAIN = 0.002
"""κ goes as about the fifteenth to thirtieth power of the lattice constant, so this is some 4% of it."""


def next_count(settings: CorrectionSettings, fit: Mapping[str, Any], sites: int, done: int, error: float | None) -> int:
    """How many frames to have labelled, given the summary of the fit and the `error` with `done`. `done` ends it."""
    most = min(settings.budget, fit["frames"])
    fewest = max(3, math.ceil(EQUATIONS_PER_UNKNOWN * sum(fit["unknowns"]) / (3 * sites - 3)))
    if not done:
        return min(most, max(settings.initial, fewest)) if most >= fewest else 0
    if error is not None and error <= settings.tolerance:
        return done
    growth = 2 if error is None else np.clip(1.2 * (error / settings.tolerance) ** 2, 1.5, 4)
    return min(most, math.ceil(done * growth))


def pick_frames(samples: Samples, start: int, stop: int) -> list[Atoms]:
    """A slice of an order of the frames in which any first few lie far apart in time."""
    order = np.argsort([f"{index:032b}"[::-1] for index in range(samples.frames)])
    wanted, ideal = set(order[start:stop]), samples.supercell.crystal
    frames = (frame for displacements, _ in samples.chunks() for frame in displacements)
    return [configuration(ideal, frame) for index, frame in enumerate(frames) if index in wanted]


def compare(supercell: Supercell, labelled: Sequence[Atoms], trained: Any) -> tuple[Samples, dict[str, Any]]:
    """The reference's forces on frames of a supercell less those of the `trained` calculator, and a summary.

    With stresses, the summary has the `pressure` in GPa that the reference adds, and the largest `strain` or shift
    by which its mean structure differs, with a standard error.
    """
    ideal, gaps = supercell.crystal, []
    for number, atoms in enumerate(labelled, start=1):
        if not (np.array_equal(atoms.numbers, ideal.numbers) and np.allclose(atoms.cell[:], ideal.cell, atol=1e-5)):
            raise FormatError(f"labelled frame {number} does not have the cell and the atoms of the other frames")
        wanted, found = label_of(atoms), evaluate(atoms, trained)
        stress = None if wanted.stress is None or found.stress is None else wanted.stress - found.stress
        gaps.append(Label(0.0, wanted.forces - found.forces, stress))
    displacements = supercell.displacements(np.array([atoms.get_scaled_positions() for atoms in labelled]))
    forces = np.array([gap.forces for gap in gaps])
    summary = {"frames": len(gaps), "force_rms": float(np.sqrt(3 * np.mean(forces**2)))}
    if len(gaps) > 1 and all(gap.stress is not None for gap in gaps):
        coordinates = Coordinates(supercell, 0.0)
        newton = start_relaxation(coordinates, lambda cells: [evaluate(cell, trained) for cell in cells])[0]
        steps = np.array([newton.step(coordinates.gradient(newton.x, gap.forces, stress_of(gap))) for gap in gaps])
        stresses: Any = [gap.stress for gap in gaps]
        summary["pressure"] = float(-np.mean(stresses, axis=0)[:3].mean() / GPa)
        summary["strain"] = largest(steps.mean(axis=0))
        summary["strain_error"] = largest(steps.std(axis=0, ddof=1)) / math.sqrt(len(gaps))
    return Samples.from_arrays(supercell, displacements, forces), summary


def compare_files(supercell: Supercell, labels: Sequence[Path], folder: Path) -> tuple[Samples, dict[str, Any]]:
    """`compare` for files of extended XYZ, and the folder of a potential."""
    if not (potential := Potential.load(folder)):
        raise FormatError(f"{folder} has no {DESCRIPTION_FILE}")
    labelled = [atoms for path in labels for atoms in read_frames(path, labelled=True)]
    return compare(supercell, labelled, make_calculator(potential, folder, supercell.unit.elements))


def reservations(
    summary: Mapping[str, Any] | None, error: float | None, tolerance: float | None, relaxed: bool
) -> list[str]:
    """The warnings for κ of a trained potential, given the summary of `compare` if it was corrected."""
    if not summary:
        return [
            "κ is that of a trained potential. Its distance from κ of the reference is unmeasured, and has been 20%: "
            "give the reference beside it, with enough correction.budget"
        ]
    texts = []
    if error is None:
        texts.append(f"the error that {summary['frames']} frames of the reference leave in κ could not be measured")
    elif tolerance and error > tolerance:
        texts.append(
            f"{summary['frames']} frames of the reference leave an error of {error:.1%}, which is over the tolerance "
            f"of {100 * tolerance:g}%: raise correction.budget and the number of frames, or train a better potential"
        )
    if relaxed and "strain" not in summary:
        texts.append("the reference gives no stress, so the cell is that of the trained potential, unchecked")
    elif relaxed and summary["strain"] > max(LARGEST_STRAIN, 2 * summary["strain_error"]):
        texts.append(
            f"by the reference's stress, {summary['pressure']:+.2g} GPa, its own structure differs by "
            f"{summary['strain']:.2%}. That may change κ by twenty times as much, which no error bar includes: "
            "train a better potential, or hold a known cell"
        )
    return texts
