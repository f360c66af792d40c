"""The acoustic sum rule Σ_k Ψ_i…k = 0, and the rotational and Huang conditions, as a subspace of the parameters."""

import numpy as np
from scipy import linalg, sparse

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import acoustic_groups

ROUNDING = 1e-7  # The largest singular value of a rotational condition that symmetry already meets.


def allowed_subspace(basis: Basis, crystal: Crystal, rotational: bool) -> Array:
    """Orthonormal columns (parameters, free parameters) that obey the sum rules.

    The acoustic rule holds at every order. At second order it includes the Hermitian condition, since
    permutation symmetry makes the on-site tensor symmetric; `rotational` adds the rotational and Huang ones.
    """
    if not basis.size:
        return np.zeros((0, 0))
    conditions = _acoustic_conditions(basis)
    values, vectors = linalg.eigh((conditions.T @ conditions).toarray(), driver="evd")
    space = vectors[:, values < 1e-9]
    if rotational and basis.clusters.order == 2 and space.size:
        _, values, vectors = linalg.svd(_rotational_conditions(basis, crystal) @ space)
        space = space @ vectors[np.count_nonzero(values > ROUNDING) :].T
    return space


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
    offsets, count = basis.clusters.offsets(crystal)[:, 1], len(basis.clusters)
    values, atoms = basis.matrix(np.ones(count, bool)), basis.clusters.atoms[:, 0]

    def moments(factors: Array, owners: Array, exchange: tuple[int, ...]) -> sparse.csr_array:
        summing = sparse.vstack([sparse.csr_array((each, (owners, np.arange(count)))) for each in factors.T])
        sums = sparse.kron(summing, sparse.eye_array(9), format="csr") @ values
        rows = np.arange(sums.shape[0]).reshape(*[3] * (len(exchange) - 3), -1, 3, 3)
        others = rows.transpose(exchange)
        return sums[rows[rows < others]] - sums[others[rows < others]]

    squares = (offsets[:, :, None] * offsets[:, None]).reshape(-1, 9)
    return sparse.vstack([moments(offsets, atoms, (3, 1, 2, 0)), moments(squares, 0 * atoms, (3, 4, 2, 0, 1))])
