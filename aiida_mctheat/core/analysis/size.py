"""κ(L): the full BTE with the linewidths |v|/2L of diffuse boundaries added."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.scattering.boundary import boundary_linewidths
from aiida_mctheat.core.transport.bte import conductivity_of, solve_bte
from aiida_mctheat.core.transport.solution import Solution
from aiida_mctheat.core.transport.wigner import coherent


def against_size(solution: Solution) -> tuple[Array, Array]:
    """Boundary mean free paths (sizes,) in nm, two in a decade, and the full κ (sizes, 3, 3) with each."""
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
        diagonal = conductivity_of(phonons, capacities, solve_bte(matrix, capacities, 1e-3, linewidths=linewidths))
        # The boundary's linewidths have no noise, so the bias falls faster than κ.
        diagonal -= solution.noise.bias.sum(axis=(0, 1)) * min(1.0, np.trace(diagonal) / bulk) ** 3
        pairs = coherent(phonons, capacities, linewidths)
        kappas.append(diagonal + (pairs.modes + pairs.degenerate).sum(axis=(0, 1)))
    return sizes, np.array(kappas)
