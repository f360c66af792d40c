"""The acoustic sum rule Σ_k Ψ_i…k = 0, and the rotational and Huang conditions, as a subspace of the parameters."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import acoustic_groups
from aiida_mctheat.core.ifc.periodic import pair_moments

ROUNDING = 1e-7  # The largest singular value of a rotational condition that symmetry already meets.


class Elimination(NamedTuple):
    """Linear conditions, solved for some parameters: x[bound] = weights @ x[free]."""

    free: Array
    bound: Array
    weights: Array  # (bound, free)

    @classmethod
    def of(cls, triangle: Array, pivots: Array) -> Self:
        """For independent conditions as an upper `triangle` (bound, parameters), whose columns are the `pivots`."""
        rank = len(triangle)
        weights = -linalg.solve_triangular(triangle[:, :rank], triangle[:, rank:]) if rank else triangle
        return cls(pivots[rank:], pivots[:rank], weights)

    def expand(self, values: Array) -> Array:
        """(parameters, ...) from the `values` (free, ...)."""
        result = np.empty((len(self.free) + len(self.bound), *values.shape[1:]))
        result[self.free], result[self.bound] = values, self.weights @ values
        return result

    def reduce(self, rows: Array) -> Array:
        """The transpose of `expand`. It costs far less than a product with a basis of the subspace."""
        return rows[self.free] + self.weights.T @ rows[self.bound]

    def then(self, inner: "Elimination") -> "Elimination":
        """With further conditions on the free parameters."""
        weights = np.concatenate([inner.reduce(self.weights.T).T, inner.weights])
        return Elimination(self.free[inner.free], np.concatenate([self.bound, self.free[inner.bound]]), weights)


def eliminate(basis: Basis, crystal: Crystal, rotational: bool) -> Elimination:
    """The parameters that the sum rules leave free.

    The acoustic rule holds at every order. At second order it includes the Hermitian condition, since
    permutation symmetry makes the on-site tensor symmetric; `rotational` adds the rotational and Huang ones.
    """
    if not basis.size:
        return Elimination.of(np.zeros((0, 0)), np.arange(0))
    conditions = _acoustic_conditions(basis)
    gram = (conditions.T @ conditions).toarray()
    # LAPACK takes the first pivot however small it is.
    gram[np.abs(gram) < 1e-14] = 0
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram.T, tol=1e-9, overwrite_a=True)
    acoustic = Elimination.of(np.triu(factor[:rank]), pivots - 1 if rank else np.arange(basis.size))
    if not (rotational and basis.clusters.order == 2 and len(acoustic.free)):
        return acoustic
    moments = acoustic.reduce(_rotational_conditions(basis, crystal).toarray().T).T
    triangle, pivots = linalg.qr(moments, mode="r", pivoting=True)
    return acoustic.then(Elimination.of(triangle[: (np.abs(triangle.diagonal()) > ROUNDING).sum()], pivots))


def allowed_subspace(basis: Basis, crystal: Crystal, rotational: bool) -> Array:
    """Orthonormal columns (parameters, free parameters) that obey the rules of `eliminate`."""
    rules = eliminate(basis, crystal, rotational)
    return np.linalg.qr(rules.expand(np.eye(len(rules.free))))[0]


def stressed(basis: Basis, crystal: Crystal, stress: Array) -> Array:
    """Parameters (size,) of a second order that obeys all conditions under a stress (3, 3), as in `Samples`.

    With those of `allowed_subspace` added, they give all that do.
    """
    if not stress.any():
        return np.zeros(basis.size)
    space, conditions = allowed_subspace(basis, crystal, False), _rotational_conditions(basis, crystal)
    products = np.multiply.outer(np.eye(3), stress).reshape(9, 9)
    huang = 2 * len(crystal) * (products - products.T)[np.triu_indices(9, 1)]
    wanted = np.concatenate([np.zeros(conditions.shape[0] - len(huang)), huang])
    return space @ linalg.pinv(conditions @ space, atol=ROUNDING, rtol=0) @ wanted


def all_conditions(basis: Basis, crystal: Crystal, rotational: bool) -> sparse.csr_array:
    """The same rules as the rows of a sparse matrix (conditions, parameters). They are not independent."""
    parts = [_acoustic_conditions(basis)]
    if rotational and basis.clusters.order == 2:
        parts.append(_rotational_conditions(basis, crystal))
    conditions = sparse.vstack(parts, format="csr")
    return conditions[(conditions**2).sum(axis=1) > 1e-14]


def _acoustic_conditions(basis: Basis) -> sparse.csr_array:
    """Those of one group of clusters for all that symmetry relates, whose sums are equally large for any values."""
    groups, rng = acoustic_groups(basis.clusters), np.random.default_rng(0)
    summing = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    sums = (summing @ basis.expand(rng.normal(size=basis.size)).values.reshape(len(groups), -1) for _ in range(2))
    sizes = np.column_stack([np.linalg.norm(each, axis=1) for each in sums])
    summing = summing[np.sort(np.unique(sizes.round(8), axis=0, return_index=True)[1])]
    whole = sparse.kron(summing, sparse.eye_array(3**basis.clusters.order), format="csr")
    return whole @ basis.matrix(summing.sum(axis=0) > 0)


def _rotational_conditions(basis: Basis, crystal: Crystal) -> sparse.csr_array:
    """Σ_j Φ_ij^ab r^c is symmetric in b, c, and Σ_ij Φ_ij^ab r^c r^d in (ab), (cd)."""
    (offsets, squares), count = pair_moments(basis.clusters, crystal), len(basis.clusters)
    values, atoms = basis.matrix(np.ones(count, bool)), basis.clusters.atoms[:, 0]

    def moments(factors: Array, owners: Array, exchange: tuple[int, ...]) -> sparse.csr_array:
        summing = sparse.vstack([sparse.csr_array((each, (owners, np.arange(count)))) for each in factors.T])
        sums = sparse.kron(summing, sparse.eye_array(9), format="csr") @ values
        rows = np.arange(sums.shape[0]).reshape(*[3] * (len(exchange) - 3), -1, 3, 3)
        others = rows.transpose(exchange)
        return sums[rows[rows < others]] - sums[others[rows < others]]

    return sparse.vstack([moments(offsets, atoms, (3, 1, 2, 0)), moments(squares, 0 * atoms, (3, 4, 2, 0, 1))])
