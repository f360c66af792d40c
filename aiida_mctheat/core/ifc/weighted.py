"""The fit with the weights of `weights_of`, which spoil a mere scaling of the parameters as a preconditioner.

The dense normal equations of a few frames take its place. Each step then leaves under half of the error, and costs far
less than those equations would for all frames.
"""

import itertools
import math

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, Progress, TooFewFramesError, silent
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.descent import Descent, MatrixFree, Preconditioner
from aiida_mctheat.core.ifc.periodic import supercell_symmetry
from aiida_mctheat.core.ifc.regression import Equations, KnownForces, Ranges, Recipe, Regression, cholesky, hold_at_zero
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.runtime.parallel import Workers

ROWS_PER_UNKNOWN = 4  # Force components in the preconditioner.
FEW_OPERATIONS = 1e10  # Of a Gram matrix that is not worth shrinking, and is in double precision.
ROWS_AT_ONCE = 4000  # Force components, whose regressors each thread holds twice.
ROUNDING = 1e-3  # As in `cholesky`, for single precision.


class WeightedRegression(MatrixFree):
    """Its preconditioners are in the unknowns of a `dense` regression."""

    def __init__(
        self, supercell: Supercell, ranges: Ranges, rotational: bool, threads: int, progress: Progress, weights: Array
    ) -> None:
        self.dense = Regression(supercell, ranges, rotational, progress)
        self.unknowns = self.dense.unknowns
        super().__init__(supercell, self.dense.bases, threads, weights)

    def equations(
        self,
        samples: Samples,
        edges: Array,
        recipe: Recipe,
        known: KnownForces | None = None,
        progress: Progress = silent,
    ) -> Equations:
        return _Frames(self, samples, edges, recipe, known, progress)

    def gram(self, moves: Array, dtype: type, centred: bool) -> Array:
        """(unknowns, unknowns) of the weighted regressors, for displacements (frames, sites, 3)."""
        assert self.weights is not None
        dense = self.dense
        rows: Array = np.empty((sum(self.unknowns), *moves.shape), dtype)
        for rules, design, part in zip(dense.rules, dense.designs, dense.orders, strict=True):
            rules = rules._replace(weights=rules.weights.astype(dtype))
            for atom in range(len(self.supercell.unit)):
                own = rules.reduce(design.regressors(atom, moves).astype(dtype))
                own = own.reshape(-1, 3, len(moves), self.supercell.copies)
                own -= own.mean(axis=(2, 3), keepdims=True) * centred
                rows[part, :, self.supercell.atoms == atom] = np.moveaxis(own, 1, 3)
        rows = (rows.reshape(-1, len(self.weights)) @ self.weights).reshape(len(rows), -1)
        return rows @ rows.T


def preconditioning_frames(supercell: Supercell, unknowns: float, frames: int) -> int:
    """How many of so many `frames` go into the dense equations."""
    rows = 3 * len(supercell)
    cheap = FEW_OPERATIONS / (rows * unknowns * (unknowns + rows))
    for_pairs = ROWS_PER_UNKNOWN * 3 * len(supercell.unit) / len(supercell_symmetry(supercell))  # at each wavevector
    return min(frames, math.ceil(max(ROWS_PER_UNKNOWN * unknowns / rows, for_pairs, cheap, 8)))


class _Factor:
    """The `Preconditioner` of a Gram matrix, in which a stiff penalty holds at zero what is not `free`."""

    def __init__(self, regression: WeightedRegression, orders: range, gram: Array, free: Array | None) -> None:
        dense = regression.dense
        self._rules, self._parts = [dense.rules[k] for k in orders], [regression.parts[k] for k in orders]
        self._edges = np.cumsum([0, *(dense.unknowns[k] for k in orders)])
        span = slice(dense.orders[orders[0]].start, dense.orders[orders[-1]].stop)
        self._gram, self._holds = gram[span, span], free is not None
        matrix, parts = self._gram.astype(float), [slice(*each) for each in itertools.pairwise(self._edges)]
        for rules, part, own in zip(self._rules, self._parts, parts, strict=True):
            if free is not None and not free[part].all():
                hold_at_zero(matrix[own, own], rules, free[part])
        self._factor = cholesky(matrix, self._gram.diagonal(), ROUNDING, parts, orders[0] + 2)

    def _solve(self, vector: Array) -> Array:
        return linalg.blas.dtrsv(self._factor, linalg.blas.dtrsv(self._factor, vector, trans=1))

    def _expanded(self, unknowns: Array, model: Array) -> Array:
        for rules, part, own in zip(self._rules, self._parts, np.split(unknowns, self._edges[1:-1]), strict=True):
            model[part] = rules.expand(own)
        return model

    def _held(self, unknowns: Array) -> Array:
        """The nearest that the penalty allows."""
        return self._solve((self._gram @ unknowns.astype(self._gram.dtype)).astype(float))

    def allowed(self, model: Array) -> Array:
        if not self._holds:
            return model
        pairs = zip(self._rules, self._parts, strict=True)
        unknowns = np.concatenate([model[part][rules.free] for rules, part in pairs])
        return self._expanded(self._held(unknowns), model.copy())

    def step(self, slope: Array) -> tuple[Array, float]:
        pairs = zip(self._rules, self._parts, strict=True)
        gradient = np.concatenate([rules.reduce(slope[part]) for rules, part in pairs])
        unknowns = self._solve(gradient)
        if self._holds:  # or the last steps would follow what little the penalty lets through
            unknowns = self._held(unknowns)
        return self._expanded(unknowns, np.zeros(len(slope))), float(gradient @ unknowns)


class _Frames(Descent):
    LAST_STEPS = 1
    _regression: WeightedRegression

    def _survey(self, moves: Array, thermal: bool) -> None:
        """Frames that are spread evenly are the least alike. If they are too few, more are taken."""
        own = self._regression
        count = preconditioning_frames(own.supercell, sum(own.unknowns), len(moves))
        while True:
            self._gram = self._gram_of(moves[np.linspace(0, len(moves) - 1, count).round().astype(int)])
            try:
                self._factors = {orders: _Factor(own, orders, self._gram, None) for orders in self._stages()}
                return
            except TooFewFramesError:
                if count == len(moves):
                    raise
                count = min(2 * count, len(moves))

    def _gram_of(self, moves: Array) -> Array:
        own, size = self._regression, sum(self._regression.unknowns)
        dtype = np.float32 if moves.size * size**2 > FEW_OPERATIONS else np.float64
        count = 2 * math.ceil(moves.size / ROWS_AT_ONCE / 2)  # for two threads or more, and the same for any
        parts, total = np.array_split(moves, max(1, min(count, len(moves) // 2))), np.zeros((size, size), dtype)
        with threadpool_limits(limits=1):  # the threads are ours
            grams = Workers.available(own.threads, None, None).each(
                lambda part: own.gram(part, dtype, self._centred), parts
            )
            for done, gram in enumerate(grams, start=1):
                total += gram
                self._progress("fit", done, len(parts))
        return total

    def _preconditioner(self, orders: range, free: Array | None) -> Preconditioner:
        return self._factors[orders] if free is None else _Factor(self._regression, orders, self._gram, free)
