"""|Ψ|² × occupations × what stands for δ, for triplets and quartets. All temperatures share the first and the last.

Each partner is emitted or absorbed. A choice for all of them is a channel, with energy X and a bracket B that is the
forward less the backward product of occupations. The opposite choice has −X and −B, and B has the sign of X.
"""

from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import (
    absolute,
    any_less,
    broadcast,
    copy_element,
    exp2_above,
    inverse_root,
    larger,
    load,
    smaller,
    splat,
    store,
    width,
)
from aiida_mctheat.core.kernels.squares import Modes, Scratch, square, take_lanes
from aiida_mctheat.core.kernels.tetrahedra import NARROWEST, neighbour, point_weight

HALF_LOG2_E = 0.5 / np.log(2)
ROOT_TWO_PI = np.sqrt(2 * np.pi)
"""The rates lack a Gaussian's normalisation."""


@kernel
def sum_branches(
    first: Array,
    leg: Any,
    pairs: Any,
    modes: Modes,
    tetrahedra: Any,
    own: Array,
    points: Array,
    scratch: Scratch,
    start: int,
    rates: Array,
) -> None:
    """Sum the rates of each sample over the branches of all its partners but one.

    Args:
        first: the force constants with the first leg projected, (clusters, 3, 2, rest) for quartets and
            (pairs, 1, 2, rest) for triplets. `rest` runs over that leg's branches and the last two Cartesian axes.
        leg: the `Leg` that projects the second phonon of a quartet.
        pairs: the `Pairs` of sites that are then left.
        tetrahedra: the `Tetrahedra` of triplets, or None for Gaussians.
        own: (2, leading) the frequencies and smearing variances of the first leg's branches.
        points: (samples, 2 or 3) the other q-points. Quartets that share the first of them should be adjacent.
        start: the first of the leading branches.
        rates: (samples, 2 or 3, temperatures, m, n) the result, by partner, first branch and that partner's branch.
    """
    n, lanes, legs, states = modes.vectors.shape[1], width(first), points.shape[1], len(modes.quanta)
    quartets = legs == 3
    constants = scratch.pairs if quartets else first
    sums = scratch.sums
    done = np.intp(0)  # a literal would compile the helpers twice
    while done < len(points):
        count = take_lanes(first, leg, pairs, modes, points, done, scratch)
        for k in range(0, sums.size, lanes):
            store(sums, k, splat(sums, 0.0))
        for branch in range(constants.shape[1]):
            square(constants, branch, own.shape[1], pairs, scratch)
            if tetrahedra is None:
                _weigh_by_gaussians(modes, own, modes.star[points[done, 0]] if quartets else -1, branch, scratch)
            else:
                _gather_neighbours(modes, tetrahedra, points, done, count, scratch)
                _average_degenerate(own.shape[1], count, scratch)
                _weigh_by_tetrahedra(modes, tetrahedra, own, count, scratch)
        for state in range(states):
            for partner in range(legs):
                source = (3 * state + partner + 3 - legs) * sums.shape[2] * n * lanes
                for lane in range(count):
                    target = ((((done + lane) * legs + partner) * states + state) * rates.shape[3] + start) * n
                    for k in range(own.shape[1] * n):
                        copy_element(sums, source + k * lanes + lane, rates, target + k)
        done += count


@inline
def _traits(scratch: Scratch, trait: int, s3: int, s4: int) -> Any:
    """One of `Modes.traits` of the last two partners."""
    traits = scratch.traits
    n, lanes = traits.shape[2], width(traits)
    return load(traits, (trait * n + s3) * lanes), load(traits, ((traits.shape[1] + trait) * n + s4) * lanes)


@inline
def _of_second(modes: Modes, trait: int, second: int, branch: int) -> Any:
    return broadcast(modes.traits, (second * modes.traits.shape[1] + trait) * modes.traits.shape[2] + branch)


@inline
def energies(modes: Modes, second: int, branch: int, s3: int, s4: int, scratch: Scratch) -> Any:
    """|X| of four channels, of which a triplet has the first two, and then the partners' summed variance.

    `second` is the irreducible point of a quartet's second phonon, or negative.
    """
    (w3, w4), (v3, v4) = _traits(scratch, 0, s3, s4), _traits(scratch, 1, s3, s4)
    both, gap = w3 + w4, w3 - w4
    if second < 0:
        return both, absolute(gap), both, absolute(gap), v3 + v4
    w2, v2 = _of_second(modes, 0, second, branch), _of_second(modes, 1, second, branch)
    return both + w2, absolute(gap + w2), absolute(both - w2), absolute(gap - w2), v3 + v4 + v2


@inline
def brackets(modes: Modes, state: int, second: int, branch: int, s3: int, s4: int, scratch: Scratch) -> Any:
    """|B| of the same channels, at one of the temperatures."""
    (n3, n4), one = _traits(scratch, 2 + state, s3, s4), broadcast(modes.quanta, state)
    both, mixed = n3 + n4 + one, n4 - n3
    if second < 0:
        return both, absolute(mixed), splat(one, 0.0), splat(one, 0.0)
    n2 = _of_second(modes, 2 + state, second, branch)
    return (
        n2 * both + (n3 + one) * (n4 + one),
        absolute(n2 * mixed + (n3 + one) * n4),
        absolute(n2 * both - n3 * n4),
        absolute(n2 * mixed - n3 * (n4 + one)),
    )


@inline
def _peak(gap: Any, scale: Any, lowest: Any) -> Any:
    """An unnormalised Gaussian."""
    return exp2_above(gap * gap * scale, lowest)


@inline
def _add(array: Array, index: int, value: Any) -> None:
    store(array, index * width(array), load(array, index * width(array)) + value)


@helper
def _weigh_by_gaussians(modes: Modes, own: Array, second: int, branch: int, scratch: Scratch) -> None:
    """Add `squares` × occupations × Gaussians to the sums."""
    sums, table, states = scratch.sums, scratch.brackets, len(modes.quanta)
    n, lanes, leading, room = sums.shape[3], width(sums), own.shape[1], sums.shape[2]
    limit, lowest = splat(sums, modes.reach**2), splat(sums, -HALF_LOG2_E * modes.reach**2)
    for s3 in range(n):
        for s4 in range(n):
            xa, xb, xc, xd, others = energies(modes, second, branch, s3, s4, scratch)
            least = smaller(smaller(xb, xc), xd)
            for state in range(states):
                found = brackets(modes, state, second, branch, s3, s4, scratch)
                for k in range(4):
                    store(table, (4 * state + k) * lanes, found[k])
            for lead in range(leading):
                w1, variance = broadcast(own, lead), others + broadcast(own, leading + lead)
                inverse = inverse_root(variance)
                reach, scale = variance * limit, inverse * inverse * splat(sums, -HALF_LOG2_E)
                # Branch only on the channels that are seldom open: for the others the guess fails too often.
                a = c = d = splat(sums, 0.0)
                b = _peak(w1 - xb, scale, lowest)
                if second >= 0:
                    c, d = _peak(w1 - xc, scale, lowest), _peak(w1 - xd, scale, lowest)
                if any_less((w1 - xa) * (w1 - xa), reach):
                    a = _peak(w1 - xa, scale, lowest)
                if any_less((w1 + least) * (w1 + least), reach):
                    a, b = a - _peak(w1 + xa, scale, lowest), b - _peak(w1 + xb, scale, lowest)
                    if second >= 0:
                        c, d = c - _peak(w1 + xc, scale, lowest), d - _peak(w1 + xd, scale, lowest)
                strength = inverse * load(scratch.squares, ((lead * n + s3) * n + s4) * lanes)
                for state in range(states):
                    at, row = 4 * state * lanes, (3 * state * room + lead) * n
                    rate = a * load(table, at) + b * load(table, at + lanes)
                    rate = strength * (rate + c * load(table, at + 2 * lanes) + d * load(table, at + 3 * lanes))
                    _add(sums, row + branch, rate)
                    _add(sums, row + room * n + s3, rate)
                    _add(sums, row + 2 * room * n + s4, rate)


@helper
def _gather_neighbours(modes: Modes, tetrahedra: Any, points: Array, done: int, count: int, scratch: Scratch) -> None:
    """The frequencies around each triplet's partners. As one moves, the other moves the opposite way."""
    for lane in range(count):
        for side in range(2):
            for k in range(15):
                row = modes.star[neighbour(tetrahedra, modes.coordinates, points[done + lane, side], k, 1 - 2 * side)]
                for branch in range(modes.traits.shape[2]):
                    scratch.around[side, branch, k, lane] = modes.traits[row, 0, branch]


@helper
def _average_set(squares: Array, leading: int, lane: int, side: int, start: int, stop: int) -> None:
    """Replace `squares` by their mean over the branches from `start` to `stop` of the partner on one `side`."""
    for lead in range(leading):
        for other in range(squares.shape[1]):
            values = squares[lead, other, :, lane] if side else squares[lead, :, other, lane]
            total = 0.0
            for branch in range(start, stop):
                total += values[branch]
            for branch in range(start, stop):
                values[branch] = total / (stop - start)


@helper
def _average_degenerate(leading: int, count: int, scratch: Scratch) -> None:
    """Share `squares` evenly among degenerate partners. Their tetrahedra differ, and rounding chooses their basis."""
    n = scratch.traits.shape[2]
    for lane in range(count):
        for side in range(2):
            frequencies, start = scratch.traits[side, 0, :, lane], np.intp(0)  # a literal would compile twice
            for stop in range(1, n + 1):
                if stop < n and frequencies[stop] - frequencies[stop - 1] < NARROWEST:
                    continue
                if stop - start > 1:
                    _average_set(scratch.squares, leading, lane, side, start, stop)
                start = np.intp(stop)


@helper
def _weigh_by_tetrahedra(modes: Modes, tetrahedra: Any, own: Array, count: int, scratch: Scratch) -> None:
    """Add `squares` × occupations × the weights of the tetrahedra to the sums."""
    around, found, sums, traits = scratch.around, scratch.energies, scratch.sums, scratch.traits
    n, lanes = sums.shape[3], width(sums)
    for s3 in range(n):
        for s4 in range(n):
            for sign3, sign4 in ((1, 1), (1, -1), (-1, 1)):
                low, high = splat(sums, np.inf), splat(sums, -np.inf)
                for k in range(15):
                    energy = splat(sums, sign3) * load(around, (15 * s3 + k) * lanes)
                    energy = energy + splat(sums, sign4) * load(around, (15 * (n + s4) + k) * lanes)
                    low, high = smaller(low, energy), larger(high, energy)
                    store(found, k * lanes, energy)
                store(found, 15 * lanes, low)
                store(found, 16 * lanes, high)
                for lead in range(own.shape[1]):
                    if not any_less(larger(low - broadcast(own, lead), broadcast(own, lead) - high), splat(sums, 0.0)):
                        continue
                    for lane in range(count):
                        if not found[15, lane] < own[0, lead] < found[16, lane]:
                            continue
                        weight = point_weight(tetrahedra, found, lane, own[0, lead], scratch.corners)
                        weight *= ROOT_TWO_PI * scratch.squares[lead, s3, s4, lane]
                        for state in range(len(modes.quanta)):
                            n3, n4 = traits[0, 2 + state, s3, lane], traits[1, 2 + state, s4, lane]
                            rate = weight * (sign4 * n3 + sign3 * n4 + (sign3 == sign4) * modes.quanta[state])
                            sums[state, 1, lead, s3, lane] += rate
                            sums[state, 2, lead, s4, lane] += rate
