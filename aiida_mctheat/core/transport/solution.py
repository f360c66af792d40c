"""κ on one mesh at one temperature: sum the scattering, solve the BTE, and refine the sampling to its tolerance."""

import itertools
from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.arrays import Array, stage
from aiida_mctheat.core.errors import NoSolutionError, TooLargeError, warn
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.memory import require_room
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.process import System
from aiida_mctheat.core.transport.bte import by_mode, mode_capacities, solve_bte, solve_rta, unscattered
from aiida_mctheat.core.transport.setup import make_processes
from aiida_mctheat.core.transport.wigner import coherent
from aiida_mctheat.core.uncertainty.sampling import Noise, estimate_noise

MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Solution:
    """κ, and what it was solved from.

    Attributes:
        capacities: (nq, n) from `mode_capacities`.
        mean_free: (nq, n, 3) the mean free displacements F of the full solution, Å.
        modes: for `sma`, `collective` and `coherent`, (nq, n, 3, 3) what each mode and its star add to κ, W/m/K.
        shares: (nq, n) each mode's share of the RTA κ.
        coherence_lengths: (nq, n) Å.
    """

    matrix: ScatteringMatrix
    capacities: Array
    mean_free: Array
    noise: Noise
    modes: dict[str, Array]
    shares: Array
    coherence_lengths: Array

    @property
    def kappa(self) -> Array:
        """(3, 3) W/m/K."""
        return np.sum(list(self.modes.values()), axis=(0, 1, 2))


def solve(system: System, statistics: Statistics, tasks: Tasks) -> Solution:
    """κ to the tolerance of the system's options."""
    finer, mean_free = ScatteringMatrix(system, statistics, make_processes(system)), None
    with stage(tasks.progress, "phonons"):
        phonons, capacities = system.phonons, mode_capacities(system, statistics)
    for round_ in itertools.count():
        matrix = finer  # the last one makes room
        matrix.compute(tasks, round_)
        exact = not any(process.noisy for process in matrix.processes.values())
        try:
            with stage(tasks.progress, "Boltzmann equation"):
                mean_free = solve_bte(matrix, capacities, 1e-8 if exact else 1e-5, mean_free)
        except NoSolutionError:
            # More samples where none has scattered some mode, or else everywhere.
            starved = unscattered(phonons, capacities, matrix.linewidths).any(axis=1)
            finer = matrix.refined(dict.fromkeys(matrix.processes, np.where(starved | ~starved.any(), 4.0, 1.0)))
            if finer is matrix or round_ >= MOST_ROUNDS:
                raise
            require_room(system, finer.processes.values())
            continue
        pairs = coherent(phonons, capacities, matrix.linewidths)
        shares = capacities * (phonons.velocities**2).sum(axis=-1) * reciprocal_or_zero(matrix.linewidths)
        shares /= max(shares.sum(), 1e-300)
        noise = estimate_noise(matrix, capacities, shares, mean_free, pairs.slopes, tasks, round_)
        diagonal = by_mode(phonons, capacities, mean_free) - noise.bias
        factors = noise.factors(matrix, (diagonal + pairs.modes).sum(axis=(0, 1)), shares)
        if (finer := matrix.refined(system.workers.agree(factors))) is matrix:
            break
        if round_ >= MOST_ROUNDS:
            warn(f"the sampling has not reached the tolerance in {MOST_ROUNDS} refinements: see 'kappa_error'")
            break
        try:
            require_room(system, finer.processes.values())
        except TooLargeError as error:
            warn(f"the sampling stops short of the tolerance, see 'kappa_error'. To reach it, {error}")
            break

    rta = by_mode(phonons, capacities, solve_rta(phonons, capacities, matrix.linewidths)) - noise.bias_rta
    assert mean_free is not None
    modes = {"sma": rta, "collective": diagonal - rta, "coherent": pairs.modes}
    return Solution(matrix, capacities, mean_free, noise, modes, shares, pairs.lengths)
