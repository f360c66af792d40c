"""Three- and four-phonon scattering, as in Castellano et al. but with the occupations that keep detailed balance.

    Γ³ = πħ/(16 N) Σ |Ψ³|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃)        Γ⁴ = πħ²/(96 N²) Σ |Ψ⁴|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃ ± Ω₄)

B is the forward less the backward product of the partners' occupations. Each term also enters the off-diagonal part
of Ξ/2 once for each partner, times Ω_partner/Ω₁. The diagonal and the off-diagonal part take the same samples, so
normal processes conserve crystal momentum exactly, however few the samples.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.kernels.matrix import apply_row, apply_samples, deposit, find_normal, gather_blocks
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of, timed
from aiida_mctheat.core.scattering.sampled.allocation import Allocation
from aiida_mctheat.core.scattering.sampled.integrand import Integrand
from aiida_mctheat.core.scattering.sampled.partners import Partners, Strata, importance
from aiida_mctheat.core.scattering.sampled.vertex import Vertex, sample_cost
from aiida_mctheat.core.scattering.sums import Benchmark, Footprint, RandomSum, Rates, Solved, Summed, Timing
from aiida_mctheat.core.scattering.system import Field, System, acoustic_modes
from aiida_mctheat.core.settings import Grid

if TYPE_CHECKING:
    from aiida_mctheat.core.integration.frequency_grid import FrequencyGrid


class MatrixRow(NamedTuple):
    """The scattering of the m lowest branches at one irreducible q-point, in THz."""

    linewidths: Array  # (2, temperatures, n) of Umklapp and of normal processes.
    partners: Array  # The carriers that it couples to.
    blocks: Array  # (temperatures, m, partners × n) the couplings to their branches.


@dataclass(frozen=True, eq=False)
class Collisions:
    """The triplets or quartets of a system. Their random numbers depend on the seed and the q-point, not the thread."""

    system: System
    order: int
    grid: Grid | None = None  # Fixes the points to sample for each free wavevector.
    acoustic: bool = False  # Whether only the `acoustic_modes` get rows, at 3/n of the cost.
    given_partners: Partners | None = None  # Those of another system, whose samples are to be drawn.

    @property
    def branches(self) -> int:
        """Those that get rows."""
        return 3 if self.acoustic else self.system.shape[1]

    @cached_property
    def partners(self) -> Partners:
        system, harmonic = self.system, self.system.constants.terms[2]
        own = Partners(system.mesh, self.order, system.shape[1], lambda: importance(system.phonons.partners, harmonic))
        return self.given_partners or own

    @cached_property
    def allocation(self) -> Allocation:
        cost = sample_cost(self.system.constants.terms[self.order], self.system.shape[1], self.branches)
        return Allocation(self.partners, cost, self.grid, self.branches, self.system.repeated)

    @cached_property
    def _vertex(self) -> Vertex:
        # Single precision is twice as fast. Its error, some 1e-6, is far under that of any mesh or sampling.
        exact = self.allocation.is_cheap and set(self.allocation.first()) == {self.partners.full}
        term = self.system.constants.terms[self.order]
        return Vertex(term, self.system.phonons, np.float64 if exact else np.float32, self.branches)

    def integrand(self, states: Sequence[Statistics]) -> Integrand:
        return Integrand(self._vertex, self.system, states)

    def _rng(self, iq: int, strata: Strata, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.order, iq, *strata, stream, self.system.options.seed])

    def _mask(self, iq: int) -> Array:
        """(n,) the branches that get rows."""
        return acoustic_modes(self.system.phonons, iq) if self.acoustic else np.ones(self.branches, bool)

    def row(self, integrand: Integrand, iq: int, strata: Strata, stream: int = 0) -> MatrixRow:
        mesh, n = self.system.mesh, self.system.shape[1]
        evaluate, prefactors = integrand.at(iq), integrand.prefactors
        group = mesh.little_group(iq)
        slots = np.full(len(mesh.stencil.opposite), -1, dtype=np.int32)
        room = min(len(slots) // 2 + 8, self.allocation.widest_stencil * (2 * strata.samples + strata.outer))
        partners = np.empty(room, dtype=np.int32)
        blocks = np.empty((room, len(prefactors), self.branches, n), self._vertex.vectors.dtype)
        sums, count = np.zeros((2, len(prefactors), n)), 0
        for points, weights, _ in self.partners.samples(iq, strata, self._rng(iq, strata, 2 * stream)):
            samples = evaluate(points), points, weights * prefactors[0]
            normal = find_normal(mesh.irreducible[iq], points, *self.system.first_zone)
            count = deposit(*samples, mesh.stencil, group, slots, partners, blocks, count, normal, sums)
        factors, mask = prefactors / prefactors[0], self._mask(iq)
        compact = np.empty((*blocks.shape[1:3], count, n), np.float32)
        gather_blocks(blocks, factors, compact)
        compact *= mask[: self.branches, None, None]
        linewidths = sums * factors[:, None] * mask
        return MatrixRow(linewidths, partners[:count].copy(), compact.reshape(*compact.shape[:2], -1))

    def differences(
        self, integrand: Integrand, iq: int, strata: Strata, fields: Sequence[Array], pairs: int, stream: int
    ) -> Array:
        """Each is that of two fresh draws from one stratum, so it is independent of the q-point's own samples."""
        rng, evaluate = self._rng(iq, strata, 2 * stream + 1), integrand.at(iq)
        chosen = ((np.arange(pairs) + rng.random()) * strata.outer / pairs).astype(int).repeat(2)
        draws = np.zeros((len(fields), 2 * pairs, self.system.shape[1], 4))
        for points, weights, units in self.partners.draw(iq, strata, chosen, rng):
            values = evaluate(points)
            for state, field in enumerate(fields):
                apply_samples(values, state, points, weights, units, self.system.mesh.stencil, field, draws[state])
        scales = integrand.prefactors * np.sqrt(strata.outer / (2 * pairs))
        return (draws[:, ::2] - draws[:, 1::2]) * scales[:, None, None, None] * self._mask(iq)[:, None]

    def spectrum(
        self, statistics: Statistics, strata: list[Strata], stream: int, grid: "FrequencyGrid"
    ) -> Callable[[int], Array]:
        """It is summed over the very samples that gave the linewidths, unless it is only to give the shape."""
        if self.system.bends_spectra and not self.grid:
            strata = self.allocation.first()
        edges, means = grid.classes(self.order)
        integrand = self.integrand([statistics])
        own = self.system.gaussians.variances(self.system.phonons.partners, self.order)[self.system.mesh.rows]

        def at(iq: int) -> Array:
            batches = self.partners.samples(iq, strata[iq], self._rng(iq, strata[iq], 2 * stream))
            counts = integrand.histogram(iq, (batch[:2] for batch in batches), grid.spacing, grid.nodes, edges)
            found = grid.density(grid.transform(counts, means), own[iq, : self.branches])
            return np.pad(found, ((0, own.shape[1] - len(found)), (0, 0))) * self._mask(iq)[:, None]

        return at


def _couple(system: System, rows: Mapping[int, MatrixRow], state: int, field: Field) -> Array:
    workers, unfolded, result = system.workers, field.unfolded, np.zeros(field.values.shape)

    def work(points: Sequence[int]) -> None:
        for iq in points:
            apply_row(rows[iq].partners, rows[iq].blocks[state], unfolded, result[iq])

    parts = 4 * workers.threads
    list(workers.each(work, [system.own_points[start::parts] for start in range(parts)]))
    return workers.total(result)


@dataclass(frozen=True, eq=False)
class SampledSum(RandomSum):
    """Some `collisions`, with the `strata` of each q-point, and the `exact_rows` that are known already.

    Only exact rows are kept. More work goes where linewidths came out low, so the others would bias κ down.
    """

    ENGINE = "sampled"
    collisions: Collisions
    strata: list[Strata]
    exact_rows: Mapping[int, MatrixRow]

    @classmethod
    def of(cls, collisions: Collisions) -> Self:
        """The pilot run, or the sum on the user's grid."""
        return cls(collisions, collisions.allocation.first(), {})

    @cached_property
    def noisy(self) -> list[int]:
        full = self.collisions.partners.full
        return [iq for iq, each in enumerate(self.strata) if each != full]

    @property
    def work(self) -> Array | None:
        return None if self.collisions.grid else self.collisions.allocation.cost * np.prod(self.strata, axis=1)

    @property
    def samples(self) -> int:
        return int(self.collisions.allocation.samples(self.strata).sum())

    @property
    def _probe_pairs(self) -> int:
        """Of samples, which measure the noise."""
        return sum(self.collisions.allocation.probes(self.strata[iq]) * self.strata[iq].inner for iq in self.noisy)

    @property
    def least_operations(self) -> float:
        """Those of the pilot and of its probes."""
        return self.collisions.allocation.cost * (self.samples + 2 * self._probe_pairs)

    @cached_property
    def footprint(self) -> Footprint:
        collisions, system = self.collisions, self.collisions.system
        workers, values = system.workers, system.constants.terms[collisions.order].values.size
        rows = collisions.allocation.row_bytes(self.strata)
        # Each thread holds the force constants with one leg projected, and a row in the making.
        shared = 40 * values + workers.threads * (4 * collisions.branches * values + 1000 * system.shape[1] ** 2)
        own = float(rows.sum() / workers.ranks + workers.threads * 3 * rows.max())
        return Footprint(shared, own, f"take fewer samples with 'mc{collisions.order}'")

    def refined(self, factors: Array, solutions: Mapping[Statistics, Solved]) -> Self:
        strata = self.collisions.allocation.grown(self.strata, factors)
        return self if strata == self.strata else replace(self, strata=strata)

    def replica(self, system: System) -> Self:
        collisions = replace(self.collisions, system=system, given_partners=self.collisions.partners)
        return replace(self, collisions=collisions, exact_rows={})

    def compute(self, states: Sequence[Statistics], tasks: Tasks, stream: int) -> Summed:
        """The temperatures share each |Ψ|² and each δ, and so their samples. A rank holds its own rows alone."""
        collisions, system, strata = self.collisions, self.collisions.system, self.strata
        integrand = collisions.integrand(states)
        name = f"{collisions.order}ph{' acoustic' * collisions.acoustic}"
        # The longest rows go first, so that no thread is left alone with one at the end.
        sizes, missing = system.mesh.multiplicities, set(system.own_points) - set(self.exact_rows)
        points = sorted(missing, key=lambda iq: (-strata[iq].samples, -sizes[iq], iq))
        prefix = name.replace(" ", "_"), zlib.crc32(repr(list(states)).encode()), *system.mesh.shape, system.shape[0]
        keys = {iq: "_".join(map(str, [*prefix, iq, *strata[iq], stream])) for iq in points}
        found = tasks.resumed(name, lambda iq: collisions.row(integrand, iq, strata[iq], stream), keys, MatrixRow)
        rows = {**self.exact_rows, **found}

        widths = np.zeros((2, len(states), *system.shape))
        for iq, row in rows.items():
            widths[:, :, iq] = row.linewidths @ system.phonons.averaging[iq]
        umklapp, normal = system.workers.total(widths)
        rates = []
        for state, statistics in enumerate(states):
            couple = partial(_couple, system, rows, state)
            spectrum = partial(collisions.spectrum, statistics, strata, stream)
            rates.append(Rates(umklapp[state] + normal[state], normal[state], couple, spectrum=spectrum))
        exact = {iq: rows[iq] for iq in rows.keys() - self.noisy}
        return Summed(replace(self, exact_rows=exact), rates, partial(self._deviations, integrand))

    def _deviations(self, integrand: Integrand, fields: Sequence[Field], stream: int) -> Callable[[int, float], Array]:
        def at(iq: int, effort: float) -> Array:
            pairs = round(effort * self.collisions.allocation.probes(self.strata[iq]))
            unfolded = [field.unfolded for field in fields]
            return self.collisions.differences(integrand, iq, self.strata[iq], unfolded, pairs, stream)

        return at

    def benchmark(self, statistics: Statistics) -> Benchmark:
        integrand = self.collisions.integrand([statistics])
        return Benchmark(partial(self._preview, integrand), partial(SampledSum._timing, integrand=integrand))

    def _preview(self, integrand: Integrand, iq: int) -> tuple[Array, Array]:
        collisions, system = self.collisions, self.collisions.system
        pilot, strata, n = collisions.allocation.pilot, self.strata[iq], system.shape[1]
        linewidths = collisions.row(integrand, iq, pilot).linewidths.sum(axis=(0, 1))
        pairs = 128 if collisions.order == 3 else max(1, 24 // n)
        scale = 0 if strata == collisions.partners.full else np.sqrt(pilot.samples / strata.samples)
        nothing = np.zeros((len(system.mesh.stencil.opposite), 3, n))
        return linewidths, scale * collisions.differences(integrand, iq, pilot, [nothing], pairs, 0)[0, ..., 3]

    def _timing(self, integrand: Integrand) -> Timing:
        system, allocation = self.collisions.system, self.collisions.allocation
        (nq, n), mesh = system.shape, system.mesh
        iq = int(mesh.multiplicities.argmax())
        inner = min(self.strata[iq].inner, 256 if n < 12 else 16)
        few = Strata(int(np.clip(2e9 / allocation.cost / inner, 1, max(1, len(mesh) // 4))), inner)  # 2e9 operations
        fixed = seconds_of(lambda: integrand.at(iq))
        row, seconds = timed(lambda: self.collisions.row(integrand, iq, few))
        each = max(seconds - fixed, 1e-6) / few.samples
        field = np.zeros((len(mesh.stencil.opposite), 3, n))
        byte = seconds_of(lambda: apply_row(row.partners, row.blocks[0], field, np.empty((n, 3)))) / row.blocks.nbytes
        linewidths = nq * fixed + self.samples * each
        product = byte * allocation.row_bytes(self.strata).sum()
        noise = len(self.noisy) * fixed + 3 * self._probe_pairs * each
        spectrum = nq * fixed + 1.5 * self.samples * each
        return Timing(*(on_one_core / system.concurrency for on_one_core in (linewidths, product, noise, spectrum)))
