"""How many samples each row gets.

A pilot run shows how much variance each row adds to κ. Samples then go in proportion to √(variance/cost), which
reaches the requested error at the least cost. Costs are counts of operations, so the plan is the same on any machine.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.scattering.matrix import Plan
from aiida_mctheat.core.scattering.sampling import Density, Sampler
from aiida_mctheat.core.scattering.vertex import sample_cost
from aiida_mctheat.core.settings import Grid
from aiida_mctheat.core.transport.problem import ORDERS, Problem

CHEAP = 3e10
"""Floating-point operations under which a sum is simply done exactly, and in double precision."""
MARGIN = 0.5
"""Share of the allowed variance to aim for, so that one refinement is usually enough."""


@dataclass(frozen=True, eq=False)
class Budget:
    """The sampling of one process: on a grid that the user fixed, or automatic.

    Attributes:
        cost: floating-point operations a sample.
    """

    sampler: Sampler
    cost: float
    grid: Grid | None

    @property
    def _inner(self) -> int:
        """Enough to fill the lanes and to repay the projection of the second leg."""
        return 1 if self.sampler.order == 3 else 32 if self.sampler.branches < 12 else 16

    @property
    def is_cheap(self) -> bool:
        """Whether the exact sum takes no more than about a second."""
        return bool(self.sampler.exact_samples().sum() * self.cost < CHEAP)

    @property
    def pilot(self) -> Density:
        """Enough to tell which rows matter."""
        points = len(self.sampler.mesh)
        outer = 256 if self.sampler.order == 3 else max(2, 48 // self.sampler.branches)
        return Density(min(outer, points), min(self._inner, points))

    def density(self, samples: float, exact: float) -> Density:
        """The density for about this many samples, in a row whose exact sum takes `exact`."""
        points = len(self.sampler.mesh)
        if samples >= 0.75 * exact:
            return self.sampler.full
        inner = min(points, self._inner * math.ceil(samples / (self._inner * points)))
        return Density(min(points, math.ceil(samples / inner)), inner)

    def _on_grid(self, strata: int) -> Density:
        points = len(self.sampler.mesh)
        if self.sampler.order == 3 or strata == points:
            return Density(*[strata] * (self.sampler.order - 2))
        # Exchanging q₂ and q₃ gives the same quartet, so half of the pairs will do; lanes come in sixteens.
        return Density(strata, min(points, 16 * math.ceil(strata / 32)))

    def first(self) -> list[Density]:
        """The user's density, or that of the pilot run, for each row."""
        exact = self.sampler.exact_samples()
        if self.grid:
            strata = int(np.minimum(self.grid, self.sampler.mesh.shape).prod())
            return [self._on_grid(strata)] * len(exact)
        if self.is_cheap:
            return [self.sampler.full] * len(exact)
        return [self.density(self.pilot.samples, count) for count in exact]

    def is_exact(self, densities: list[Density]) -> bool:
        return set(densities) == {self.sampler.full}

    def samples(self, densities: list[Density]) -> Array:
        """(rows,) about how many triplets or quartets are evaluated."""
        drawn, exact = np.prod(densities, axis=1, dtype=float), self.sampler.exact_samples()
        merged = self.sampler.order == 3
        return np.where(drawn == self.sampler.full.samples, exact, np.minimum(drawn, exact) if merged else drawn)

    def grown(self, densities: list[Density], factors: Array) -> list[Density]:
        """Multiply the samples of the sampled rows, unless the user fixed them."""
        if self.grid:
            return densities
        rows = zip(densities, factors, self.sampler.exact_samples(), strict=True)
        return [
            old if factor <= 1 or old == self.sampler.full else self.density(old.samples * factor, exact)
            for old, factor, exact in rows
        ]


def make_budgets(problem: Problem) -> dict[str, Budget]:
    """The budget of each anharmonic process."""
    n = 3 * len(problem.constants.crystal)
    grids = {"3ph": problem.settings.mc3, "4ph": problem.settings.mc4}
    return {
        name: Budget(Sampler(problem.mesh, order, n), sample_cost(problem.constants.terms[order], n), grids[name])
        for name, order in ORDERS.items()
        if order in problem.constants.terms
    }


def row_spreads(spreads: dict[str, Array], shares: Array) -> dict[str, Array]:
    """Average the relative variances (rows, n) of the widths over each row, with the modes' shares of κ."""
    # A row with less than the mean share of κ may have noisier widths.
    within = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1 / len(shares))
    return {name: (spread * within).sum(axis=1) for name, spread in spreads.items()}


def refine(
    budgets: dict[str, Budget], plan: Plan, variances: dict[str, Array], spreads: dict[str, Array], tolerance: float
) -> Plan:
    """The plan that should reach `tolerance`; it equals `plan` if that does already.

    Args:
        variances: for each process, (rows,) what each row adds to the relative variance of κ.
        spreads: for each process, (rows,) the relative variance of each row's widths, averaged with their κ.
    """
    names = [name for name, budget in budgets.items() if not budget.grid]
    if not names:
        return plan
    variance, spread = np.array([variances[name] for name in names]), np.array([spreads[name] for name in names])
    work = np.array([[budgets[name].cost * density.samples for density in plan[name]] for name in names])
    # The spread is the relative bias. Its removal is good to about a tenth, so it may be as large as the error.
    if variance.sum() <= tolerance**2 and spread.sum(axis=0).mean() <= tolerance:
        return plan

    shares = np.sqrt(spread / work)
    steady = shares * (shares * work).sum(axis=0) / tolerance
    factors = np.ones(variance.shape)
    for level in np.geomspace(1e-2, 1e6, 200) * np.sqrt(variance * work).sum() / tolerance**2:
        factors = np.maximum(steady.clip(min=1), level * np.sqrt(variance / work))
        if (variance / factors).sum() <= MARGIN * tolerance**2:
            break
    return {**plan, **{name: budgets[name].grown(plan[name], row) for name, row in zip(names, factors, strict=True)}}
