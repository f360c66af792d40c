"""The error and the bias that sampling leaves in κ.

Rows are sampled independently. An error δΞ in one changes κ by −c F ⊗ δΞ F to first order, which gives the variance.
At second order κ is convex in the widths, so noise raises it; the same deviations give that bias.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.sampling import Density
from aiida_mctheat.core.transport.diagonal import by_mode, single_mode


@dataclass(frozen=True, eq=False)
class Noise:
    """Sampling noise.

    Attributes:
        variances: for each process, (rows, 3, 3) what each row adds to the variance of κ, (W/m/K)².
        spreads: for each process, (rows, n) the variance of its width over the square of the total width.
        bias_sma, bias: (rows, n, 3, 3) by how much the single-mode and the full diagonal κ are too high, W/m/K.
    """

    variances: dict[str, Array]
    spreads: dict[str, Array]
    bias_sma: Array
    bias: Array

    @property
    def error(self) -> Array:
        """(3, 3) standard deviation of κ, W/m/K."""
        return np.sqrt(sum((rows.sum(axis=0) for rows in self.variances.values()), np.zeros((3, 3))))


def probe_pairs(density: Density, order: int, rows: int, branches: int) -> int:
    """Pairs of fresh draws for a row: a fraction of its own cost, and enough over all rows for a steady estimate."""
    if order == 3:  # few triplets conserve energy, so their rates have long tails
        return max(density.outer // 16, min(2 * density.outer, 128))
    return max(1, density.outer // 16, min(density.outer // 2, round(3600 / (rows * branches))))


def estimate_noise(
    matrix: ScatteringMatrix, weights: Array, shares: Array, displacements: Array, slopes: Array, stream: int
) -> Noise:
    """Probe the sampled rows.

    Args:
        weights, shares: (rows, n) from `mode_weights`, and each mode's share of κ.
        displacements: (rows, n, 3) the full solution F.
        slopes: (rows, n, 3, 3) derivative of the coherent κ by the widths.
        stream: a number that differs between calls, to make their draws independent.
    """
    phonons, team = matrix.phonons, matrix.team
    mesh, shape = phonons.mesh, weights.shape
    lifetimes, periods = reciprocal_or_zero(matrix.diagonal), reciprocal_or_zero(phonons.frequencies)
    field = matrix.energy_field(displacements)
    # A few rows can hold most of the variance. Probing them harder at most doubles the cost.
    squares = (shares**2).sum(axis=1)
    effort = np.clip(squares / max(squares.mean(), 1e-300), 1, 32)

    def probe(name: str, row: int) -> tuple[Array, Array, Array]:
        process, density = matrix.anharmonic[name], matrix.plan[name][row]
        pairs = round(effort[row] * probe_pairs(density, process.sampler.order, *shape))
        deviations = phonons.averaging[row] @ process.noise(row, density, field, pairs, stream)
        widths = deviations[..., 3]
        residuals = deviations[..., :3] * periods[row, :, None] + widths[..., None] * displacements[row]
        changes = -4 * np.pi * (weights[row, :, None] * displacements[row]).T @ residuals
        changes = mesh.symmetrise(changes + np.tensordot(widths, slopes[row], axes=1))
        relative = widths * lifetimes[row]
        return (changes**2).sum(axis=0), (relative**2).sum(axis=0), (relative[..., None] * residuals).sum(axis=0)

    variances, spreads, drift = {}, {}, np.zeros(displacements.shape)
    for name, process in matrix.anharmonic.items():
        sampled = [row for row in matrix.own_rows if matrix.plan[name][row] != process.sampler.full]
        variance, spread = np.zeros((shape[0], 3, 3)), np.zeros(shape)
        for row, parts in matrix.for_rows(f"{name} error", partial(probe, name), sampled):
            variance[row], spread[row] = parts[:2]
            drift[row] += parts[2]
        variances[name], spreads[name] = team.total(variance), team.total(spread)

    # Sums of rates are skewed, and the spread is relative to a width that is itself noisy. For a gamma
    # distribution that gives 1 − 5 spread at the next order, of which the noise in the spread supplies about 2.
    spread = sum(spreads.values(), np.zeros(shape))
    damped = weights / (1 + 3 * spread)
    bias_sma = by_mode(phonons, damped * spread, single_mode(phonons, weights, matrix.diagonal))
    bias = by_mode(phonons, 4 * np.pi * damped, displacements, team.total(drift))
    return Noise(variances, spreads, bias_sma, bias)
