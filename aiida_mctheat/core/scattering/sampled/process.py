"""Three- and four-phonon scattering, as in Castellano et al. but with the occupations that keep detailed balance.

    Γ³ = πħ/(16 N) Σ |Ψ³|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃)        Γ⁴ = πħ²/(96 N²) Σ |Ψ⁴|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃ ± Ω₄)

B is the forward less the backward product of the partners' occupations. Each term also enters the off-diagonal part
of Ξ/2 once for each partner, times Ω_partner/Ω₁. The diagonal and the off-diagonal part take the same samples, so
normal processes conserve crystal momentum exactly, however few the samples.
"""

import copy
import zlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.kernels.matrix import apply_row, apply_samples, deposit, find_normal, gather_blocks
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of
from aiida_mctheat.core.scattering.process import Field, Process, System, Timing, acoustic_modes
from aiida_mctheat.core.scattering.sampled.allocation import Allocation
from aiida_mctheat.core.scattering.sampled.importance import importance
from aiida_mctheat.core.scattering.sampled.partners import Partners, Strata
from aiida_mctheat.core.scattering.sampled.rates import Rates
from aiida_mctheat.core.scattering.sampled.vertex import Vertex, sample_cost

TRIAL_OPERATIONS = 2e9


class MatrixRow(NamedTuple):
    """The scattering of the m lowest branches at one irreducible q-point, at each temperature.

    Attributes:
        linewidths: (2, temperatures, n) of Umklapp and of normal processes, THz.
        partners, blocks: (partners,) carriers, and (temperatures, m, partners × n) the coupling to their branches, THz.
    """

    linewidths: Array
    partners: Array
    blocks: Array


class Sampled(Process):
    """The scattering of one order. Its random numbers depend on the seed and the q-point alone, never on the thread."""

    ACOUSTIC: ClassVar[bool] = False
    """Whether it has only the rows of the `acoustic_modes`."""
    engine = "sampled"
    _rates: Rates
    _statistics: Statistics
    _state: int
    """The place of this twin's temperature in the rates and in the rows."""
    _stream: int

    def __init__(self, system: System) -> None:
        super().__init__(system)
        n, setting = system.shape[1], f"mc{self.ORDER}"
        self._term, harmonic = system.constants.terms[self.ORDER], system.constants.terms[2]
        self.partners = Partners(system.mesh, self.ORDER, n, lambda: importance(system.phonons.partners, harmonic))
        self._branches, grid = (3, None) if self.ACOUSTIC else (n, getattr(system.options, setting))
        self.allocation = Allocation(self.partners, sample_cost(self._term, n, self._branches), grid, self._branches)
        self.remedy = f"take fewer samples with '{setting}'"
        self._vertex: Vertex | None = None
        self._take(self.allocation.first(), {})
        # Single precision is twice as fast. Its error, some 1e-6, is far under that of any mesh or sampling.
        self._dtype = np.float64 if self.allocation.is_cheap and not self.noisy else np.float32

    def _take(self, strata: list[Strata], rows: dict[int, MatrixRow]) -> Self:
        self._strata, self._rows = strata, rows
        self.noisy = [iq for iq, each in enumerate(strata) if each != self.partners.full]
        self.work = None if self.allocation.grid else self.allocation.cost * np.prod(strata, axis=1)
        self.samples = int(self.allocation.samples(strata).sum())
        return self

    @property
    def least_operations(self) -> float:
        """Those of the pilot and of its probes."""
        probes = sum(2 * self.allocation.probes(self._strata[iq]) * self._strata[iq].inner for iq in self.noisy)
        return self.allocation.cost * (self.samples + probes)

    def refined(self, factors: Array) -> Self:
        """Only exact rows are kept. More work goes where linewidths came out low, so the others would bias κ down."""
        if (strata := self.allocation.grown(self._strata, factors)) == self._strata:
            return self
        other = copy.copy(self)
        vars(other).pop("linewidths", None)
        return other._take(
            strata, {iq: row for iq, row in self._rows.items() if self._strata[iq] == self.partners.full}
        )

    def replica(self, system: System) -> Self:
        other = type(self)(system)
        other.partners = self.partners  # so that it draws the same samples
        return other._take(self._strata, {})

    def rates(self, states: Sequence[Statistics]) -> Rates:
        """Those at some temperatures."""
        system, phonons = self.system, self.system.phonons
        if not self._vertex:
            self._vertex = Vertex(self._term, phonons, self._dtype, self._branches)
        variances = system.gaussians.variances(phonons.partners, self.ORDER)
        return Rates(self._vertex, phonons, states, variances, system.tetrahedra if self.ORDER == 3 else None)

    def _rng(self, iq: int, strata: Strata, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.ORDER, iq, *strata, stream, self.system.options.seed])

    def _row(self, rates: Rates, iq: int, strata: Strata, stream: int = 0) -> MatrixRow:
        mesh, n, evaluate, states = self.system.mesh, self.system.shape[1], rates.at(iq), len(rates.prefactors)
        group, slots, count = mesh.little_group(iq), np.full(len(mesh.stencil.opposite), -1, dtype=np.int32), 0
        room = min(len(slots) // 2 + 8, self.allocation.widest_stencil * (2 * strata.samples + strata.outer))
        partners, blocks = np.empty(room, dtype=np.int32), np.empty((room, states, self._branches, n), self._dtype)
        sums = np.zeros((2, states, n))
        for points, weights, _ in self.partners.samples(iq, strata, self._rng(iq, strata, 2 * stream)):
            samples = evaluate(points), points, weights * rates.prefactors[0]
            normal = find_normal(mesh.irreducible[iq], points, *self.system.first_zone)
            count = deposit(*samples, mesh.stencil, group, slots, partners, blocks, count, normal, sums)
        factors, compact = rates.prefactors / rates.prefactors[0], np.empty((*blocks.shape[1:3], count, n), np.float32)
        gather_blocks(blocks, factors, compact)
        compact *= (own := self._own(iq))[: self._branches, None, None]
        return MatrixRow(
            sums * factors[:, None] * own, partners[:count].copy(), compact.reshape(*compact.shape[:2], -1)
        )

    def _own(self, iq: int) -> Array:
        """(n,) the branches that are this process's."""
        return acoustic_modes(self.system.phonons, iq) if self.ACOUSTIC else np.ones(self._branches, bool)

    def compute(self, statistics: Statistics, tasks: Tasks, stream: int) -> None:
        self.compute_together([self], [statistics], tasks, stream)

    @classmethod
    def compute_together(cls, twins: Sequence[Self], states: Sequence[Statistics], tasks: Tasks, stream: int) -> None:
        """They share each |Ψ|² and each δ, and so their samples."""
        first, name = twins[0], f"{cls.ORDER}ph{' acoustic' * cls.ACOUSTIC}"
        system, strata, rates = first.system, first._strata, first.rates(states)
        # The longest rows go first, so that no thread is left alone with one at the end.
        sizes, missing = system.mesh.multiplicities, set(system.own_points) - set(first._rows)
        prefix = name.replace(" ", "_"), zlib.crc32(repr(list(states)).encode()), *system.mesh.shape, system.shape[0]
        keys = {
            iq: "_".join(map(str, [*prefix, iq, *strata[iq], stream]))
            for iq in sorted(missing, key=lambda iq: (-strata[iq].samples, -sizes[iq], iq))
        }
        rows = first._rows | tasks.resumed(name, lambda iq: first._row(rates, iq, strata[iq], stream), keys, MatrixRow)
        parts = np.zeros((2, len(states), *system.shape))
        for iq, row in rows.items():
            parts[:, :, iq] = row.linewidths @ system.phonons.averaging[iq]
        parts = system.workers.total(parts)
        for index, twin in enumerate(twins):
            twin._vertex, twin._rates, twin._rows, twin._stream = first._vertex, rates, rows, stream
            twin._state, twin._statistics = index, states[index]
            twin.linewidths, twin.normal_linewidths = parts[:, index].sum(axis=0), parts[1, index]

    def couple(self, field: Field) -> Array:
        workers, unfolded, result = self.system.workers, field.unfolded, np.zeros(field.values.shape)

        def work(points: Any) -> None:
            for iq in points:
                apply_row(self._rows[iq].partners, self._rows[iq].blocks[self._state], unfolded, result[iq])

        parts = 4 * workers.threads
        workers.map(work, [self.system.own_points[start::parts] for start in range(parts)])
        return workers.total(result)

    def spectrum(self, grid: Any) -> Callable[[int], Array]:
        """It is summed over the very samples that gave the linewidths."""
        (edges, means), rates = grid.classes(self.ORDER), self.rates([self._statistics])
        own = self.system.gaussians.variances(self.system.phonons.partners, self.ORDER)[self.system.mesh.rows]

        def at(iq: int) -> Array:
            batches = self.partners.samples(iq, self._strata[iq], self._rng(iq, self._strata[iq], 2 * self._stream))
            counts = rates.histogram(iq, (batch[:2] for batch in batches), grid.spacing, grid.nodes, edges)
            found = grid.density(grid.transform(counts, means), own[iq, : self._branches])
            return np.pad(found, ((0, own.shape[1] - len(found)), (0, 0))) * self._own(iq)[:, None]

        return at

    def _differences(self, rates: Rates, iq: int, strata: Strata, fields: Any, pairs: int, stream: int) -> Array:
        """Each is that of two fresh draws from one stratum, so it is independent of the q-point's own samples."""
        rng, evaluate, stencil = self._rng(iq, strata, 2 * stream + 1), rates.at(iq), self.system.mesh.stencil
        chosen = ((np.arange(pairs) + rng.random()) * strata.outer / pairs).astype(int).repeat(2)
        draws = np.zeros((len(fields), 2 * pairs, self.system.shape[1], 4))
        for points, weights, units in self.partners.draw(iq, strata, chosen, rng):
            values = evaluate(points)
            for state, field in enumerate(fields):
                apply_samples(values, state, points, weights, units, stencil, field, draws[state])
        scales = rates.prefactors * np.sqrt(strata.outer / (2 * pairs))
        return (draws[:, ::2] - draws[:, 1::2]) * scales[:, None, None, None] * self._own(iq)[:, None]

    def deviations(self, iq: int, fields: Sequence[Field], effort: float, stream: int) -> Array:
        strata, unfolded = self._strata[iq], [field.unfolded for field in fields]
        return self._differences(
            self._rates, iq, strata, unfolded, round(effort * self.allocation.probes(strata)), stream
        )

    def memory(self) -> float:
        workers, n, values = self.system.workers, self.system.shape[1], self._term.values.size
        # Each thread holds the force constants with one leg projected.
        return self.twin_memory() + 40 * values + workers.threads * (4 * self._branches * values + 1000 * n**2)

    def twin_memory(self) -> float:
        workers, rows = self.system.workers, self.allocation.row_bytes(self._strata)
        return float(rows.sum() / workers.ranks + workers.threads * 3 * rows.max())  # each thread has one in the making

    def preview(self, statistics: Statistics, iq: int) -> tuple[Array, Array]:
        pilot, strata, n = self.allocation.pilot, self._strata[iq], self.system.shape[1]
        rates, nothing = self.rates([statistics]), np.zeros((len(self.system.mesh.stencil.opposite), 3, n))
        linewidths = self._row(rates, iq, pilot).linewidths.sum(axis=(0, 1))
        pairs = 128 if self.ORDER == 3 else max(1, 24 // n)
        scale = 0 if strata == self.partners.full else np.sqrt(pilot.samples / strata.samples)
        return linewidths, scale * self._differences(rates, iq, pilot, [nothing], pairs, 0)[0, ..., 3]

    def timing(self, statistics: Statistics) -> Timing:
        (nq, n), mesh, allocation = self.system.shape, self.system.mesh, self.allocation
        rates = self.rates([statistics])
        iq = int(mesh.multiplicities.argmax())
        inner = min(self._strata[iq].inner, 256 if n < 12 else 16)
        trial = Strata(int(np.clip(TRIAL_OPERATIONS / allocation.cost / inner, 1, max(1, len(mesh) // 4))), inner)
        fixed = seconds_of(lambda: rates.at(iq))
        each = max(seconds_of(lambda: self._row(rates, iq, trial)) - fixed, 1e-6) / trial.samples
        row, field = self._row(rates, iq, trial), np.zeros((len(mesh.stencil.opposite), 3, n))
        byte = seconds_of(lambda: apply_row(row.partners, row.blocks[0], field, np.empty((n, 3)))) / row.blocks.nbytes
        probes = [3 * allocation.probes(self._strata[iq]) * self._strata[iq].inner for iq in self.noisy]
        on_one_core = (
            nq * fixed + self.samples * each,
            byte * allocation.row_bytes(self._strata).sum(),
            len(probes) * fixed + sum(probes) * each,
            nq * fixed + 1.5 * self.samples * each,
        )
        return Timing(*(seconds / self.system.concurrency for seconds in on_one_core))


class ThreePhonon(Sampled):
    """Γ³."""

    ORDER = 3


class AcousticThreePhonon(ThreePhonon):
    """Γ³ of the acoustic branches, at 3/n of the cost."""

    ACOUSTIC = True


class FourPhonon(Sampled):
    """Γ⁴."""

    ORDER = 4
