"""What the labels and the fits of a training will take, from short trials on this machine."""

import contextlib
import json
import math
import resource
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_mctheat.core.arrays import silent
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.forces.abinit import AbinitSource
from aiida_mctheat.forces.labels import Label, to_text, with_label
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.mlip.configurations import STIFFNESS, rattled_cells
from aiida_mctheat.mlip.settings import PotentialSettings
from aiida_mctheat.mlip.training import family_fit
from aiida_mctheat.tools.forecast.steps import PYTHON_START, Cost, Timing, TooSlowError, time_command

PYTHON_MEMORY, ABINIT_MEMORY = 1.2e8, 6e7
"""Bytes of the process that waits for Abinit, and of that program before it holds a cell."""
WORTH_TRYING = 400.0
"""Seconds for a label, as scaled from a small cell. That also scales Abinit's start-up, and may be ten times high."""


def _cells(supercell: Supercell, count: int, seed: int = 0) -> list[Atoms]:
    """Slightly rattled ones. What a label costs hardly depends on how much."""
    return rattled_cells(supercell, 0.0, 0.0, count, np.random.default_rng(seed))


def label_cost(
    supercell: Supercell, count: int, reference: ForceSource, folder: Path, mctheat: str, cores: int
) -> Cost:
    """That of labelling `count` cells, by a reference whose files are in `folder`.

    Abinit labels one of them if that is quick. Otherwise a small cell is scaled by the k-points and the atoms squared.
    """

    def label(cell: Supercell, cells: int) -> Timing:
        (folder / "settings.json").write_text(json.dumps(reference.as_dict()))
        (folder / "frames.extxyz").write_text(to_text(_cells(cell, cells, seed=cells)))
        words = "label", "frames.extxyz", "--output", "labels.extxyz", "--settings", "settings.json", "--threads", "1"
        trial = time_command([mctheat, *words], folder)
        if trial.status:
            raise MctheatError(trial.output.strip().rpartition("Error: ")[2])
        return trial

    size = f"{count} cells of {len(supercell)} atoms"
    if not isinstance(reference, AbinitSource):
        one = label(supercell, 1)
        each = one.seconds
        with contextlib.suppress(TooSlowError):  # a model may take long to load, and little for each cell
            for cells in (4, 100):
                each = max(label(supercell, cells).seconds - one.seconds, 0) / (cells - 1)
                if each > 0.1:
                    break
        return Cost(one.seconds + (count - 1) * each, one.memory, size)
    # A lone atom cannot be displaced, and would keep all the symmetry.
    small = Supercell.build(supercell.unit, np.diag([1 + (len(supercell.unit) == 1), 1, 1]))
    meshes = (reference.k_mesh(each.crystal.cell, bool(reference.metal)) for each in (supercell, small))
    points, fewer = (float(mesh.prod()) / 2 + 0.5 for mesh in meshes)
    factor, trial = points / fewer * (len(supercell) / len(small)) ** 2, label(small, 1)
    if factor * (trial.seconds - PYTHON_START) < WORTH_TRYING:
        with contextlib.suppress(TooSlowError):
            factor, trial = 1.0, label(supercell, 1)
    copies = min(cores, count) if len(reference.command.split()) == 1 else 1
    seconds = PYTHON_START + factor * max(trial.seconds - PYTHON_START, 0.1) * math.ceil(count / copies)
    cell_memory = max(trial.memory - PYTHON_MEMORY - ABINIT_MEMORY, 5e6) * factor
    return Cost(seconds, PYTHON_MEMORY + copies * (ABINIT_MEMORY + cell_memory), size)


def model_cost(supercell: Supercell, count: int, values: Mapping[str, Any], folder: Path) -> tuple[Cost, Potential]:
    """That of a fit to `count` cells; and a potential in `folder` that is as fast as the trained one will be."""
    settings, ideal = PotentialSettings(**values), supercell.crystal
    frames = []
    for atoms in _cells(supercell, 6):
        moves = atoms.positions - ideal.cartesian
        moves -= moves.mean(axis=0)
        frames.append(with_label(atoms, Label(STIFFNESS * (moves**2).sum() / 2, -STIFFNESS * moves, None)))
    fit, seconds = family_fit(settings.family), []
    for cells in (frames[:2], frames[:2], frames):  # the first may compile
        start = time.perf_counter()
        potential = fit(cells, ideal.elements, settings.updated(iterations=0), folder, None, silent)
        seconds.append(time.perf_counter() - start)
    # An MTP takes three passes over the cells, and one more for each iteration.
    passes = 1 + settings.iterations / 3 if settings.family == "mtp" else 1
    each = passes * max(seconds[2] - seconds[1], 0.1 * seconds[2]) / 4
    memory = 1024.0 * max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    size = f"{settings.family.upper()}, {count} cells on average"
    return Cost(2 * PYTHON_START + seconds[0] + count * each, memory, size), potential
