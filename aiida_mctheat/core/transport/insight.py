"""What lies behind a κ: Grüneisen parameters, its dependence on the size of a sample, and its relaxons."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import NoSolutionError, warn
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.ifc.constants import ForceConstants, Term, merge
from aiida_mctheat.core.scattering.boundary import boundary_widths
from aiida_mctheat.core.transport.coherent import coherent
from aiida_mctheat.core.transport.diagonal import collective, conductivity_of, invert
from aiida_mctheat.core.transport.result import RELAXONS, Insight
from aiida_mctheat.core.transport.solution import Solution

KRYLOV_STEPS = 16


def compute_insight(solution: Solution) -> Insight:
    """All three."""
    job = solution.job
    third = job.problem.constants.terms.get(3)
    sizes, kappas = _against_size(solution)
    try:
        relaxons = _relaxons(solution)
    except NoSolutionError as error:
        warn(f"the relaxons cannot be found: {error}")
        relaxons = {name: np.zeros(0) for name in RELAXONS}
    return Insight(sizes, kappas, relaxons, gruneisen(job.phonons, third) if third else None)


def gruneisen(phonons: Phonons, third: Term) -> Array:
    """(rows, n) −∂ ln Ω/∂ ln V, or by the area of a sheet, for a uniform strain that moves no atom within the cell."""
    crystal, clusters = phonons.crystal, third.clusters
    moves = crystal.in_plane(clusters.offsets(crystal)[:, 2])
    change = merge(clusters.atoms[:, :2], clusters.cells[:, :2], np.einsum("cijk,ck->cij", third.values, moves))
    matrices = dynamical_matrices(ForceConstants(crystal, {2: change}), phonons.mesh.qpoints)[0]
    vectors = phonons.vectors[phonons.mesh.irreducible]
    squares = np.einsum("rst,rt->rs", phonons.averaging, (vectors.conj() * (matrices @ vectors)).sum(axis=1).real)
    return -squares * reciprocal_or_zero(phonons.frequencies**2) / (2 * crystal.periodic.sum())


def _against_size(solution: Solution) -> tuple[Array, Array]:
    """Boundary mean free paths (sizes,) in nm, two in a decade, and the full κ (sizes, 3, 3) with each."""
    matrix, weights, phonons = solution.matrix, solution.job.weights, solution.job.phonons
    if not solution.shares.any():
        return np.zeros(0), np.zeros((0, 3, 3))
    paths = np.linalg.norm(solution.displacements, axis=-1).ravel() / 10
    low, high = np.quantile(paths, [0.05, 0.95], weights=solution.shares.ravel(), method="inverted_cdf")
    steps = matrix.team.agree(np.arange(np.floor(2 * np.log10(low)) - 1, 2 * np.log10(high) + 4)[-14:])
    sizes, inner = 10 ** (steps // 2) * (1 + 2 * (steps % 2)), matrix.diagonal - matrix.widths.get("boundary", 0)
    bulk = np.trace(conductivity_of(phonons, weights, solution.displacements))
    kappas = []
    for size in sizes:
        widths = inner + boundary_widths(phonons, size)
        diagonal = conductivity_of(phonons, weights, collective(matrix, weights, 1e-3, widths=widths))
        # The boundary's widths have no noise, so the bias falls faster than κ.
        diagonal -= solution.noise.bias.sum(axis=(0, 1)) * min(1.0, np.trace(diagonal) / bulk) ** 3
        kappas.append(diagonal + coherent(phonons, weights, widths).modes.sum(axis=(0, 1)))
    return sizes, np.array(kappas)


def _relaxons(solution: Solution) -> dict[str, Array]:
    """The eigenvectors of Ξ that carry heat, by Arnoldi's method on Ξ⁻¹ from the velocities."""
    matrix, weights, phonons = solution.matrix, solution.job.weights, solution.job.phonons

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("...rsa,rsa->...", first, second * weights[..., None])

    speed = np.sqrt(dot(phonons.velocities, phonons.velocities))
    if not speed:
        return {name: np.zeros(0) for name in RELAXONS}
    basis, times = [phonons.velocities / speed], np.zeros((KRYLOV_STEPS + 1, KRYLOV_STEPS))
    for size in range(1, KRYLOV_STEPS + 1):
        start = basis[-1] * reciprocal_or_zero(4 * np.pi * matrix.diagonal)[..., None]
        field = invert(matrix, weights, matrix.diagonal, start, 1e-5)
        for _ in range(2):
            overlaps = dot(np.array(basis), field)
            field = field - np.tensordot(overlaps, basis, axes=1)
            times[:size, size - 1] += overlaps
        times[size, size - 1] = length = np.sqrt(dot(field, field))
        if matrix.team.agree(size == KRYLOV_STEPS or length < 1e-5 * times[0, 0]):
            break
        basis.append(field / length)

    # Gaussians leave Ξ a little asymmetric. Its inverse's symmetric part has the same κ, and real eigenvectors.
    lifetimes, vectors = np.linalg.eigh((times[:size, :size] + times[:size, :size].T) / 2)
    velocities = speed * np.abs(vectors[0]) / np.sqrt(weights.sum())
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
