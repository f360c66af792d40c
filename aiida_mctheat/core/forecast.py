"""The time and memory that a conductivity will take, from a trial of a few q-points on this machine."""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import seconds_of
from aiida_mctheat.core.scattering.memory import INTERPRETER, peak_bytes, temperatures_at_once, twin_bytes
from aiida_mctheat.core.scattering.process import Process, System, Timing
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport.bte import mode_capacities
from aiida_mctheat.core.transport.meshes import mesh_series
from aiida_mctheat.core.transport.noise import allocate, point_spreads
from aiida_mctheat.core.transport.setup import Setup, make_processes
from aiida_mctheat.core.transport.smearing import without_smearing
from aiida_mctheat.core.uncertainty.frames import jackknife_system

ITERATIONS = 12
"""Products with Ξ in a typical solution."""
INSIGHT_SOLUTIONS = 20
TWIN_SHARE = 0.15
"""Of the time of one temperature, which another adds that shares its |Ψ|²."""
SPECTRUM_SECONDS = 2e-3
"""For the transforms and the line shape of one mode."""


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
    temperatures: int = 1,
) -> Forecast:
    """What `compute_conductivity` will take with the same arguments, to about a factor of two.

    Without a mesh it is for the first three that would be tried, which is what most crystals need. Further
    `temperatures` are taken to be like the one in the settings.
    """
    workers = Workers.available(threads, max_memory, communicator)
    with threadpool_limits(limits=1):
        setup, statistics = Setup.of(constants, settings), Statistics(settings.temperature, settings.classical)
        *coarse, last = mesh_series(setup)[:3]
        system = setup.on(last.options, workers, last.graded)
        trial = _trial(system, statistics)
        memory = peak_bytes(system, trial.processes.values())
        seconds = sum(_trial(setup.on(options, workers, graded), statistics).seconds for options, graded in coarse)
        if settings.has_lines:
            from aiida_mctheat.core.self_consistent import bath, cost

            bath.require_warmth(setup.constants, statistics)
            partners = bath.Bath(system, statistics)
            memory += cost.require_room_for_lines(partners)
            trial = trial._replace(extras=trial.extras + cost.seconds_for_lines(partners))
        seconds += trial.seconds
        seconds *= 2 if without_smearing(setup) else 1
        seconds += trial.extras
        if constants.deviations:
            small = jackknife_system(setup, system)
            replica = _trial(small, statistics)
            seconds += replica.seconds + len(constants.deviations[2]) * replica.repeat
            memory += peak_bytes(small, replica.processes.values()) - INTERPRETER
        together = min(temperatures, temperatures_at_once(system, trial.processes.values()))
        batches = math.ceil(temperatures / together)
        seconds += (seconds - trial.extras) * (batches - 1 + TWIN_SHARE * (temperatures - batches))
        seconds += trial.extras * (temperatures - 1)
        memory += (together - 1) * twin_bytes(system, trial.processes.values())
    samples = {name: process.samples for name, process in trial.processes.items() if process.samples}
    return Forecast(seconds, memory, samples, tuple(system.mesh.shape.tolist()), workers.threads, workers.ranks)


class _Trial(NamedTuple):
    """The processes as they should end; the seconds of κ, of its spectra and insight, and of one more κ with those."""

    processes: dict[str, Process]
    seconds: float
    extras: float
    repeat: float


def _trial(system: System, statistics: Statistics) -> _Trial:
    start = time.perf_counter()
    first, field = make_processes(system, [statistics]), np.zeros((*system.phonons.frequencies.shape, 3))
    seconds = preparation = time.perf_counter() - start
    final, unfolding = _expected(system, first, statistics), seconds_of(lambda: system.mesh.unfold(field))
    known: dict[Process, Timing] = {}
    for processes in [first] if final == first else [first, final]:
        new = {process: process.timing(statistics) for process in processes.values() if process not in known}
        known |= new
        last = Timing(
            *np.sum([Timing(product=unfolding), *(known[each] for each in processes.values())], axis=0).tolist()
        )
        seconds += sum(timing.linewidths for timing in new.values()) + last.noise + ITERATIONS * last.product
    shapes = field[..., 0].size * SPECTRUM_SECONDS / system.concurrency
    extras = (system.options.spectra and not system.options.has_lines) * (last.spectrum + shapes)
    extras += system.options.insight * INSIGHT_SOLUTIONS * ITERATIONS * last.product
    return _Trial(final, seconds, extras, preparation + last.linewidths + ITERATIONS * last.product)


def _expected(system: System, processes: dict[str, Process], statistics: Statistics) -> dict[str, Process]:
    """The processes that automatic sampling should end on, judged by the RTA κ of a few q-points."""
    if not any(process.noisy and process.work is not None for process in processes.values()):
        return processes
    phonons, (nq, n), sizes = system.phonons, system.shape, system.mesh.weights
    # Points with like acoustic frequencies are alike, so each trial speaks for its neighbours in that order.
    groups = np.array_split(np.argsort(phonons.frequencies[:, :3].sum(axis=1)), min(nq, max(3, 120 // n)))
    carried = mode_capacities(system, statistics) * (phonons.velocities**2).sum(axis=-1)
    spreads, variances = ({name: np.zeros(shape) for name in processes} for shape in ((nq, n), nq))
    shares = np.zeros((nq, n))
    for group in groups:
        iq = int(group[len(group) // 2])
        previews = {name: process.preview(statistics, iq) for name, process in processes.items()}
        lifetimes = reciprocal_or_zero(np.sum([linewidths for linewidths, _ in previews.values()], axis=0))
        shares[group] = sizes[group, None] / sizes[iq] * carried[iq] * lifetimes
        for name, (_, deviations) in previews.items():
            spreads[name][group] = ((deviations * lifetimes) ** 2).sum(axis=0)
            variances[name][group] = ((shares[group] @ (deviations * lifetimes).T) ** 2).sum(axis=1)
    total = max(shares.sum(), 1e-300)
    variances = {name: values / total**2 for name, values in variances.items()}
    factors = allocate(processes, variances, point_spreads(spreads, shares / total), system.options.tolerance)
    return {name: process.refined(factors[name]) for name, process in processes.items()}
