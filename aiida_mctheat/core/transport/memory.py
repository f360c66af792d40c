"""The memory that a conductivity takes, known before anything large is allocated."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.machine import require_memory
from aiida_mctheat.core.scattering.matrix import Plan
from aiida_mctheat.core.scattering.sampling import Density
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.problem import ORDERS, Problem, mesh_bytes

INTERPRETER = 2.2e8
"""Bytes of Python with its libraries and the compiled kernels."""
KRYLOV_VECTORS = 40


def row_bytes(problem: Problem, order: int, densities: list[Density]) -> Array:
    """(rows,) expected size of each row of Ξ: a block for each distinct partner that its samples hit."""
    mesh, n = problem.mesh, 3 * len(problem.constants.crystal)
    outer, inner = np.array(densities, dtype=float).T
    distinct = len(mesh) / 2 * mesh.weights / len(mesh.distinct) + len(mesh) ** (1 / 3)
    hits = 2 * outer * inner + (order - 3) * outer
    return -distinct * np.expm1(-hits / distinct) * 4 * (n**2 + 1)


def peak_bytes(problem: Problem, plan: Plan, team: Team) -> float:
    """Expected peak memory of one rank."""
    mesh, crystal = problem.mesh, problem.constants.crystal
    n = 3 * len(crystal)
    total = INTERPRETER + mesh_bytes(len(mesh), len(mesh.symmetry), n)
    total += len(mesh.weights) * n * (KRYLOV_VECTORS * 3 * 8 + 200 * n)
    total += problem.settings.spectra * len(mesh.weights) * n * problem.settings.spectral_points * 5 * 12
    for name, densities in plan.items():
        order = ORDERS[name]
        rows = row_bytes(problem, order, densities)
        values = problem.constants.terms[order].values.size
        # Each thread holds a row in the making, and the force constants with one leg projected.
        total += rows.sum() / team.ranks + 40 * values + team.threads * (3 * rows.max() + 4 * n * values + 1000 * n**2)
    return float(total)


def require_room(problem: Problem, plan: Plan, team: Team) -> None:
    """Raise `TooLargeError`, naming the setting to change, unless the plan fits."""
    sizes = {name: row_bytes(problem, ORDERS[name], densities).sum() for name, densities in plan.items()}
    size = peak_bytes(problem, plan, team)
    remedy = "use a coarser 'mesh'"
    if sum(sizes.values()) / team.ranks > 0.3 * size:
        setting = f"mc{ORDERS[max(sizes, key=lambda name: sizes[name])]}"
        remedy = f"take fewer samples with '{setting}', {remedy}, or spread the job over more nodes with MPI"
    require_memory(size, "each rank of this κ" if team.ranks > 1 else "this κ", remedy, team.memory)
