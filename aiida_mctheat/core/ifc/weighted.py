"""The dense fit with the weights of `weights_of`."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, Progress, silent
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.products import Products, in_blocks
from aiida_mctheat.core.ifc.regression import Equations, Grams, KnownForces, Ranges, Regression
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.runtime.parallel import Workers

FEW_OPERATIONS = 2e10  # Half a second of one core.
ROWS_AT_ONCE = 6000  # Force components, whose regressors each thread holds twice.


class WeightedRegression(Regression):
    """Dense normal equations. Large ones are in single precision, which changes κ by a few parts in 10⁴."""

    def __init__(
        self, supercell: Supercell, ranges: Ranges, rotational: bool, threads: int, progress: Progress, weights: Array
    ) -> None:
        super().__init__(supercell, ranges, rotational, progress)
        self._workers, self._weights = Workers.available(threads, None, None), weights
        self._products = [Products(basis, supercell) for basis in self.bases]

    def equations(
        self, samples: Samples, edges: Array, method: str, known: KnownForces | None = None, progress: Progress = silent
    ) -> Equations:
        moves, forces = (np.concatenate(each) for each in zip(*samples.checked_chunks(), strict=True))
        unknown = forces - known(moves) if known else forces
        moves = moves - moves.mean(axis=1, keepdims=True)  # single precision would leave a force from a drift
        size, step = sum(self.unknowns) + 1, max(1, ROWS_AT_ONCE // len(self._weights))
        parts = [
            (block, slice(start, min(start + step, end)))
            for block, (begin, end) in enumerate(itertools.pairwise(edges))
            for start in range(begin, end, step)
        ]
        dtype = np.float32 if moves.size * size * (size + len(self._weights)) > FEW_OPERATIONS else np.float64
        grams, weights = np.zeros((len(edges) - 1, size, size), dtype), self._weights.astype(dtype)
        with threadpool_limits(limits=1):  # the threads are ours
            found = self._workers.each(lambda part: self._gram(moves[part[1]], unknown[part[1]], weights), parts)
            for (block, part), gram in zip(parts, found, strict=True):
                grams[block] += gram
                progress("fit", part.stop, len(moves))
        left = partial(self._left, in_blocks(moves), in_blocks(unknown))
        return _WeightedGrams(self.orders, self.rules, grams, method, float((forces**2).sum()), None, edges, left)

    def _gram(self, moves: Array, forces: Array, weights: Array) -> Array:
        rows = np.empty((sum(self.unknowns) + 1, *moves.shape), weights.dtype)
        rows[-1] = forces
        for rules, design, part in zip(self.rules, self.designs, self.orders, strict=True):
            rules = rules._replace(weights=rules.weights.astype(rows.dtype))
            for atom in range(len(self.supercell.unit)):
                own = rules.reduce(design.regressors(atom, moves).astype(rows.dtype))
                rows[part, :, self.supercell.atoms == atom] = np.moveaxis(
                    own.reshape(len(own), 3, len(moves), -1), 1, 3
                )
        rows = (rows.reshape(-1, len(weights)) @ weights).reshape(len(rows), -1)
        return rows @ rows.T

    def _left(self, moves: Array, forces: Array, model: Array) -> Array:
        """(frames and some padding,) Σ f² of the forces that a model leaves, for arrays as `in_blocks` has them."""
        for rules, products, part in zip(self.rules, self._products, self.orders, strict=True):
            if model[part].any():
                forces = forces - products.forces(rules.expand(model[part]), moves, self._workers.each)
        return np.square(forces, dtype=float).sum(axis=1).ravel()


@dataclass
class _WeightedGrams(Grams):
    edges: Array
    left: partial[Array]
    ROUNDING = 1e-3

    def misfit(self, model: Array, blocks: Sequence[int]) -> float:
        """Of the forces themselves, without their weights."""
        squares = self.left(model)
        return float(sum(squares[self.edges[block] : self.edges[block + 1]].sum() for block in blocks))
