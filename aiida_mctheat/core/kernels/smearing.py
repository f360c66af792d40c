"""Sums over the modes whose frequency is close to a given one."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import kernel
from aiida_mctheat.core.kernels.lanes import exp2_above, inverse_root, load, splat, store, width
from aiida_mctheat.core.kernels.rates import HALF_LOG2_E
from aiida_mctheat.core.kernels.tetrahedra import count_below

REACH = 7.0
"""Standard deviations beyond which a Gaussian is dropped."""


@kernel
def sum_on_shell(frequencies: Array, variances: Array, values: Array, targets: Array, result: Array) -> None:
    """result[i] = Σ_j values[:, j] exp(−(ν_i − ν_j)²/2σ²)/σ, for `targets` (count, 2) of frequency ν_i and variance.

    σ² is the sum of both variances. The frequencies ascend. They, the variances and the values (columns, modes) are
    padded to whole registers.
    """
    lanes, size = width(values), len(frequencies)
    widest = variances.max()
    lowest = splat(values, -HALF_LOG2_E * REACH**2)
    weights = np.empty(size)
    for k in range(len(targets)):
        frequency, variance = targets[k, 0], targets[k, 1]
        reach = REACH * np.sqrt(variance + widest)
        low = count_below(frequencies, frequency - reach) // lanes * lanes
        high = count_below(frequencies, frequency + reach)
        for j in range(low, high, lanes):
            inverse = inverse_root(load(variances, j) + splat(values, variance))
            gap = (load(frequencies, j) - splat(values, frequency)) * inverse
            store(weights, j, exp2_above(gap * gap * splat(values, -HALF_LOG2_E), lowest) * inverse)
        near = weights[low:high]
        for column in range(len(values)):
            there = values[column, low:high]
            total = 0.0
            for j in range(len(near)):
                total += near[j] * there[j]
            result[k, column] = total
