"""κ = 1/(NV) Σ c v ⊗ F, where the mean free displacement F solves Ξ F = v. The single-mode F is v/2Γ."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import NoSolutionError
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.transport.gmres import gmres
from aiida_mctheat.core.units import KAPPA_TO_SI

MOST_ITERATIONS = 400
SINGULAR = (
    "the scattering matrix is singular or not positive, so the collective κ has no value: too few processes "
    "destroy momentum. Use a finer mesh, more samples, or isotope or boundary scattering"
)


def mode_weights(phonons: Phonons, heat_capacities: Array, thickness: float | None) -> Array:
    """(rows, n) c/(NV) times the size of the star: it turns v ⊗ F in Å²/ps into W/m/K."""
    mesh = phonons.mesh
    return (
        KAPPA_TO_SI * heat_capacities * mesh.weights[:, None] / (len(mesh) * phonons.crystal.filled_volume(thickness))
    )


def conductivity_of(phonons: Phonons, weights: Array, displacements: Array) -> Array:
    """(3, 3) W/m/K for mean free displacements (rows, n, 3) in Å."""
    return phonons.mesh.symmetrise(np.einsum("rs,rsa,rsb->ab", weights, phonons.velocities, displacements))


def by_mode(phonons: Phonons, weights: Array, displacements: Array, velocities: Array | None = None) -> Array:
    """(rows, n, 3, 3) the terms of `conductivity_of`, with any other field (rows, n, 3) for the velocities."""
    velocities = phonons.velocities if velocities is None else velocities
    return phonons.mesh.symmetrise(np.einsum("rs,rsa,rsb->rsab", weights, velocities, displacements))


def unscattered(phonons: Phonons, weights: Array, widths: Array) -> Array:
    """(rows, n) mask of the modes that carry heat and have no width."""
    carried = weights * (phonons.velocities**2).sum(axis=-1)
    return (widths <= 0) & (carried > 1e-12 * carried.max())


def single_mode(phonons: Phonons, weights: Array, widths: Array) -> Array:
    """(rows, n, 3) v/2Γ in Å, for half widths (rows, n) in THz."""
    free = unscattered(phonons, weights, widths)
    if free.any():
        row, branch = np.argwhere(free)[0]
        point = ", ".join(f"{x:.4g}" for x in phonons.mesh.qpoints[row])
        raise NoSolutionError(
            f"κ is infinite, because {free.sum()} modes do not scatter (one is branch {branch + 1} at q = ({point})): "
            "use a finer mesh, wider or adaptive smearing, more samples, or more kinds of scattering"
        )
    return phonons.velocities * reciprocal_or_zero(4 * np.pi * widths)[..., None]


def invert(
    matrix: ScatteringMatrix, weights: Array, widths: Array, start: Array, precision: float, guess: Array | None = None
) -> Array:
    """Ξ⁻¹ on a field, given as `start` (rows, n, 3), that field over 2Γ. `widths` (rows, n) are the diagonal of Ξ/2.

    Gaussians break detailed balance a little, so Ξ is only nearly symmetric. GMRES solves it as it stands;
    symmetrising it would spoil the conservation of momentum, on which a large collective part depends.
    """
    # In these variables the matrix is the identity plus a nearly symmetric part, and the norm measures κ.
    scale = np.sqrt(np.maximum(weights, 1e-20 * weights.max()) * widths)[..., None]
    unscale, lifetimes = reciprocal_or_zero(scale), reciprocal_or_zero(widths)[..., None]

    def apply(x: Array) -> Array:
        return x + (scale * lifetimes * matrix.couple(x.reshape(start.shape) * unscale)).ravel()

    target, first = (scale * start).ravel(), None if guess is None else (scale * guess).ravel()
    solution = matrix.team.lead(lambda product: gmres(product, target, first, precision, MOST_ITERATIONS), apply)
    if solution is None:
        raise NoSolutionError(SINGULAR)
    return solution.reshape(start.shape) * unscale


def collective(
    matrix: ScatteringMatrix, weights: Array, precision: float, guess: Array | None = None, widths: Array | None = None
) -> Array:
    """(rows, n, 3) the full solution F in Å, to a relative residual of `precision`, with any other total `widths`."""
    phonons, widths = matrix.phonons, matrix.diagonal if widths is None else widths
    start = single_mode(phonons, weights, widths)
    if not start.any():
        return start
    displacements = invert(matrix, weights, widths, start, precision, guess)
    values = np.linalg.eigvalsh(conductivity_of(phonons, weights, displacements))
    if not values[0] >= -1e-6 * values[-1]:
        raise NoSolutionError(SINGULAR)
    return displacements
