"""The dynamical matrix, D_ij(q) = Σ_R Φ(i0, jR) exp(i q·R) / √(M_i M_j) (Castellano et al., section II A).

The phase holds lattice vectors only, so D and its eigenvectors are periodic in q. The gradient is that of the
matrix with phases from the atoms' positions, expressed in the same gauge.
"""

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.ewald import dipole_matrices
from aiida_mctheat.core.units import EIGENVALUE_TO_THZ2


def dynamical_matrices(constants: ForceConstants, qpoints: Array) -> tuple[Array, Array]:
    """D (points, n, n) in THz² and ∂D/∂q (points, 3, n, n) in THz² Å, at reduced `qpoints` (points, 3)."""
    crystal, term = constants.crystal, constants.terms[2]
    first, second = term.clusters.atoms.T
    cells, which = np.unique(term.clusters.cells[:, 1], axis=0, return_inverse=True)
    offsets = crystal.in_plane(term.clusters.offsets(crystal)[:, 1])  # no heat leaves a sheet
    factors = np.column_stack([np.ones(len(offsets)), 1j * offsets])
    blocks = np.zeros((len(cells), 4, len(crystal), 3, len(crystal), 3), dtype=complex)
    blocks[which, :, first, :, second] = factors[:, :, None, None] * term.values[:, None]
    size = 3 * len(crystal)
    sums = (np.exp(2j * np.pi * qpoints @ cells.T) @ blocks.reshape(len(cells), -1)).reshape(-1, 4, size, size)
    if constants.dipoles and constants.dipoles.charges.any():
        sums += dipole_matrices(crystal, constants.dipoles, qpoints)
    roots = np.sqrt(crystal.masses).repeat(3)
    sums = (sums + sums.conj().swapaxes(2, 3)) * (EIGENVALUE_TO_THZ2 / 2 / np.outer(roots, roots))
    return sums[:, 0], sums[:, 1:]
