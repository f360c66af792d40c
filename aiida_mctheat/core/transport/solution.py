"""κ on one mesh: sum the scattering, solve, and refine the sampling until the error is met."""

import itertools
from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.arrays import Array, Progress, stage
from aiida_mctheat.core.errors import NoSolutionError, TooLargeError, warn
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.scattering.checkpoint import Checkpoint
from aiida_mctheat.core.scattering.matrix import Plan, ScatteringMatrix
from aiida_mctheat.core.transport.allocation import Budget, refine, row_spreads
from aiida_mctheat.core.transport.coherent import coherent
from aiida_mctheat.core.transport.diagonal import by_mode, collective, single_mode, unscattered
from aiida_mctheat.core.transport.job import Job
from aiida_mctheat.core.transport.memory import require_room
from aiida_mctheat.core.transport.noise import Noise, estimate_noise

MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved job.

    Attributes:
        displacements: (rows, n, 3) the full solution F, Å.
        modes: for `sma`, `collective` and `coherent`, (rows, n, 3, 3) what each mode and its star add to κ, W/m/K.
        shares: (rows, n) each mode's share of the single-mode κ.
        coherence_lengths: (rows, n) Å.
    """

    job: Job
    matrix: ScatteringMatrix
    displacements: Array
    noise: Noise
    modes: dict[str, Array]
    shares: Array
    coherence_lengths: Array

    @property
    def kappa(self) -> Array:
        """(3, 3) W/m/K."""
        return np.sum(list(self.modes.values()), axis=(0, 1, 2))


def scattering_matrix(job: Job, checkpoint: Checkpoint, progress: Progress) -> ScatteringMatrix:
    """A job's Ξ, with no anharmonic row summed yet."""
    length = job.problem.settings.boundary_length
    return ScatteringMatrix(job.phonons, job.anharmonic, job.isotopes, length, job.team, checkpoint, progress)


def solve(job: Job, checkpoint: Checkpoint, progress: Progress) -> Solution:
    """κ to the job's tolerance."""
    problem, team, budgets, plan = job.problem, job.team, job.budgets, job.plan
    phonons, weights = job.phonons, job.weights
    matrix = scattering_matrix(job, checkpoint, progress)
    displacements = None
    for round_ in itertools.count():
        matrix.fill(plan, round_)
        exact = all(budget.is_exact(plan[name]) for name, budget in budgets.items())
        try:
            with stage(progress, "Boltzmann equation"):
                displacements = collective(matrix, weights, 1e-8 if exact else 1e-5, displacements)
        except NoSolutionError:
            plan = _rescue(budgets, matrix, weights)
            if plan == matrix.plan or round_ >= MOST_ROUNDS:
                raise
            require_room(problem, plan, team)
            continue
        pairs = coherent(phonons, weights, matrix.diagonal)
        shares = _shares(phonons, weights, matrix.diagonal)
        noise = estimate_noise(matrix, weights, shares, displacements, pairs.slopes, round_)
        diagonal = by_mode(phonons, weights, displacements) - noise.bias
        kappa = (diagonal + pairs.modes).sum(axis=(0, 1))
        plan = team.agree(_refine(budgets, plan, noise, kappa, shares, problem.settings.tolerance))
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

    single = by_mode(phonons, weights, single_mode(phonons, weights, matrix.diagonal)) - noise.bias_sma
    assert displacements is not None
    modes = {"sma": single, "collective": diagonal - single, "coherent": pairs.modes}
    return Solution(job, matrix, displacements, noise, modes, shares, pairs.lengths)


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
