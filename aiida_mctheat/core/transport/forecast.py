"""The time and memory that a conductivity will take, from a trial of a few rows on this machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.scattering.boundary import boundary_widths
from aiida_mctheat.core.scattering.matrix import Plan
from aiida_mctheat.core.scattering.sampling import Density
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.allocation import refine, row_spreads
from aiida_mctheat.core.transport.jackknife import replica_settings
from aiida_mctheat.core.transport.job import Job
from aiida_mctheat.core.transport.memory import INTERPRETER, peak_bytes, row_bytes
from aiida_mctheat.core.transport.meshes import ladder
from aiida_mctheat.core.transport.noise import probe_pairs

ITERATIONS = 12
"""Products with Ξ in a typical solution."""
INSIGHT_SOLUTIONS = 20
SPECTRUM_SECONDS = 2e-3
"""For the transforms and the line shape of one mode."""
TRIAL_OPERATIONS = 2e9


@dataclass(frozen=True)
class Forecast:
    """Wall time, peak bytes of each rank, and the triplets and quartets in the final sums."""

    seconds: float
    memory: float
    samples: dict[str, int]
    mesh: tuple[int, ...]
    threads: int
    ranks: int


def forecast_conductivity(
    constants: ForceConstants,
    settings: KappaSettings,
    *,
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Any = None,
) -> Forecast:
    """What `compute_conductivity` will take with the same arguments, to about a factor of two.

    Without a mesh it is for the first three that would be tried, the least that can show convergence.
    """
    team = Team.form(threads, max_memory, communicator)
    constants = constants if settings.mesh else replace(constants, keep_cell=False)
    with threadpool_limits(limits=1):
        *coarse, settings = ladder(constants, settings)[:3]
        Job.prepare(constants, settings.updated(mesh=(1, 1, 1)), team)  # loads, or compiles, a kernel
        job, final, seconds, _ = _trial(constants, settings, team)
        memory = peak_bytes(job.problem, final, team)
        seconds += sum(_trial(constants, rung.updated(spectra=False, insight=False), team).seconds for rung in coarse)
        if constants.deviations:
            replica = _trial(constants, replica_settings(job), team)
            seconds += replica.seconds + len(constants.deviations[2]) * replica.repeat
            memory += peak_bytes(replica.job.problem, replica.plan, team) - INTERPRETER
    samples = {name: int(budget.samples(final[name]).sum()) for name, budget in job.budgets.items()}
    return Forecast(seconds, memory, samples, tuple(job.problem.mesh.shape.tolist()), team.threads, team.ranks)


class _Trial(NamedTuple):
    """A job, the plan that it should end on, its seconds, and those of a repeat that is given that plan."""

    job: Job
    plan: Plan
    seconds: float
    repeat: float


def _trial(constants: ForceConstants, settings: KappaSettings, team: Team) -> _Trial:
    start = time.perf_counter()
    job = Job.prepare(constants, settings, team)
    preparation = time.perf_counter() - start
    final = _expected_plan(job)
    plans = [job.plan] if final == job.plan else [job.plan, final]
    field = np.zeros((*job.weights.shape, 3))
    product = _time(lambda: job.phonons.mesh.unfold(field))
    product += _time(partial(job.isotopes.couple, field)) if job.isotopes else 0
    workers = min(team.threads * team.ranks, len(field))
    sums, repeats = np.reshape([_process_seconds(job, name, plans) for name in job.budgets], (-1, 2)).sum(axis=0)
    seconds = preparation + ITERATIONS * (len(plans) + INSIGHT_SOLUTIONS * settings.insight) * product
    seconds += (sums + settings.spectra * field[..., 0].size * SPECTRUM_SECONDS) / workers
    return _Trial(job, final, float(seconds), float(preparation + ITERATIONS * product + repeats / workers))


def _time(function: Callable[[], Any]) -> float:
    """Seconds of a second call; the first may have compiled."""
    function()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _process_seconds(job: Job, name: str, plans: list[Plan]) -> tuple[float, float]:
    """Seconds on one core to sum, probe and apply the rows of a process; and to sum and apply the last plan alone."""
    process, budget = job.anharmonic[name], job.budgets[name]
    sampler, (rows, n) = budget.sampler, job.weights.shape
    row = int(job.problem.mesh.weights.argmax())
    wanted = plans[-1][name][row]
    inner = min(wanted.inner, 256 if n < 12 else 16)
    trial = Density(int(np.clip(TRIAL_OPERATIONS / budget.cost / inner, 1, max(1, len(sampler.mesh) // 4))), inner)
    fixed = _time(lambda: process.set_up(row))
    each = max(_time(lambda: process.row(row, trial)) - fixed, 1e-6) / trial.samples
    summed = process.row(row, trial)
    field = np.zeros((len(sampler.mesh), 3, n))
    byte = _time(lambda: summed.apply(field, np.empty((n, 3)))) / summed.blocks.nbytes

    seconds = 0.0
    for round_, plan in enumerate(plans):
        redrawn = plan[name] != plans[0][name]
        changed = np.array([not round_ or (redrawn and old != sampler.full) for old in plans[0][name]])
        probes = [3 * probe_pairs(d, sampler.order, rows, n) * d.inner for d in plan[name] if d != sampler.full]
        seconds += (changed.sum() + len(probes)) * fixed + (
            budget.samples(plan[name])[changed].sum() + sum(probes)
        ) * each
        seconds += ITERATIONS * byte * row_bytes(job.problem, sampler.order, plan[name]).sum()
    settings, last = job.problem.settings, plans[-1][name]
    seconds += settings.spectra * (rows * fixed + 1.5 * each * budget.samples(last).sum())
    solution = ITERATIONS * byte * row_bytes(job.problem, sampler.order, last).sum()
    repeat = rows * fixed + each * budget.samples(last).sum() + solution
    return seconds + settings.insight * INSIGHT_SOLUTIONS * solution, repeat


def _expected_plan(job: Job) -> Plan:
    """The plan that automatic sampling should end on, judged by the single-mode κ of a few rows."""
    if all(budget.grid or budget.is_exact(job.plan[name]) for name, budget in job.budgets.items()):
        return job.plan
    phonons, (count, n) = job.phonons, job.weights.shape
    settings = job.problem.settings
    # Rows with like acoustic frequencies are alike, so each trial row speaks for its neighbours in that order.
    groups = np.array_split(np.argsort(phonons.frequencies[:, :3].sum(axis=1)), min(count, max(3, 120 // n)))
    widths = np.zeros((count, n))
    noise = {name: np.zeros((count, n)) for name in job.budgets}
    together = {name: np.zeros(count) for name in job.budgets}
    field = np.zeros((len(phonons.mesh), 3, n))
    carried = job.weights * (phonons.velocities**2).sum(axis=-1)
    known: Array = job.isotopes.widths if job.isotopes else np.zeros((count, n))
    known = known + (boundary_widths(phonons, settings.boundary_length) if settings.boundary_length else 0)
    shares = np.zeros((count, n))
    for group in groups:
        row = int(group[len(group) // 2])
        deviations = {}
        widths[row] = known[row]
        for name, process in job.anharmonic.items():
            density, order = job.plan[name][row], process.sampler.order
            exact = density == process.sampler.full
            pairs = 128 if order == 3 else max(1, 24 // n)
            trial = job.budgets[name].pilot
            widths[row] += process.row(row, trial).widths.sum(axis=0)
            found = process.noise(row, trial, field, pairs, 0)[..., 3]
            deviations[name] = found * (0 if exact else np.sqrt(trial.samples / density.samples))
        lifetimes = reciprocal_or_zero(widths[row])
        sizes = phonons.mesh.weights[group] / phonons.mesh.weights[row]
        shares[group] = sizes[:, None] * carried[row] * lifetimes
        for name, found in deviations.items():
            noise[name][group] = ((found * lifetimes) ** 2).sum(axis=0)
            together[name][group] = ((shares[group] @ (found * lifetimes).T) ** 2).sum(axis=1)
    total = max(shares.sum(), 1e-300)
    variances = {name: rows / total**2 for name, rows in together.items()}
    return refine(job.budgets, job.plan, variances, row_spreads(noise, shares / total), settings.tolerance)
