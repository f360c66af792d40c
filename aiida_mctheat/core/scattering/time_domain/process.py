"""Three- or four-phonon scattering as the mean of draws of the motion, each of which gives every linewidth.

No matrix is stored. The off-diagonal part of Ξ is measured on a trial field, which is the latest solution of the
Boltzmann equation, and any other field is projected on that one. The trial is renewed until the collective κ has
settled, and what it may still lack enters the error.
"""

import copy
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of
from aiida_mctheat.core.scattering.process import Field, Process, Solved, System, Timing, acoustic_modes
from aiida_mctheat.core.scattering.time_domain.draws import DIAGONALS, Draw, Draws, precision_for
from aiida_mctheat.core.scattering.time_domain.plan import Plan

FEWEST_DRAWS = len(DIAGONALS)
"""They come in multiples of this."""
MOST_DRAWS = 2**14
PILOT_OPERATIONS = 3e10
COMPANION_EVERY = 3
"""Draws, after the first few on a trial. The coupling is less noisy than the linewidths."""
LACKING = 0.4
"""The share of the last change in the coupling that is taken to be still missing."""
SETTLED = 0.6
"""The share of the tolerance that this may be."""
SPECTRUM_PARTS = 12


def _first_companions(earlier: int) -> int:
    """The draws in a row that measure a new trial, after so many `earlier` ones."""
    return FEWEST_DRAWS * max(1, earlier // (FEWEST_DRAWS * (COMPANION_EVERY + 1)))


@dataclass(frozen=True, eq=False)
class Trial:
    """A field, with the `dual` (nq, n, 3) that gives any other's overlap with it.

    Attributes:
        first: the number of its first draw.
        earlier: (nq, n, 3) its coupling as the trial before it had it.
    """

    field: Field
    dual: Array
    first: int
    earlier: Array | float

    def has_companion(self, number: int) -> bool:
        later = number // FEWEST_DRAWS % COMPANION_EVERY == 0
        return later or number - self.first < _first_companions(self.first)

    def share(self, other: Field) -> Array:
        """(3, 3) the matrix by which the trial comes nearest to another field."""
        own, found = (
            self.field.mesh.symmetrise(np.tensordot(self.dual, each.values, axes=([0, 1], [0, 1])))
            for each in (self.field, other)
        )
        return np.linalg.pinv(own, rcond=1e-10) @ found


@dataclass(frozen=True, eq=False)
class Record:
    """The draws at one temperature, by number, and the present trial."""

    draws: list[Draw] = field(default_factory=list)
    trial: Trial | None = None

    def couplings(self) -> dict[int, Array]:
        """(nq, n, 3) on the trial, from each draw that has measured it."""
        numbers = range(self.trial.first if self.trial else len(self.draws), len(self.draws))
        return {number: self.draws[number].companion for number in numbers if self.draws[number].companion.size}


class _Sum(NamedTuple):
    powers: Array


class TimeDomain(Process):
    """The scattering of one order. That of three phonons leaves the acoustic branches out.

    Their long waves need sharper lines than the other modes and many more draws, and the sampled engine does three
    branches cheaply.
    """

    engine, shared_noise = "time-domain", True
    remedy = "use a wider 'sigma'"
    _statistics: Statistics
    _tasks: Tasks

    def __init__(self, system: System, spacing: float | None = None) -> None:
        super().__init__(system)
        self.plan, self.noisy = Plan(system, self.ORDER, spacing), range(system.shape[0])
        self._pilot = FEWEST_DRAWS * int(np.clip(PILOT_OPERATIONS / self.plan.operations / FEWEST_DRAWS, 1, 8))
        self._normals = self._pilot
        self._records: dict[Statistics, Record] = {}
        self._draws: Draws | None = None
        self._like: Draws | None = None
        self._take(self._pilot)

    def _take(self, count: int) -> Self:
        self._count = count
        self.work = np.full(self.system.shape[0], 1.5 * count * self.plan.operations / self.system.shape[0])
        return self

    @property
    def least_operations(self) -> float:
        """Those of the pilot and of one round on a trial, with their companions."""
        return 2 * (self._pilot + FEWEST_DRAWS) * self.plan.operations

    def resolves(self, statistics: Statistics) -> bool:
        """Whether the highest modes surely move enough at a temperature."""
        return bool(precision_for(1.2 * self.plan.top, statistics))

    def _grown(self, count: float) -> Self:
        """A copy that is yet to be computed, and keeps the draws so far."""
        other = copy.copy(self)
        vars(other).pop("linewidths", None)
        return other._take(max(self._count, min(FEWEST_DRAWS * math.ceil(count / FEWEST_DRAWS), MOST_DRAWS)))

    def refined(self, factors: Array) -> Self:
        done = max((len(record.draws) for record in self._records.values()), default=self._count)
        if factors.max() * done <= self._count or self._count >= MOST_DRAWS:
            return self
        return self._grown(factors.max() * done)

    def following(self, solutions: Mapping[Statistics, Solved]) -> Self:
        """Each solution becomes the trial, unless the coupling has settled on the present one."""
        renewed, periods = {}, reciprocal_or_zero(self.system.phonons.frequencies)
        for statistics, (solved, capacities, linewidths) in solutions.items():
            record, weighted = self._records[statistics], (capacities * periods**2)[..., None] * solved.values
            dual = weighted * linewidths[..., None]
            whole = (dual * solved.values).sum(axis=(0, 1))
            lacking = np.abs((weighted * self._lacking(record, solved)).sum(axis=(0, 1)))
            allowed = SETTLED * self.system.options.tolerance * np.maximum(whole, 1e-3 * whole.max())
            if not self.system.workers.agree(record.trial and (lacking <= allowed).all()):
                trial = Trial(solved, dual, self._count, self._coupling(record, solved))
                renewed[statistics] = replace(record, trial=trial)
        if not renewed or self._count >= MOST_DRAWS:
            return self
        other = self._grown(self._count + _first_companions(self._count))
        other._records = self._records | renewed
        return other

    def replica(self, system: System) -> Self:
        """It takes the first draws alone, whose noise cancels as well, and no coupling."""
        other = type(self)(system, self.plan.spacing)
        if system is not self.system:
            other._like, other._normals = self._draws or self._like, 0
        return other

    def _ready(self, states: Sequence[Statistics]) -> Draws:
        if not self._draws:
            self._draws = Draws(self.plan, max(states, key=lambda each: each.quantum), self._like)
            self._like = None
        return self._draws

    @property
    def _rows(self) -> Array:
        """(nq, n) the modes that are this process's."""
        phonons = self.system.phonons
        return (phonons.frequencies > 0) & ~(acoustic_modes(phonons) & (self.ORDER == 3))

    @property
    def _threads(self) -> int:
        """Those whose draws fit in half of the memory."""
        workers = self.system.workers
        return int(np.clip(workers.memory / 2 / self.plan.thread_bytes, 1, workers.threads))

    def _key(self, statistics: Statistics, *parts: Any) -> str:
        state = zlib.crc32(repr((statistics, self._draws and self._draws.motion.dtype)).encode())
        return "_".join(map(str, ["draw", self.ORDER, state, *self.system.mesh.shape, self.system.shape[0], *parts]))

    def compute(self, statistics: Statistics, tasks: Tasks, stream: int) -> None:
        draws, record = self._ready([statistics]), self._records.get(statistics, Record())
        trial, normals = record.trial, self._normals

        def draw(number: int) -> Draw:
            if trial:
                return draws.draw(statistics, number, trial.field if trial.has_companion(number) else None)
            return draws.draw(statistics, number, normal=number < normals)

        draws.prepare(statistics)
        numbers = range(len(record.draws), self._count)
        keys = {number: self._key(statistics, trial.first if trial else 0, number) for number in numbers}
        record = replace(
            record, draws=record.draws + tasks.gathered(f"{self.ORDER}ph", draw, keys, Draw, self._threads)
        )
        self._records, self._statistics, self._tasks = {**self._records, statistics: record}, statistics, tasks
        self.linewidths = self._rows * np.mean([each.linewidths for each in record.draws], axis=0).clip(min=0)
        if normals:
            whole, normal = np.sum(record.draws[:normals], axis=0)
            self.normal_linewidths = self.linewidths * (normal * reciprocal_or_zero(whole)).clip(0, 1)
        self._states = [statistics]

    @classmethod
    def compute_together(cls, twins: Sequence[Self], states: Sequence[Statistics], tasks: Tasks, stream: int) -> None:
        """Each temperature has its own motion."""
        first = twins[0]
        first._ready(states)
        for twin, statistics in zip(twins, states, strict=True):
            twin._draws, twin._records = first._draws, first._records
            twin.compute(statistics, tasks, stream)
            first._records = twin._records
        first._states = list(states)

    def _coupling(self, record: Record, on: Field) -> Array | float:
        if not (record.trial and (found := record.couplings())):
            return 0.0
        return self._rows[..., None] * np.mean(list(found.values()), axis=0) @ record.trial.share(on)

    def _lacking(self, record: Record, on: Field) -> Array:
        """(nq, n, 3) what further trials might add to the coupling."""
        if not (record.trial and record.couplings()):
            return np.zeros(on.values.shape)
        earlier = np.broadcast_to(record.trial.earlier, on.values.shape) @ record.trial.share(on)
        return LACKING * (self._coupling(record, on) - earlier)

    def couple(self, field: Field) -> Array | float:
        return self._coupling(self._records[self._statistics], field)

    def lacking(self, field: Field) -> Array:
        return self._lacking(self._records[self._statistics], field)

    def all_deviations(self, fields: Sequence[Field]) -> Array:
        result = np.zeros((self.system.shape[0], len(fields), self._count, self.system.shape[1], 4), np.float32)
        for state, (statistics, on) in enumerate(zip(self._states, fields, strict=True)):
            record, own = self._records[statistics], result[:, state].swapaxes(0, 1)
            own[..., 3] = _deviations([each.linewidths for each in record.draws])
            if record.trial and (found := record.couplings()):
                own[list(found), ..., :3] = _deviations(list(found.values())) @ record.trial.share(on)
        return result * self._rows[:, None, None, :, None]

    def spectrum(self, grid: Any) -> Callable[[int], Array]:
        """It is that of the very draws that gave the linewidths."""
        statistics, draws, count, rows = self._statistics, self._ready([]), self._count, self._rows
        draws.prepare(statistics)

        def add(part: int) -> _Sum:
            total: Any = sum(draws.powers(statistics, number) for number in range(part, count, SPECTRUM_PARTS))
            return _Sum(total.astype(np.float32))

        keys = {part: self._key(statistics, "spectra", count, part) for part in range(min(count, SPECTRUM_PARTS))}
        sums = self._tasks.gathered("spectra", add, keys, _Sum, self._threads)
        powers: Any = sum(each.powers / count for each in sums)
        frequencies = draws.spacing * np.arange(0, powers.shape[2] + 4, 0.25)

        def at(iq: int) -> Array:
            firsts, weights = draws.lines(statistics, np.tile(frequencies, (len(rows[iq]), 1)), iq)
            bins, padded = firsts[0, :, None] + np.arange(weights.shape[2]), np.pad(powers[iq], ((0, 0), (0, 64)))
            curves = (padded.take(bins, axis=1, mode="clip") * weights).sum(axis=2).clip(min=0) * rows[iq, :, None]
            return np.array([np.interp(grid.frequencies, frequencies, curve, right=0) for curve in curves])

        return at

    def memory(self) -> float:
        return self.plan.shared_bytes + self._threads * self.plan.thread_bytes + self.twin_memory()

    def twin_memory(self) -> float:
        spectra = self.system.options.spectra * 12 * SPECTRUM_PARTS * self.plan.bins
        return math.prod(self.system.shape) * (70.0 * self._count + spectra)

    def _sample(self, statistics: Statistics) -> tuple[Array, float]:
        """The linewidths of two draws, and the seconds of one."""
        if "_sampled" not in vars(self):
            draws, found = self._ready([statistics]), list[Draw]()
            draws.prepare(statistics)
            seconds = seconds_of(lambda: found.append(draws.draw(statistics, len(found))))
            self._sampled = self._rows * (found[0].linewidths + found[1].linewidths).clip(min=0) / 2, seconds
        return self._sampled

    def preview(self, statistics: Statistics, iq: int) -> tuple[Array, Array]:
        linewidths = self._sample(statistics)[0][iq]
        return linewidths, np.diag(linewidths / np.sqrt(self._count * self._ready([]).samples()[iq]))

    def timing(self, statistics: Statistics) -> Timing:
        """A refined process counts the draws that it adds."""
        each = self._sample(statistics)[1] / min(self._threads * self.system.workers.ranks, FEWEST_DRAWS)
        added = self._count - self._pilot
        evaluations = added + FEWEST_DRAWS + (added - FEWEST_DRAWS) / COMPANION_EVERY if added else 2 * self._pilot
        return Timing(evaluations * each, spectrum=2 * self._count * each)


def _deviations(values: Sequence[Array]) -> Array:
    """(draws, ...) whose products sum to the covariance of the mean."""
    return (values - np.mean(values, axis=0)) / math.sqrt(max(1, len(values) * (len(values) - 1)))


class ThreePhononMotion(TimeDomain):
    """Γ³."""

    ORDER = 3


class FourPhononMotion(TimeDomain):
    """Γ⁴."""

    ORDER = 4
