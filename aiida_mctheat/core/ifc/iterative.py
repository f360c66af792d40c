"""The fit whose memory is linear in the unknowns and in the frames. Its conjugate gradients only scale each parameter.

With few frames it is regularised. Each orbit of an anharmonic order then has a Gaussian prior, whose variance follows
from a fit that is hardly regularised. So the many weak clusters are held near zero, and the few strong ones stay free.
"""

import math

import numpy as np

from aiida_mctheat.core import Array, Progress, TooFewFramesError, reciprocal_or_zero, silent
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.descent import Descent, MatrixFree, Preconditioner, square
from aiida_mctheat.core.ifc.projection import Projection
from aiida_mctheat.core.ifc.regression import Equations, KnownForces, Ranges, Recipe, bases_of
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import all_conditions

REGULARISED_BELOW = {True: 4.0, False: 1.5}
"""Equations for each unknown, under which a fit is regularised: to thermal frames, and to those without that noise."""


class IterativeRegression(MatrixFree):
    """The sum rules are sparse `conditions`, on which each step is projected."""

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
        bases, self.conditions, self.unknowns = [], [], []
        for basis in bases_of(supercell, ranges, progress):
            bases.append(basis)
            if basis.size:
                self.conditions.append(all_conditions(basis, supercell.unit, rotational))
            self.unknowns.append(basis.size and Projection(self.conditions[-1], np.ones(basis.size)).rank())
        super().__init__(supercell, bases, threads, weights)

    def equations(
        self,
        samples: Samples,
        edges: Array,
        recipe: Recipe,
        known: KnownForces | None = None,
        progress: Progress = silent,
    ) -> Equations:
        return _Frames(self, samples, edges, recipe, known, progress)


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


class _Scaling:
    """The `Preconditioner` of some `scales`, which are zero for a parameter that must vanish."""

    def __init__(self, regression: IterativeRegression, orders: range, scales: Array) -> None:
        self._scales = scales
        self._parts = [
            (regression.parts[k], Projection(regression.conditions[k], scales[regression.parts[k]])) for k in orders
        ]

    def allowed(self, model: Array) -> Array:
        model, scales = model.copy(), self._scales
        for part, project in self._parts:
            model[part] = scales[part] * project(model[part] * reciprocal_or_zero(scales[part]), 1e-12)
        return model

    def step(self, slope: Array) -> tuple[Array, float]:
        gradient = np.zeros(len(slope))
        for part, project in self._parts:
            gradient[part] = project(self._scales[part] * slope[part])
        return self._scales * gradient, float(gradient @ gradient)


class _Frames(Descent):
    LAST_STEPS = 10
    _regression: IterativeRegression

    def _survey(self, moves: Array, thermal: bool) -> None:
        regression, atoms = self._regression, self._regression.supercell.atoms
        totals = np.bincount(atoms, (moves**2).sum(axis=(0, 2))) / 3
        cells = len(moves) * len(atoms) / len(totals)
        variances = np.maximum(totals / cells, 1e-3 * totals.mean() / cells + 1e-30)
        self._norms = np.concatenate([cells * _norms(basis, variances) for basis in regression.bases])
        ratio = _equations_per_unknown(moves, regression.unknowns)
        if ratio < regression.EQUATIONS_PER_UNKNOWN:
            raise TooFewFramesError(
                f"too few independent frames: they give {ratio:.2f} equations for each unknown. Use more, and less "
                "alike, frames or shorten the cutoffs"
            )
        enough = REGULARISED_BELOW[thermal]
        if ratio < enough and len(regression.bases) > 1:
            self.warning = (
                f"there are only {ratio:.1f} equations for each unknown, so the fit is regularised. That weakens the "
                f"small anharmonic constants, and may raise κ by what no error bar includes: use "
                f"{math.ceil(enough / ratio * len(moves))} frames or more"
            )

    def _preconditioner(self, orders: range, free: Array | None) -> Preconditioner:
        scales = (self._norms + self._ridges.get(orders[-1], 0)) ** -0.5
        return _Scaling(self._regression, orders, scales * (1 if free is None else free))

    def _first_guess(self, model: Array, orders: range, mask: Array) -> Array:
        """A regularised fit sets the ridge of each parameter: the variance of the noise over that of its prior."""
        if not (self.warning and (last := orders[-1])):
            return model
        own, norms = self._regression, self._norms
        sizes = [orbit.invariant.shape[1] for basis in own.bases for orbit in basis.orbits]
        orbits, anharmonic = np.arange(len(sizes)).repeat(sizes), np.arange(len(norms)) >= own.parts[0].stop
        equations = mask.sum() * self._in_frame
        self._ridges[last] = 1e-4 * norms * anharmonic  # at first a small share of each one's weight in the misfit
        spare = max(equations - sum(own.unknowns[k] for k in orders), 0.2 * equations)
        for _ in range(2):
            model = self._descend(model, orders, mask, rough=False)
            noise = square(self._weighed(self._residual(model, mask))) / spare
            # Tighter priors would remove scattering with the noise.
            priors = 8 * (np.bincount(orbits, model**2) / sizes)[orbits]
            self._ridges[last] = anharmonic * noise / np.maximum(priors, 0.1 * noise / norms + 1e-300)
        return model
