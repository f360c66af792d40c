"""The Boltzmann transport equation (BTE), Ξ F = v, and κ = 1/(NV) Σ c v ⊗ F (Castellano et al., section II C).

F is the mean free displacement. The relaxation-time approximation (RTA), or single-mode κ, has F = v/2Γ, and the
collective κ is the rest of the full solution.
"""

from collections.abc import Callable

import numpy as np

from aiida_mctheat.core import Array, NoSolutionError, reciprocal_or_zero
from aiida_mctheat.core.harmonic import Phonons, Statistics
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.units import KAPPA_TO_SI

MOST_ITERATIONS = 400
SINGULAR = (
    "the scattering matrix is singular or not positive, so the collective κ has no value: too few processes "
    "destroy momentum. Use a finer mesh, more samples, or isotope or boundary scattering"
)


def mode_capacities(system: System, statistics: Statistics) -> Array:
    """(nq, n) the heat capacity per volume of each mode with its star. It turns v ⊗ F in Å²/ps into W/m/K."""
    return statistics.heat_capacities(system.phonons.frequencies) * star_shares(system)


def star_shares(system: System) -> Array:
    """(nq, 1) `mode_capacities` for a heat capacity of k_B."""
    mesh, volume = system.mesh, system.constants.crystal.filled_volume(system.options.thickness)
    return KAPPA_TO_SI * mesh.weights[:, None] / (len(mesh) * volume)


def conductivity_of(phonons: Phonons, capacities: Array, mean_free: Array) -> Array:
    """(3, 3) W/m/K for mean free displacements (nq, n, 3) in Å."""
    return phonons.mesh.symmetrise(np.einsum("rs,rsa,rsb->ab", capacities, phonons.velocities, mean_free))


def by_mode(phonons: Phonons, capacities: Array, mean_free: Array, velocities: Array | None = None) -> Array:
    """(nq, n, 3, 3) the terms of `conductivity_of`, with any other field (nq, n, 3) for the velocities."""
    velocities = phonons.velocities if velocities is None else velocities
    return phonons.mesh.symmetrise(np.einsum("rs,rsa,rsb->rsab", capacities, velocities, mean_free))


def unscattered(phonons: Phonons, capacities: Array, linewidths: Array) -> Array:
    """(nq, n) mask of the modes that carry heat and have no width."""
    carried = capacities * (phonons.velocities**2).sum(axis=-1)
    return (linewidths <= 0) & (carried > 1e-12 * carried.max())


def solve_rta(phonons: Phonons, capacities: Array, linewidths: Array) -> Array:
    """(nq, n, 3) v/2Γ in Å, for linewidths (nq, n) in THz."""
    free = unscattered(phonons, capacities, linewidths)
    if free.any():
        iq, branch = np.argwhere(free)[0]
        point = ", ".join(f"{x:.4g}" for x in phonons.mesh.qpoints[iq])
        raise NoSolutionError(
            f"κ is infinite, because {free.sum()} modes do not scatter (one is branch {branch + 1} at q = ({point})): "
            "use a finer mesh, wider or adaptive smearing, more samples, or more kinds of scattering"
        )
    return phonons.velocities * reciprocal_or_zero(4 * np.pi * linewidths)[..., None]


def invert(
    matrix: ScatteringMatrix, capacities: Array, start: Array, precision: float, guess: Array | None = None
) -> Array:
    """Ξ⁻¹ on a field, given as `start` (nq, n, 3), that field over 2Γ."""
    # In these variables the matrix is the identity plus a nearly symmetric part, and the norm measures κ.
    scale = np.sqrt(np.maximum(capacities, 1e-20 * capacities.max()) * matrix.linewidths)[..., None]
    unscale, lifetimes = reciprocal_or_zero(scale), reciprocal_or_zero(matrix.linewidths)[..., None]

    def apply(x: Array) -> Array:
        return x + (scale * lifetimes * matrix.couple(x.reshape(start.shape) * unscale)).ravel()

    target, first = (scale * start).ravel(), None if guess is None else (scale * guess).ravel()
    # Gaussians break detailed balance a little, so Ξ is only nearly symmetric. GMRES solves it as it stands;
    # symmetrising it would spoil the conservation of momentum, on which a large collective part depends.
    solution = matrix.system.workers.lead(lambda product: gmres(product, target, first, precision), apply)
    if solution is None:
        raise NoSolutionError(SINGULAR)
    return solution.reshape(start.shape) * unscale


def solve_bte(matrix: ScatteringMatrix, capacities: Array, precision: float, guess: Array | None = None) -> Array:
    """(nq, n, 3) the full solution F in Å, to a relative residual of `precision`."""
    phonons = matrix.system.phonons
    start = solve_rta(phonons, capacities, matrix.linewidths)
    if not start.any():
        return start
    mean_free = invert(matrix, capacities, start, precision, guess)
    values = np.linalg.eigvalsh(conductivity_of(phonons, capacities, mean_free))
    if not values[0] >= -1e-6 * values[-1]:
        raise NoSolutionError(SINGULAR)
    return mean_free


def gmres(product: Callable[[Array], Array], target: Array, guess: Array | None, precision: float) -> Array | None:
    """The x for which |product(x) − target| ≤ precision |target|, or None if `MOST_ITERATIONS` do not find it.

    SciPy has GMRES too, but importing it would add a quarter to the start-up of `mctheat kappa`.
    """
    start = np.zeros(len(target)) if guess is None else guess
    residual = target if guess is None else target - product(guess)
    allowed = precision * np.linalg.norm(target)
    first = np.zeros(MOST_ITERATIONS + 1)
    first[0] = np.linalg.norm(residual)
    if first[0] <= allowed:
        return start
    basis = np.empty((MOST_ITERATIONS + 1, len(target)))  # only the rows in use take memory
    basis[0] = residual / first[0]
    projected = np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS))
    for size in range(1, MOST_ITERATIONS + 1):
        vector = product(basis[size - 1])
        for _ in range(2):  # the second pass removes what rounding has left
            overlaps = basis[:size] @ vector
            vector = vector - overlaps @ basis[:size]
            projected[:size, size - 1] += overlaps
        projected[size, size - 1] = length = np.linalg.norm(vector)
        matrix = projected[: size + 1, :size]
        coefficients = np.linalg.lstsq(matrix, first[: size + 1], rcond=1e-12)[0]
        if np.linalg.norm(matrix @ coefficients - first[: size + 1]) <= allowed:
            return start + coefficients @ basis[:size]
        if not length > 1e-14:
            break
        basis[size] = vector / length
    return None
