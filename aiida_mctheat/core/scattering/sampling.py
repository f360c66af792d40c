"""Which triplets or quartets enter a row's sum, and with what weight.

A sample is the q-points of the partners: the free ones are drawn, and the last one closes the sum to a reciprocal
lattice vector. To draw m points, the mesh is cut into m compact strata, and one point stands for each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import Mesh


class Batch(NamedTuple):
    """Partners (samples, order − 1), the number of terms that each stands for, and the draw it belongs to."""

    points: Array
    weights: Array
    draws: Array


class Density(NamedTuple):
    """Strata for the second phonon and, in a quartet, for the third one at each draw of the second."""

    outer: int
    inner: int = 1

    @property
    def samples(self) -> int:
        return self.outer * self.inner


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws the partners of the processes of one order, for phonons of so many branches."""

    mesh: Mesh
    order: int
    branches: int

    @property
    def batch(self) -> int:
        """Samples to hand over at a time: their rates stay in cache."""
        return max(64, 2**16 // self.branches**2)

    @property
    def full(self) -> Density:
        """The density at which the sum is exact."""
        return Density(*[len(self.mesh)] * (self.order - 2))

    @cached_property
    def _curve(self) -> Array:
        """The mesh along a Z-order curve, so that consecutive points are neighbours."""
        bits = int(self.mesh.shape.max()).bit_length() + 1
        scaled = (2 * self.mesh.coordinates + 1) * 2**bits // (2 * self.mesh.shape)
        keys = sum(((scaled >> bit) & 1) @ np.array([4, 2, 1]) << 3 * bit for bit in range(bits))
        return np.argsort(keys, kind="stable")

    def _pick(self, strata: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A random point of each of `strata`, out of `count` in all, and the size of its stratum."""
        low = strata * len(self.mesh) // count
        sizes = (strata + 1) * len(self.mesh) // count - low
        return self._curve[low + (rng.random(strata.shape) * sizes).astype(int)], sizes.astype(float)

    def _close(self, row: int, *free: Array) -> Array:
        mesh = self.mesh
        total = sum((mesh.coordinates[points] for points in free), mesh.coordinates[mesh.irreducible[row]])
        return np.column_stack([*free, mesh.index(-total)])

    def _split(self, batch: Batch) -> Iterator[Batch]:
        for start in range(0, len(batch.points), self.batch):
            yield Batch(*(part[start : start + self.batch] for part in batch))

    def _merge(self, points: Array, weights: Array, group: Array) -> Batch:
        """Keep one of the samples that `group`, or an exchange of the last two partners, relates."""
        keys = np.minimum.reduce([self.mesh.images[operation][points[:, -2:].T].min(axis=0) for operation in group])
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        return Batch(points[first], np.bincount(labels, weights), first)

    def draw(self, row: int, density: Density, strata: Array, rng: np.random.Generator) -> Iterator[Batch]:
        """One independent draw from each of the outer `strata`."""
        seconds, sizes = self._pick(strata, density.outer, rng)
        if self.order == 3:
            yield from self._split(Batch(self._close(row, seconds), sizes, np.arange(len(strata))))
            return
        step = max(1, self.batch // density.inner)
        for start in range(0, len(strata), step):
            draws = np.arange(start, min(start + step, len(strata))).repeat(density.inner)
            thirds, inner_sizes = self._pick(np.arange(len(draws)) % density.inner, density.inner, rng)
            yield from self._split(Batch(self._close(row, seconds[draws], thirds), sizes[draws] * inner_sizes, draws))

    def samples(self, row: int, density: Density, rng: np.random.Generator) -> Iterator[Batch]:
        """An unbiased sample of a row's sum. At full density it is the irreducible triplets or quartets."""
        group = self.mesh.little_group(row)
        if self.order == 3:
            seconds, sizes = self._pick(np.arange(density.outer), density.outer, rng)
            return self._split(self._merge(self._close(row, seconds), sizes, group))
        if density == self.full:
            return self._irreducible_quartets(row, group)
        return self.draw(row, density, np.arange(density.outer), rng)

    def _irreducible_quartets(self, row: int, group: Array) -> Iterator[Batch]:
        """The three partners are alike, so the one of the lowest orbit goes first and counts for all three."""
        images = self.mesh.images
        orbit = images[group].min(axis=0)
        waiting: list[Batch] = []
        count = 0
        seconds, multiplicities = np.unique(orbit, return_counts=True)
        for second, multiplicity in zip(seconds, multiplicities, strict=True):
            thirds = np.flatnonzero(orbit >= second)
            points = self._close(row, np.full(len(thirds), second), thirds)
            points = points[orbit[points[:, 2]] >= second]
            if len(points):
                weights = 3 * multiplicity / (orbit[points] == second).sum(axis=1)
                waiting.append(self._merge(points, weights, group[images[group, second] == second]))
                count += len(waiting[-1].points)
            if waiting and (count >= self.batch or second == seconds[-1]):
                yield from self._split(Batch(*map(np.concatenate, zip(*waiting, strict=True))))
                waiting, count = [], 0

    def exact_samples(self) -> Array:
        """(rows,) about how many samples the exact sum of each row takes."""
        mesh = self.mesh
        return len(mesh) ** (self.order - 2) / (2 if self.order == 3 else 6) * mesh.weights / len(mesh.distinct) + 1
