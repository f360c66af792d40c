"""κ on one mesh: sum the scattering, solve the BTE at each temperature, and refine the sampling to its tolerance."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aiida_mctheat.core import Array, NoSolutionError, TooLargeError, reciprocal_or_zero, stage
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.integration.long_waves import Tail, long_wave_tail
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.memory import require_room, temperatures_at_once
from aiida_mctheat.core.scattering.sums import Solved, Sum, Summed, random_sums, refine
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.transport.bte import by_mode, mode_capacities, solve_bte, solve_rta, unscattered
from aiida_mctheat.core.transport.meshes import sampling_tolerance
from aiida_mctheat.core.transport.noise import Noise, Probed, Response, estimate_noise
from aiida_mctheat.core.transport.setup import make_processes
from aiida_mctheat.core.transport.wigner import Coherent, coherent

MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Solution:
    """κ, and what it was solved from."""

    matrix: ScatteringMatrix
    capacities: Array  # (nq, n) from `mode_capacities`, with the factors of the `tail`.
    mean_free: Array  # (nq, n, 3) the mean free displacements F of the full solution, Å.
    tail: Tail
    noise: Noise
    modes: dict[str, Array]  # (nq, n, 3, 3) what a mode and its star add to `sma`, `collective`, `coherent`, W/m/K.
    shares: Array  # (nq, n) each mode's share of the RTA κ.
    coherence_lengths: Array  # (nq, n) Å.
    remark: str | None = None  # A warning that the sampling has stopped short.

    @property
    def kappa(self) -> Array:
        """(3, 3) W/m/K."""
        return np.sum(list(self.modes.values()), axis=(0, 1, 2))

    @property
    def solved(self) -> Solved:
        return Solved(self.matrix.field(self.mean_free), self.capacities, self.matrix.linewidths)


Outcome = Solution | NoSolutionError
MeanFree = Array | NoSolutionError  # The mean free displacements at one temperature, or why there are none.


def solve(
    system: System, states: Sequence[Statistics], tasks: Tasks, coarser: Mapping[Statistics, Array] | None = None
) -> list[Outcome]:
    """κ to the tolerance of the system's options, at as many of the first `states` as fit in memory together.

    They share their samples, of which each q-point gets the most that any of them needs. `coarser` has any κ
    (3, 3) that they had on the mesh before, for `sampling_tolerance`.
    """
    sums = make_processes(system, states)
    states = states[: temperatures_at_once(system, sums)]
    with stage(tasks.progress, "phonons"):
        _ = system.phonons
    summed, mean_frees, probed = dict[str, Summed](), list[MeanFree](), dict[str, Probed]()
    for round_ in itertools.count():
        summed = {name: summed.get(name) or each.compute(states, tasks, round_) for name, each in sums.items()}
        matrices = ScatteringMatrix.at_each(system, states, summed)
        mean_frees = _solve_each(matrices, mean_frees, tasks)
        finer = _refine_failed(matrices, mean_frees, round_)
        if not finer:
            outcomes = _assemble(summed, matrices, mean_frees, tasks, round_, probed)
            finer, outcomes = _refine(outcomes, round_, coarser or {})
            if not finer:
                break
            del outcomes
        del matrices  # the sums that change make room
        sums, summed = finer, {name: each for name, each in summed.items() if each.sum is finer[name]}
        # More draws of the motion change the solution little, and so leave the noise of the other sums as it is.
        is_near = all(each.SHARED_NOISE for name, each in random_sums(sums).items() if name not in summed)
        is_near &= not any(isinstance(each, NoSolutionError) for each in mean_frees)
        probed = {name: each for name, each in probed.items() if is_near and name in summed}
        if temperatures_at_once(system, sums) < len(states):  # the exact rows, which would be kept, are too many
            sums, summed, probed = {name: each.replica(system) for name, each in sums.items()}, {}, {}
            states = states[: temperatures_at_once(system, sums)]
    return outcomes


def _solve_each(matrices: list[ScatteringMatrix], earlier: list[MeanFree], tasks: Tasks) -> list[MeanFree]:
    """Any `earlier` solutions are the guesses."""
    found = list[MeanFree]()
    precision = 1e-5 if any(each.noisy for each in random_sums(matrices[0].sums).values()) else 1e-8
    for matrix, guess in itertools.zip_longest(matrices, earlier[: len(matrices)]):
        tasks.progress("Boltzmann equation", len(found), len(matrices))
        capacities = mode_capacities(matrix.system, matrix.statistics)
        try:
            found.append(solve_bte(matrix, capacities, precision, guess if isinstance(guess, np.ndarray) else None))
        except NoSolutionError as error:
            found.append(NoSolutionError(str(error)))  # its traceback would hold the matrix
    tasks.progress("Boltzmann equation", len(found), len(matrices))
    return found


def _refine_failed(matrices: list[ScatteringMatrix], mean_frees: list[MeanFree], round_: int) -> dict[str, Sum] | None:
    """If a temperature has no solution: more samples where none has scattered some mode, or else everywhere."""
    failed = [each for each, found in zip(matrices, mean_frees, strict=True) if isinstance(found, NoSolutionError)]
    if not failed or round_ >= MOST_ROUNDS:
        return None
    system, sums = failed[0].system, failed[0].sums
    masks = [unscattered(system.phonons, mode_capacities(system, each.statistics), each.linewidths) for each in failed]
    starved = np.any(masks, axis=(0, 2))
    factors = np.where(starved | ~starved.any(), 4.0, 1.0)
    # Shared samples never add up to an exact sum, so they would grow to no end.
    growing = {name: not (each.SHARED_NOISE and round_ > 1) for name, each in random_sums(sums).items()}
    if finer := refine(sums, {name: factors**grows for name, grows in growing.items()}, {}):
        require_room(system, finer)
    return finer


def _respond(matrix: ScatteringMatrix, mean_free: Array) -> tuple[Response, Tail, Coherent]:
    phonons, capacities = matrix.system.phonons, mode_capacities(matrix.system, matrix.statistics)
    pairs = coherent(phonons, capacities, matrix.linewidths)
    tail = long_wave_tail(phonons.mesh, (by_mode(phonons, capacities, mean_free) + pairs.degenerate).diagonal(0, 2, 3))
    capacities = capacities * tail.factors
    pairs = pairs._replace(degenerate=pairs.degenerate * tail.factors[..., None, None])
    shares = capacities * (phonons.velocities**2).sum(axis=-1) * reciprocal_or_zero(matrix.linewidths)
    return Response(capacities, shares / max(shares.sum(), 1e-300), mean_free, pairs.slopes), tail, pairs


def _assemble(
    summed: dict[str, Summed],
    matrices: list[ScatteringMatrix],
    solved: list[MeanFree],
    tasks: Tasks,
    stream: int,
    probed: dict[str, Probed],
) -> list[Outcome]:
    """Add the coherent part, and measure the noise."""
    phonons = matrices[0].system.phonons
    if all(isinstance(each, NoSolutionError) for each in solved):
        return [each for each in solved if isinstance(each, NoSolutionError)]
    fields = [each if isinstance(each, np.ndarray) else np.zeros(phonons.velocities.shape) for each in solved]
    parts, outcomes = list(map(_respond, matrices, fields)), list[Outcome]()
    noises = estimate_noise(summed, matrices, [part[0] for part in parts], tasks, stream, probed)
    for matrix, found, (response, tail, pairs), noise in zip(matrices, solved, parts, noises, strict=True):
        if isinstance(found, NoSolutionError):
            outcomes.append(found)
            continue
        capacities, shares, mean_free, _ = response
        rta = by_mode(phonons, capacities, solve_rta(phonons, capacities, matrix.linewidths)) - noise.bias_rta
        diagonal = by_mode(phonons, capacities, mean_free) - noise.bias
        modes = {"sma": rta + pairs.degenerate, "collective": diagonal - rta, "coherent": pairs.modes}
        outcomes.append(Solution(matrix, capacities, mean_free, tail, noise, modes, shares, pairs.lengths))
    return outcomes


def _refine(
    outcomes: list[Outcome], round_: int, coarser: Mapping[Statistics, Array]
) -> tuple[dict[str, Sum] | None, list[Outcome]]:
    """The sums for another round, if there is to be one; and the outcomes, with any remark."""
    solutions = [each for each in outcomes if isinstance(each, Solution)]
    if not solutions:
        return None, outcomes
    system, sums = solutions[0].matrix.system, solutions[0].matrix.sums
    needed = {}
    for each in solutions:
        tolerance = sampling_tolerance(system.options, each.kappa, coarser.get(each.matrix.statistics))
        needed[each] = each.noise.factors(each.matrix, each.kappa, each.shares, tolerance)
    factors = {name: np.max([each[name] for each in needed.values()], axis=0) for name in random_sums(sums)}
    finer = refine(sums, system.workers.agree(factors), {each.matrix.statistics: each.solved for each in solutions})
    if not finer:
        return None, outcomes
    remark = f"the sampling has not reached the tolerance in {MOST_ROUNDS} refinements: see 'kappa_error'"
    if round_ < MOST_ROUNDS:
        try:
            require_room(system, finer)
            return finer, outcomes
        except TooLargeError as error:
            remark = f"the sampling stops short of the tolerance, see 'kappa_error'. To reach it, {error}"
    short = [each for each in solutions if max(map(np.max, needed[each].values())) > 1] or solutions
    remarked: dict[Outcome, Outcome] = {each: replace(each, remark=remark) for each in short}
    return None, [remarked.get(each, each) for each in outcomes]
