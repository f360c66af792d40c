"""The acoustic sum rule Σ_k Ψ_i…k = 0, and the rotational and Huang conditions, as a subspace of the parameters."""

import numpy as np
from scipy import linalg, sparse

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import acoustic_groups


def allowed_subspace(basis: Basis, crystal: Crystal, rotational: bool) -> Array:
    """Orthonormal columns (parameters, free parameters) that obey the sum rules.

    The acoustic rule holds at every order. At second order it includes the Hermitian condition, since
    permutation symmetry makes the on-site tensor symmetric; `rotational` adds the rotational and Huang ones.
    """
    if not basis.size:
        return np.zeros((0, 0))
    space = _acoustic_space(basis)
    if rotational and basis.clusters.order == 2 and space.size:
        _, values, vectors = linalg.svd(_rotational_conditions(basis, crystal) @ space)
        space = space @ vectors[np.count_nonzero(values > 1e-7) :].T
    return space


def _acoustic_space(basis: Basis) -> Array:
    groups = acoustic_groups(basis.clusters)
    width = 3**basis.clusters.order
    blocks = []
    for orbit in basis.orbits:
        member, component, column = np.nonzero(np.abs(orbit.tensors) > 1e-14)
        rows = groups[orbit.members][member] * width + component
        shape = ((groups.max() + 1) * width, orbit.tensors.shape[2])
        blocks.append(sparse.csc_array((orbit.tensors[member, component, column], (rows, column)), shape=shape))
    conditions = sparse.hstack(blocks).tocsr()
    values, vectors = linalg.eigh((conditions.T @ conditions).toarray(), driver="evd")
    return vectors[:, values < 1e-9]


def _rotational_conditions(basis: Basis, crystal: Crystal) -> Array:
    """(conditions, parameters): Σ_j Φ_ij^ab r^c is symmetric in b, c, and Σ_ij Φ_ij^ab r^c r^d in (ab), (cd)."""
    offsets = basis.clusters.offsets(crystal)[:, 1]
    first = np.zeros((len(crystal), 3, 3, 3, basis.size))
    second = np.zeros((3, 3, 3, 3, basis.size))
    for orbit in basis.orbits:
        tensors = orbit.tensors.reshape(len(orbit.members), 3, 3, -1)
        r = offsets[orbit.members]
        moments = np.einsum("mabp,mc->mabcp", tensors, r)
        np.add.at(first[..., orbit.columns], basis.clusters.atoms[orbit.members, 0], moments)
        second[..., orbit.columns] = np.einsum("mabcp,md->abcdp", moments, r)
    torque = first - first.swapaxes(2, 3)
    huang = second - second.transpose(2, 3, 0, 1, 4)
    return np.concatenate([torque.reshape(-1, basis.size), huang.reshape(-1, basis.size)])
