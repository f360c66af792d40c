"""What lies behind κ: how it falls with the size of a sample, its relaxons, and the Grüneisen parameters."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, NoSolutionError, reciprocal_or_zero, warn
from aiida_mctheat.core.harmonic import Phonons, dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants, Term
from aiida_mctheat.core.ifc.constants import merge
from aiida_mctheat.core.scattering.boundary import boundary_linewidths
from aiida_mctheat.core.transport.bte import conductivity_of, invert, solve_bte
from aiida_mctheat.core.transport.result import RELAXONS, Insight
from aiida_mctheat.core.transport.solution import Solution
from aiida_mctheat.core.transport.wigner import coherent

PRECISION = 1e-3  # Of the residual in each solution. Its κ is then far better, since that is variational.


def find_insight(solution: Solution, scale: float) -> Insight:
    """That of a one-shot solution. κ against the size is multiplied by `scale`."""
    system = solution.matrix.system
    sizes, kappas = against_size(solution)
    parameters = gruneisen(system.phonons, system.constants.terms[3]) if 3 in system.constants.terms else None
    return Insight(sizes, scale * kappas, find_relaxons(solution), parameters)


def against_size(solution: Solution) -> tuple[Array, Array]:
    """Mean free paths (sizes,) of diffuse boundaries in nm, two in a decade, and the full κ (sizes, 3, 3) with each."""
    matrix, capacities, phonons = solution.matrix, solution.capacities, solution.matrix.system.phonons
    if not solution.shares.any():
        return np.zeros(0), np.zeros((0, 3, 3))
    paths = np.linalg.norm(solution.mean_free, axis=-1).ravel() / 10
    low, high = np.quantile(paths, [0.05, 0.95], weights=solution.shares.ravel(), method="inverted_cdf")
    steps = matrix.system.workers.agree(np.arange(np.floor(2 * np.log10(low)) - 1, 2 * np.log10(high) + 4)[-14:])
    sizes = 10 ** (steps // 2) * (1 + 2 * (steps % 2))
    inner = matrix.linewidths - boundary_linewidths(phonons, matrix.system.options.boundary_length or np.inf)
    bulk = np.trace(conductivity_of(phonons, capacities, solution.mean_free))
    kappas = []
    for size in sizes:
        linewidths = inner + boundary_linewidths(phonons, size)
        mean_free = solve_bte(replace(matrix, linewidths=linewidths), capacities, PRECISION)
        diagonal = conductivity_of(phonons, capacities, mean_free)
        # The boundary's linewidths have no noise, so the bias falls faster than κ.
        diagonal -= solution.noise.bias.sum(axis=(0, 1)) * min(1.0, np.trace(diagonal) / bulk) ** 3
        pairs = coherent(phonons, capacities, linewidths)
        kappas.append(diagonal + (pairs.modes + pairs.degenerate).sum(axis=(0, 1)))
    return sizes, np.array(kappas)


def find_relaxons(solution: Solution) -> dict[str, Array]:
    """The eigenvectors of Ξ, which share κ as Σ C V²τ (Castellano et al., section III), by Arnoldi's method on Ξ⁻¹."""
    matrix, capacities, phonons = solution.matrix, solution.capacities, solution.matrix.system.phonons

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("...rsa,rsa->...", first, second * capacities[..., None])

    speed = np.sqrt(dot(phonons.velocities, phonons.velocities))
    nothing = {name: np.zeros(0) for name in RELAXONS}
    if not speed:
        return nothing
    steps = 16
    basis, times = [phonons.velocities / speed], np.zeros((steps + 1, steps))
    for size in range(1, steps + 1):
        start = basis[-1] * reciprocal_or_zero(4 * np.pi * matrix.linewidths)[..., None]
        try:
            field = invert(matrix, capacities, start, PRECISION)
        except NoSolutionError as error:
            warn(f"the relaxons cannot be found: {error}")
            return nothing
        for _ in range(2):
            overlaps = dot(np.array(basis), field)
            field = field - np.tensordot(overlaps, basis, axes=1)
            times[:size, size - 1] += overlaps
        times[size, size - 1] = length = np.sqrt(dot(field, field))
        if matrix.system.workers.agree(size == steps or length < PRECISION * times[0, 0]):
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


def gruneisen(phonons: Phonons, third: Term) -> Array:
    """(nq, n) γ = −∂ ln Ω/∂ ln V = −⟨s| Σ_k Ψ³_ijk r_k |s⟩ / 6Ω², or by the area of a sheet.

    It is of first order in a uniform strain that moves no atom within the cell.
    """
    crystal, clusters = phonons.crystal, third.clusters
    moves = crystal.in_plane(clusters.offsets(crystal)[:, 2])
    change = merge(clusters.atoms[:, :2], clusters.cells[:, :2], np.einsum("cijk,ck->cij", third.values, moves))
    matrices = dynamical_matrices(ForceConstants(crystal, {2: change}), phonons.mesh.qpoints)[0]
    vectors = phonons.vectors
    squares = phonons.average((vectors.conj() * (matrices @ vectors)).sum(axis=1).real)
    return -squares * reciprocal_or_zero(phonons.frequencies**2) / (2 * crystal.periodic.sum())
