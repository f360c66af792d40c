"""The dipole–dipole force constants, as the reciprocal half of the Ewald sum of Gonze and Lee that phonopy uses too.

    C_ij(q) = e²/(ε₀V) Σ_{K=q+G≠0} (K·Z_i) ⊗ (K·Z_j) exp(i K·(τ_i − τ_j)) exp(−K·ε·K/4Λ²) / K·ε·K

The other half decays as a Gaussian in real space, and is part of the pair constants. Leaving out K = 0 keeps the
crystal's symmetry at q = 0, where the limit depends on the direction: all optical modes there are transverse.
"""

from collections.abc import Callable

import numpy as np

from aiida_mctheat.core import Array, MctheatError, integer_box
from aiida_mctheat.core.crystal import Crystal, Supercell, reduced_basis
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.core.ifc.constants import Dipoles
from aiida_mctheat.core.units import COULOMB

DECAY = 4.0  # Λ times the distance, in the dielectric metric, at which the real-space half counts as gone.


def split_at(born: BornCharges | Dipoles, reach: float) -> Dipoles:
    """The dipole term that leaves a remainder within `reach` Å."""
    return Dipoles(born.charges, born.dielectric, DECAY * float(np.linalg.eigvalsh(born.dielectric)[-1]) ** 0.5 / reach)


def _sums(crystal: Crystal, dipoles: Dipoles, qpoints: Array, gradient: bool) -> Array:
    """(points, 4 or 1, n, n) C in eV/Å² and then ∂C/∂q, at reduced `qpoints`, with no acoustic correction."""
    basis = reduced_basis(crystal.reciprocal) @ crystal.reciprocal
    inverse, dielectric, size = np.linalg.inv(basis), dipoles.dielectric, 3 * len(crystal)
    wrapped = qpoints @ crystal.reciprocal @ inverse
    wrapped = (wrapped - np.rint(wrapped)) @ basis
    # Terms under exp(−26) are dropped, which splits no degenerate pair.
    radius = 2 * dipoles.split * np.sqrt(26 / np.linalg.eigvalsh(dielectric)[0])
    radius += np.linalg.norm(wrapped, axis=1).max()
    reach = np.floor(radius * np.linalg.norm(inverse, axis=0))
    if (2 * reach + 1).prod() > 10**6:
        raise MctheatError(f"the Ewald parameter, {dipoles.split:g}/Å, is too large for this cell")
    lattice = integer_box(reach) @ basis
    lattice = lattice[np.linalg.norm(lattice, axis=1) <= radius]

    charges = dipoles.charges.transpose(1, 0, 2).reshape(3, size)
    places = crystal.cartesian.repeat(3, axis=0).T
    phases = np.exp(1j * lattice @ places)
    result = np.empty((len(qpoints), 4 if gradient else 1, size, size), dtype=complex)
    step = 1 + 2**15 // phases.size
    for start in range(0, len(qpoints), step):
        q, target = wrapped[start : start + step], result[start : start + step]
        vectors = q[:, None] + lattice
        screened = vectors @ dielectric
        squares = (screened * vectors).sum(axis=-1, keepdims=True)
        squares[squares < 1e-18] = np.inf
        weights = np.exp(-squares / (4 * dipoles.split**2)) / squares
        moments = vectors @ charges * phases
        weighted = weights * moments.conj()
        target[:, 0] = moments.swapaxes(1, 2) @ weighted
        # Half of the product rule; the adjoint is the other half.
        slopes = screened * (1 / squares + 1 / (4 * dipoles.split**2))
        for axis in range(3 if gradient else 0):
            half = (charges[axis] * phases - slopes[..., axis, None] * moments).swapaxes(1, 2) @ weighted
            target[:, 1 + axis] = half + half.conj().swapaxes(1, 2)
        shifts = np.exp(1j * q @ places)
        target *= (shifts[:, :, None] * shifts[:, None].conj())[:, None]
    return 4 * np.pi * COULOMB / crystal.volume * result


def _row_sums(crystal: Crystal, dipoles: Dipoles) -> Array:
    at_rest = _sums(crystal, dipoles, np.zeros((1, 3)), gradient=False)
    return at_rest.real.reshape(len(crystal), 3, len(crystal), 3).sum(axis=2)


def acoustic_excess(crystal: Crystal, dipoles: Dipoles | None) -> Array:
    """(atoms, 3, 3) Σ_j of the dipole term, eV/Å². It is antisymmetric, so no on-site tensor can cancel it."""
    sums = _row_sums(crystal, dipoles) if dipoles else np.zeros((len(crystal), 3, 3))
    return (sums - sums.swapaxes(1, 2)) / 2


def dipole_matrices(crystal: Crystal, dipoles: Dipoles, qpoints: Array, gradient: bool = True) -> Array:
    """(points, 4, n, n) the dipole term in eV/Å² and its gradient, in the gauge of `dynamical_matrices`."""
    result = _sums(crystal, dipoles, qpoints, gradient)
    for atom, sums in enumerate(_row_sums(crystal, dipoles)):
        result[:, 0, 3 * atom : 3 * atom + 3, 3 * atom : 3 * atom + 3] -= (sums + sums.T) / 2
    return result


def supercell_dipoles(supercell: Supercell, dipoles: Dipoles, first: Array) -> Array:
    """(len(first), sites, 3, 3) the dipole constants between the sites `first` and all sites, eV/Å²."""
    forces, sites = dipole_forces(supercell, dipoles), np.arange(len(supercell))
    unit_moves = (np.eye(3)[:, None] * (sites == site)[:, None] for site in first)
    return np.array([-forces(moves).swapaxes(0, 1) for moves in unit_moves])


def dipole_forces(supercell: Supercell, dipoles: Dipoles) -> Callable[[Array], Array]:
    """The function from displacements (frames, sites, 3) in Å to the dipole term's forces in eV/Å."""
    dual = Supercell.build(supercell.unit, supercell.matrix.T)
    qpoints = dual.cells[dual.atoms == 0] @ np.linalg.inv(supercell.matrix.T)  # those that the supercell holds
    matrices = dipole_matrices(supercell.unit, dipoles, qpoints, gradient=False)[:, 0]
    cells = supercell.cells[supercell.atoms == 0]
    sites = supercell.index(np.arange(len(supercell.unit)), cells[:, None])
    waves = np.exp(2j * np.pi * cells @ qpoints.T)
    adjoint = waves.conj().T

    def forces(displacements: Array) -> Array:
        amplitudes = adjoint @ displacements[:, sites].reshape(len(displacements), len(cells), -1)
        found = waves @ (matrices @ amplitudes[..., None])[..., 0]
        result = np.empty(displacements.shape)
        result[:, sites] = -found.real.reshape(len(displacements), *sites.shape, 3) / len(cells)
        return result

    return forces
