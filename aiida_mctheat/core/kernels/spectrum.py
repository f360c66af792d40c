"""|Ψ|² × occupations as a histogram over the partners' energy, from which Γ(ω) follows for every ω at once."""

from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import helper, kernel
from aiida_mctheat.core.kernels.lanes import absolute, copy_element, load, smaller, splat, store, width
from aiida_mctheat.core.kernels.rates import brackets, energies
from aiida_mctheat.core.kernels.squares import Modes, Scratch, square, take_lanes


class Histogram(NamedTuple):
    """Weights by the partners' summed variance, by their energy, and by branch of the first leg.

    Attributes:
        counts: (classes, nodes, room) where `room` is a whole number of registers.
        edges: (classes − 1,) the variances between the classes, THz².
        density: nodes in a THz. A weight is shared between the two nodes around it.
        places: (8, lanes) working space for the node and the bracket of each channel.
        turned: (lanes, room) working space for |Ψ|², by sample.
    """

    counts: Array
    edges: Array
    density: float
    places: Array
    turned: Array


@kernel
def fill_histogram(
    first: Array,
    leg: Any,
    pairs: Any,
    modes: Modes,
    leading: int,
    points: Array,
    weights: Array,
    scratch: Scratch,
    histogram: Histogram,
) -> None:
    """Add samples with their `weights` (samples,), at the first temperature. The rest is as for `sum_branches`."""
    quartets = points.shape[1] == 3
    constants = scratch.pairs if quartets else first
    done = np.intp(0)  # a literal would compile the helpers twice
    while done < len(points):
        count = take_lanes(first, leg, pairs, modes, points, done, scratch)
        for branch in range(constants.shape[1]):
            square(constants, branch, leading, pairs, scratch)
            second = modes.star[points[done, 0]] if quartets else -1
            _spread(modes, second, branch, leading, weights, done, count, scratch, histogram)
        done += count


@helper
def _spread(
    modes: Modes,
    second: int,
    branch: int,
    leading: int,
    weights: Array,
    done: int,
    count: int,
    scratch: Scratch,
    histogram: Histogram,
) -> None:
    counts, places, turned = histogram.counts, histogram.places, histogram.turned
    n, lanes, room = scratch.traits.shape[2], width(counts), counts.shape[2]
    density, one = splat(counts, histogram.density), splat(counts, 1.0)
    for s3 in range(n):
        for s4 in range(n):
            a, b, c, d, variance = energies(modes, second, branch, s3, s4, scratch)
            factors = brackets(modes, 0, second, branch, s3, s4, scratch)
            above = splat(counts, 0.0)
            for edge in histogram.edges:  # a step function, without a branch
                gap = variance - splat(counts, edge)
                above = above + smaller(one, (gap + absolute(gap)) * splat(counts, 1e30))
            offset = above * splat(counts, counts.shape[1])
            for k, energy in enumerate((a, b, c, d)):
                store(places, 2 * k * lanes, offset + energy * density)
                store(places, (2 * k + 1) * lanes, factors[k])
            for lead in range(leading):
                for lane in range(count):
                    copy_element(scratch.squares, ((lead * n + s3) * n + s4) * lanes + lane, turned, lane * room + lead)
            for lane in range(count):
                for k in range(4 if second >= 0 else 2):
                    node = int(places[2 * k, lane])
                    weight = weights[done + lane] * places[2 * k + 1, lane]
                    upper = weight * (places[2 * k, lane] - node)
                    for x in range(0, room, lanes):
                        squares, at = load(turned, lane * room + x), node * room + x
                        store(counts, at, load(counts, at) + squares * splat(counts, weight - upper))
                        store(counts, at + room, load(counts, at + room) + squares * splat(counts, upper))
