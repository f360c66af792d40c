"""Phonons on a mesh, with v_ss' = ⟨s| ∂D/∂q |s'⟩ / (2 √(Ω_s Ω_s')) (Castellano et al., section II B, less a √2)."""

from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.errors import ImaginaryModesError
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants

DEGENERACY = 1e-5
"""THz. Branches with a smaller gap are degenerate."""
LOWEST_FREQUENCY = 1e-4
"""THz. A mode under this has no restoring force."""


@dataclass(frozen=True, eq=False)
class Phonons:
    """The n branches at each irreducible q-point of a mesh.

    Attributes:
        frequencies: (nq, n) THz, ascending. Exactly zero for the three translations at q = 0.
        vectors: (points, n, n) eigenvectors as columns, on the whole mesh.
        velocities: (nq, n, 3) Å/ps, averaged over each degenerate set.
        couplings: (nq, 3, n, n) v_ss' between branches that are not degenerate, Å/ps.
        averaging: (nq, n, n) matrices that average a quantity over each degenerate set.
        discarded: (3,) the share of Σ v² along each axis that this averaging takes from the velocities.
    """

    crystal: Crystal
    mesh: Mesh
    frequencies: Array
    vectors: Array
    velocities: Array
    couplings: Array
    averaging: Array
    discarded: Array

    @property
    def branches(self) -> int:
        return int(self.frequencies.shape[1])


def compute_phonons(constants: ForceConstants, mesh: Mesh) -> Phonons:
    """Diagonalise the dynamical matrix at the irreducible points. Raises `ImaginaryModesError` if unstable."""
    crystal = constants.crystal
    matrices, gradients = dynamical_matrices(constants, mesh.qpoints)
    squares, vectors = np.linalg.eigh(matrices)
    frequencies = np.sign(squares) * np.sqrt(np.abs(squares))

    weighted = np.sqrt(crystal.masses)[:, None, None] * vectors[0].reshape(len(crystal), 3, -1)
    translations = np.argsort(np.linalg.norm(weighted.sum(axis=0), axis=0))[-3:]
    active = np.ones(frequencies.shape, dtype=bool)
    active[0, translations] = False
    frequencies[~active] = 0
    _require_stable(np.where(active, frequencies, np.inf), mesh)

    sets = np.cumsum(np.diff(frequencies, axis=1, prepend=-1) >= DEGENERACY, axis=1)
    together = sets[:, :, None] == sets[:, None]
    averaging = together / together.sum(axis=2, keepdims=True)
    scaled = (vectors * np.sqrt(np.pi * reciprocal_or_zero(frequencies))[:, None])[:, None]
    couplings = scaled.conj().swapaxes(2, 3) @ gradients @ scaled
    velocities = averaging @ np.einsum("rass->rsa", couplings).real @ mesh.projectors
    velocities[np.abs(velocities) < 1e-9] = 0  # rounding, where symmetry forbids any
    within = np.einsum("r,rast,rst->a", mesh.multiplicities, np.abs(couplings) ** 2, together)
    discarded = (within - np.einsum("r,rsa->a", mesh.multiplicities, velocities**2)) / np.maximum(within, 1e-6)
    couplings *= ~together[:, None]
    return Phonons(crystal, mesh, frequencies, _unfold(vectors, mesh), velocities, couplings, averaging, discarded)


def reciprocal_or_zero(values: Array) -> Array:
    """1/values, and zero where the values are zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def _require_stable(frequencies: Array, mesh: Mesh) -> None:
    unstable = frequencies < LOWEST_FREQUENCY
    if unstable.any():
        iq, branch = np.unravel_index(frequencies.argmin(), frequencies.shape)
        count, point = mesh.multiplicities[unstable.any(axis=1)].sum(), ", ".join(f"{x:.4g}" for x in mesh.qpoints[iq])
        raise ImaginaryModesError(
            f"imaginary modes at {count} of {len(mesh)} q-points: the largest is "
            f"{abs(frequencies[iq, branch]):.4f}i THz, at q = ({point}) in branch {branch + 1}. The structure is "
            "unstable at this temperature, or the second-order fit needs a longer cutoff or more frames"
        )


def _unfold(vectors: Array, mesh: Mesh) -> Array:
    """Rotate eigenvectors from the irreducible points to the whole mesh."""
    symmetry = mesh.symmetry
    size = vectors.shape[1]
    result = np.empty((len(mesh), size // 3, 3, size), dtype=complex)
    for operation in np.unique(mesh.operation):
        points = np.flatnonzero(mesh.operation == operation)
        reversed_, spatial = divmod(operation, len(symmetry))
        turned = symmetry.cartesian[spatial] @ vectors[mesh.star[points]].reshape(len(points), -1, 3, size)
        phases = np.exp(-2j * np.pi * (mesh.coordinates[points] / mesh.shape) @ symmetry.shifts[spatial].T)
        turned = (turned.conj() if reversed_ else turned) * phases[:, :, None, None]
        result[points[:, None], symmetry.images[spatial]] = turned
    return result.reshape(len(mesh), size, size)
