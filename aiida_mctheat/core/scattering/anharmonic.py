"""Three- and four-phonon scattering.

    Γ³ = πħ/(16 N) Σ |Ψ³|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃)        Γ⁴ = πħ²/(96 N²) Σ |Ψ⁴|² Σ± B δ(Ω₁ ± Ω₂ ± Ω₃ ± Ω₄)

B is the forward less the backward product of the partners' occupations. Each term also enters the off-diagonal part
of Ξ/2 once for each partner, times Ω_partner/Ω₁. The diagonal and the off-diagonal part take the same samples, so
normal processes conserve crystal momentum exactly, however few the samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import Phonons
from aiida_mctheat.core.harmonic.smearing import Smearing
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.scattering.kernels.matrix import apply_row, apply_samples, deposit, find_normal
from aiida_mctheat.core.scattering.sampling import Density, Sampler
from aiida_mctheat.core.scattering.vertex import Vertex


class Row(NamedTuple):
    """The scattering of the n branches at one irreducible point.

    Attributes:
        widths: (2, n) of Umklapp and of normal processes, THz.
        partners, blocks: (partners,) points, and (n, partners × n) the coupling to their branches, THz.
    """

    widths: Array
    partners: Array
    blocks: Array

    def apply(self, field: Array, result: Array) -> None:
        """Write the coupling to a field (points, 3, n) into `result` (n, 3)."""
        apply_row(self.partners, self.blocks, field, result)


class Anharmonic:
    """The scattering of one order. Its random numbers depend on the seed and the row alone, never on the thread."""

    def __init__(
        self,
        term: Term,
        phonons: Phonons,
        statistics: Statistics,
        smearing: Smearing,
        sampler: Sampler,
        zone: tuple[Array, Array],
        seed: int,
        dtype: Any,
    ) -> None:
        self._vertex = Vertex(term, phonons, statistics, smearing, dtype)
        self._phonons = phonons
        self._zone = zone
        self._seed = seed
        self._dtype = dtype
        self.sampler = sampler

    def _rng(self, row: int, density: Density, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._vertex.order, row, *density, stream, self._seed])

    def set_up(self, row: int) -> Callable[[Array], Array]:
        """The work that a row takes before its first sample; see `Vertex.rates`."""
        return self._vertex.rates(row)

    def row(self, row: int, density: Density, stream: int = 0) -> Row:
        """Sum one row. Each `stream` draws other samples."""
        mesh, n = self._phonons.mesh, self._phonons.branches
        evaluate = self.set_up(row)
        group = mesh.little_group(row)
        room = min(len(mesh) // 2 + 8, 2 * density.samples + density.outer)
        slots = np.full(len(mesh), -1, dtype=np.int32)
        partners, blocks, widths = np.empty(room, dtype=np.int32), np.zeros((room, n, n), self._dtype), np.zeros((2, n))
        count = 0
        for points, weights, _ in self.sampler.samples(row, density, self._rng(row, density, 2 * stream)):
            samples = evaluate(points), points, weights * self._vertex.prefactor
            normal = find_normal(mesh.irreducible[row], points, *self._zone)
            count = deposit(*samples, mesh.images, group, mesh.opposite, slots, partners, blocks, count, normal, widths)
        compact = np.array(blocks[:count].transpose(1, 0, 2), dtype=np.float32, order="C")
        return Row(widths, partners[:count].copy(), compact.reshape(n, -1))

    def histogram(self, row: int, density: Density, stream: int, spacing: float, nodes: int, edges: Array) -> Array:
        """`Vertex.histogram` for the samples that `row` takes with the same arguments."""
        batches = self.sampler.samples(row, density, self._rng(row, density, 2 * stream))
        return self._vertex.histogram(row, (batch[:2] for batch in batches), spacing, nodes, edges)

    def noise(self, row: int, density: Density, field: Array, pairs: int, stream: int) -> Array:
        """(pairs, n, 4) deviations whose products sum to the covariance of a row's sampling error.

        The four are the coupling to a field (points, 3, n) and the width. Each deviation is the difference of two
        fresh draws from one stratum, so the estimate is unbiased and independent of the row's own samples.
        """
        rng = self._rng(row, density, 2 * stream + 1)
        strata = ((np.arange(pairs) + rng.random()) * density.outer / pairs).astype(int).repeat(2)
        evaluate = self.set_up(row)
        draws = np.zeros((2 * pairs, self._phonons.branches, 4))
        for points, weights, units in self.sampler.draw(row, density, strata, rng):
            apply_samples(evaluate(points), points, weights * self._vertex.prefactor, units, field, draws)
        return (draws[::2] - draws[1::2]) * np.sqrt(density.outer / (2 * pairs))
