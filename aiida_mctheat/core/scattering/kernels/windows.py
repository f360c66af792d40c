"""Between the modes and the atoms, in the few bins of frequency that each mode's line covers.

Complex numbers are pairs of real ones, and a window is a whole number of registers.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.scattering.kernels.jit import kernel
from aiida_mctheat.core.scattering.kernels.lanes import broadcast, load, splat, store, width


@kernel
def add_modes(vectors: Array, firsts: Array, amplitudes: Array, field: Array) -> None:
    """field[q, :, first + k] += vectors[q, s] × amplitudes[q, s, k].

    The shapes are (points, n, 2n), (points, n), (points, n, 2 window) and (points, n, 2 bins).
    """
    n, size, row = vectors.shape[1], amplitudes.shape[2], field.shape[2]
    turned = np.empty(size, field.dtype)
    for point in range(len(vectors)):
        for s in range(n):
            mode = point * n + s
            for k in range(0, size, 2):
                turned[k], turned[k + 1] = -amplitudes[point, s, k + 1], amplitudes[point, s, k]
            for k in range(0, size, width(field)):
                plain, times_i = load(amplitudes, mode * size + k), load(turned, k)
                at = point * n * row + 2 * firsts[point, s] + k
                for j in range(n):
                    value = load(field, at + j * row) + broadcast(vectors, 2 * (mode * n + j)) * plain
                    store(field, at + j * row, value + broadcast(vectors, 2 * (mode * n + j) + 1) * times_i)


@kernel
def project_on_modes(vectors: Array, firsts: Array, points: Array, field: Array, result: Array) -> None:
    """result[t, s, k] = vectors[t, s]* · field[points[t], :, first + k], with shapes as for `add_modes`.

    The window is a whole number of pairs of registers.
    """
    n, size, row, lanes = vectors.shape[1], result.shape[2], field.shape[2], width(field)
    other = np.empty(size, field.dtype)
    for target in range(len(vectors)):
        for s in range(n):
            mode = target * n + s
            for k in range(0, size, 2 * lanes):
                at = points[target] * n * row + 2 * firsts[target, s] + k
                a = b = c = d = splat(field, 0.0)
                for j in range(n):
                    real, imaginary = broadcast(vectors, 2 * (mode * n + j)), broadcast(vectors, 2 * (mode * n + j) + 1)
                    low, high = load(field, at + j * row), load(field, at + j * row + lanes)
                    a, b, c, d = a + real * low, b + real * high, c + imaginary * low, d + imaginary * high
                store(result, mode * size + k, a)
                store(result, mode * size + k + lanes, b)
                store(other, k, c)
                store(other, k + lanes, d)
            for k in range(0, size, 2):
                result[target, s, k] += other[k + 1]
                result[target, s, k + 1] -= other[k]
