"""Least squares by preconditioned conjugate gradients, which need no matrix of the regressors."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, Progress, TooFewFramesError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.products import Products, in_blocks
from aiida_mctheat.core.ifc.regression import KnownForces, Parameters, Recipe
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.kernels.lanes import aligned_zeros

JACKKNIFE_PRECISION = 0.1
"""The share of its difference from the fit to all frames, to which a fit without some of them is found."""
MOST_STEPS = 3000


class MatrixFree(Parameters):
    """A model has the parameters of all orders, before the sum rules. `weights` are those of `weights_of`."""

    def __init__(self, supercell: Supercell, bases: list[Basis], threads: int, weights: Array | None) -> None:
        self.supercell, self.bases, self.threads = supercell, bases, threads
        self.weights = None if weights is None else weights.astype(np.float32)
        # One pool for the whole fit, since its threads keep their working arrays.
        self.each: Callable[..., Iterable] = ThreadPoolExecutor(threads).map if threads > 1 else map
        self.products = [Products(basis, supercell) for basis in bases if basis.size]
        self.parts = [slice(*each) for each in itertools.pairwise(np.cumsum([0, *(b.size for b in bases)]))]

    def terms(self, models: list[Array]) -> dict[int, Term]:
        parts = zip(self.bases, models, self.parts, strict=True)
        return {basis.clusters.order: basis.expand(model[part]) for basis, model, part in parts}


class Preconditioner(Protocol):
    """A metric on the parameters of some orders, near that of their least squares, and the conditions on them."""

    def allowed(self, model: Array) -> Array:
        """The nearest model that obeys the conditions. The other orders stay as they are."""

    def step(self, slope: Array) -> tuple[Array, float]:
        """The steepest change that keeps the conditions, for a slope of the misfit, and its square in the metric."""


class Descent(ABC):
    """`Equations` that keep all frames in memory."""

    LAST_STEPS: ClassVar[int]  # Whose gains tell whether it has settled.

    def __init__(
        self,
        regression: MatrixFree,
        samples: Samples,
        edges: Array,
        recipe: Recipe,
        known: KnownForces | None,
        progress: Progress,
    ) -> None:
        self._regression, (self._method, self._centred), self._progress = regression, recipe, progress
        moves, forces = samples.checked_arrays()
        self.squares, self._in_frame = float((forces**2).sum()), moves[0].size - 3
        self.warning: str | None = None
        unknown = forces - known(moves) if known else forces
        # The sum rules leave no force from a drift, and single precision would.
        moves = moves - moves.mean(axis=1, keepdims=True)
        self._moves, self._forces = in_blocks(moves), in_blocks(unknown)
        self._blocks = np.searchsorted(edges, np.arange(len(moves)), side="right") - 1
        # The share of its statistical noise by which the last steps may still change a fit. A jackknife is stricter.
        self._settled = 0.02 if len(edges) > 3 or not samples.thermal else 0.06
        self._whole: list[Array] = []
        self._ridges: dict[int, Array] = {}  # By the last order of a model, the penalty on each parameter's square.
        self._survey(moves, samples.thermal)

    @abstractmethod
    def _survey(self, moves: Array, thermal: bool) -> None:
        """Learn what the preconditioners need from the displacements (frames, sites, 3)."""

    @abstractmethod
    def _preconditioner(self, orders: range, free: Array | None) -> Preconditioner:
        """With a mask of the `free` parameters, its conditions make the others zero."""

    def _first_guess(self, model: Array, orders: range, mask: Array) -> Array:
        """From the model of the lower orders."""
        return model

    def _mask(self, blocks: Iterable[int]) -> Array:
        return in_blocks(np.isin(self._blocks, list(blocks))[:, None, None])

    def _predict(self, model: Array, orders: Sequence[int]) -> Array:
        own = self._regression
        return np.sum([own.products[k].forces(model[own.parts[k]], self._moves, own.each) for k in orders], axis=0)

    def _weighed(self, forces: Array) -> Array:
        if (weights := self._regression.weights) is None:
            return forces
        result = aligned_zeros(forces.shape, np.float32)
        list(self._regression.each(lambda block, out: np.matmul(weights, block, out=out), forces, result))
        return result

    def _counted(self, forces: Array, mask: Array) -> Array:
        """Those of some frames. If the fit is centred, each atom's mean force in those frames is taken off."""
        forces = mask * forces
        if self._centred:
            supercell = self._regression.supercell
            rows = (3 * supercell.atoms[:, None] + np.arange(3)).ravel()
            means = np.bincount(rows, np.einsum("bif->i", forces)) / max(1, mask.sum() * supercell.copies)
            forces -= mask * means[rows, None].astype(np.float32)
        return forces

    def _residual(self, model: Array, mask: Array) -> Array:
        return self._counted(self._forces - self._predict(model, range(len(self._regression.bases))), mask)

    def misfit(self, model: Array, blocks: Sequence[int]) -> float:
        """Of the forces themselves, without any weights."""
        return square(self._residual(model, self._mask(blocks)))

    def solve(self, without: Sequence[int] = ()) -> list[Array]:
        """Those of all frames are found first. The others then start from them, and take their priors."""
        with threadpool_limits(limits=1):  # BLAS's threads would only spin beside ours
            return self._solve(without)

    def _orders(self, last: int) -> range:
        """Those that are fitted along with an order, counted from 0."""
        return range(last if self._method == "successive" else 0, last + 1)

    def _stages(self) -> list[range]:
        """The orders of each least squares in turn. A joint fit has only one."""
        lasts = range(len(self._regression.parts))
        return [self._orders(last) for last in (lasts[-1:] if self._method == "joint" else lasts)]

    def _solve(self, without: Sequence[int]) -> list[Array]:
        parts, mask = self._regression.parts, self._mask(set(self._blocks) - set(without))
        if 1.5 * self._regression.unknowns[0] > mask.sum() * self._in_frame:
            raise TooFewFramesError("too few frames: they do not determine the force constants of order 2")
        models, model = [], np.zeros(parts[-1].stop)
        for orders in self._stages():
            if self._whole:
                free = slice(parts[orders[0]].start, parts[orders[-1]].stop)
                model = model.copy()
                model[free] = self._whole[orders[-1]][free]
            else:
                model = self._first_guess(model, orders, mask)
            model = self._descend(model, orders, mask, rough=bool(self._whole))
            models.append(model)
        if self._method == "joint":
            self._whole = self._whole or ([] if without else models * len(parts))
            return [np.where(np.arange(len(model)) < part.stop, model, 0.0) for part in parts]
        self._whole = self._whole or ([] if without else models)
        return models

    def restricted(self, order: int, kept: Array) -> Array:
        parts, model = self._regression.parts, self._whole[order - 2]
        orders, free = self._orders(len(parts) - 1 if self._method == "joint" else order - 2), np.ones(len(model), bool)
        free[parts[order - 2]] = kept
        with threadpool_limits(limits=1):
            return self._descend(model, orders, self._mask(set(self._blocks)), rough=True, free=free)

    def _descend(self, model: Array, orders: range, mask: Array, rough: bool, free: Array | None = None) -> Array:
        """Minimise the misfit plus Σ ridge × parameter² over some orders, from a model that obeys the sum rules."""
        own, metric = self._regression, self._preconditioner(orders, free)
        model = model.copy() if free is None else metric.allowed(model)
        left, gains, direction, size = self._weighed(self._residual(model, mask)), list[float](), 0 * model, 1.0
        noise_share = sum(own.unknowns[k] for k in orders) / (mask.sum() * self._in_frame)
        ridges = self._ridges.get(orders[-1], 0 * model)

        for step in range(MOST_STEPS):
            pulls, slope = self._weighed(left), -ridges * model
            for k in orders:
                slope[own.parts[k]] += own.products[k].overlaps(pulls, self._moves, own.each)
            before, (steepest, size) = size, metric.step(slope)
            direction = steepest + size / before * direction
            change = self._weighed(self._counted(self._predict(direction, orders), mask))
            if not (curvature := square(change) + ridges @ direction**2) > 0:
                break
            model += size / curvature * direction
            left -= np.float32(size / curvature) * change
            gains.append(size**2 / curvature)
            noise = noise_share * square(left)
            enough = min(JACKKNIFE_PRECISION**2 * sum(gains) if rough else 0.0, noise) + self._settled**2 * noise
            if step >= self.LAST_STEPS and sum(gains[-self.LAST_STEPS :]) <= enough + 1e-13 * self.squares:
                break
            if step % 50 == 49:
                self._progress(f"order {orders[-1] + 2}: {step + 1} steps of the least squares", 0, 0)
        else:
            raise TooFewFramesError(
                f"the frames hardly determine the force constants of order {orders[-1] + 2}, so the iteration does not "
                "settle. Use more, and less alike, frames or shorten the cutoffs"
            )
        return metric.allowed(model)


def square(forces: Array) -> float:
    """Σ f² of forces as `in_blocks` has them."""
    return float(np.einsum("bif,bif->", forces, forces, dtype=float))
