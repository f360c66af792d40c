"""The lines of the bath, iterated until they give back the memory kernels that they were made from.

These are the full equations of Castellano et al., section II A, before their one-shot approximation.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero, warn
from aiida_mctheat.core.runtime.parallel import R
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.forces import Ensemble, Forces
from aiida_mctheat.core.self_consistent.lines import broad_lines
from aiida_mctheat.core.self_consistent.memory import Memory, Projector

SAMPLES = 12  # Members of a typical star, over all the draws of an iteration.
SETTLED = 0.03  # The mean relative change of the linewidths in the last iteration. The next is several times smaller.
FEWEST_ITERATIONS, MOST_ITERATIONS = 2, 12


class Settled(NamedTuple):
    """The `ensemble` of the final lines, the `ratios` of their `Memory`, and their `linewidths` (nq, n) in THz."""

    ensemble: Ensemble
    ratios: Array
    linewidths: Array

    @property
    def linewidth(self) -> float:
        """THz, the typical one."""
        return math.exp(np.average(np.log(self.linewidths), weights=_weights(self.ensemble.bath)))


class _Draw(NamedTuple):
    spectra: Array


def _weights(bath: Bath) -> Array:
    """(nq, n) the heat capacity that each of its modes stands for."""
    return bath.phonons.mesh.weights[:, None] * bath.statistics.heat_capacities(bath.phonons.frequencies)


def count_draws(bath: Bath, samples: float) -> int:
    """Those that give a typical mode so many samples."""
    return math.ceil(samples / np.mean(bath.phonons.mesh.multiplicities))


def each_draw(
    bath: Bath, tasks: Tasks, stage: str, function: Callable[[int], R], numbers: Iterable[int], kind: type[R]
) -> list[R]:
    """A function of some numbers, on as many threads as fit in half of the memory."""
    state = zlib.crc32(repr((bath.statistics, stage, bath.system.shape, bath.system.mesh.shape.tolist())).encode())
    keys = {number: f"lines_{state}_{number}" for number in numbers}
    return tasks.gathered(stage, function, keys, kind, int(tasks.workers.memory / 2 / bath.thread_bytes))


def _around(bath: Bath, linewidths: Array) -> Array:
    """Kernels (nq, n, bins) of the bath that have the system's linewidths near each mode's frequency, and fade away."""
    mesh = bath.system.mesh
    nearest = mesh.star[mesh.index(np.rint(bath.phonons.mesh.qpoints * mesh.shape).astype(int))]
    x = bath.frequencies / np.maximum(bath.phonons.frequencies, bath.spacing)[..., None]
    return linewidths[nearest, :, None] * (x * np.exp(np.maximum((1 - x**2) / 2, -50))) ** 4


def iterate(bath: Bath, anharmonic: Array, others: Array, tasks: Tasks) -> Settled:
    """Start from the system's one-shot `anharmonic` linewidths (nq, n) in THz. The `others` stay as they are."""
    phonons, projector = bath.phonons, Projector(bath, bath.phonons)
    kernels, fixed = _around(bath, anharmonic), _around(bath, others)
    ensemble = Ensemble(bath, broad_lines(bath, kernels + fixed, np.zeros((*kernels.shape[:2], 3, bath.bins))))

    def draw(number: int) -> _Draw:
        forces = Forces(ensemble, number)
        return _Draw(projector.spectra(forces, forces.second_step(), [list(map(forces.carried, bath.directions))]))

    def linewidths(each: Array) -> Array:
        return bath.at(each + fixed, phonons.frequencies).clip(min=1e-9)

    for done in range(1, MOST_ITERATIONS + 1):
        draws = each_draw(bath, tasks, f"lines, iteration {done}", draw, range(count_draws(bath, SAMPLES)), _Draw)
        spectra = np.mean([each.spectra for each in draws], axis=0, dtype=float)
        memory = Memory.of(bath, spectra)
        change = np.average(np.abs(np.log(linewidths(memory.total) / linewidths(kernels))), weights=_weights(bath))
        kernels = memory.total if done <= 3 else (kernels + memory.total) / 2  # strong damping overshoots
        # Where a mode hardly scatters, the ratio would be one of two noises.
        floor = 0.02 * bath.at(memory.plain, phonons.frequencies)[..., None]
        shares = memory.ratios * reciprocal_or_zero(memory.total + fixed + floor)
        ensemble = Ensemble(bath, broad_lines(bath, kernels + fixed, spectra[:, :, 3:] * shares[:, :, None]))
        if tasks.workers.agree(change < SETTLED and done >= FEWEST_ITERATIONS):
            break
    else:
        warn(f"the self-consistent linewidths still change by {change:.0%} after {done} iterations, and κ may too")
    return Settled(ensemble, memory.ratios, linewidths(kernels))
