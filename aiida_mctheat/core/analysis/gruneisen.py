"""γ = −∂ ln Ω/∂ ln V = −⟨s| Σ_k Ψ³_ijk r_k |s⟩ / 6Ω², which is first order in a uniform strain."""

import numpy as np

from aiida_mctheat.core.arrays import Array, reciprocal_or_zero
from aiida_mctheat.core.harmonic import Phonons, dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants, Term
from aiida_mctheat.core.ifc.constants import merge


def gruneisen(phonons: Phonons, third: Term) -> Array:
    """(nq, n) −∂ ln Ω/∂ ln V, or by the area of a sheet, for a uniform strain that moves no atom within the cell."""
    crystal, clusters = phonons.crystal, third.clusters
    moves = crystal.in_plane(clusters.offsets(crystal)[:, 2])
    change = merge(clusters.atoms[:, :2], clusters.cells[:, :2], np.einsum("cijk,ck->cij", third.values, moves))
    matrices = dynamical_matrices(ForceConstants(crystal, {2: change}), phonons.mesh.qpoints)[0]
    vectors = phonons.vectors
    squares = phonons.average((vectors.conj() * (matrices @ vectors)).sum(axis=1).real)
    return -squares * reciprocal_or_zero(phonons.frequencies**2) / (2 * crystal.periodic.sum())
