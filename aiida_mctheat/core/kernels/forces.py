"""The gradient of a polynomial of the displacements, one instant or frame a lane.

The energy of a cell is ½ XᵀAX, where each X is a product of two displacements, or one of them times 1. The work is
then the product of a sparse matrix with a dense one, in blocks that fill the registers as those of a GEMM do.
"""

from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import (
    REGISTER_BYTES,
    aligned_zeros,
    broadcast,
    load,
    splat,
    store,
    width,
)

BLOCK_BYTES = 4 * REGISTER_BYTES
"""Of the instants that go together."""


def make_space(polynomial: Any, rows: int, dtype: Any) -> tuple[Array, ...]:
    """One thread's working arrays: a cell's displacements, products and gradient, and the gradient of all `rows`."""
    sizes = 3 * len(polynomial.sites) + 1, len(polynomial.factors), 3 * len(polynomial.sites) + 1, rows
    space = tuple(aligned_zeros((size, BLOCK_BYTES // np.dtype(dtype).itemsize), dtype) for size in sizes)
    space[0][-1] = 1
    return space


@inline
def _get(array: Array, at: int) -> Any:
    lanes = width(array)
    return load(array, at), load(array, at + lanes), load(array, at + 2 * lanes), load(array, at + 3 * lanes)


@inline
def _put(array: Array, at: int, block: Any) -> None:
    for k in range(4):
        store(array, at + k * width(array), block[k])


@inline
def _zeros(array: Array) -> Any:
    zero = splat(array, 0.0)
    return zero, zero, zero, zero


@inline
def _plus_product(total: Any, a: Any, b: Any) -> Any:
    return total[0] + a[0] * b[0], total[1] + a[1] * b[1], total[2] + a[2] * b[2], total[3] + a[3] * b[3]


@inline
def _plus_scaled(total: Any, a: Any, b: Any) -> Any:
    return total[0] + a[0] * b, total[1] + a[1] * b, total[2] + a[2] * b


@helper
def _multiply(factors: Array, sites: Array, field: Array, start: int, near: Array, products: Array) -> None:
    """Gather the displacements of a cell's `sites`, and form their products."""
    size, row = 4 * width(field), field.shape[1]
    for site in range(len(sites)):
        for axis in range(3):
            _put(near, (3 * site + axis) * size, _get(field, (3 * sites[site] + axis) * row + start))
    _pair_up(factors, near, products)


@helper
def _pair_up(factors: Array, near: Array, products: Array) -> None:
    size = 4 * width(near)
    for k in range(len(factors)):
        a, b = _get(near, factors[k, 0] * size), _get(near, factors[k, 1] * size)
        _put(products, k * size, (a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]))


@inline
def _chain(factors: Array, k: int, slope: Any, near: Array, gradient: Array) -> None:
    """Pass the derivative by a product on to its two factors."""
    a, b = factors[k, 0] * 4 * width(near), factors[k, 1] * 4 * width(near)
    _put(gradient, a, _plus_product(_get(gradient, a), slope, _get(near, b)))
    _put(gradient, b, _plus_product(_get(gradient, b), slope, _get(near, a)))


@helper
def _differentiate(matrix: Any, factors: Array, near: Array, products: Array, gradient: Array) -> None:
    starts, columns, values = matrix
    size, lanes = 4 * width(near), width(near)
    for k in range(len(gradient)):
        _put(gradient, k * size, _zeros(near))
    for group in range(len(starts) - 1):
        a = b = c = d = _zeros(near)[:3]
        for entry in range(starts[group], starts[group + 1]):
            # Twelve sums, three numbers and one product are all the registers that AVX2 has.
            at = columns[np.uint64(entry)] * size
            numbers = broadcast(values, 3 * entry), broadcast(values, 3 * entry + 1), broadcast(values, 3 * entry + 2)
            a = _plus_scaled(a, numbers, load(products, at))
            b = _plus_scaled(b, numbers, load(products, at + lanes))
            c = _plus_scaled(c, numbers, load(products, at + 2 * lanes))
            d = _plus_scaled(d, numbers, load(products, at + 3 * lanes))
        _chain(factors, 3 * group, (a[0], b[0], c[0], d[0]), near, gradient)
        _chain(factors, 3 * group + 1, (a[1], b[1], c[1], d[1]), near, gradient)
        _chain(factors, 3 * group + 2, (a[2], b[2], c[2], d[2]), near, gradient)


@kernel
def replace_by_gradient(matrix: Any, factors: Array, sites: Array, field: Array, count: int, space: Any) -> None:
    """Turn displacements into the gradient of the energy, in place.

    Args:
        matrix, factors: those of a `Polynomial`.
        sites: (cells, its sites) which site of the supercell each is, as seen from each cell.
        field: (3 × sites of the supercell, whole blocks), of which the first `count` columns are used.
        space: from `make_space`.
    """
    near, products, gradient, total = space
    size, row = 4 * width(field), field.shape[1]
    for start in range(0, count, size):
        for cell in range(len(sites)):
            _multiply(factors, sites[cell], field, start, near, products)
            _differentiate(matrix, factors, near, products, gradient)
            for site in range(sites.shape[1]):
                for axis in range(3):
                    at = (3 * sites[cell, site] + axis) * size
                    for k in range(0, size, width(field)):
                        store(total, at + k, load(total, at + k) + load(gradient, (3 * site + axis) * size + k))
        for k in range(len(field)):
            _put(field, k * row + start, _get(total, k * size))
            _put(total, k * size, _zeros(field))


@kernel
def replace_by_moments(
    matrix: Any, factors: Array, sites: Array, delays: Array, fields: Any, count: int, space: Any, moments: Array
) -> None:
    """`replace_by_gradient` for cells that see each of their sites a little later, by its one of the `delays`.

    The two `fields` are the displacements and their rates. They become the gradient, and the gradient with each cell's
    share weighted by its delay. `moments` is a second array like the last of the `space`.
    """
    (near, products, gradient, total), (field, rates) = space, fields
    size, row, lanes = 4 * width(field), field.shape[1], width(field)
    for start in range(0, count, size):
        for cell in range(len(sites)):
            for k in range(3 * sites.shape[1]):
                at, delay = (3 * sites[cell, k // 3] + k % 3) * row + start, broadcast(delays, k // 3)
                _put(near, k * size, _plus_product(_get(field, at), _get(rates, at), (delay, delay, delay, delay)))
            _pair_up(factors, near, products)
            _differentiate(matrix, factors, near, products, gradient)
            for k in range(3 * sites.shape[1]):
                at, delay = (3 * sites[cell, k // 3] + k % 3) * size, broadcast(delays, k // 3)
                for lane in range(0, size, lanes):
                    share = load(gradient, k * size + lane)
                    store(total, at + lane, load(total, at + lane) + share)
                    store(moments, at + lane, load(moments, at + lane) + share * delay)
        for k in range(len(field)):
            _put(field, k * row + start, _get(total, k * size))
            _put(rates, k * row + start, _get(moments, k * size))
            _put(total, k * size, _zeros(field))
            _put(moments, k * size, _zeros(field))


@inline
def _along(factors: Array, k: int, near: Array, direction: Array) -> Any:
    """The derivative of a product along a direction of the displacements."""
    a, b = factors[k, 0] * 4 * width(near), factors[k, 1] * 4 * width(near)
    first = _plus_product(_zeros(near), _get(direction, a), _get(near, b))
    return _plus_product(first, _get(near, a), _get(direction, b))


@inline
def _add_overlap(sums: Array, at: int, a: Any, b: Any) -> None:
    store(sums, at, load(sums, at) + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3])


@kernel
def correlate(matrix: Any, factors: Array, sites: Array, field: Array, weights: Array, space: Any, sums: Array) -> None:
    """The transpose of `replace_by_gradient`, as a linear function of the matrix's numbers.

    `field` and `weights` are one block wide. `sums` (numbers, lanes) gains the derivatives of Σ weights × gradient.
    """
    (starts, columns, _), (near, products, direction, _) = matrix, space
    size, lanes = 4 * width(field), width(field)
    _put(direction, (len(direction) - 1) * size, _zeros(field))
    for cell in range(len(sites)):
        _multiply(factors[:0], sites[cell], weights, 0, direction, products)
        _multiply(factors, sites[cell], field, 0, near, products)
        for group in range(len(starts) - 1):
            x, y = _along(factors, 3 * group, near, direction), _along(factors, 3 * group + 1, near, direction)
            z = _along(factors, 3 * group + 2, near, direction)
            for entry in range(starts[group], starts[group + 1]):
                block = _get(products, columns[np.uint64(entry)] * size)
                _add_overlap(sums, 3 * entry * lanes, x, block)
                _add_overlap(sums, (3 * entry + 1) * lanes, y, block)
                _add_overlap(sums, (3 * entry + 2) * lanes, z, block)
