"""The weights of the linear tetrahedron method, one tetrahedron a lane."""

from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import larger, load, smaller, splat, store, where_less, width

NARROWEST = 1e-5
"""THz. A tetrahedron whose energies differ by less is flat by symmetry, and adds nothing."""
ASIDE = 1e-7
"""THz. An energy that symmetry puts on a face of a tetrahedron takes the mean of the two sides."""


@inline
def neighbour(tetrahedra: Any, coordinates: Array, point: int, k: int, sign: int) -> int:
    """The point at `sign` times the offset `k` from another."""
    index = 0
    for axis in range(3):
        size, x = tetrahedra.shape[axis], coordinates[point, axis] + sign * tetrahedra.offsets[k, axis]
        index = index * size + (x if 0 <= x < size else x % size)
    return index


@helper
def count_below(ascending: Array, value: float) -> int:
    """`np.searchsorted`, which takes Numba far longer to compile."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@inline
def _rise(x: Any, low: Any, high: Any) -> Any:
    return (x - low) / (high - low + splat(x, 1e-20))


@helper
def point_weight(tetrahedra: Any, energies: Array, column: int, energy: float, room: Array) -> float:
    """What stands for δ(energy − ε) at a point, in 1/THz. Its mean over the mesh is the integral over the zone.

    A `column` of `energies` has ε at the point and at its neighbours. `room` is working space (4, tetrahedra).
    """
    count, lanes = room.shape[1], width(room)
    used = -(-24 // lanes) * lanes
    for corner in range(3):
        for k in range(used):
            room[corner, k] = energies[tetrahedra.corners[corner, k], column]
    own, x, one, total = splat(room, energies[0, column]), splat(room, energy), splat(room, 1.0), splat(room, 0.0)
    for k in range(0, used, lanes):
        a, b, c = load(room, k), load(room, count + k), load(room, 2 * count + k)
        low, high = smaller(smaller(a, b), c), larger(larger(a, b), c)
        middle = larger(smaller(a, b), smaller(larger(a, b), c))
        t0, t1, t2 = smaller(own, low), smaller(own, middle), smaller(larger(own, low), high)
        t3, t4 = larger(own, middle), larger(own, high)
        # The recursion of Cox and de Boor, which is stable when knots coincide.
        s0, s1, s2 = where_less(x, t0, one), where_less(x, t1, one), where_less(x, t2, one)
        s3, s4 = where_less(x, t3, one), where_less(x, t4, one)
        r1, r2 = _rise(x, t1, t2), _rise(x, t2, t3)
        first = _rise(x, t0, t1) * (s1 - s0) + (one - r1) * (s2 - s1)
        second = r1 * (s2 - s1) + (one - r2) * (s3 - s2)
        third = r2 * (s3 - s2) + (one - _rise(x, t3, t4)) * (s4 - s3)
        r1 = _rise(x, t1, t3)
        first, second = _rise(x, t0, t2) * first + (one - r1) * second, r1 * second + (one - _rise(x, t2, t4)) * third
        spline = _rise(x, t0, t3) * first + (one - _rise(x, t1, t4)) * second
        total = total + where_less(splat(room, NARROWEST), t4 - t0, spline / (t4 - t0))
    store(room, 3 * count, total)
    weight = 0.0
    for lane in range(lanes):
        weight += room[3, lane]
    return weight / 6


@kernel
def sum_in_tetrahedra(
    tetrahedra: Any,
    coordinates: Array,
    star: Array,
    irreducible: Array,
    frequencies: Array,
    values: Array,
    targets: Array,
    result: Array,
) -> None:
    """result[i] += Σ δ(targets[i] − ν) values, over `frequencies` (nq, n) and `values` (nq, n, columns).

    The targets ascend.
    """
    around, energies, room = np.empty(15, np.int64), np.empty((15, 1)), np.empty((4, tetrahedra.corners.shape[1]))
    for iq, point in enumerate(irreducible):
        for k in range(15):
            around[k] = star[neighbour(tetrahedra, coordinates, point, k, 1)]
        for branch in range(frequencies.shape[1]):
            low, high = np.inf, -np.inf
            for k in range(15):
                energies[k, 0] = frequencies[around[k], branch]
                low, high = min(low, energies[k, 0]), max(high, energies[k, 0])
            for i in range(count_below(targets, low - ASIDE), count_below(targets, high + ASIDE)):
                weight = point_weight(tetrahedra, energies, 0, targets[i] + ASIDE, room)
                if abs(targets[i] - energies[0, 0]) < ASIDE:
                    weight = (weight + point_weight(tetrahedra, energies, 0, targets[i] - ASIDE, room)) / 2
                for column in range(values.shape[2]):
                    result[i, column] += weight * values[iq, branch, column]
