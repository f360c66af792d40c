"""|Ψ|² of triplets and quartets, one sample a lane.

Once all legs but two are projected, triplets and quartets are the same problem: a Fourier sum over pairs of sites and
two matrix products, for each branch of the legs already done. That costs n⁴ a triplet and n⁵ a quartet, and never
holds more than a few n² numbers a sample.
"""

from typing import Any, NamedTuple

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.blocks import (
    add_scaled,
    broadcast_triple,
    load_complex,
    load_triple,
    multiply,
    store_block,
    store_complex,
    zero_triple,
)
from aiida_mctheat.core.kernels.contraction import contract_leg
from aiida_mctheat.core.kernels.jit import helper, inline
from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES, aligned_zeros, copy_element, store, width


class Modes(NamedTuple):
    """The phonons of the whole mesh, in the precision of the sum.

    Attributes:
        vectors, places: (count, n, n, 2) ε/√(Mν), and (points,) which of those each point has.
        star: (points,) the irreducible point of each.
        traits: (irreducible points, 2 + temperatures, n) frequency, smearing variance, and the scaled occupations.
        coordinates: (points, 3) integers.
        phases: (3, divisions, offsets) exp(i q·R) along each axis.
        quanta: (temperatures,) the 1 in n + 1, scaled like the occupations.
        reach: standard deviations beyond which a Gaussian is dropped.
    """

    vectors: Array
    places: Array
    star: Array
    traits: Array
    coordinates: Array
    phases: Array
    quanta: Array
    reach: float


class Scratch(NamedTuple):
    """One thread's working arrays. The last axis of all but `pairs` and `corners` holds the lanes."""

    pairs: Array
    corners: Array
    axes: Array
    phases: Array
    vectors: Array
    traits: Array
    matrices: Array
    squares: Array
    brackets: Array
    around: Array
    energies: Array
    sums: Array


def make_scratch(modes: Modes, pairs: int, leading: int, rest: int, quartets: bool) -> Scratch:
    """Working arrays for `leading` branches of the first leg at a time."""
    dtype, n, states = modes.vectors.dtype, modes.vectors.shape[1], len(modes.quanta)
    shapes = [(3, modes.phases.shape[2], 2), (pairs, 2), (2, n, n, 2), (2, 2 + states, n), (2, n, n, 2)]
    shapes += [(leading, n, n), (states, 4), (2, n, 15), (17,), (states, 3, leading, n)]
    arrays = [aligned_zeros((*shape, REGISTER_BYTES // dtype.itemsize), dtype) for shape in shapes]
    projected = aligned_zeros((pairs if quartets else 0, n, 2, rest), dtype)
    return Scratch(projected, aligned_zeros((4, 32), dtype), *arrays)


@helper
def take_lanes(first: Array, leg: Any, pairs: Any, modes: Modes, points: Array, done: int, scratch: Scratch) -> int:
    """Set the scratch up for the next samples after `done` that can share the lanes, and return their number."""
    second, count = points[done, 0], min(width(first), len(points) - done)
    if points.shape[1] == 3:
        if done == 0 or points[done - 1, 0] != second:
            vectors = modes.vectors[modes.places[second]]
            contract_leg(first, leg, modes.phases, modes.coordinates[second], vectors, scratch.pairs)
        for lane in range(count - 1, 0, -1):
            if points[done + lane, 0] != second:
                count = lane
    _gather(modes, pairs, points, done, count, scratch)
    return count


@helper
def _gather(modes: Modes, pairs: Any, points: Array, done: int, count: int, scratch: Scratch) -> None:
    """Spread the last two phonons of `count` samples over the lanes."""
    n, lanes = modes.vectors.shape[1], width(scratch.sums)
    traits = modes.traits.shape[1] * n
    for lane in range(count):
        for side in range(2):
            point = points[done + lane, points.shape[1] - 2 + side]
            source = modes.places[point] * 2 * n * n
            for k in range(2 * n * n):
                copy_element(modes.vectors, source + k, scratch.vectors, (side * 2 * n * n + k) * lanes + lane)
            source = modes.star[point] * traits
            for k in range(traits):
                copy_element(modes.traits, source + k, scratch.traits, (side * traits + k) * lanes + lane)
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
