"""The convolution of one layer: each atom sums what its neighbours' features send to it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES, aligned_zeros
from aiida_mctheat.forces.nequix.harmonics import coupling
from aiida_mctheat.forces.nequix.kernels import send, send_back

Features = list[Array]  # One array (atoms, 2 degree + 1, channels) for each degree, from zero up.
Backward = Callable[[Features, Array], Features]
"""From the energy's derivatives by an output to those by the input, adding those by the bonds to an array.

That array is (pairs, harmonics + 1), and ends with the derivative by the length.
"""
LANES = REGISTER_BYTES // 4
BATCH = 128  # Pairs whose radial weights are made at once, so that these stay in the CPU's cache.


class Bonds(NamedTuple):
    """Each pair of neighbours, once."""

    pairs: Array  # (pairs, 2) its atoms.
    angular: Array  # (pairs, harmonics)
    basis: Array  # (pairs, functions) the radial basis.
    slopes: Array  # (pairs, functions) its derivative by the length, 1/Å.


class Path(NamedTuple):
    """The degrees of a sum, of the feature that feeds it, and of the harmonic that joins the two."""

    result: int
    feature: int
    harmonic: int


def paths(inputs: int, harmonics: int, outputs: int) -> list[Path]:
    """All that keep the parity, in the order of the radial weights, for so many degrees of each kind."""
    return [
        Path(result, feature, harmonic)
        for result in range(outputs)
        for feature in range(inputs)
        for harmonic in range(abs(result - feature), min(result + feature + 1, harmonics), 2)
    ]


def silu(values: Array) -> tuple[Array, Array]:
    """x / (1 + exp(−x)), and its derivative."""
    sigmoid = (1 + np.tanh(values / 2)) / 2  # NumPy's tanh is vectorised, and SciPy's expit is not
    return values * sigmoid, sigmoid * (1 + values * (1 - sigmoid))


class Layout:
    """Where blocks of (components, channels) lie in a flat row, with the channels padded to whole registers."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        self.places, self.size = list[Array](), 0
        for components, channels in shapes:
            padded = -(-channels // LANES) * LANES
            self.places.append(self.size + padded * np.arange(components)[:, None] + np.arange(channels))
            self.size += components * padded

    def rows(self, count: int, blocks: Sequence[Array] = (), places: Sequence[Array] = ()) -> Array:
        """(count, size) zeros, but for blocks (count, components, channels) at the places (components, channels)."""
        rows = aligned_zeros((count, self.size), np.float32)
        for block, place in zip(blocks, places, strict=True):
            rows[:, place] = block
        return rows


class Convolution:
    """For features of so many `channels` by degree. `radial` has the matrices of the radial perceptron."""

    def __init__(self, channels: Sequence[int], routes: Sequence[Path], radial: Sequence[Array], highest: int) -> None:
        self.inputs = Layout([(2 * degree + 1, count) for degree, count in enumerate(channels)])
        self.outputs = Layout([(2 * path.result + 1, channels[path.feature]) for path in routes])
        weights = Layout([(1, channels[path.feature]) for path in routes])
        self.hidden = radial[:-1]
        self.last = weights.rows(len(radial[-1]), [radial[-1]], [np.hstack(weights.places)[0]])
        self.results = [
            np.hstack([place for path, place in zip(routes, self.outputs.places, strict=True) if path.result == degree])
            for degree in range(routes[-1].result + 1)
        ]
        terms, coefficients = [], []
        for path, weight, output in zip(routes, weights.places, self.outputs.places, strict=True):
            table, source = coupling(path.feature, path.harmonic, path.result), self.inputs.places[path.feature]
            for i, j, k in np.argwhere(table):
                terms.append((source[i, 0], weight[0, 0], output[k, 0], path.harmonic**2 + j, source.shape[1]))
                coefficients.append(table[i, j, k])
        parity = np.concatenate([np.full(2 * degree + 1, (-1) ** degree) for degree in range(highest + 1)])
        self.tables = np.array(terms), np.array(coefficients, np.float32), np.array([parity**2, parity], np.float32)

    def __call__(self, features: Features, bonds: Bonds) -> tuple[Features, Backward]:
        """The sums, whose channels at each degree are those of all its paths in turn, and the way back."""
        count, values, slopes = len(features[0]), bonds.basis, bonds.slopes
        for matrix in self.hidden:
            values, gain = silu(values @ matrix)
            slopes = gain * (slopes @ matrix)
        batches = [slice(start, start + BATCH) for start in range(0, len(values), BATCH)]
        rows, sums = self.inputs.rows(count, features, self.inputs.places), self.outputs.rows(count)
        for batch in batches:
            send(*self.tables, bonds.pairs[batch], bonds.angular[batch], values[batch] @ self.last, rows, sums)

        def backward(by_sums: Features, by_bonds: Array) -> Features:
            incoming, by_rows = self.outputs.rows(count, by_sums, self.results), self.inputs.rows(count)
            for batch in batches:
                bond = bonds.pairs[batch], bonds.angular[batch], values[batch] @ self.last, slopes[batch] @ self.last
                send_back(*self.tables, *bond, rows, incoming, by_rows, by_bonds[batch])
            return [by_rows.take(place, axis=1) for place in self.inputs.places]

        return [sums.take(place, axis=1) for place in self.results], backward
