"""The convolution of one layer: each atom sums what its neighbours' features send to it."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.kernels.lanes import WIDE, aligned_zeros
from aiida_mctheat.forces.nequix.harmonics import coupling
from aiida_mctheat.forces.nequix.kernels import HARMONICS, RUN, send, send_back
from aiida_mctheat.forces.nequix.radial import tabulate

Features = list[Array]  # One array (atoms, 2 degree + 1, channels) for each degree, from zero up.
Backward = Callable[[Features, Array], Features]
"""From the energy's derivatives by an output to those by the input. It adds to those by the bonds, of `send_back`."""
Each = Callable[..., Iterable]  # Like `map`, perhaps with threads.
PARTS = 4  # Of the atoms, for threads. It is fixed, so that the rounding does not depend on them.
BLOCK = np.dtype(
    [
        (name, int)
        for name in ("source", "stride", "components", "first_harmonic", "harmonics", "first_term", "end_term")
    ]
)
"""`WIDE` channels of a path. The components of their feature begin at `source` in an atom's row, `stride` apart."""
TERM = np.dtype([("component", int), ("harmonic", int), ("result", int), ("coefficient", float)])
"""It joins a component and a harmonic of its block to a place in an atom's row of sums."""


class Bonds(NamedTuple):
    """Each atom's bonds in turn, by rising length."""

    atoms: Array  # (bonds, 2) the receiver and the sender.
    intervals: Array  # (bonds,) with the `places`, as `locate` gives them.
    places: Array
    angular: Array  # (bonds, harmonics)
    slopes: Array  # (bonds, harmonics, 2) their derivatives by two angles.

    def parts(self, atoms: int) -> list[Array]:
        """For each of `PARTS`, its runs (runs, 2): the first bond of each and their number."""
        counts = np.bincount(self.atoms[:, 0], minlength=atoms)
        ranks = np.arange(len(self.atoms)) - (counts.cumsum() - counts).repeat(counts)
        starts = np.flatnonzero(ranks % RUN == 0)
        runs = np.column_stack([starts, np.diff(starts, append=len(ranks))])
        return np.split(runs, np.searchsorted(self.atoms[starts, 0], np.arange(1, PARTS) * atoms / PARTS))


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


def _padded(channels: int) -> int:
    return -(-channels // WIDE) * WIDE


class Layout:
    """Where features lie in a flat row. Each degree has some groups of channels, each padded to whole `WIDE`s."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self._firsts = [np.cumsum([0, *map(_padded, counts)]) for counts in groups]
        self.strides = [int(each[-1]) for each in self._firsts]
        self._starts = np.cumsum([0, *((2 * degree + 1) * stride for degree, stride in enumerate(self.strides))])
        used = (np.hstack(list(map(np.arange, f, f[:-1] + each))) for f, each in zip(self._firsts, groups, strict=True))
        self._used = [each if each[-1] >= len(each) else slice(len(each)) for each in used]  # a slice makes no copy

    def place(self, degree: int, group: int) -> int:
        """That of the first component and channel. The components are a stride apart."""
        return int(self._starts[degree] + self._firsts[degree][group])

    def _blocks(self, rows: Array) -> Features:
        parts = zip(np.split(rows, self._starts[1:-1], axis=1), self.strides, strict=True)
        return [part.reshape(len(rows), -1, stride) for part, stride in parts]

    def rows(self, count: int, features: Sequence[Array] = ()) -> Array:
        """(count, size) zeros, but for any features."""
        rows = aligned_zeros((count, self._starts[-1]), np.float32)
        for block, used, each in zip(self._blocks(rows), self._used, features, strict=False):
            block[..., used] = each
        return rows

    def features(self, rows: Array) -> Features:
        """The inverse of `rows`."""
        return [block[..., used] for block, used in zip(self._blocks(rows), self._used, strict=True)]


def _groups(harmonics: int) -> list[tuple[int, int]]:
    """The first and the end of each block's harmonics. The kernels take an odd number, up to `HARMONICS`."""
    return list(itertools.pairwise([0, *range(min(harmonics, HARMONICS), harmonics + 1)]))


class Convolution:
    """For features of so many `channels` by degree. `radial` and the `envelope` are the arguments of `tabulate`."""

    def __init__(
        self, channels: Sequence[int], routes: Sequence[Path], radial: Sequence[Array], envelope: tuple[float, float]
    ) -> None:
        by_result = [[path for path in routes if path.result == degree] for degree in range(routes[-1].result + 1)]
        self.inputs = inputs = Layout([[count] for count in channels])
        self.outputs = outputs = Layout([[channels[path.feature] for path in each] for each in by_result])
        blocks, terms, columns = [], list[tuple[int, int, int, float]](), []
        lasts = np.split(radial[-1], np.cumsum([channels[path.feature] for path in routes]), axis=1)
        for path, last in zip(routes, lasts, strict=False):
            whole = coupling(path.feature, path.harmonic, path.result)
            source, feature = inputs.place(path.feature, 0), (inputs.strides[path.feature], len(whole))
            first = outputs.place(path.result, by_result[path.result].index(path))
            results = first + outputs.strides[path.result] * np.arange(whole.shape[2])
            for channel, (low, high) in itertools.product(range(0, last.shape[1], WIDE), _groups(whole.shape[1])):
                table, start, weights = whole[:, low:high], len(terms), last[:, channel : channel + WIDE]
                terms += [(i, j, results[k] + channel, table[i, j, k]) for i, j, k in np.argwhere(table)]
                blocks.append((source + channel, *feature, path.harmonic**2 + low, high - low, start, len(terms)))
                columns.append(np.pad(weights, ((0, 0), (0, WIDE - weights.shape[1]))))
        table = tabulate([*radial[:-1], np.hstack(columns)], *envelope)
        self.tables = np.array(blocks, BLOCK), np.array(terms, TERM), table

    def __call__(self, features: Features, bonds: Bonds, each: Each) -> tuple[Features, Backward]:
        """The sums, whose channels at each degree are those of all its paths in turn, and the way back."""
        count = len(features[0])
        parts, space = bonds.parts(count), (features[-1].shape[1], RUN, WIDE)
        rows, sums = self.inputs.rows(count, features), self.outputs.rows(count)
        list(each(lambda runs: send(self.tables, bonds, runs, rows, sums, aligned_zeros(space, np.float32)), parts))

        def backward(by_sums: Features, by_bonds: Array) -> Features:
            incoming = self.outputs.rows(count, by_sums)

            def by_senders(runs: Array) -> Array:
                derivatives = incoming, self.inputs.rows(count), by_bonds
                send_back(self.tables, bonds, runs, rows, derivatives, aligned_zeros(space, np.float32))
                return derivatives[1]

            return self.inputs.features(functools.reduce(np.add, each(by_senders, parts)))

        return self.outputs.features(sums), backward
