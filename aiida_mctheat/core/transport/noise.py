"""The error and the bias that sampling leaves in κ, and where more samples do most against them.

An error δΞ at one q-point changes κ by −c F ⊗ δΞ F to first order, and q-points are sampled independently. At second
order κ is convex in the linewidths, so noise raises it; the same deviations give that bias. Samples go in proportion to
√(variance/cost), which is Neyman's allocation, and reaches an error at the least cost.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.sums import RandomSum, Summed, random_sums
from aiida_mctheat.core.transport.bte import by_mode


@dataclass(frozen=True, eq=False)
class Noise:
    """Sampling noise."""

    variances: dict[str, Array]  # By random sum, (nq, 3, 3) what each q-point adds to the variance of κ, (W/m/K)².
    spreads: dict[str, Array]  # By random sum, (nq, n) the variance of its linewidth over the total one squared.
    bias_rta: Array  # (nq, n, 3, 3) by how much κ of the RTA is too high, W/m/K.
    bias: Array  # The same for the full BTE.
    coupling_error: Array  # (3, 3) by how much a coupling that is not solved to the end may leave κ off, W/m/K.

    @property
    def error(self) -> Array:
        """(3, 3) standard deviation of κ, W/m/K."""
        return np.sqrt(sum((each.sum(axis=0) for each in self.variances.values()), self.coupling_error**2))

    def factors(self, matrix: ScatteringMatrix, kappa: Array, shares: Array, tolerance: float) -> dict[str, Array]:
        """`allocate` for the noisiest axis of a κ (3, 3), of which the modes have these `shares` (nq, n)."""
        # A direction that hardly conducts is held to the error allowed in a thousandth of the best one.
        sizes = np.abs(kappa.diagonal())  # a poor pilot's bias can turn κ negative
        scale = reciprocal_or_zero(np.maximum(sizes, 1e-3 * sizes.max()))
        axis = int(np.argmax(self.error.diagonal() * scale))
        variances = {name: each[:, axis, axis] * scale[axis] ** 2 for name, each in self.variances.items()}
        return allocate(random_sums(matrix.sums), variances, point_spreads(self.spreads, shares), tolerance)


class Response(NamedTuple):
    """How κ of one temperature depends on the scattering."""

    capacities: Array  # (nq, n) from `mode_capacities`.
    shares: Array  # (nq, n) of each mode in κ.
    mean_free: Array  # (nq, n, 3) the full solution F, Å.
    slopes: Array  # (nq, n, 3, 3) of the coherent κ by the linewidths.


class Probed(NamedTuple):
    """What the probes of one sum have shown. The first axis of each array is the temperature."""

    variances: Array  # As in `Noise`.
    spreads: Array
    drifts: Array  # (nq, n, 3) the mean product of the errors of a linewidth and of the Boltzmann equation.


def estimate_noise(
    summed: Mapping[str, Summed],
    matrices: list[ScatteringMatrix],
    responses: list[Response],
    tasks: Tasks,
    stream: int,
    probed: dict[str, Probed],
) -> list[Noise]:
    """Probe the sums that gave some matrices, and add them to those `probed`. Each `stream` has independent draws."""
    system = matrices[0].system
    phonons, (nq, n), states = system.phonons, system.shape, len(matrices)
    capacities, shares, mean_free, slopes = (np.stack(part, axis=1) for part in zip(*responses, strict=True))
    fields = [matrix.field(each.mean_free) for matrix, each in zip(matrices, responses, strict=True)]
    lifetimes = reciprocal_or_zero(np.stack([matrix.linewidths for matrix in matrices], axis=1))
    periods = reciprocal_or_zero(phonons.frequencies)
    # A few q-points can hold most of the variance. Probing them harder at most doubles the cost.
    squares = (shares**2).sum(axis=(1, 2))
    effort = np.clip(squares / max(squares.mean(), 1e-300), 1, 32)

    def respond(probe: Callable[[int, float], Array], iq: int) -> tuple[Array, Array, Array]:
        """The change of κ by each draw, the spreads and the drifts. The first axis of each is the temperature."""
        deviations = probe(iq, effort[iq]).swapaxes(1, 2)
        deviations = (phonons.averaging[iq] @ deviations.reshape(states, n, -1)).reshape(deviations.shape)
        linewidths = deviations[..., 3]
        residuals = deviations[..., :3] * periods[iq, :, None, None] + linewidths[..., None] * mean_free[iq, :, :, None]
        relative = linewidths * lifetimes[iq, ..., None]
        spread = (relative**2).sum(axis=2)
        # A probe may hit a rare term that the sum missed. The mode can then lose its heat, but no more than that.
        bounded = capacities[iq] / np.sqrt(spread.clip(min=1))
        carried = -4 * np.pi * (bounded[..., None] * mean_free[iq]).swapaxes(1, 2)
        changes = (carried @ residuals.reshape(states, n, -1)).reshape(states, 3, -1, 3).swapaxes(1, 2)
        coherent = linewidths.swapaxes(1, 2) @ slopes[iq].reshape(states, n, 9)
        changes = system.mesh.symmetrise(changes + coherent.reshape(changes.shape))
        return changes, spread, (relative[:, :, None] @ residuals)[:, :, 0]

    for name, (plan, _, deviations) in summed.items():
        if name in probed or not (isinstance(plan, RandomSum) and deviations):
            continue
        probe = deviations(fields, stream)
        variance, spread, drift = np.zeros((states, nq, 3, 3)), np.zeros((states, nq, n)), np.zeros((states, nq, n, 3))
        shared_draws = probe(0, 1).shape[1] if plan.SHARED_NOISE else 0
        joint = np.zeros((states, nq, shared_draws, 3, 3))
        points = sorted(set(plan.noisy).intersection(system.own_points))
        for iq, (changes, own_spread, own_drift) in tasks.each(f"{name} error", partial(respond, probe), points):
            variance[:, iq], spread[:, iq], drift[:, iq] = (changes**2).sum(axis=1), own_spread, own_drift
            joint[:, iq] = changes[:, :shared_draws]
        probed[name] = found = Probed(*map(system.workers.total, (variance, spread, drift)))
        if shared_draws:
            # The scatter of the whole has the correlations of the q-points, but is itself uncertain with few draws.
            whole = (system.workers.total(joint).sum(axis=1) ** 2).sum(axis=1)
            found.variances[:] = np.maximum(whole, found.variances.sum(axis=1))[:, None] / nq
    variances, spreads = ({name: each[part] for name, each in probed.items()} for part in (0, 1))
    drift = sum((each.drifts for each in probed.values()), np.zeros((states, nq, n, 3)))

    def noise(state: int) -> Noise:
        # Sums of rates are skewed, and the spread is relative to a linewidth that is itself noisy. For a gamma
        # distribution that gives 1 − 5 spread at the next order, of which the noise in the spread supplies about 2.
        own = [{name: each[state] for name, each in part.items()} for part in (variances, spreads)]
        spread, response = sum(own[1].values(), np.zeros((nq, n))), responses[state]
        damped = response.capacities / (1 + 3 * spread)
        single = phonons.velocities * lifetimes[:, state, :, None] / (4 * np.pi)
        bias = by_mode(phonons, 4 * np.pi * damped, response.mean_free, drift[state])
        errors = (each.coupling_error(fields[state]) for each in matrices[state].rates.values() if each.coupling_error)
        missed = sum(errors, np.zeros((nq, n, 3)))
        unsettled = by_mode(phonons, 4 * np.pi * response.capacities * periods, response.mean_free, missed)
        return Noise(own[0], own[1], by_mode(phonons, damped * spread, single), bias, unsettled.sum(axis=(0, 1)))

    return [noise(state) for state in range(states)]


def point_spreads(spreads: dict[str, Array], shares: Array) -> dict[str, Array]:
    """Average the relative variances (nq, n) of the linewidths over the branches, with their shares of κ."""
    # A q-point with less than the mean share of κ may have noisier linewidths.
    within = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1 / len(shares))
    return {name: (spread.clip(max=1) * within).sum(axis=1) for name, spread in spreads.items()}


def allocate(
    sums: Mapping[str, RandomSum], variances: dict[str, Array], spreads: dict[str, Array], tolerance: float
) -> dict[str, Array]:
    """For each sum, (nq,) the factors on its work that should reach `tolerance`; ones if it does already.

    Each random sum has (nq,) the `variances` that its q-points add to κ, relative to κ², and its `point_spreads`.
    """
    result = {name: np.ones(len(each)) for name, each in variances.items()}
    names = [name for name, each in sums.items() if each.work is not None]
    variance, spread = np.array([variances[name] for name in names]), np.array([spreads[name] for name in names])
    # The spread is the relative bias. Its removal is good to about a tenth, so twice the error is harmless.
    # The aim is half of that, since a near miss would cost a whole round.
    if not names or (variance.sum() <= tolerance**2 and spread.sum(axis=0).mean() <= 2 * tolerance):
        return result
    for index, name in enumerate(names):
        if sums[name].SHARED_NOISE:  # it can only grow as a whole
            variance[index], spread[index] = variance[index].mean(), spread[index].mean()
    work = np.array([sums[name].work for name in names])
    shares = np.sqrt(spread / work)
    steady = shares * (shares * work).sum(axis=0).mean() / tolerance
    for level in np.geomspace(1e-2, 1e6, 200) * np.sqrt(variance * work).sum() / tolerance**2:
        factors = np.maximum(steady.clip(min=1), level * np.sqrt(variance / work))
        if (variance / factors).sum() <= tolerance**2 / 2:  # with this margin, one refinement is usually enough
            break
    if variance.sum() > 0.1**2:  # the first-order estimate of so large an error says little of the samples needed
        factors = factors.clip(max=8.0)
    return result | dict(zip(names, factors, strict=True))
