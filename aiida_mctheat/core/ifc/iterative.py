"""The fit by conjugate gradients, whose memory is linear in the unknowns and in the frames.

With few frames it is regularised. Each orbit of an anharmonic order then has a Gaussian prior, whose variance follows
from a fit that is hardly regularised. So the many weak clusters are held near zero, and the few strong ones stay free.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, Progress, TooFewFramesError, reciprocal_or_zero, silent, stage
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.products import Products, in_blocks
from aiida_mctheat.core.ifc.projection import Projection
from aiida_mctheat.core.ifc.regression import Equations, KnownForces, Parameters, Ranges, basis_of
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import all_conditions
from aiida_mctheat.core.kernels.lanes import aligned_zeros

REGULARISED_BELOW = {True: 4.0, False: 1.5}
"""Equations for each unknown, under which a fit is regularised: to thermal frames, and to those without that noise."""
JACKKNIFE_PRECISION = 0.1
"""The share of its difference from the fit to all frames, to which a fit without some of them is found."""
LAST_STEPS, MOST_STEPS = 10, 3000


class IterativeRegression(Parameters):
    """A model has the parameters of all orders, before the sum rules."""

    EQUATIONS_PER_UNKNOWN = 1.0

    def __init__(
        self,
        supercell: Supercell,
        ranges: Ranges,
        rotational: bool,
        threads: int,
        progress: Progress = silent,
        weights: Array | None = None,
    ) -> None:
        self.supercell, self.bases, self.unknowns = supercell, [], []
        self.weights = None if weights is None else weights.astype(np.float32)
        # One pool for the whole fit, since its threads keep their working arrays.
        self.each: Callable[..., Iterable] = ThreadPoolExecutor(threads).map if threads > 1 else map
        self.conditions, self.products = [], list[Products]()
        for order, cutoff in ranges.items():
            with stage(progress, f"symmetry and sum rules of order {order}"):
                self.bases.append(basis := basis_of(supercell, order, cutoff))
                if basis.size:
                    self.conditions.append(all_conditions(basis, supercell.unit, rotational))
                    self.products.append(Products(basis, supercell))
                self.unknowns.append(basis.size and Projection(self.conditions[-1], np.ones(basis.size)).rank())
        self.parts = [slice(*each) for each in itertools.pairwise(np.cumsum([0, *(b.size for b in self.bases)]))]

    def equations(
        self, samples: Samples, edges: Array, method: str, known: KnownForces | None = None, progress: Progress = silent
    ) -> Equations:
        return _Frames(self, samples, edges, method, known, progress)

    def terms(self, models: list[Array]) -> dict[int, Term]:
        parts = zip(self.bases, models, self.parts, strict=True)
        return {basis.clusters.order: basis.expand(model[part]) for basis, model, part in parts}


def _norms(basis: Basis, variances: Array) -> Array:
    """(size,) about the mean square force on a cell of each parameter, for atoms with independent `variances` in Å²."""
    order, each = basis.clusters.order, variances[basis.clusters.atoms[:, 1:]].prod(axis=1)
    sums = [each[orbit.members].sum() / np.prod(range(1, order)) for orbit in basis.orbits]
    return np.repeat(sums, [orbit.invariant.shape[1] for orbit in basis.orbits])


def _equations_per_unknown(moves: Array, unknowns: list[int]) -> float:
    """For displacements (frames, sites, 3). A frame and its opposite give the even orders no more than one does."""
    in_frame, step = moves[0].size - 3, -(-len(moves) // 1000)
    rank = np.linalg.matrix_rank(moves[::step].reshape(-1, in_frame + 3), rtol=1e-4)
    distinct = len(moves) if rank >= in_frame else rank * step
    return float(in_frame * min(len(moves) / sum(unknowns), distinct / max(sum(unknowns[::2]), sum(unknowns[1::2]))))


class _Frames:
    def __init__(
        self,
        regression: IterativeRegression,
        samples: Samples,
        edges: Array,
        method: str,
        known: KnownForces | None,
        progress: Progress,
    ) -> None:
        self._regression, self._method, self._progress = regression, method, progress
        atoms = regression.supercell.atoms
        moves, forces = (np.concatenate(each) for each in zip(*samples.checked_chunks(), strict=True))
        self.squares, self._in_frame = float((forces**2).sum()), 3 * len(atoms) - 3
        unknown = forces - known(moves) if known else forces
        # The sum rules leave no force from a drift, and single precision would.
        moves = moves - moves.mean(axis=1, keepdims=True)
        self._moves, self._forces = in_blocks(moves), in_blocks(unknown)
        self._blocks = np.searchsorted(edges, np.arange(len(moves)), side="right") - 1
        totals = np.bincount(atoms, (moves**2).sum(axis=(0, 2))) / 3
        cells = len(moves) * len(atoms) / len(totals)
        variances = np.maximum(totals / cells, 1e-3 * totals.mean() / cells + 1e-30)
        self._norms = np.concatenate([cells * _norms(basis, variances) for basis in regression.bases])
        # The share of its statistical noise by which the last steps may still change a fit. A jackknife is stricter.
        self._settled = 0.02 if len(edges) > 3 or not samples.thermal else 0.06
        self._whole: list[Array] = []
        self._ridges: dict[int, Array] = {}
        ratio, self.warning = _equations_per_unknown(moves, regression.unknowns), None
        if ratio < regression.EQUATIONS_PER_UNKNOWN:
            raise TooFewFramesError(
                f"too few independent frames: they give {ratio:.2f} equations for each unknown. Use more, and less "
                "alike, frames or shorten the cutoffs"
            )
        enough = REGULARISED_BELOW[samples.thermal]
        if ratio < enough and len(regression.bases) > 1:
            self.warning = (
                f"there are only {ratio:.1f} equations for each unknown, so the fit is regularised. That weakens the "
                f"small anharmonic constants, and may raise κ by what no error bar includes: use "
                f"{math.ceil(enough / ratio * len(moves))} frames or more"
            )

    def _mask(self, blocks: Sequence[int]) -> Array:
        return in_blocks(np.isin(self._blocks, blocks)[:, None, None])

    def _predict(self, model: Array, orders: Sequence[int]) -> Array:
        own = self._regression
        return np.sum([own.products[k].forces(model[own.parts[k]], self._moves, own.each) for k in orders], axis=0)

    def _weighed(self, forces: Array) -> Array:
        weights = self._regression.weights
        return forces if weights is None else np.matmul(weights, forces, out=aligned_zeros(forces.shape, np.float32))

    def _residual(self, model: Array, mask: Array) -> Array:
        return mask * (self._forces - self._predict(model, range(len(self._regression.bases))))

    def misfit(self, model: Array, blocks: Sequence[int]) -> float:
        return _square(self._residual(model, self._mask(blocks)))

    def solve(self, without: Sequence[int] = ()) -> list[Array]:
        """Those of all frames are found first. The others then start from them, and take their priors."""
        with threadpool_limits(limits=1):  # BLAS's threads would only spin beside ours
            return self._solve(without)

    def _solve(self, without: Sequence[int]) -> list[Array]:
        parts, mask = self._regression.parts, self._mask([each for each in set(self._blocks) if each not in without])
        if 1.5 * self._regression.unknowns[0] > mask.sum() * self._in_frame:
            raise TooFewFramesError("too few frames: they do not determine the force constants of order 2")
        models, model = [], np.zeros(parts[-1].stop)
        for last in range(len(parts))[-1 if self._method == "joint" else 0 :]:
            orders = range(last if self._method == "successive" else 0, last + 1)
            if self._whole:
                free = slice(parts[orders[0]].start, parts[last].stop)
                model = model.copy()
                model[free] = self._whole[last][free]
            elif self.warning and last:
                model = self._find_prior(model, orders, mask)
            model = self._descend(model, orders, mask, self._ridges.get(last, 0 * model), rough=bool(self._whole))
            models.append(model)
        if self._method == "joint":
            self._whole = self._whole or ([] if without else models * len(parts))
            return [np.where(np.arange(len(model)) < part.stop, model, 0.0) for part in parts]
        self._whole = self._whole or ([] if without else models)
        return models

    def restricted(self, order: int, kept: Array) -> Array:
        own, model = self._regression, self._whole[order - 2]
        last = len(own.parts) - 1 if self._method == "joint" else order - 2
        orders = range(last if self._method == "successive" else 0, last + 1)
        mask, free = self._mask(list(set(self._blocks))), np.ones(len(model), bool)
        free[own.parts[order - 2]] = kept
        with threadpool_limits(limits=1):
            return self._descend(model, orders, mask, self._ridges.get(last, 0 * model), rough=True, free=free)

    def _find_prior(self, model: Array, orders: range, mask: Array) -> Array:
        """Set the ridge of each parameter, which is the variance of the noise over that of its prior."""
        own, norms = self._regression, self._norms
        sizes = [orbit.invariant.shape[1] for basis in own.bases for orbit in basis.orbits]
        orbits, anharmonic = np.arange(len(sizes)).repeat(sizes), np.arange(len(norms)) >= own.parts[0].stop
        equations = mask.sum() * self._in_frame
        ridges = 1e-4 * norms * anharmonic  # at first a small share of each parameter's weight in the least squares
        spare = max(equations - sum(own.unknowns[k] for k in orders), 0.2 * equations)
        for _ in range(2):
            model = self._descend(model, orders, mask, ridges, rough=False)
            noise = _square(self._weighed(self._residual(model, mask))) / spare
            # Tighter priors would remove scattering with the noise.
            priors = 8 * (np.bincount(orbits, model**2) / sizes)[orbits]
            ridges = anharmonic * noise / np.maximum(priors, 0.1 * noise / norms + 1e-300)
        self._ridges[orders[-1]] = ridges
        return model

    def _descend(
        self, model: Array, orders: range, mask: Array, ridges: Array, rough: bool, free: Array | None = None
    ) -> Array:
        """Minimise the misfit plus Σ ridge × parameter² over some orders, from a model that obeys the sum rules.

        With a mask of the `free` parameters, the others become zero.
        """
        own, model = self._regression, model.copy()
        scales = (self._norms + ridges) ** -0.5 * (1 if free is None else free)
        projections = {k: Projection(own.conditions[k], scales[own.parts[k]]) for k in orders}

        def obey_sum_rules() -> None:
            for k, project in projections.items():
                part = own.parts[k]
                model[part] = scales[part] * project(model[part] * reciprocal_or_zero(scales[part]), 1e-12)

        if free is not None:
            obey_sum_rules()
        left, gains, direction, size = self._weighed(self._residual(model, mask)), list[float](), 0 * model, 1.0
        noise_share = sum(own.unknowns[k] for k in orders) / (mask.sum() * self._in_frame)
        gradient = np.zeros(len(model))

        for step in range(MOST_STEPS):
            pulls = self._weighed(left)
            for k in orders:
                part, slope = own.parts[k], own.products[k].overlaps(pulls, self._moves, own.each)
                gradient[part] = projections[k](scales[part] * (slope - ridges[part] * model[part]))
            size, before = float(gradient @ gradient), size
            direction = scales * gradient + size / before * direction
            change = self._weighed(mask * self._predict(direction, orders))
            if not (curvature := _square(change) + ridges @ direction**2) > 0:
                break
            model += size / curvature * direction
            left -= np.float32(size / curvature) * change
            gains.append(size**2 / curvature)
            noise = noise_share * _square(left)
            enough = min(JACKKNIFE_PRECISION**2 * sum(gains) if rough else 0.0, noise) + self._settled**2 * noise
            if step >= LAST_STEPS and sum(gains[-LAST_STEPS:]) <= enough + 1e-13 * self.squares:
                break
            if step % 50 == 49:
                self._progress(f"order {orders[-1] + 2}: {step + 1} steps of the least squares", 0, 0)
        else:
            raise TooFewFramesError(
                f"the frames hardly determine the force constants of order {orders[-1] + 2}, so the iteration does not "
                "settle. Use more, and less alike, frames or shorten the cutoffs"
            )
        obey_sum_rules()
        return model


def _square(forces: Array) -> float:
    return float(np.einsum("bif,bif->", forces, forces, dtype=float))
