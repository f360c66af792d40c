"""The time and memory that a conductivity will take, from a few q-points on this machine."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import reciprocal_or_zero
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.parallel import Communicator, Workers
from aiida_mctheat.core.runtime.tasks import seconds_of
from aiida_mctheat.core.scattering.memory import INTERPRETER, bytes_per_temperature, peak_bytes, temperatures_at_once
from aiida_mctheat.core.scattering.sums import Benchmark, Sum, Timing, random_sums, refine
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport.bte import mode_capacities
from aiida_mctheat.core.transport.meshes import mesh_series, without_smearing
from aiida_mctheat.core.transport.noise import allocate, point_spreads
from aiida_mctheat.core.transport.setup import Setup, make_processes
from aiida_mctheat.core.uncertainty.constants import coarse_system, count_variants

ITERATIONS = 12  # Products with Ξ in a typical solution.


@dataclass(frozen=True)
class Forecast:
    """Wall `seconds`, peak `memory` of each rank in bytes, and the triplets and quartets in the final sums."""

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
    communicator: Communicator = None,
    temperatures: int = 1,
) -> Forecast:
    """What `compute_conductivity` will take with the same arguments, to about a factor of two.

    Args:
        constants, settings, threads, max_memory, communicator: as for `compute_conductivity`.
        temperatures: how many there are. The others are taken to be like the one in the settings.

    Returns:
        The forecast. Without a mesh it is for the first three that would be tried, which is what most crystals need.
    """
    workers = Workers.available(threads, max_memory, communicator)
    with threadpool_limits(limits=1):
        setup, statistics = Setup.of(constants, settings), Statistics(settings.temperature, settings.classical)
        *coarse, last = mesh_series(setup)[:3]
        system = setup.on(last.options, workers, last.graded)
        sums, seconds, extras, _ = _cost(system, statistics)
        memory = peak_bytes(system, sums)
        # The work goes with the q-points.
        seconds *= 1 + sum(math.prod(step.options.mesh or ()) for step in coarse) / len(system.mesh)
        seconds *= 2 if without_smearing(setup) else 1
        if settings.has_lines:
            from aiida_mctheat.core.self_consistent import bath, correction

            bath.require_warmth(setup.constants, statistics)
            partners = bath.Bath(system, statistics)
            memory += correction.require_room_for_lines(partners)
            extras += correction.seconds_for_lines(partners)
        if variants := count_variants(setup.constants):
            small = coarse_system(setup, system.options, workers)
            replica = _cost(small, statistics)
            seconds += (variants + 1) * replica.repeat
            memory += peak_bytes(small, replica.sums) - INTERPRETER
    together = min(temperatures, temperatures_at_once(system, sums))
    batches = math.ceil(temperatures / together)
    seconds *= batches + 0.15 * (temperatures - batches)  # a temperature that shares another's |Ψ|² adds little
    seconds += extras * temperatures
    memory += (together - 1) * bytes_per_temperature(system, sums)
    samples = {name: each.samples for name, each in random_sums(sums).items() if each.samples}
    return Forecast(seconds, memory, samples, tuple(system.mesh.shape.tolist()), workers.threads, workers.ranks)


class _MeshCost(NamedTuple):
    """The sums as they should end; the seconds of κ, of its spectra and insight, and of one more κ with those sums."""

    sums: dict[str, Sum]
    seconds: float
    extras: float
    repeat: float


def _cost(system: System, statistics: Statistics) -> _MeshCost:
    start = time.perf_counter()
    first, field = make_processes(system, [statistics]), np.zeros((*system.phonons.frequencies.shape, 3))
    seconds = preparation = time.perf_counter() - start
    benchmarks = {name: each.benchmark(statistics) for name, each in first.items()}
    finer = _expected(system, first, benchmarks, statistics)
    unfolding = Timing(product=seconds_of(lambda: system.mesh.unfold(field)))
    known: dict[Sum, Timing] = {}
    for sums in [first, finer] if finer else [first]:
        new = {each: benchmarks[name].timing(each) for name, each in sums.items() if each not in known}
        known |= new
        last = Timing(*np.sum([unfolding, *(known[each] for each in sums.values())], axis=0).tolist())
        seconds += sum(timing.linewidths for timing in new.values()) + last.noise + ITERATIONS * last.product
    shapes = field[..., 0].size * 2e-3 / system.concurrency  # 2 ms for the transforms and the line of each mode
    extras = (system.options.spectra and not system.options.has_lines) * (last.spectrum + shapes)
    extras += system.options.insight * 20 * ITERATIONS * last.product  # it takes some twenty solutions
    return _MeshCost(finer or first, seconds, extras, preparation + last.linewidths + ITERATIONS * last.product)


def _expected(
    system: System, sums: dict[str, Sum], benchmarks: dict[str, Benchmark], statistics: Statistics
) -> dict[str, Sum] | None:
    """Any finer sums that automatic sampling should end on, judged by the RTA κ of a few q-points."""
    random = random_sums(sums)
    if not any(each.noisy and each.work is not None for each in random.values()):
        return None
    phonons, sizes = system.phonons, system.mesh.weights
    nq, n = system.shape
    # Points with like acoustic frequencies are alike, so each one speaks for its neighbours in that order.
    groups = np.array_split(np.argsort(phonons.frequencies[:, :3].sum(axis=1)), min(nq, max(3, 120 // n)))
    carried = mode_capacities(system, statistics) * (phonons.velocities**2).sum(axis=-1)
    spreads = {name: np.zeros((nq, n)) for name in sums}
    variances = {name: np.zeros(nq) for name in sums}
    shares = np.zeros((nq, n))
    for group in groups:
        iq = int(group[len(group) // 2])
        previews = {name: each.preview(iq) for name, each in benchmarks.items()}
        lifetimes = reciprocal_or_zero(np.sum([linewidths for linewidths, _ in previews.values()], axis=0))
        shares[group] = sizes[group, None] / sizes[iq] * carried[iq] * lifetimes
        for name, (_, deviations) in previews.items():
            spreads[name][group] = ((deviations * lifetimes) ** 2).sum(axis=0)
            variances[name][group] = ((shares[group] @ (deviations * lifetimes).T) ** 2).sum(axis=1)
    total = max(shares.sum(), 1e-300)
    variances = {name: values / total**2 for name, values in variances.items()}
    factors = allocate(random, variances, point_spreads(spreads, shares / total), system.options.tolerance)
    return refine(sums, factors, {})
