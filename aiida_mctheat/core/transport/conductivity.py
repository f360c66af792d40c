"""From force constants to κ: sum the scattering, solve, and refine the sampling until the error is met."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array, Progress, silent
from aiida_mctheat.core.errors import NoSolutionError, TooLargeError, warn
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.scattering.checkpoint import Checkpoint, fingerprint
from aiida_mctheat.core.scattering.matrix import Plan, ScatteringMatrix
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.allocation import Budget, refine, row_spreads
from aiida_mctheat.core.transport.coherent import coherent
from aiida_mctheat.core.transport.diagonal import collective, conductivity_of, single_mode, unscattered
from aiida_mctheat.core.transport.job import Job
from aiida_mctheat.core.transport.memory import require_room
from aiida_mctheat.core.transport.noise import Noise, estimate_noise
from aiida_mctheat.core.transport.result import PROCESSES, Conductivity
from aiida_mctheat.core.transport.review import review

MOST_ROUNDS = 8


def compute_conductivity(
    constants: ForceConstants,
    settings: KappaSettings,
    *,
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Any = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 20.0,
    progress: Progress = silent,
) -> Conductivity:
    """The conductivity at one temperature. It depends on none of the keyword arguments.

    Args:
        threads: in each rank. By default `OMP_NUM_THREADS`, or every core.
        max_memory: GB on each node. By default all there is.
        communicator: of mpi4py. All its ranks must make the same call, and all get the result.
        checkpoint: a folder in which to save the work every `checkpoint_interval` seconds, and to look for it.
    """
    # The threads are ours: BLAS's own would only spin beside them.
    with threadpool_limits(limits=1):
        job = Job.prepare(constants, settings, Team.form(threads, max_memory, communicator))
        crystal, terms = constants.crystal, constants.terms.values()
        inputs = [crystal.cell, crystal.positions, crystal.numbers, crystal.masses]
        inputs += [array for term in terms for array in (term.clusters.atoms, term.clusters.cells, term.values)]
        saved = Checkpoint(checkpoint, fingerprint(job.problem.settings.model_dump_json(), inputs), checkpoint_interval)
        result = _compute(job, saved, progress)
    saved.remove()
    return result


def _compute(job: Job, checkpoint: Checkpoint, progress: Progress) -> Conductivity:
    problem, team, budgets, plan = job.problem, job.team, job.budgets, job.plan
    phonons, weights = job.phonons, job.weights
    settings = problem.settings
    matrix = ScatteringMatrix(
        phonons, job.anharmonic, job.isotopes, settings.boundary_length, team, checkpoint, progress
    )
    displacements = None
    for round_ in itertools.count():
        matrix.fill(plan, round_)
        exact = all(budget.is_exact(plan[name]) for name, budget in budgets.items())
        try:
            displacements = collective(matrix, weights, 1e-8 if exact else 1e-5, displacements)
        except NoSolutionError:
            plan = _rescue(budgets, matrix, weights)
            if plan == matrix.plan or round_ >= MOST_ROUNDS:
                raise
            require_room(problem, plan, team)
            continue
        kappa_coherent, slopes = coherent(phonons, weights, matrix.diagonal)
        shares = _shares(phonons, weights, matrix.diagonal)
        noise = estimate_noise(matrix, weights, shares, displacements, slopes, round_)
        kappa_diagonal = conductivity_of(phonons, weights, displacements) - noise.bias
        plan = team.agree(_refine(budgets, plan, noise, kappa_diagonal + kappa_coherent, shares, settings.tolerance))
        if plan == matrix.plan:
            break
        if round_ >= MOST_ROUNDS:
            warn(f"the sampling has not reached the tolerance in {MOST_ROUNDS} refinements: see 'kappa_error'")
            break
        try:
            require_room(problem, plan, team)
        except TooLargeError as error:
            warn(f"the sampling stops short of the tolerance, see 'kappa_error'. To reach it, {error}")
            break

    review(phonons, settings, matrix.diagonal, shares, noise)
    kappa_sma = conductivity_of(phonons, weights, single_mode(phonons, weights, matrix.diagonal)) - noise.bias_sma
    assert displacements is not None
    return Conductivity(
        crystal=phonons.crystal,
        settings=settings,
        kappa_sma=kappa_sma,
        kappa_collective=kappa_diagonal - kappa_sma,
        kappa_coherent=kappa_coherent,
        kappa_error=noise.error,
        kappa_bias=noise.bias,
        qpoints=problem.mesh.qpoints,
        weights=problem.mesh.weights,
        frequencies=phonons.frequencies,
        velocities=phonons.velocities,
        heat_capacities=job.heat_capacities,
        mean_free_displacements=displacements,
        widths={name: matrix.widths.get(name, np.zeros(weights.shape)) for name in PROCESSES},
    )


def _shares(phonons: Phonons, weights: Array, widths: Array) -> Array:
    """(rows, n) each mode's share of the single-mode κ."""
    carried = weights * (phonons.velocities**2).sum(axis=-1) * reciprocal_or_zero(widths)
    return carried / max(carried.sum(), 1e-300)


def _rescue(budgets: dict[str, Budget], matrix: ScatteringMatrix, weights: Array) -> Plan:
    """More samples for the rows in which none has scattered some mode, or else for all."""
    rows = unscattered(matrix.phonons, weights, matrix.diagonal).any(axis=1)
    factors = np.where(rows | ~rows.any(), 4.0, 1.0)
    return {name: budget.grown(matrix.plan[name], factors) for name, budget in budgets.items()}


def _refine(
    budgets: dict[str, Budget], plan: Plan, noise: Noise, kappa: Array, shares: Array, tolerance: float
) -> Plan:
    # A direction that hardly conducts is held to the error allowed in a thousandth of the best one.
    scale = reciprocal_or_zero(np.maximum(kappa.diagonal(), 1e-3 * kappa.max()))
    axis = int(np.argmax(noise.error.diagonal() * scale))
    variances = {name: rows[:, axis, axis] * scale[axis] ** 2 for name, rows in noise.variances.items()}
    return refine(budgets, plan, variances, row_spreads(noise.spreads, shares), tolerance)
