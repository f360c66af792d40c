"""|Ψ|² × occupations × Gaussians for triplets and quartets, one sample a lane.

Once all legs but two are projected, triplets and quartets are the same problem: a Fourier sum over pairs of sites and
two matrix products, for each branch of the legs already done. That costs n⁴ a triplet and n⁵ a quartet, and never
holds more than a few n² numbers a sample.
"""

from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.scattering.kernels.blocks import (
    add_scaled,
    broadcast_triple,
    load_complex,
    load_triple,
    multiply,
    store_block,
    store_complex,
    zero_triple,
)
from aiida_mctheat.core.scattering.kernels.contraction import contract_leg
from aiida_mctheat.core.scattering.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.scattering.kernels.lanes import (
    REGISTER_BYTES,
    absolute,
    aligned_zeros,
    any_less,
    broadcast,
    copy_element,
    exp2_above,
    inverse_root,
    load,
    smaller,
    splat,
    store,
    width,
)

HALF_LOG2_E = 0.5 / np.log(2)


class Modes(NamedTuple):
    """The phonons of the whole mesh, in the precision of the sum.

    Attributes:
        vectors: (points, n, n, 2) ε/√(Mν).
        traits: (points, 3, n) frequency, scaled occupation and smearing variance.
        coordinates: (points, 3) integers.
        phases: (3, divisions, offsets) exp(i q·R) along each axis.
        quantum: the 1 in n + 1, scaled like the occupations.
        reach: standard deviations beyond which a Gaussian is dropped.
    """

    vectors: Array
    traits: Array
    coordinates: Array
    phases: Array
    quantum: float
    reach: float


class Scratch(NamedTuple):
    """One thread's working arrays. The last axis of all but `pairs` holds the lanes."""

    pairs: Array
    axes: Array
    phases: Array
    vectors: Array
    traits: Array
    matrices: Array
    squares: Array
    sums: Array


def make_scratch(modes: Modes, pairs: int, leading: int, rest: int, quartets: bool) -> Scratch:
    """Working arrays for `leading` branches of the first leg at a time."""
    dtype, n = modes.vectors.dtype, modes.vectors.shape[1]
    lanes = REGISTER_BYTES // dtype.itemsize
    shapes = [(3, modes.phases.shape[2], 2), (pairs, 2), (2, n, n, 2), (2, 3, n), (2, n, n, 2), (leading, n, n)]
    arrays = [aligned_zeros((*shape, lanes), dtype) for shape in [*shapes, (3, leading, n)]]
    return Scratch(aligned_zeros((pairs if quartets else 0, n, 2, rest), dtype), *arrays)


@kernel
def sum_branches(
    first: Array,
    leg: Any,
    pairs: Any,
    modes: Modes,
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
        own: (3, leading) the traits of the first leg's branches.
        points: (samples, 2 or 3) the other q-points. Quartets that share the first of them should be adjacent.
        start: the first of the leading branches.
        rates: (samples, 2 or 3, n, n) the result, by partner, first branch and that partner's branch.
    """
    n, lanes, legs = modes.vectors.shape[1], width(first), points.shape[1]
    quartets = legs == 3
    constants = scratch.pairs if quartets else first
    sums = scratch.sums
    done = 0
    while done < len(points):
        count = take_lanes(first, leg, pairs, modes, points, done, scratch)
        for branch in range(constants.shape[1]):
            square(constants, branch, own.shape[1], pairs, scratch)
            _weigh(modes, own, points[done, 0] if quartets else -1, branch, scratch)
        for lane in range(count):
            for partner in range(legs):
                source = (partner + 3 - legs) * sums.shape[1] * n * lanes + lane
                target = (((done + lane) * legs + partner) * n + start) * n
                for k in range(own.shape[1] * n):
                    copy_element(sums, source + k * lanes, rates, target + k)
        done += count


@helper
def take_lanes(first: Array, leg: Any, pairs: Any, modes: Modes, points: Array, done: int, scratch: Scratch) -> int:
    """Set the scratch up for the next samples after `done` that can share the lanes, and return their number."""
    second, count = points[done, 0], min(width(first), len(points) - done)
    if points.shape[1] == 3:
        if done == 0 or points[done - 1, 0] != second:
            contract_leg(first, leg, modes.phases, modes.coordinates[second], modes.vectors[second], scratch.pairs)
        for lane in range(count - 1, 0, -1):
            if points[done + lane, 0] != second:
                count = lane
    _gather(modes, pairs, points, done, count, scratch)
    return count


@helper
def _gather(modes: Modes, pairs: Any, points: Array, done: int, count: int, scratch: Scratch) -> None:
    """Spread the last two phonons of `count` samples over the lanes, and clear the sums."""
    n, lanes = modes.vectors.shape[1], width(scratch.sums)
    for lane in range(count):
        for side in range(2):
            point = points[done + lane, points.shape[1] - 2 + side]
            for k in range(2 * n * n):
                copy_element(
                    modes.vectors, point * 2 * n * n + k, scratch.vectors, (side * 2 * n * n + k) * lanes + lane
                )
            for k in range(3 * n):
                copy_element(modes.traits, point * 3 * n + k, scratch.traits, (side * 3 * n + k) * lanes + lane)
        point = points[done + lane, points.shape[1] - 2]
        for axis in range(3):
            for offset in range(modes.phases.shape[2]):
                phase = modes.phases[axis, modes.coordinates[point, axis], offset]
                scratch.axes[axis, offset, 0, lane] = phase.real
                scratch.axes[axis, offset, 1, lane] = phase.imag
    span = modes.phases.shape[2]
    for p in range(len(pairs.cells)):
        xy = multiply(
            load_complex(scratch.axes, pairs.cells[p, 0]), load_complex(scratch.axes, span + pairs.cells[p, 1])
        )
        store_complex(scratch.phases, p, multiply(xy, load_complex(scratch.axes, 2 * span + pairs.cells[p, 2])))
    for k in range(0, scratch.sums.size, lanes):
        store(scratch.sums, k, splat(scratch.sums, 0.0))


@inline
def _fourier(constants: Array, offset: int, pairs: Any, scratch: Scratch) -> None:
    """matrices[0] = Σ_R constants(R) exp(i q·R). Blocks of atoms out of range are never written, and stay zero."""
    n, rest = scratch.matrices.shape[1], constants.shape[3]
    stride = constants.shape[1] * 2 * rest
    for block in range(len(pairs.atoms)):
        x = y = z = zero_triple(constants)
        for p in range(pairs.members[block], pairs.members[block + 1]):
            phase = load_complex(scratch.phases, p)
            at = offset + p * stride
            x = add_scaled(x, phase, broadcast_triple(constants, at, rest))
            y = add_scaled(y, phase, broadcast_triple(constants, at + 3, rest))
            z = add_scaled(z, phase, broadcast_triple(constants, at + 6, rest))
        store_block(scratch.matrices, 3 * (pairs.atoms[block, 0] * n + pairs.atoms[block, 1]), n, (x, y, z))


@inline
def _product(a: Array, at_a: int, b: Array, at_b: int, n: int) -> Any:
    """A block of aᵀ b, for n × n matrices whose three columns start at these elements."""
    x = y = z = zero_triple(a)
    for k in range(0, n * n, n):
        right = load_triple(b, at_b + k)
        x = add_scaled(x, load_complex(a, at_a + k), right)
        y = add_scaled(y, load_complex(a, at_a + k + 1), right)
        z = add_scaled(z, load_complex(a, at_a + k + 2), right)
    return x, y, z


@helper
def square(constants: Array, branch: int, leading: int, pairs: Any, scratch: Scratch) -> None:
    """squares = |Ψ|², for one branch of a quartet's second phonon and each leading branch of the first."""
    matrices, vectors = scratch.matrices, scratch.vectors
    n, lanes = matrices.shape[1], width(matrices)
    for lead in range(leading):
        _fourier(constants, 2 * branch * constants.shape[3] + 9 * lead, pairs, scratch)
        for i in range(0, n, 3):
            for j in range(0, n, 3):
                store_block(matrices, (n + i) * n + j, n, _product(matrices, i, vectors, j, n))
        for i in range(0, n, 3):
            for j in range(0, n, 3):
                block = _product(matrices, n * n + i, vectors, n * n + j, n)
                for row in range(3):
                    for column in range(3):
                        real, imaginary = block[row][column]
                        at = ((lead * n + i + row) * n + j + column) * lanes
                        store(scratch.squares, at, real * real + imaginary * imaginary)


@inline
def _peak(gap: Any, bracket: Any, scale: Any, lowest: Any) -> Any:
    """bracket × an unnormalised Gaussian."""
    return bracket * exp2_above(gap * gap * scale, lowest)


@inline
def _add(array: Array, index: int, value: Any) -> None:
    store(array, index * width(array), load(array, index * width(array)) + value)


@inline
def channels(modes: Modes, second: int, branch: int, s3: int, s4: int, scratch: Scratch) -> Any:
    """Four pairs of |X| and |B|, of which a triplet has the first two, and then the partners' summed variance.

    Each partner is emitted or absorbed. A choice for all of them is a channel, with energy X and a bracket B that is
    the forward less the backward product of occupations. The opposite choice has −X and −B, and B has the sign of X.
    `second` is a quartet's second point, or negative.
    """
    traits = scratch.traits
    n, lanes, one = traits.shape[2], width(traits), splat(traits, modes.quantum)
    w3, n3, v3 = load(traits, s3 * lanes), load(traits, (n + s3) * lanes), load(traits, (2 * n + s3) * lanes)
    at = (3 * n + s4) * lanes
    w4, n4, v4 = load(traits, at), load(traits, at + n * lanes), load(traits, at + 2 * n * lanes)
    both, mixed = n3 + n4 + one, n4 - n3
    if second < 0:
        a, b = (w3 + w4, both), (absolute(w3 - w4), absolute(mixed))
        return a, b, a, b, v3 + v4
    at = second * 3 * n + branch
    w2, n2, v2 = broadcast(modes.traits, at), broadcast(modes.traits, at + n), broadcast(modes.traits, at + 2 * n)
    return (
        (w3 + w4 + w2, n2 * both + (n3 + one) * (n4 + one)),
        (absolute(w3 - w4 + w2), absolute(n2 * mixed + (n3 + one) * n4)),
        (absolute(w3 + w4 - w2), absolute(n2 * both - n3 * n4)),
        (absolute(w3 - w4 - w2), absolute(n2 * mixed - n3 * (n4 + one))),
        v3 + v4 + v2,
    )


@helper
def _weigh(modes: Modes, own: Array, second: int, branch: int, scratch: Scratch) -> None:
    """Add `squares` × occupations × Gaussians to the sums."""
    traits, sums = scratch.traits, scratch.sums
    n, lanes, leading, room = traits.shape[2], width(traits), own.shape[1], sums.shape[1]
    limit, lowest = splat(traits, modes.reach**2), splat(traits, -HALF_LOG2_E * modes.reach**2)
    for s3 in range(n):
        for s4 in range(n):
            a, b, c, d, others = channels(modes, second, branch, s3, s4, scratch)
            least = smaller(smaller(b[0], c[0]), d[0])
            for lead in range(leading):
                w1, variance = broadcast(own, lead), others + broadcast(own, 2 * leading + lead)
                inverse = inverse_root(variance)
                reach, scale = variance * limit, inverse * inverse * splat(traits, -HALF_LOG2_E)
                # Branch only on the channels that are seldom open: for the others the guess fails too often.
                total = _peak(w1 - b[0], b[1], scale, lowest)
                if second >= 0:
                    total = total + _peak(w1 - c[0], c[1], scale, lowest) + _peak(w1 - d[0], d[1], scale, lowest)
                if any_less((w1 - a[0]) * (w1 - a[0]), reach):
                    total = total + _peak(w1 - a[0], a[1], scale, lowest)
                if any_less((w1 + least) * (w1 + least), reach):
                    total = total - _peak(w1 + a[0], a[1], scale, lowest) - _peak(w1 + b[0], b[1], scale, lowest)
                    if second >= 0:
                        total = total - _peak(w1 + c[0], c[1], scale, lowest) - _peak(w1 + d[0], d[1], scale, lowest)
                rate = total * inverse * load(scratch.squares, ((lead * n + s3) * n + s4) * lanes)
                _add(sums, lead * n + branch, rate)
                _add(sums, (room + lead) * n + s3, rate)
                _add(sums, (2 * room + lead) * n + s4, rate)
