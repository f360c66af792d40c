"""The cells to label: rattled and strained ones to start from, and then frames of molecular dynamics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from numpy.random import Generator

from aiida_mctheat.core import Array, MctheatError, OutOfTimeError, units
from aiida_mctheat.core.crystal import Crystal, Supercell, stretch_to
from aiida_mctheat.forces.labels import NOMINAL, PERFECT
from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.sampling.dynamics.output import read_trajectory
from aiida_mctheat.sampling.dynamics.resume import segments
from aiida_mctheat.sampling.dynamics.sampler import Run
from aiida_mctheat.sampling.dynamics.script import FRAMES
from aiida_mctheat.sampling.dynamics.settings import MdSettings

STIFFNESS = 3.0  # eV/Å². A typical restoring force, which turns a temperature into an amplitude of rattling.
CLOSEST = 0.6  # Bond lengths. A frame with atoms closer than this has collapsed.


def shortest_distance(atoms: Atoms) -> float:
    """Between any two atoms, Å."""
    return float(Crystal.reduced(atoms.cell[:], atoms.positions, atoms.numbers).bond_lengths().min())


def _atoms(nominal: Crystal, cell: Array, positions: Array) -> Atoms:
    info = {NOMINAL: nominal.cell.ravel().round(8)}
    moments = nominal.magnetic_moments
    return Atoms(nominal.numbers, scaled_positions=positions, magmoms=moments, cell=cell, pbc=True, info=info)


def perfect_cell(supercell: Supercell, relaxed: Crystal) -> Atoms:
    """The supercell of a relaxed version of its crystal, undisturbed."""
    ideal = Supercell(relaxed, supercell.matrix, supercell.atoms, supercell.cells).crystal
    atoms = _atoms(supercell.crystal, ideal.cell, ideal.positions)
    atoms.info[PERFECT] = supercell.matrix.ravel()
    return atoms


def rattled_cells(supercell: Supercell, temperature: float, strain: float, count: int, rng: Generator) -> list[Atoms]:
    """Cells whose strains reach `strain`, and whose rattling ranges from slight to that of `temperature`."""
    ideal, bond = supercell.crystal, supercell.unit.bond_lengths().min()
    largest = np.clip(np.sqrt(units.BOLTZMANN * temperature / units.EV / STIFFNESS), 0.02 * bond, 0.05 * bond)
    frames, plane = [], ideal.in_plane(np.eye(3))
    for size, dilation in zip(np.linspace(0.2, 1, count), rng.permutation(np.linspace(-1, 1, count)), strict=True):
        shear = rng.uniform(-0.25, 0.25, (3, 3))
        cell = ideal.cell @ (np.eye(3) + strain * plane @ (dilation * np.eye(3) + shear + shear.T) @ plane)
        moves = rng.normal(0, size * largest, (len(ideal), 3))
        frames.append(_atoms(ideal, cell, ideal.positions + moves @ np.linalg.inv(cell)))
    return frames


def sane_frames(folder: Path, crystal: Crystal, settings: MdSettings, log: str) -> tuple[list[Atoms], bool]:
    """The frames of an exploring run up to the first that has collapsed or exploded, and whether there was none.

    Only a run that stayed sane loses its frames of equilibration: in the others, they show the way to the blow-up.
    """
    ideal, finished = settings.build(crystal).crystal, True
    frames: list[Atoms] = []
    dumped = any(segments(folder, FRAMES))
    try:
        check_log(log)
    except OutOfTimeError:
        raise
    except MctheatError:
        # However a wild potential ends a run, even by a crash, it has begun. If it has not, the input is at fault.
        if not dumped and "Setting up Verlet run" not in log:
            raise
        finished = False
    closest = CLOSEST * crystal.bond_lengths().min()
    for box, positions in read_trajectory(folder, FRAMES, len(ideal)):
        strains = np.linalg.svd(np.linalg.solve(ideal.cell, box), compute_uv=False)
        if not 0.75 < strains.min() <= strains.max() < 1.3:
            return frames, False
        atoms = _atoms(ideal, stretch_to(ideal.cell, box @ box.T), positions)
        if shortest_distance(atoms) < closest:
            return frames, False
        frames.append(atoms)
    return (frames[-settings.frames :], True) if finished else (frames, False)


def explore(run: Run) -> tuple[list[Atoms], bool]:
    """`sane_frames` of a run with a LAMMPS potential, made from this process."""
    return sane_frames(run.folder, run.crystal, run.settings, run.advance() or "")


def draw_frames(runs: Sequence[Sequence[Atoms]], count: int, rng: Generator) -> list[Atoms]:
    """Up to `count` frames at random, as evenly from each run as they allow. No frame is judged by its error."""
    shuffled = [[run[index] for index in rng.permutation(len(run))] for run in runs]
    turns = (run[turn] for turn in range(count) for run in shuffled if turn < len(run))
    return list(turns)[:count]
