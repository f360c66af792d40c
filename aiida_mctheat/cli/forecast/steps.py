"""What each step of a workflow will take, from short trials on this machine."""

import contextlib
import json
import math
import os
import re
import resource
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from ase import Atoms
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import MctheatError, silent, unheard
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.forecast import forecast_conductivity
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.ifc.cost import require_fit_memory
from aiida_mctheat.core.ifc.design import Design
from aiida_mctheat.core.ifc.iterative import IterativeRegression
from aiida_mctheat.core.ifc.products import FRAMES_IN_BLOCK, in_blocks
from aiida_mctheat.core.ifc.projection import Projection
from aiida_mctheat.core.ifc.regression import basis_of
from aiida_mctheat.core.ifc.weighted import preconditioning_frames
from aiida_mctheat.core.runtime.tasks import seconds_of
from aiida_mctheat.core.settings import FitSettings, KappaSettings
from aiida_mctheat.forces.abinit import AbinitSource
from aiida_mctheat.forces.labels import Label, to_text, with_label
from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.mlip.configurations import STIFFNESS, rattled_cells
from aiida_mctheat.mlip.settings import PotentialSettings
from aiida_mctheat.mlip.training import family_fit
from aiida_mctheat.protocols.stand_in import stand_in
from aiida_mctheat.sampling.dynamics import script
from aiida_mctheat.sampling.dynamics.settings import MdSettings

FIT_STEPS, REPLICA_STEPS = 150, 35  # Of a typical iterative fit, and of each that leaves some frames out.
TRIAL_SECONDS, PATIENCE = 1.0, 60.0  # How long a trial should last, and the longest that it may.
FIRST_STEPS, TRIAL_CELLS = 10, 4
PYTHON_START = 1.5  # Seconds for `mctheat` to load.
PYTHON_MEMORY, ABINIT_MEMORY = 1.2e8, 6e7  # Bytes of the process that waits for Abinit, and of Abinit with no cell.
WORTH_TRYING = 400.0
"""Seconds for a label, as scaled from a small cell. That also scales Abinit's start-up, and may be ten times high."""


class Cost(NamedTuple):
    """The wall time in seconds and the peak bytes of one job, and what it works on. None is not known."""

    seconds: float | None
    memory: float | None
    size: str


class TooSlowError(MctheatError):
    """A trial has not ended in the time that a forecast may take."""


class Timing(NamedTuple):
    """A program's status, its output and errors, its wall time in seconds, and the peak bytes with its children."""

    status: int
    output: str
    seconds: float
    memory: float


def time_command(command: Sequence[str], folder: Path) -> Timing:
    """Run a command on one thread. Raises `TooSlowError` if it lasts beyond `PATIENCE`."""
    environment, start, memory = {**os.environ, "OMP_NUM_THREADS": "1"}, time.perf_counter(), 0
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        child = psutil.Popen(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        while child.poll() is None:
            family = [child]
            with contextlib.suppress(psutil.Error):  # any of them may just have ended
                family += child.children(recursive=True)
                memory = max(memory, sum(member.memory_info().rss for member in family))
            if time.perf_counter() - start > PATIENCE:
                for member in family:
                    with contextlib.suppress(psutil.Error):
                        member.kill()
                child.wait()
                raise TooSlowError(f"a trial did not end in {PATIENCE:g} s")
            time.sleep(0.06)
        log.seek(0)
        return Timing(child.returncode, log.read(), time.perf_counter() - start, float(memory))


def dynamics_cost(
    crystal: Crystal, settings: MdSettings, temperature: float, potential: Potential, folder: Path, command: list[str]
) -> Cost:
    """That of a run on one rank, from a few steps of the LAMMPS `command` in a `folder` with the potential's files."""
    (folder / "input.in").write_text(script.MAIN_SCRIPT)
    count = FIRST_STEPS
    for _ in range(2):
        # So short a step moves nothing, whatever the potential.
        short = settings.updated(timestep=1e-3, equilibration=0, frames=1, interval=1e-6 * count, beads=1)
        script.write(folder, script.input_files(crystal, potential, short, temperature))
        for state in folder.glob("state*.restart"):
            state.unlink()
        trial = time_command([*command, "-in", "input.in", "-log", "none"], folder)
        check_log(trial.output)
        loop = sum(map(float, re.findall(r"Loop time of (\S+)", trial.output)))
        each, count = loop / count, int(np.clip(TRIAL_SECONDS * count / max(loop, 1e-6), FIRST_STEPS, 10**4))
        if loop > TRIAL_SECONDS / 2:
            break
    steps, sites = settings.steps[-1], len(settings.build(crystal))
    size = f"{sites} atoms, {steps} steps" + (f", {settings.beads} beads" if settings.beads > 1 else "")
    return Cost(trial.seconds - loop + each * steps * settings.beads, trial.memory, size)


def fit_cost(supercell: Supercell, frames: int, values: Mapping[str, Any], threads: int) -> Cost:
    """That of the fit. Its regressors are timed on two frames, and its dense algebra is counted."""
    settings, crystal = FitSettings(**values), supercell.unit
    size = require_fit_memory(supercell, settings, math.inf, frames)
    if size.iterative:
        seconds = PYTHON_START + _iterative_seconds(supercell, frames, settings)
        return Cost(seconds, size.memory, f"{frames} frames, {sum(size.parameters)} parameters")
    with threadpool_limits(limits=threads):
        start = time.perf_counter()
        designs = [Design(basis_of(supercell, order, cutoff), supercell) for order, cutoff in settings.ranges.items()]
        bases, start = time.perf_counter() - start, time.perf_counter()
        moves = np.ones((math.ceil(1000 / len(supercell)), len(supercell), 3))
        for design in designs:
            for atom in range(len(crystal)):
                design.regressors(atom, moves)
        regressors = (time.perf_counter() - start) / len(moves)
        matrix = np.ones((1000, 1000))
        operation = min(seconds_of(partial(np.matmul, matrix, matrix)) for _ in range(2)) / 2e9
    whole, solutions = float(sum(size.parameters)), (settings.blocks or 0) + 3 + 3 * settings.shortened
    rows = 3 * len(supercell)
    if settings.weighted:  # in single precision. The steps of each solution cost about as much as a frame's regressors
        dense = preconditioning_frames(supercell, whole, frames)
        operations = rows * dense * whole * (whole + 2 * rows) / 2 + (1 + settings.shortened) * whole**3
        regressors *= dense + solutions * math.ceil(frames / FRAMES_IN_BLOCK)
    else:
        operations, regressors = rows * frames * whole**2 + solutions * whole**3 / 2, regressors * frames
    seconds = PYTHON_START + 2 * bases + regressors + operations * operation
    return Cost(seconds, size.memory, f"{frames} frames, {whole:.0f} parameters")


def _iterative_seconds(supercell: Supercell, frames: int, settings: FitSettings) -> float:
    """The bases and one step on one block of frames are timed."""
    start = time.perf_counter()
    with threadpool_limits(limits=1):
        regression = IterativeRegression(supercell, settings.ranges, settings.rotational_invariance, 1)
    seconds, moves = time.perf_counter() - start, in_blocks(np.ones((1, len(supercell), 3)))
    for basis, products, conditions in zip(regression.bases, regression.products, regression.conditions, strict=False):
        ones = np.ones(basis.size)
        step = seconds_of(partial(products.forces, ones, moves)) + seconds_of(partial(products.overlaps, moves, moves))
        step = step * math.ceil(frames / moves.shape[2]) + seconds_of(partial(Projection(conditions, ones), ones))
        seconds += step * (FIT_STEPS + REPLICA_STEPS * (1 + (settings.blocks or 0)))
    return seconds


def kappa_cost(crystal: Crystal, fit: Mapping, settings: KappaSettings, born: BornCharges | None, cores: int) -> Cost:
    """That of κ, for springs that have the clusters of the fit."""
    constants = stand_in(crystal, fit["cutoffs"], born, fit.get("blocks") or 0, bool(fit.get("shortened")))
    # The springs are not the crystal's: they would freeze at other temperatures, and cannot bend a sheet.
    settings = settings.updated(classical=True, rotational_invariance=False)
    with unheard():
        found = forecast_conductivity(constants, settings, threads=cores, max_memory=math.inf)
    size = f"mesh {'×'.join(map(str, found.mesh))}" + ("" if settings.mesh else ", and finer ones that are not counted")
    return Cost(PYTHON_START + found.seconds, found.memory, size)


def _cells(supercell: Supercell, count: int, seed: int = 0) -> list[Atoms]:
    """Slightly rattled ones. What a label costs hardly depends on how much."""
    return rattled_cells(supercell, 0.0, 0.0, count, np.random.default_rng(seed))


def label_cost(supercell: Supercell, count: int, source: ForceSource, folder: Path, mctheat: str, cores: int) -> Cost:
    """That of labelling `count` cells, by a source whose files are in `folder`.

    Abinit labels one of them if that is quick. Otherwise a small cell is scaled by the k-points and the atoms squared.
    """

    def label(cell: Supercell, cells: int) -> Timing:
        (folder / "settings.json").write_text(json.dumps(source.as_dict()))
        (folder / "frames.extxyz").write_text(to_text(_cells(cell, cells, seed=cells)))
        words = "label", "frames.extxyz", "--output", "labels.extxyz", "--settings", "settings.json", "--threads", "1"
        trial = time_command([mctheat, *words, "--store", "store"], folder)
        if trial.status:
            raise MctheatError(trial.output.strip().rpartition("Error: ")[2])
        return trial

    size = f"{count} cells of {len(supercell)} atoms"
    if not isinstance(source, AbinitSource):
        try:
            few = label(supercell, TRIAL_CELLS)
        except TooSlowError:
            one = label(supercell, 1)
            return Cost(count * one.seconds, one.memory, size)
        # A model may take long to load, and little for each cell. The store shows when each was done.
        ends = [path.stat().st_mtime for path in (folder / "store").rglob("*.extxyz")]
        each = (max(ends) - min(ends)) / (TRIAL_CELLS - 1)
        return Cost(few.seconds + max(count - TRIAL_CELLS, 0) * each, few.memory, size)
    # A lone atom cannot be displaced, and would keep all the symmetry.
    small = Supercell.build(supercell.unit, np.diag([1 + (len(supercell.unit) == 1), 1, 1]))
    meshes = (source.k_mesh(each.crystal.cell, bool(source.metal)) for each in (supercell, small))
    points, fewer = (float(mesh.prod()) / 2 + 0.5 for mesh in meshes)
    factor, trial = points / fewer * (len(supercell) / len(small)) ** 2, label(small, 1)
    if factor * (trial.seconds - PYTHON_START) < WORTH_TRYING:
        with contextlib.suppress(TooSlowError):
            factor, trial = 1.0, label(supercell, 1)
    copies = min(cores, count) if len(source.command.split()) == 1 else 1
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
