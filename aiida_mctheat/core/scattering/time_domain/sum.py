"""Three- or four-phonon scattering as the mean of draws of the motion, each of which gives every linewidth.

No matrix is stored. The off-diagonal part of Ξ is measured on a trial field, which is the latest solution of the
Boltzmann equation, and any other field is projected on that one. The trial field is renewed until the collective κ has
settled, and a share of its last change enters the error.
"""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.calibration import COUPLING_ERROR, COUPLING_TOLERANCE
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.integration.frequency_grid import FrequencyGrid
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of
from aiida_mctheat.core.scattering.sums import Benchmark, Footprint, RandomSum, Rates, Solved, Summed, Timing
from aiida_mctheat.core.scattering.system import Field, System, acoustic_modes
from aiida_mctheat.core.scattering.time_domain.draws import DIAGONALS, Draw, Draws, precision_for
from aiida_mctheat.core.scattering.time_domain.plan import Plan

FEWEST_DRAWS = len(DIAGONALS)  # They come in multiples of this.
MOST_DRAWS = 2**14
PILOT_OPERATIONS = 3e10
COUPLING_EVERY = 3  # Draws, after the first few on a trial field. The coupling is less noisy than the linewidths.
SPECTRUM_PARTS = 12


def _pilot_draws(plan: Plan) -> int:
    return FEWEST_DRAWS * int(np.clip(PILOT_OPERATIONS / plan.operations / FEWEST_DRAWS, 1, 8))


def _first_coupling_draws(earlier: int) -> int:
    """The draws in a row that measure a new trial field, after so many `earlier` ones."""
    return FEWEST_DRAWS * max(1, earlier // (FEWEST_DRAWS * (COUPLING_EVERY + 1)))


@dataclass(frozen=True, eq=False)
class TrialField:
    """A field on which the coupling is measured."""

    field: Field
    dual: Array  # (nq, n, 3) gives any other field's overlap with it.
    first: int  # The number of its first draw.
    earlier: Array  # (nq, n, 3) its coupling as the trial field before had it.

    def is_measured_in(self, number: int) -> bool:
        regular = number // FEWEST_DRAWS % COUPLING_EVERY == 0
        return regular or number - self.first < _first_coupling_draws(self.first)

    def share(self, other: Field) -> Array:
        """(3, 3) the matrix by which this field comes nearest to another."""
        own, found = (
            self.field.mesh.symmetrise(np.tensordot(self.dual, each.values, axes=([0, 1], [0, 1])))
            for each in (self.field, other)
        )
        return np.linalg.pinv(own, rcond=1e-10) @ found


@dataclass(frozen=True, eq=False)
class Record:
    """The `draws` at one temperature, by number, of the modes in a `mask` (nq, n); and the present trial field."""

    mask: Array
    draws: tuple[Draw, ...] = ()
    trial: TrialField | None = None

    def couplings(self) -> dict[int, Array]:
        """(nq, n, 3) on the trial field, from each draw that has measured it."""
        numbers = range(self.trial.first, len(self.draws)) if self.trial else ()
        return {number: self.draws[number].weighted for number in numbers if self.draws[number].weighted.size}

    def couple(self, on: Field) -> Array:
        if not (self.trial and (found := self.couplings())):
            return np.zeros(on.values.shape)
        return self.mask[..., None] * np.mean(list(found.values()), axis=0) @ self.trial.share(on)

    def coupling_error(self, on: Field) -> Array:
        """(nq, n, 3) what further trial fields might add to the coupling."""
        if not (self.trial and self.couplings()):
            return np.zeros(on.values.shape)
        return COUPLING_ERROR * (self.couple(on) - self.trial.earlier @ self.trial.share(on))


class _Powers(NamedTuple):
    powers: Array


@dataclass(frozen=True, eq=False)
class TimeDomainSum(RandomSum):
    """The scattering of one order. That of three phonons leaves the acoustic branches out.

    Their long waves need sharper lines than the other modes and many more draws, and the sampled engine does three
    branches cheaply.
    """

    ENGINE, SHARED_NOISE = "time-domain", True
    plan: Plan
    count: int  # The draws of each temperature.
    normal_count: int  # The first of those, which measure the normal processes.
    records: Mapping[Statistics, Record]  # What `draws` has made so far.
    draws: Draws | None = None
    like: Draws | None = None  # Those of other force constants, whose motion is to be followed.

    @classmethod
    def of(cls, system: System, order: int, spacing: float | None = None) -> Self:
        """The pilot run."""
        plan = Plan(system, order, spacing)
        return cls(plan, _pilot_draws(plan), _pilot_draws(plan), {})

    @property
    def noisy(self) -> range:
        return range(self.plan.system.shape[0])

    @property
    def work(self) -> Array:
        return np.full(len(self.noisy), 1.5 * self.count * self.plan.operations / len(self.noisy))

    @property
    def least_operations(self) -> float:
        """Those of the pilot and of one round on a trial field, whose draws evaluate the force twice."""
        return 2 * (_pilot_draws(self.plan) + FEWEST_DRAWS) * self.plan.operations

    @property
    def footprint(self) -> Footprint:
        plan, system = self.plan, self.plan.system
        spectra = system.options.spectra * 12 * SPECTRUM_PARTS * plan.bins
        own = math.prod(system.shape) * (70.0 * self.count + spectra)
        return Footprint(plan.shared_bytes + self._threads * plan.thread_bytes, own, "use a wider 'sigma'")

    def resolves(self, statistics: Statistics) -> bool:
        """Whether the highest modes surely move enough at a temperature."""
        return bool(precision_for(1.2 * self.plan.top, statistics))

    def refined(self, factors: Array, solutions: Mapping[Statistics, Solved]) -> Self:
        if self.count >= MOST_DRAWS:
            return self
        renewed = self._renewed(solutions)
        count = max(factors.max() * self.count, self.count + bool(renewed) * _first_coupling_draws(self.count))
        if count <= self.count:
            return self
        count = min(FEWEST_DRAWS * math.ceil(count / FEWEST_DRAWS), MOST_DRAWS)
        return replace(self, count=count, records={**self.records, **renewed})

    def _renewed(self, solutions: Mapping[Statistics, Solved]) -> dict[Statistics, Record]:
        """The records whose coupling has not settled, each with its solution as the trial field."""
        system, renewed = self.plan.system, {}
        for statistics, (solved, capacities, linewidths) in solutions.items():
            record = self.records[statistics]
            weighted = (capacities * reciprocal_or_zero(system.phonons.frequencies) ** 2)[..., None] * solved.values
            dual = weighted * linewidths[..., None]
            whole = (dual * solved.values).sum(axis=(0, 1))
            error = np.abs((weighted * record.coupling_error(solved)).sum(axis=(0, 1)))
            allowed = COUPLING_TOLERANCE * system.options.tolerance * np.maximum(whole, 1e-3 * whole.max())
            if not system.workers.agree(record.trial and (error <= allowed).all()):
                trial = TrialField(solved, dual, self.count, record.couple(solved))
                renewed[statistics] = replace(record, trial=trial)
        return renewed

    def replica(self, system: System) -> Self:
        """It takes the first draws alone, whose noise cancels as well, and no coupling."""
        other = self.of(system, self.plan.order, self.plan.spacing)
        return other if system is self.plan.system else replace(other, like=self.draws, normal_count=0)

    @property
    def _mask(self) -> Array:
        """(nq, n) the modes that get linewidths."""
        phonons = self.plan.system.phonons
        return (phonons.frequencies > 0) & ~(acoustic_modes(phonons) & (self.plan.order == 3))

    @property
    def _threads(self) -> int:
        """Those whose draws fit in half of the memory."""
        workers = self.plan.system.workers
        return int(np.clip(workers.memory / 2 / self.plan.thread_bytes, 1, workers.threads))

    def _key(self, draws: Draws, statistics: Statistics, *parts: int | str) -> str:
        system, state = self.plan.system, zlib.crc32(repr((statistics, draws.motion.dtype)).encode())
        return "_".join(map(str, ["draw", self.plan.order, state, *system.mesh.shape, system.shape[0], *parts]))

    def compute(self, states: Sequence[Statistics], tasks: Tasks, stream: int) -> Summed:
        """Each temperature has its own motion."""
        draws = self.draws or Draws(self.plan, max(states, key=lambda each: each.quantum), self.like)
        records = {statistics: self._completed(draws, statistics, tasks) for statistics in states}
        done, rates = replace(self, records=records, draws=draws, like=None), []
        for statistics, record in records.items():
            linewidths = record.mask * np.mean([each.linewidths for each in record.draws], axis=0).clip(min=0)
            normal = None
            if self.normal_count:
                whole, part = np.sum(record.draws[: self.normal_count], axis=0)
                normal = linewidths * (part * reciprocal_or_zero(whole)).clip(0, 1)
            spectrum = partial(done._spectrum, draws, statistics, tasks)
            rates.append(Rates(linewidths, normal, record.couple, record.coupling_error, spectrum))
        return Summed(done, rates, done._deviations)

    def _completed(self, draws: Draws, statistics: Statistics, tasks: Tasks) -> Record:
        """The record of a temperature, with the draws that it lacks."""
        record = self.records.get(statistics) or Record(self._mask)
        trial = record.trial

        def draw(number: int) -> Draw:
            if trial:
                return draws.draw(statistics, number, trial.field if trial.is_measured_in(number) else None)
            return draws.draw(statistics, number, normal=number < self.normal_count)

        draws.prepare(statistics)
        numbers = range(len(record.draws), self.count)
        keys = {number: self._key(draws, statistics, trial.first if trial else 0, number) for number in numbers}
        added = tasks.gathered(f"{self.plan.order}ph", draw, keys, Draw, self._threads)
        return replace(record, draws=(*record.draws, *added))

    def _deviations(self, fields: Sequence[Field], stream: int) -> Callable[[int, float], Array]:
        nq, n = self.plan.system.shape
        result = np.zeros((nq, len(fields), self.count, n, 4), np.float32)
        for state, (record, on) in enumerate(zip(self.records.values(), fields, strict=True)):
            own = result[:, state].swapaxes(0, 1)
            own[..., 3] = _scatter([each.linewidths for each in record.draws])
            if record.trial and (found := record.couplings()):
                own[list(found), ..., :3] = _scatter(list(found.values())) @ record.trial.share(on)
        result *= self._mask[:, None, None, :, None]
        return lambda iq, effort: result[iq]

    @property
    def _spectrum_draws(self) -> int:
        return _pilot_draws(self.plan) if self.plan.system.bends_spectra else self.count

    def _spectrum(
        self, draws: Draws, statistics: Statistics, tasks: Tasks, grid: FrequencyGrid
    ) -> Callable[[int], Array]:
        """It is that of the very draws that gave the linewidths, or of the first of them."""
        count, mask = self._spectrum_draws, self._mask
        draws.prepare(statistics)

        def add(part: int) -> _Powers:
            total = sum(draws.powers(statistics, number) for number in range(part, count, SPECTRUM_PARTS))
            return _Powers(np.asarray(total, np.float32))

        parts = range(min(count, SPECTRUM_PARTS))
        keys = {part: self._key(draws, statistics, "spectra", count, part) for part in parts}
        sums = tasks.gathered("spectra", add, keys, _Powers, self._threads)
        powers = np.asarray(sum(each.powers / count for each in sums))
        frequencies = draws.spacing * np.arange(0, powers.shape[2] + 4, 0.25)

        def at(iq: int) -> Array:
            firsts, weights = draws.lines(statistics, np.tile(frequencies, (len(mask[iq]), 1)), iq)
            bins, padded = firsts[0, :, None] + np.arange(weights.shape[2]), np.pad(powers[iq], ((0, 0), (0, 64)))
            curves = (padded.take(bins, axis=1, mode="clip") * weights).sum(axis=2).clip(min=0) * mask[iq, :, None]
            return np.array([np.interp(grid.frequencies, frequencies, curve, right=0) for curve in curves])

        return at

    def benchmark(self, statistics: Statistics) -> Benchmark:
        """From two draws. A refined sum is timed for the draws that it adds."""
        draws, found = Draws(self.plan, statistics), list[Draw]()
        draws.prepare(statistics)
        seconds = seconds_of(lambda: found.append(draws.draw(statistics, len(found))))
        seconds /= min(self._threads * self.plan.system.workers.ranks, FEWEST_DRAWS)
        linewidths = self._mask * (found[0].linewidths + found[1].linewidths).clip(min=0) / 2
        errors = linewidths / np.sqrt(self.count * draws.samples())

        def timing(refined: TimeDomainSum) -> Timing:
            added = refined.count - self.count
            evaluations = added + FEWEST_DRAWS + (added - FEWEST_DRAWS) / COUPLING_EVERY if added else 2 * self.count
            return Timing(evaluations * seconds, spectrum=2 * refined._spectrum_draws * seconds)

        return Benchmark(lambda iq: (linewidths[iq], np.diag(errors[iq])), timing)


def _scatter(values: Sequence[Array]) -> Array:
    """(draws, ...) whose products sum to the covariance of the mean."""
    return (values - np.mean(values, axis=0)) / math.sqrt(max(1, len(values) * (len(values) - 1)))
