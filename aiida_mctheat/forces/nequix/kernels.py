"""The messages between atoms, summed as they are made, and their derivatives.

A message is a sum of terms: a coefficient × a feature of the sender × a radial weight × a harmonic of the bond. The
work goes by runs of one atom's bonds, and by blocks of `WIDE` channels of one path, so that it stays in the cache.
"""

from typing import Any

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import WIDE, broadcast, broadcast_wide, load, load_wide, splat, store, width

DEGREE = 5  # Of the polynomials in the table of the radial weights.
RUN = 32  # The most bonds in one.
HARMONICS = 7  # The most of one block, which each have a register.


@inline
def _radial(table: Array, at: int, x: Any, read: Any) -> Any:
    """The polynomial whose coefficients `read` finds from a flat offset, and its derivative."""
    slope = read(table, at)
    value = slope * x + read(table, at + WIDE)
    for power in range(2, DEGREE + 1):
        slope, value = slope * x + value, value * x + read(table, at + power * WIDE)
    return value, slope


@inline
def _over_bonds(angular: Array, harmonic: int, space: Array, at: int, count: int) -> Any:
    """The sum of a harmonic times the weighted features, over a run. Two partial sums hide the latency of each."""
    stride = angular.shape[1]
    even = odd = splat(load_wide(space, 0), 0.0)
    for k in range(0, count - 1, 2):
        even = even + broadcast_wide(angular, harmonic + k * stride) * load_wide(space, at + k * WIDE)
        odd = odd + broadcast_wide(angular, harmonic + (k + 1) * stride) * load_wide(space, at + (k + 1) * WIDE)
    if count % 2:
        k = count - 1
        even = even + broadcast_wide(angular, harmonic + k * stride) * load_wide(space, at + k * WIDE)
    return even + odd


@helper
def _send_block(
    block: Any, terms: Array, table: Array, bonds: Any, runs: Array, features: Array, sums: Array, space: Array
) -> None:
    source, stride, components = block.source, block.stride, block.components
    for run in range(len(runs)):
        first, count = runs[run, 0], runs[run, 1]
        for k in range(count):
            at = bonds.intervals[first + k] * (DEGREE + 1) * WIDE
            weight = _radial(table, at, broadcast_wide(bonds.places, first + k), load_wide)[0]
            of = bonds.atoms[first + k, 1] * features.shape[1] + source
            for i in range(components):
                store(space, (i * RUN + k) * WIDE, weight * load_wide(features, of + i * stride))
        to, own = bonds.atoms[first, 0] * sums.shape[1], first * bonds.angular.shape[1] + block.first_harmonic
        for term in terms:
            total = _over_bonds(bonds.angular, own + term.harmonic, space, term.component * RUN * WIDE, count)
            store(sums, to + term.result, load_wide(sums, to + term.result) + splat(total, term.coefficient) * total)


@kernel
def send(tables: Any, bonds: Any, runs: Array, features: Array, sums: Array, space: Array) -> None:
    """Add to `sums` (atoms, outputs) the messages of `features` (atoms, inputs) along some `runs` (runs, 2) of `Bonds`.

    The `tables` are a `Convolution`'s. `space` is (components, `RUN`, `WIDE`).
    """
    blocks, terms, weights = tables
    for index, block in enumerate(blocks):
        _send_block(block, terms[block.first_term : block.end_term], weights[index], bonds, runs, features, sums, space)


@inline
def _pull(space: Array, at: int, angular: Array, harmonic: int, weighted: Any, total: Any, turn: Any) -> Any:
    """Add one harmonic's share to the derivative by a weighted feature, and to that by the harmonic."""
    incoming = load(space, at)
    return total + broadcast(angular, harmonic) * incoming, turn + weighted * incoming


@inline
def _turn(slopes: Array, harmonic: int, turn: Any, angles: Any) -> Any:
    """Pass the derivative by a harmonic on to the two angles."""
    return angles[0] + broadcast(slopes, 2 * harmonic) * turn, angles[1] + broadcast(slopes, 2 * harmonic + 1) * turn


@inline
def _send_run_back(
    block: Any, table: Array, bonds: Any, run: Array, features: Array, by_features: Array, by_bonds: Array, space: Array
) -> None:
    """`space` (components, `HARMONICS`, `WIDE`) has the derivatives by each weighted feature times each harmonic."""
    source, stride, components, count = block.source, block.stride, block.components, block.harmonics
    angular, slopes, lanes, lowest = bonds.angular, bonds.slopes, width(space), block.first_harmonic
    for bond in range(run[0], run[0] + run[1]):
        of, y = bonds.atoms[bond, 1] * features.shape[1] + source, bond * angular.shape[1] + lowest
        x, piece = broadcast(bonds.places, bond), bonds.intervals[bond] * (DEGREE + 1) * WIDE
        stretch = t0 = t1 = t2 = t3 = t4 = t5 = t6 = splat(space, 0.0)
        for channel in range(0, WIDE, lanes):
            weight, slope = _radial(table, piece + channel, x, load)
            for i in range(components):
                place, at = of + i * stride + channel, i * HARMONICS * WIDE + channel
                weighted = weight * load(features, place)
                total, t0 = _pull(space, at, angular, y, weighted, splat(space, 0.0), t0)
                if count > 1:
                    total, t1 = _pull(space, at + WIDE, angular, y + 1, weighted, total, t1)
                    total, t2 = _pull(space, at + 2 * WIDE, angular, y + 2, weighted, total, t2)
                if count > 3:
                    total, t3 = _pull(space, at + 3 * WIDE, angular, y + 3, weighted, total, t3)
                    total, t4 = _pull(space, at + 4 * WIDE, angular, y + 4, weighted, total, t4)
                if count > 5:
                    total, t5 = _pull(space, at + 5 * WIDE, angular, y + 5, weighted, total, t5)
                    total, t6 = _pull(space, at + 6 * WIDE, angular, y + 6, weighted, total, t6)
                stretch = stretch + total * (slope * load(features, place))
                store(by_features, place, load(by_features, place) + total * weight)
        at = 3 * bond * lanes
        angles = _turn(slopes, y, t0, (load(by_bonds, at + lanes), load(by_bonds, at + 2 * lanes)))
        if count > 1:
            angles = _turn(slopes, y + 2, t2, _turn(slopes, y + 1, t1, angles))
        if count > 3:
            angles = _turn(slopes, y + 4, t4, _turn(slopes, y + 3, t3, angles))
        if count > 5:
            angles = _turn(slopes, y + 6, t6, _turn(slopes, y + 5, t5, angles))
        store(by_bonds, at, load(by_bonds, at) + stretch)
        store(by_bonds, at + lanes, angles[0])
        store(by_bonds, at + 2 * lanes, angles[1])


@helper
def _send_block_back(
    block: Any, terms: Array, table: Array, bonds: Any, runs: Array, features: Array, derivatives: Any, space: Array
) -> None:
    (by_sums, by_features, by_bonds), zero = derivatives, splat(load_wide(space, 0), 0.0)
    for run in runs:
        to = bonds.atoms[run[0], 0] * by_sums.shape[1]
        for at in range(block.components * HARMONICS):
            store(space, at * WIDE, zero)
        for term in terms:
            at = (term.component * HARMONICS + term.harmonic) * WIDE
            incoming = splat(zero, term.coefficient) * load_wide(by_sums, to + term.result)
            store(space, at, load_wide(space, at) + incoming)
        _send_run_back(block, table, bonds, run, features, by_features, by_bonds, space)


@kernel
def send_back(tables: Any, bonds: Any, runs: Array, features: Array, derivatives: Any, space: Array) -> None:
    """From the `derivatives` of the energy by the sums of `send`, add to those by the features and by the bonds.

    The last (bonds, 3, lanes) are by the place in an interval and by the two angles, once their lanes are summed.
    """
    blocks, terms, weights = tables
    for index, block in enumerate(blocks):
        own = terms[block.first_term : block.end_term]
        _send_block_back(block, own, weights[index], bonds, runs, features, derivatives, space)
