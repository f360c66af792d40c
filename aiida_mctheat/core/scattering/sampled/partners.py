"""Which triplets or quartets enter the sum of a q-point, and with what weight.

A sample is the q-points of the partners: the free ones are drawn, and the last one closes the sum to a reciprocal
lattice vector. To draw m points, the mesh is cut into m compact strata, and one point stands for each. Quartets may
have strata of equal importance instead. As their three partners are alike, a sample then weighs by the mean chance that
any two of them were the drawn ones, which is Veach and Guibas' balance heuristic.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.calibration import PEAKED_STRAIN
from aiida_mctheat.core.crystal import Mesh
from aiida_mctheat.core.harmonic import Bands
from aiida_mctheat.core.ifc.constants import Term


class Batch(NamedTuple):
    """Partners (samples, order − 1), the number of terms that each stands for, and the draw it belongs to."""

    points: Array
    weights: Array
    draws: Array


class Strata(NamedTuple):
    """Strata for the second phonon and, in a quartet, for the third one at each draw of the second."""

    outer: int
    inner: int = 1

    @property
    def samples(self) -> int:
        return self.outer * self.inner


@dataclass(frozen=True, eq=False)
class Partners:
    """Draws the partners of the processes of one order, for phonons of so many branches."""

    mesh: Mesh
    order: int
    branches: int
    find_chances: Callable[[], Array | None] = lambda: None  # Their `importance`, at the first draw of quartets.

    @property
    def batch(self) -> int:
        """Samples to hand over at a time: their rates stay in cache."""
        return max(64, 2**16 // self.branches**2)

    @property
    def full(self) -> Strata:
        """Those at which the sum is exact."""
        return Strata(*[len(self.mesh)] * (self.order - 2))

    @cached_property
    def _curve(self) -> Array:
        """The mesh along a Z-order curve, so that consecutive points are neighbours."""
        bits = int(self.mesh.shape.max()).bit_length() + 1
        scaled = (2 * self.mesh.coordinates + 1) * 2**bits // (2 * self.mesh.shape)
        keys = sum(((scaled >> bit) & 1) @ np.array([4, 2, 1]) << 3 * bit for bit in range(bits))
        return np.argsort(keys, kind="stable")

    @cached_property
    def _chances(self) -> Array | None:
        return self.find_chances() if self.order == 4 else None

    @cached_property
    def _cumulative(self) -> Array:
        assert self._chances is not None
        return self._chances[self._curve].cumsum()[:-1]

    def _pick(self, chosen: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A random point of each of the `chosen` strata, out of `count` in all, and its stratum's size or chance."""
        if self._chances is not None:
            places = np.searchsorted(self._cumulative, (chosen + rng.random(chosen.shape)) / count, side="right")
            return self._curve[places], np.full(chosen.shape, 1 / count)
        low = chosen * len(self.mesh) // count
        sizes = (chosen + 1) * len(self.mesh) // count - low
        return self._curve[low + (rng.random(chosen.shape) * sizes).astype(int)], sizes.astype(float)

    def _close(self, iq: int, *free: Array) -> Array:
        mesh = self.mesh
        total = sum((mesh.coordinates[points] for points in free), mesh.coordinates[mesh.irreducible[iq]])
        return np.column_stack([*free, mesh.index(-total)])

    def _split(self, batch: Batch) -> Iterator[Batch]:
        for start in range(0, len(batch.points), self.batch):
            yield Batch(*(part[start : start + self.batch] for part in batch))

    def _merge(self, points: Array, weights: Array, group: Array) -> Batch:
        """Keep one of the samples that `group`, or an exchange of the last two partners, relates."""
        keys = np.minimum.reduce([self.mesh.images[operation][points[:, -2:].T].min(axis=0) for operation in group])
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        return Batch(points[first], np.bincount(labels, weights), first)

    def draw(self, iq: int, strata: Strata, chosen: Array, rng: np.random.Generator) -> Iterator[Batch]:
        """One independent draw from each of the `chosen` outer strata."""
        seconds, sizes = self._pick(chosen, strata.outer, rng)
        if self.order == 3:
            yield from self._split(Batch(self._close(iq, seconds), sizes, np.arange(len(chosen))))
            return
        step = max(1, self.batch // strata.inner)
        for start in range(0, len(chosen), step):
            draws = np.arange(start, min(start + step, len(chosen))).repeat(strata.inner)
            thirds, inner_sizes = self._pick(np.arange(len(draws)) % strata.inner, strata.inner, rng)
            points, weights = self._close(iq, seconds[draws], thirds), sizes[draws] * inner_sizes
            if self._chances is not None:
                chances = self._chances[points]
                weights /= (chances * np.roll(chances, 1, axis=1)).mean(axis=1)
            yield from self._split(Batch(points, weights, draws))

    def samples(self, iq: int, strata: Strata, rng: np.random.Generator) -> Iterator[Batch]:
        """An unbiased sample of a q-point's sum. With `full` strata it is the irreducible triplets or quartets."""
        group = self.mesh.little_group(iq)
        if self.order == 3:
            seconds, sizes = self._pick(np.arange(strata.outer), strata.outer, rng)
            return self._split(self._merge(self._close(iq, seconds), sizes, group))
        if strata == self.full:
            return self._irreducible_quartets(iq, group)
        return self.draw(iq, strata, np.arange(strata.outer), rng)

    def _irreducible_quartets(self, iq: int, group: Array) -> Iterator[Batch]:
        """The three partners are alike, so the one of the lowest orbit goes first and counts for all three."""
        images = self.mesh.images
        orbit = images[group].min(axis=0)
        waiting: list[Batch] = []
        count = 0
        seconds, multiplicities = np.unique(orbit, return_counts=True)
        for second, multiplicity in zip(seconds, multiplicities, strict=True):
            thirds = np.flatnonzero(orbit >= second)
            points = self._close(iq, np.full(len(thirds), second), thirds)
            points = points[orbit[points[:, 2]] >= second]
            if len(points):
                weights = 3 * multiplicity / (orbit[points] == second).sum(axis=1)
                waiting.append(self._merge(points, weights, group[images[group, second] == second]))
                count += len(waiting[-1].points)
            if waiting and (count >= self.batch or second == seconds[-1]):
                yield from self._split(Batch(*map(np.concatenate, zip(*waiting, strict=True))))
                waiting, count = [], 0

    def exact_samples(self) -> Array:
        """(nq,) about how many samples the exact sum of each q-point takes."""
        mesh, orderings = self.mesh, 2 if self.order == 3 else 6
        return len(mesh) ** (self.order - 2) / orderings * mesh.multiplicities / len(mesh.distinct) + 1


def importance(bands: Bands, harmonic: Term) -> Array | None:
    """(points,) the probability of each point of the uniform mesh as a partner, or None if all should have the same.

    Each partner of a term brings a factor of about its mode's thermal strain of the bonds, Σ |Δu|²/Ω². That is mostly
    about the same everywhere. Flexural and soft modes make it peak at a few points, which even draws seldom hit.
    """
    (first, second), cells = harmonic.clusters.atoms.T, harmonic.clusters.cells[:, 1]
    stiffness = (harmonic.values**2).sum(axis=(1, 2)) * ((first != second) | cells.any(axis=1))
    amplitudes = bands.vectors * reciprocal_or_zero(bands.frequencies)[:, None]
    moves = amplitudes.reshape(len(amplitudes), len(bands.crystal), -1) / np.sqrt(bands.crystal.masses)[:, None]
    strains = np.zeros(len(moves))
    for bond in np.flatnonzero(stiffness > 0.003 * stiffness.max()):  # weak bonds are left out
        phases = np.exp(2j * np.pi * bands.mesh.qpoints @ cells[bond])[:, None]
        strains += stiffness[bond] * (np.abs(phases * moves[:, second[bond]] - moves[:, first[bond]]) ** 2).sum(axis=1)
    strains = strains[bands.mesh.star]
    typical = np.median(strains)
    if not strains.max() > PEAKED_STRAIN * typical > 0:
        return None
    strains = strains.clip(min=typical)
    return strains / strains.sum()
