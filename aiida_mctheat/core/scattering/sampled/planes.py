"""Triplets whose second phonons lie in one plane of the mesh share the Fourier sum along the axis across it."""

from collections.abc import Iterator

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.scattering.sampled.vertex import Pairs, Vertex

PLANE_COST = 3e6  # The operations that take as long as a call of the kernel, with its unfilled lanes.


def _across(pairs: Pairs, axis: int, origin: int) -> tuple[Pairs, Array]:
    """The pairs that a sum along an axis leaves, and (pairs,) to which of those each one goes."""
    table = np.column_stack([np.arange(len(pairs.atoms)).repeat(np.diff(pairs.members)), pairs.cells])
    table[:, 1 + axis] = origin
    left, targets = np.unique(table, axis=0, return_inverse=True)
    members = np.searchsorted(left[:, 0], np.arange(len(pairs.members)))
    return Pairs(pairs.atoms, members, np.ascontiguousarray(left[:, 1:], pairs.cells.dtype)), targets.ravel()


class Planes:
    """The planes across the axis that leaves the fewest `pairs`, for a vertex of order 3.

    `coordinates` (points, 3) are the integer ones of the mesh.
    """

    def __init__(self, vertex: Vertex, coordinates: Array) -> None:
        choices = [_across(vertex.pairs, axis, vertex.phases.shape[2] // 2) for axis in range(3)]
        axis = int(np.argmin([len(pairs.cells) for pairs, _ in choices]))
        self.pairs, self._targets = choices[axis]
        self._offsets, self._planes = vertex.pairs.cells[:, axis], coordinates[:, axis]
        phases = vertex.phases[axis, : self._planes.max() + 1]
        self._phases = np.hstack([phases.real, phases.imag]).astype(vertex.vectors.dtype)
        self._saving = 72.0 * vertex.leading * (len(vertex.pairs.cells) - len(self.pairs.cells))

    def pay_for(self, samples: int) -> bool:
        """Whether so many triplets are quicker plane by plane."""
        return samples * self._saving > len(self._phases) * PLANE_COST

    def each(self, constants: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """For each plane, the `constants` (pairs, 1, 2, rest) summed for it, and its rows of `points`."""
        shape = len(self.pairs.cells), *constants.shape[1:]
        spread = np.zeros((2, self._phases.shape[1] // 2, *shape), constants.dtype)
        spread[0, self._offsets, self._targets] = constants
        spread[1, ..., 0, :], spread[1, ..., 1, :] = -spread[0, ..., 1, :], spread[0, ..., 0, :]  # times i
        planes = self._planes[points[:, 0]]
        for plane in np.unique(planes):
            summed = self._phases[plane] @ spread.reshape(self._phases.shape[1], -1)
            yield summed.reshape(shape), np.flatnonzero(planes == plane)
