"""Build and apply one row of the off-diagonal scattering matrix.

The matrix acts on fields that are odd in q and turn like vectors, and a row's result is projected on its little group.
So all carriers of the field that the little group or q → −q relate share one block. It is m × n, for the m
lowest branches of the row.
"""

from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import kernel


@kernel
def deposit(
    rates: Array,
    points: Array,
    weights: Array,
    stencil: Any,
    group: Array,
    slots: Array,
    partners: Array,
    blocks: Array,
    count: int,
    normal: Array,
    widths: Array,
) -> int:
    """Add weighted samples to a row, and return how many blocks it then has.

    Args:
        rates, points, weights: (samples, legs, temperatures, m, n), (samples, legs) and (samples,).
        stencil, group: the mesh's `Stencil`, and the operations in the row's little group.
        slots: (carriers,) the block of each, or −1.
        partners, blocks, count: (room,) and (room, temperatures, m, n), and how many of them are in use.
        normal: (samples,) which are normal processes.
        widths: (2, temperatures, m) the sum over all partners' branches, for Umklapp and for normal processes.
    """
    n, size = rates.shape[4], blocks[0].size
    sources, targets = rates.reshape(len(rates), -1, size), blocks.reshape(-1, size)
    for sample in range(len(points)):
        for leg in range(points.shape[1]):
            point = points[sample, leg]
            for entry in range(stencil.starts[point], stencil.starts[point + 1]):
                partner, sign = len(slots), 1
                for operation in group:
                    image = stencil.images[operation, stencil.carriers[entry]]
                    if image < partner:
                        partner, sign = image, 1
                    if stencil.opposite[image] < partner:
                        partner, sign = stencil.opposite[image], -1
                if slots[partner] < 0:
                    slots[partner], partners[count] = count, partner
                    targets[count] = 0
                    count += 1
                slot, weight = slots[partner], blocks.dtype.type(sign * stencil.shares[entry] * weights[sample])
                for k in range(size):
                    targets[slot, k] += weight * sources[sample, leg, k]
        for state in range(rates.shape[2]):
            for s in range(rates.shape[3]):
                total = 0.0
                for t in range(n):
                    total += rates[sample, 0, state, s, t]
                widths[int(normal[sample]), state, s] += weights[sample] * total
    return count


@kernel
def gather_blocks(blocks: Array, factors: Array, row: Array) -> None:
    """Fill a row (temperatures, m, partners, n) from the blocks of `deposit`, with a factor for each temperature."""
    states, m, count, n = row.shape
    for state in range(states):
        factor = blocks.dtype.type(factors[state])
        for slot in range(count):
            for s in range(m):
                for t in range(n):
                    row[state, s, slot, t] = factor * blocks[slot, state, s, t]


@kernel
def find_normal(own: int, points: Array, starts: Array, keys: Array) -> Array:
    """(samples,) whether some shortest images, from `first_zone`, of the point `own` and its partners sum to zero."""
    normal = np.zeros(len(points), dtype=np.bool_)
    for sample in range(len(points)):
        choices = starts[own + 1] - starts[own]
        for point in points[sample]:
            choices *= starts[point + 1] - starts[point]
        for choice in range(choices):
            total, rest = 0, choice
            for leg in range(-1, points.shape[1]):
                point = own if leg < 0 else points[sample, leg]
                image = 0
                if rest:
                    rest, image = divmod(rest, starts[point + 1] - starts[point])
                total += keys[starts[point] + image]
            normal[sample] |= total == 0
    return normal


@kernel
def apply_row(partners: Array, blocks: Array, field: Array, result: Array) -> None:
    """result (m, 3) = blocks (m, partners × n) on a field (carriers, 3, n)."""
    n = field.shape[2]
    step = 1 + 512 // n  # the gathered field stays in the first-level cache
    gathered = np.empty((3, step * n))
    result[:] = 0.0
    for first in range(0, len(partners), step):
        count = min(step, len(partners) - first)
        for p in range(count):
            for axis in range(3):
                for t in range(n):
                    gathered[axis, p * n + t] = field[partners[first + p], axis, t]
        for s in range(len(blocks)):
            values = blocks[s, first * n : (first + count) * n]
            x = y = z = 0.0
            for k in range(len(values)):
                x += values[k] * gathered[0, k]
                y += values[k] * gathered[1, k]
                z += values[k] * gathered[2, k]
            result[s, 0] += x
            result[s, 1] += y
            result[s, 2] += z


@kernel
def apply_samples(
    rates: Array, state: int, points: Array, weights: Array, units: Array, stencil: Any, field: Array, result: Array
) -> None:
    """Add to result[units] (n, 4) what each sample gives on a field (carriers, 3, n) and, last, to the widths."""
    m, n = rates.shape[3:]
    there = np.empty((3, n))
    for sample in range(len(points)):
        for leg in range(points.shape[1]):
            point = points[sample, leg]
            there[:] = 0.0
            for entry in range(stencil.starts[point], stencil.starts[point + 1]):
                for axis in range(3):
                    for t in range(n):
                        there[axis, t] += stencil.shares[entry] * field[stencil.carriers[entry], axis, t]
            for s in range(m):
                x = y = z = total = 0.0
                for t in range(n):
                    rate = rates[sample, leg, state, s, t]
                    x += rate * there[0, t]
                    y += rate * there[1, t]
                    z += rate * there[2, t]
                    total += rate
                result[units[sample], s, 0] += weights[sample] * x
                result[units[sample], s, 1] += weights[sample] * y
                result[units[sample], s, 2] += weights[sample] * z
                result[units[sample], s, 3] += weights[sample] * total / points.shape[1]
