"""How many triplets or quartets each irreducible q-point gets. Costs are counts of operations, on any machine."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.scattering.sampled.partners import Partners, Strata
from aiida_mctheat.core.settings import Grid

CHEAP = 3e10  # Floating-point operations under which a sum is simply done exactly, and in double precision.


@dataclass(frozen=True, eq=False)
class Allocation:
    """The sampling of the rows of so many `branches`, at `cost` operations a sample: on a `grid`, or automatic."""

    partners: Partners
    cost: float
    grid: Grid | None
    branches: int
    repeated: bool = False  # As in `System`.

    @property
    def _inner(self) -> int:
        """Enough to fill the lanes and to repay the projection of the second leg."""
        return 1 if self.partners.order == 3 else 32 if self.partners.branches < 12 else 16

    @property
    def is_cheap(self) -> bool:
        """Whether the exact sum takes no more than about a second."""
        mesh = self.partners.mesh  # a graded one has errors of its own, beside which an exact sum is wasted
        return bool(
            mesh is mesh.uniform and self.partners.exact_samples().sum() * self.cost < CHEAP / 30**self.repeated
        )

    @property
    def _steadiness(self) -> float:
        """How many times fewer triplets a large cell needs, since each has many terms."""
        return float(np.clip(self.branches * self.partners.branches**2 / 24**3, 1, 16))

    @property
    def pilot(self) -> Strata:
        """Enough to tell which q-points matter."""
        points, triplets = len(self.partners.mesh), self.partners.order == 3
        outer = round(256 / self._steadiness) if triplets else max(2, 48 // self.partners.branches)
        return Strata(min(outer, points), min(self._inner, points))

    def _strata_for(self, samples: float, exact: float) -> Strata:
        """Those for about this many samples, at a q-point whose exact sum takes `exact`."""
        points = len(self.partners.mesh)
        if samples >= 0.75 * exact:
            return self.partners.full
        inner = min(points, self._inner * math.ceil(samples / (self._inner * points)))
        return Strata(min(points, math.ceil(samples / inner)), inner)

    def _on_grid(self, count: int) -> Strata:
        points = len(self.partners.mesh)
        if self.partners.order == 3 or count == points:
            return Strata(*[count] * (self.partners.order - 2))
        # Exchanging q₂ and q₃ gives the same quartet, so half of the pairs will do; lanes come in sixteens.
        return Strata(count, min(points, 16 * math.ceil(count / 32)))

    def first(self) -> list[Strata]:
        """For each q-point, the user's strata, or those of the pilot run."""
        exact = self.partners.exact_samples()
        if self.grid:
            return [self._on_grid(int(np.minimum(self.grid, self.partners.mesh.shape).prod()))] * len(exact)
        if self.is_cheap:
            return [self.partners.full] * len(exact)
        return [self._strata_for(self.pilot.samples, count) for count in exact]

    def samples(self, strata: list[Strata]) -> Array:
        """(nq,) about how many triplets or quartets are evaluated."""
        drawn, exact = np.prod(strata, axis=1, dtype=float), self.partners.exact_samples()
        merged = self.partners.order == 3
        return np.where(drawn == self.partners.full.samples, exact, np.minimum(drawn, exact) if merged else drawn)

    def grown(self, strata: list[Strata], factors: Array) -> list[Strata]:
        """Multiply the samples of the sampled q-points, unless the user fixed them."""
        if self.grid:
            return strata
        return [
            old if factor <= 1 or old == self.partners.full else self._strata_for(old.samples * factor, exact)
            for old, factor, exact in zip(strata, factors, self.partners.exact_samples(), strict=True)
        ]

    def probes(self, strata: Strata) -> int:
        """Pairs of fresh draws for a q-point: a fraction of its own cost, and enough in all for a steady error."""
        mesh = self.partners.mesh
        if self.partners.order == 3:  # few triplets conserve energy, so their rates have long tails
            small = mesh is mesh.uniform and self._steadiness == 1
            least = 128 if small else max(4, round(48 / self._steadiness))
            return max(strata.outer // 16, min(2 * strata.outer, least))
        modes = len(mesh.irreducible) * self.partners.branches
        return max(1, strata.outer // 16, min(strata.outer // 2, round(3600 / modes)))

    @cached_property
    def widest_stencil(self) -> int:
        """The most carriers among which one partner is shared."""
        return int(np.diff(self.partners.mesh.stencil.starts).max())

    def row_bytes(self, strata: list[Strata]) -> Array:
        """(nq,) expected size of each row of Ξ: a block for each distinct carrier that its samples hit."""
        mesh, (outer, inner) = self.partners.mesh, np.array(strata, dtype=float).T
        carriers = mesh.multiplicities.sum()
        distinct = carriers / 2 * mesh.multiplicities / len(mesh.distinct) + carriers ** (1 / 3)
        hits = (2 * outer * inner + (self.partners.order - 3) * outer) * len(mesh.stencil.shares) / len(mesh)
        return -distinct * np.expm1(-hits / distinct) * 4 * (self.branches * self.partners.branches + 1)
