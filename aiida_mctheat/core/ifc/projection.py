"""The part of a vector of parameters that obeys the sum rules, found without a basis of such vectors."""

import numpy as np
from scipy import linalg, sparse

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.ifc.cost import EXACT_RANK


class Projection:
    """Onto the vectors x for which the sparse `conditions` vanish on `scales` × x. Some scales may be zero."""

    def __init__(self, conditions: sparse.csr_array, scales: Array) -> None:
        rows = (conditions @ sparse.diags_array(scales)).tocsr()
        rows = rows[(rows**2).sum(axis=1) > 1e-20 * (conditions**2).sum(axis=1) * scales.max() ** 2]
        self._rows = (sparse.diags_array((rows**2).sum(axis=1) ** -0.5) @ rows).tocsr()
        self._columns = self._rows.T.tocsr()

    def __call__(self, vector: Array, precision: float = 1e-5) -> Array:
        """By conjugate gradients on the multipliers, until the conditions hold to a share of what is left."""
        vector, violation = vector.copy(), self._rows @ vector
        direction, size, floor = self._columns @ violation, violation @ violation, 1e-26 * (vector @ vector)
        for _ in range(20000):
            if size <= max(precision**2 * (vector @ vector), floor):
                return vector
            vector -= size / (direction @ direction) * direction
            violation = self._rows @ vector
            size, before = violation @ violation, size
            direction = self._columns @ violation + size / before * direction
        raise MctheatError("the sum rules cannot be imposed: set 'solver' to dense, or 'rotational_invariance' off")

    def rank(self) -> int:
        """The number of free parameters. For very many it is estimated, to a few parts in a thousand."""
        if (size := self._rows.shape[1]) <= EXACT_RANK:
            gram = (self._columns @ self._rows).toarray()
            return int(size - linalg.lapack.dpstrf(gram.T, tol=1e-9, overwrite_a=True)[2])
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (8, size))
        return round(sum(probe @ self(probe) for probe in probes) / len(probes))
