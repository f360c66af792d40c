"""Project one leg of real-space force constants on the modes of a q-point, which lowers their order by one."""

from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.blocks import add_scaled, broadcast_complex, multiply_add, zero_triple
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import load, splat, store, width


@inline
def _phase(leg: Any, phases: Array, point: Array, member: int) -> Any:
    z = phases[0, point[0], leg.cells[member, 0]] * phases[1, point[1], leg.cells[member, 1]]
    return z * phases[2, point[2], leg.cells[member, 2]]


@inline
def _load_axes(array: Array, at: int, stride: int, gap: int) -> Any:
    """Three complex registers that are `stride` apart, each with its imaginary part `gap` after its real one."""
    return (
        (load(array, at), load(array, at + gap)),
        (load(array, at + stride), load(array, at + stride + gap)),
        (load(array, at + 2 * stride), load(array, at + 2 * stride + gap)),
    )


@inline
def _add_projected(total: Any, leg: Any, kept: int, group: int, vectors: Array, x: int, target: Array) -> None:
    """Project a group's sums along the three axes on each branch, and add them to the register at `x`."""
    size, rest, zero = vectors.shape[1], target.shape[3], splat(target, 0.0)
    column = 6 * leg.atoms[group] * size
    for s in range(size):
        at = (kept * size + s) * 2 * rest + x
        value = (zero, zero) if group == leg.groups[kept] else (load(target, at), load(target, at + rest))
        for a in range(3):
            value = multiply_add(value, broadcast_complex(vectors, column + 2 * (a * size + s), 1), total[a])
        store(target, at, value[0])
        store(target, at + rest, value[1])


@helper
def contract_leg(source: Array, leg: Any, phases: Array, point: Array, vectors: Array, target: Array) -> None:
    """target[t, s] = Σ source[c, a] exp(i q·R_c) vectors[3 atom_c + a, s], over the clusters c that leave t.

    Args:
        source: (clusters, 3, 2, rest) with real and imaginary parts apart; `rest` is a whole number of registers.
        leg: the `Leg` that says which clusters leave which.
        phases: (3, mesh divisions, lattice offsets) exp(i q·R) along each axis.
        point: (3,) integer coordinates of q.
        vectors: (n, n, 2) scaled eigenvectors at q.
        target: (shorter clusters, n, 2, rest).
    """
    rest = source.shape[3]
    for kept in range(len(target)):
        for group in range(leg.groups[kept], leg.groups[kept + 1]):
            for x in range(0, rest, width(source)):
                total = zero_triple(source)
                for c in range(leg.members[group], leg.members[group + 1]):
                    z, at = _phase(leg, phases, point, c), leg.sources[c] * 6 * rest + x
                    values = _load_axes(source, at, 2 * rest, rest)
                    total = add_scaled(total, (splat(source, z.real), splat(source, z.imag)), values)
                _add_projected(total, leg, kept, group, vectors, x, target)


@kernel
def contract_first_leg(source: Array, leg: Any, phases: Array, point: Array, vectors: Array, target: Array) -> None:
    """`contract_leg` for real constants, which are too many for the cache, and so are packed.

    `source` is (members + 1, 3, rest), in the order of the leg's members. Its last row is there to be read past.
    """
    rest, lanes = source.shape[2], width(source)
    room = 3 * rest + lanes
    sums = np.zeros(2 * room)
    for kept in range(len(target)):
        for group in range(leg.groups[kept], leg.groups[kept + 1]):
            for x in range(0, 3 * rest, lanes):
                store(sums, x, splat(sums, 0.0))
                store(sums, room + x, splat(sums, 0.0))
            for c in range(leg.members[group], leg.members[group + 1]):
                z = _phase(leg, phases, point, c)
                for x in range(0, 3 * rest, lanes):
                    values = load(source, 3 * rest * c + x)
                    store(sums, x, load(sums, x) + splat(sums, z.real) * values)
                    store(sums, room + x, load(sums, room + x) + splat(sums, z.imag) * values)
            for x in range(0, rest, lanes):
                _add_projected(_load_axes(sums, x, rest, room), leg, kept, group, vectors, x, target)
