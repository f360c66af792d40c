"""The forces in a supercell as a linear function of the free force constants, and its normal equations."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from aiida_mctheat.core import Array, Progress, TooFewFramesError, silent, stage
from aiida_mctheat.core.crystal import Supercell, find_symmetry
from aiida_mctheat.core.ifc.basis import Basis, build_basis, find_clusters
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.design import Design
from aiida_mctheat.core.ifc.periodic import supercell_clusters, supercell_symmetry
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import Elimination, eliminate

ROUNDING = 1e-5  # As in `cholesky`, for double precision.
PENALTY = 1e6  # On a parameter that is to vanish, over the largest weight that the frames give to any.


def basis_of(supercell: Supercell, order: int, cutoff: float | None) -> Basis:
    """That of the clusters within a cutoff in Å, or of the whole supercell for None."""
    if cutoff is None:
        return build_basis(supercell_clusters(supercell, order), supercell_symmetry(supercell))
    return build_basis(find_clusters(supercell.unit, order, cutoff), find_symmetry(supercell.unit))


Ranges = Mapping[int, float | None]  # By order, the cutoff in Å, or None for the whole supercell.
KnownForces = Callable[[Array], Array | float]  # From displacements (frames, sites, 3) to the forces that need no fit.


def bases_of(supercell: Supercell, ranges: Ranges, progress: Progress) -> Iterator[Basis]:
    """Each within a stage, which lasts while the caller finds its sum rules."""
    for order, cutoff in ranges.items():
        with stage(progress, f"symmetry and sum rules of order {order}"):
            yield basis_of(supercell, order, cutoff)


class Recipe(NamedTuple):
    """The `method` and `centred` of `FitSettings`."""

    method: str
    centred: bool = False


class Equations(Protocol):
    """The least squares of some frames in blocks, with Σ f² of their whole forces as `squares`, and any `warning`.

    The model of an order is the vector c for which Σ c × regressor is the force that it and the lower orders explain.
    The part of c that belongs to the order holds its force constants.
    """

    squares: float
    warning: str | None

    def solve(self, without: Sequence[int] = ()) -> list[Array]:
        """The models of all blocks of frames but some. Raises `TooFewFramesError` if those do not determine them."""

    def restricted(self, order: int, kept: Array) -> Array:
        """The model of an order for all frames, if only some of its basis' parameters, a mask (size,), are `kept`."""

    def misfit(self, model: Array, blocks: Sequence[int]) -> float:
        """The sum of the squares of the forces that a model leaves in some blocks."""


class Parameters(Protocol):
    """Those of some `FitSettings.ranges`. With `rotational`, the pairs obey the rotational and Huang conditions."""

    EQUATIONS_PER_UNKNOWN: float = 2.0  # With fewer, the fit mostly reproduces its own noise.
    supercell: Supercell
    bases: list[Basis]
    unknowns: list[int]  # By order, how many the sum rules leave.

    def equations(
        self,
        samples: Samples,
        edges: Array,
        recipe: Recipe,
        known: KnownForces | None = None,
        progress: Progress = silent,
    ) -> Equations:
        """For the blocks of frames between each two `edges`."""

    def terms(self, models: list[Array]) -> dict[int, Term]:
        """The force constants by order, on the clusters of `bases`."""


class Regression(Parameters):
    """Dense normal equations, which take one pass over the frames, and memory as the square of the parameters."""

    def __init__(self, supercell: Supercell, ranges: Ranges, rotational: bool, progress: Progress = silent) -> None:
        self.supercell, self.bases, self.rules = supercell, [], list[Elimination]()
        for basis in bases_of(supercell, ranges, progress):
            self.bases.append(basis)
            self.rules.append(eliminate(basis, supercell.unit, rotational))
        self.unknowns = [len(rules.free) for rules in self.rules]
        self.orders = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *self.unknowns]))]
        self.designs = [Design(basis, supercell) for basis in self.bases]

    def equations(
        self,
        samples: Samples,
        edges: Array,
        recipe: Recipe,
        known: KnownForces | None = None,
        progress: Progress = silent,
    ) -> Equations:
        """Each block has the lower half of the Gram matrix of the regressors and, last, of the unknown forces."""
        supercell, size = self.supercell, sum(self.unknowns) + 1
        grams, squares, done = np.zeros((len(edges) - 1, size, size)), 0.0, 0
        sums = np.zeros((len(grams), len(supercell.unit), 3, size))
        progress("fit", done, samples.frames)
        for displacements, forces in samples.checked_chunks():
            squares += float((forces**2).sum())
            forces = forces - known(displacements) if known else forces
            split = (edges[1:-1] - done).clip(min=0)
            for gram, total, u, f in zip(
                grams, sums, np.split(displacements, split), np.split(forces, split), strict=True
            ):
                for atom in range(len(supercell.unit) if len(u) else 0):
                    target = f[:, supercell.atoms == atom].transpose(2, 0, 1).reshape(1, -1)
                    parts = zip(self.rules, self.designs, strict=True)
                    rows = np.concatenate([*(rules.reduce(each.regressors(atom, u)) for rules, each in parts), target])
                    linalg.blas.dsyrk(1.0, rows.T, 1.0, gram.T, trans=1, overwrite_c=True)
                    total[atom] += rows.reshape(size, 3, -1).sum(axis=2).T
            done += len(forces)
            progress("fit", done, samples.frames)
        sums = sums.reshape(len(grams), -1, size)[:, : None if recipe.centred else 0]
        return Grams(self.orders, self.rules, grams, sums, np.diff(edges) * supercell.copies, recipe.method, squares)

    def terms(self, models: list[Array]) -> dict[int, Term]:
        parts = zip(self.bases, self.rules, models, self.orders, strict=True)
        return {basis.clusters.order: basis.expand(rules.expand(model[part])) for basis, rules, model, part in parts}


@dataclass
class Grams:
    """`Equations` by the Gram matrices (blocks, size, size) of the regressors, and last of the forces."""

    orders: list[slice]
    rules: list[Elimination]
    grams: Array
    sums: Array  # (blocks, 3 × atoms, size) of the same over the copies of each atom. Without centring there are none.
    counts: Array  # (blocks,) the terms in each of those sums.
    method: str
    squares: float
    warning: str | None = None

    @cached_property
    def _total(self) -> Array:
        return self.grams.sum(axis=0)

    def _without(self, blocks: Sequence[int]) -> Array:
        """The lower half of the Gram matrix of the other blocks, about their own means."""
        gram, kept = self._total.copy(), ~np.isin(np.arange(len(self.grams)), blocks)
        for block in blocks:
            gram -= self.grams[block]
        if (sums := self.sums[kept].sum(axis=0)).any():
            linalg.blas.dsyrk(-1 / self.counts[kept].sum(), sums.T, 1.0, gram.T, overwrite_c=True)
        return gram

    def solve(self, without: Sequence[int] = ()) -> list[Array]:
        return self._models(self._without(without))

    def restricted(self, order: int, kept: Array) -> Array:
        gram, part = self._without(()), self.orders[order - 2]
        hold_at_zero(gram[part, part], self.rules[order - 2], kept)
        return self._models(gram)[order - 2]

    def _models(self, gram: Array) -> list[Array]:
        """To project the lower orders out of an order's regressors is to fit them along, and discard their share."""
        target, model, models = gram[-1, :-1], np.zeros(len(gram) - 1), []
        # The factor of all orders holds those of the lower ones.
        nested = None if self.method == "successive" else self._factor(gram, 0, len(self.orders) - 1)
        for k, part in enumerate(self.orders):
            model = model.copy()
            if nested is None:
                left = target[part] - gram[part, : part.start] @ model[: part.start]
                model[part] = _solve(self._factor(gram, k, k), left)
            else:
                model[: part.stop] = _solve(nested[: part.stop, : part.stop], target[: part.stop])
            models.append(model)
        if self.method == "joint":
            return [np.where(np.arange(len(model)) < part.stop, model, 0.0) for part in self.orders]
        return models

    def _factor(self, gram: Array, first: int, last: int) -> Array:
        """Cholesky's, of the diagonal block of some orders, counted from 0."""
        start, stop = self.orders[first].start, self.orders[last].stop
        parts = [slice(each.start - start, each.stop - start) for each in self.orders[first : last + 1]]
        return cholesky(
            gram[start:stop, start:stop].copy(), self._total.diagonal()[start:stop], ROUNDING, parts, first + 2
        )

    def misfit(self, model: Array, blocks: Sequence[int]) -> float:
        residual = np.append(-model, 1.0)
        halves = (self.grams[block] for block in blocks)
        squares = sum(float(2 * residual @ half @ residual - half.diagonal() @ residual**2) for half in halves)
        means = self.sums[list(blocks)].sum(axis=0) @ residual
        return max(squares - float(means @ means) / max(1, self.counts[list(blocks)].sum()), 0.0)


def hold_at_zero(gram: Array, rules: Elimination, kept: Array) -> None:
    """Add to the lower half of one order's Gram matrix a stiff penalty on the parameters that are not `kept`."""
    bound = rules.weights[~kept[rules.bound]]
    gram += PENALTY * gram.diagonal().max() * np.tril(np.diag(~kept[rules.free]) + bound.T @ bound)


def cholesky(gram: Array, squares: Array, rounding: float, parts: list[slice], order: int) -> Array:
    """The upper factor, which overwrites the lower half of a Gram matrix. Its `parts` are those from an `order` on.

    Raises `TooFewFramesError` unless over a share `rounding` of each regressor, with these `squares`, is its own.
    """
    factor, failed = linalg.lapack.dpotrf(gram.T, clean=False, overwrite_a=True)
    weak = ~(factor.diagonal() > rounding * np.sqrt(squares))
    if failed:
        weak[failed - 1] = True
    if weak.any():
        order += sum(each.stop <= weak.argmax() for each in parts)
        raise TooFewFramesError(
            f"too few independent frames: they do not determine the force constants of order {order}. "
            "Use more, and less alike, frames or shorten the cutoffs"
        )
    return factor


def _solve(factor: Array, target: Array) -> Array:
    return linalg.cho_solve((factor, False), target, check_finite=False)
