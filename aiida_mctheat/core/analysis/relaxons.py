"""Relaxons, the eigenvectors of Ξ, which share κ as Σ C V²τ (Castellano et al., section III)."""

import numpy as np

from aiida_mctheat.core.arrays import Array, reciprocal_or_zero
from aiida_mctheat.core.errors import NoSolutionError, warn
from aiida_mctheat.core.transport.bte import invert
from aiida_mctheat.core.transport.result import RELAXONS
from aiida_mctheat.core.transport.solution import Solution

KRYLOV_STEPS = 16


def find_relaxons(solution: Solution) -> dict[str, Array]:
    """The eigenvectors of Ξ that carry heat, by Arnoldi's method on Ξ⁻¹ from the velocities."""
    matrix, capacities, phonons = solution.matrix, solution.capacities, solution.matrix.system.phonons

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("...rsa,rsa->...", first, second * capacities[..., None])

    speed = np.sqrt(dot(phonons.velocities, phonons.velocities))
    nothing = {name: np.zeros(0) for name in RELAXONS}
    if not speed:
        return nothing
    basis, times = [phonons.velocities / speed], np.zeros((KRYLOV_STEPS + 1, KRYLOV_STEPS))
    for size in range(1, KRYLOV_STEPS + 1):
        start = basis[-1] * reciprocal_or_zero(4 * np.pi * matrix.linewidths)[..., None]
        try:
            field = invert(matrix, capacities, matrix.linewidths, start, 1e-5)
        except NoSolutionError as error:
            warn(f"the relaxons cannot be found: {error}")
            return nothing
        for _ in range(2):
            overlaps = dot(np.array(basis), field)
            field = field - np.tensordot(overlaps, basis, axes=1)
            times[:size, size - 1] += overlaps
        times[size, size - 1] = length = np.sqrt(dot(field, field))
        if matrix.system.workers.agree(size == KRYLOV_STEPS or length < 1e-5 * times[0, 0]):
            break
        basis.append(field / length)

    # Gaussians leave Ξ a little asymmetric. Its inverse's symmetric part has the same κ, and real eigenvectors.
    lifetimes, vectors = np.linalg.eigh((times[:size, :size] + times[:size, :size].T) / 2)
    velocities = speed * np.abs(vectors[0]) / np.sqrt(capacities.sum())
    fields = np.tensordot(vectors.T, basis, axes=1)
    table = {
        "share": vectors[0] ** 2 * lifetimes / times[0, 0],
        "lifetime": lifetimes,
        "velocity": velocities,
        "mean_free_path": velocities * lifetimes,
        "frequency": np.array([dot(field * phonons.frequencies[..., None], field) for field in fields]),
        "spread": np.abs(length * vectors[-1] / lifetimes),
    }
    return {name: table[name][np.argsort(-table["share"])] for name in RELAXONS}
