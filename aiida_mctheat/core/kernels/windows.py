"""Between the modes and the atoms, in the few bins of frequency that each mode's line covers.

Complex numbers are pairs of real ones, and a window is a whole number of registers.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, kernel
from aiida_mctheat.core.kernels.lanes import broadcast, load, splat, store, width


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


@helper
def _project(vectors: Array, mode: int, field: Array, start: int, result: Array, end: int, other: Array) -> None:
    """One mode's conjugate vector times the rows of a field from `start` on, into a flat `result` from `end` on."""
    n, row, lanes = vectors.shape[1], field.shape[-1], width(field)
    for k in range(0, len(other), 2 * lanes):
        a = b = c = d = splat(field, 0.0)
        second = min(k + lanes, len(other) - lanes)  # an odd last register is its own partner
        for j in range(n):
            real, imaginary = broadcast(vectors, 2 * (mode * n + j)), broadcast(vectors, 2 * (mode * n + j) + 1)
            low, high = load(field, start + k + j * row), load(field, start + second + j * row)
            a, b, c, d = a + real * low, b + real * high, c + imaginary * low, d + imaginary * high
        store(result, end + k, a)
        store(result, end + second, b)
        store(other, k, c)
        store(other, second, d)
    flat = result[end : end + len(other)]
    for k in range(len(other) // 2):
        flat[2 * k] += other[2 * k + 1]
        flat[2 * k + 1] -= other[2 * k]


@kernel
def project_on_modes(vectors: Array, firsts: Array, points: Array, field: Array, result: Array) -> None:
    """result[t, s, k] = vectors[t, s]* · field[points[t], :, first + k], with shapes as for `add_modes`."""
    n, size, row = vectors.shape[1], result.shape[2], field.shape[2]
    flat, other = result.reshape(-1), np.empty(size, field.dtype)
    for target in range(len(vectors)):
        for s in range(n):
            mode = target * n + s
            _project(vectors, mode, field, points[target] * n * row + 2 * firsts[target, s], flat, mode * size, other)


@kernel
def add_products(
    vectors: Array, points: Array, owners: Array, fields: Array, pairs: Array, weights: Array, sums: Array
) -> None:
    """Project some `fields` (count, points, n, 2 bins) as `project_on_modes` does, and sum products of the results.

    Each row of `pairs` names two fields and a row of `sums` (owners, n, rows, 2 bins). That gains their product, number
    by number, times `weights` (targets, pairs). The sum of two neighbours there is then the real part of a* b.
    """
    n, size, lanes = vectors.shape[1], fields.shape[3], width(fields)
    found, other = np.empty(len(fields) * size, fields.dtype), np.empty(size, fields.dtype)
    for target in range(len(vectors)):
        for s in range(n):
            for index in range(len(fields)):
                start = (index * fields.shape[1] + points[target]) * n * size
                _project(vectors, target * n + s, fields, start, found, index * size, other)
            for pair in range(len(pairs)):
                weight, a, b = broadcast(weights, target * len(pairs) + pair), pairs[pair, 0], pairs[pair, 1]
                at = ((owners[target] * n + s) * sums.shape[2] + pairs[pair, 2]) * size
                for k in range(0, size, lanes):
                    store(
                        sums,
                        at + k,
                        load(sums, at + k) + weight * load(found, a * size + k) * load(found, b * size + k),
                    )
