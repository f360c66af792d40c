"""Force constants of any order."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, MctheatError, row_keys
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.supercell import into_supercell
from aiida_mctheat.core.ifc.born import check_response


@dataclass(frozen=True, eq=False)
class Clusters:
    """Ordered tuples of sites: `atoms` (clusters, order) in `cells` (clusters, order, 3). Each first cell is zero."""

    atoms: Array
    cells: Array

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def order(self) -> int:
        return int(self.atoms.shape[1])

    def offsets(self, crystal: Crystal) -> Array:
        """(clusters, order, 3) from the first site to each site, Å."""
        positions = (crystal.positions[self.atoms] + self.cells) @ crystal.cell
        return positions - positions[:, :1]

    def reduce(self, cells: Array) -> Array:
        """Lattice vectors (..., order, 3), made equal wherever these clusters do not tell them apart."""
        return cells


@dataclass(frozen=True, eq=False)
class PeriodicClusters(Clusters):
    """Clusters of a supercell with the (3, 3) integer `matrix`. A site stands for all its images."""

    matrix: Array

    def reduce(self, cells: Array) -> Array:
        return into_supercell(cells - cells[..., :1, :], self.matrix)


@dataclass(frozen=True, eq=False)
class Term:
    """The derivatives of the energy for every ordering of every cluster: `values` (clusters, 3, ..., 3) in eV/Å^order.

    With a `period`, they are those of the supercell of that (3, 3) integer matrix, spread over its nearest images.
    Their sum rule then holds only among the images together.
    """

    clusters: Clusters
    values: Array
    period: Array | None = None

    def __post_init__(self) -> None:
        if not np.isfinite(self.values).all():
            raise MctheatError(f"the force constants of order {self.clusters.order} are not all finite")

    def relative(self, values: Array) -> float:
        """The largest of some values, over the largest constant."""
        return float(np.abs(values).max() / max(np.abs(self.values).max(), 1e-300))


@dataclass(frozen=True, eq=False)
class Dipoles:
    """The long-range part of the second order. The real-space half of its Ewald sum is in the pair constants."""

    charges: Array  # (atoms, 3, 3) as in `BornCharges`.
    dielectric: Array  # (3, 3) ε∞.
    split: float  # Ewald's Λ, 1/Å.


@dataclass(frozen=True, eq=False)
class ThermalForces:
    """The size of the forces in the thermal frames of a fit."""

    temperature: float  # K.
    squares: Array  # (orders + 1,) the mean |f|² of an atom that each order explains, and what they leave, (eV/Å)².
    components: int  # Of the forces in all frames.

    @property
    def sigma_anh(self) -> float:
        return float(np.sqrt(self.squares[1:].sum() / self.squares.sum()))


@dataclass(frozen=True, eq=False)
class ForceConstants:
    """A crystal and its force constants by order, such that f = −Φu − Ψ³uu/2 − Ψ⁴uuu/6.

    Attributes:
        crystal: the cell to which the clusters refer.
        terms: by order from 2, the clusters and their tensors in eV/Å^order.
        dipoles: what a polar crystal adds to the second order.
        deviations: by order, (blocks, clusters, 3, ..., 3) how the values change without each block of frames.
        keep_cell: whether a given mesh refers to this cell even if it is not primitive, as it did in its source.
        corrected_blocks: how many of those blocks, at the end, are of the frames that correct a trained potential.
        thermal_forces: those of the frames, if the orders were fitted one after another to thermal ones.
        stress: (3, 3) as in `Samples`, if it is known or the fit has imposed it. It has no hydrostatic part.
        warnings: those of the frames, of the fit or of the reading, which a conductivity repeats.
        origin: how they came about, as far as that is known; see `core.ifc.origin`.
        shortened: by order, (clusters, 3, ..., 3) how the values change if it is fitted with a shorter range.
    """

    crystal: Crystal
    terms: dict[int, Term]
    dipoles: Dipoles | None = None
    deviations: dict[int, Array] = field(default_factory=dict)
    keep_cell: bool = False
    corrected_blocks: int = 0
    thermal_forces: ThermalForces | None = None
    stress: Array | None = None
    warnings: tuple[str, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)
    shortened: dict[int, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dipoles:
            check_response(self.crystal, self.dipoles.charges, self.dipoles.dielectric)

    def moved_to(self, crystal: Crystal, shifts: Array) -> "ForceConstants":
        """The same constants on a `crystal` whose atoms have had the lattice vectors `shifts` (atoms, 3) taken off."""
        terms = {}
        for order, term in self.terms.items():
            cells = term.clusters.cells + shifts[term.clusters.atoms]
            terms[order] = Term(Clusters(term.clusters.atoms, cells - cells[:, :1]), term.values, term.period)
        return replace(self, crystal=crystal, terms=terms)

    def replicas(self) -> Iterator["ForceConstants"]:
        """Yield the jackknife's force constants: those fitted without each block of frames."""
        return map(self.replica, range(len(self.deviations.get(2, ()))))

    def replica(self, block: int) -> "ForceConstants":
        """Those fitted without one block of frames."""
        terms = {k: replace(term, values=term.values + self.deviations[k][block]) for k, term in self.terms.items()}
        return replace(self, terms=terms, deviations={}, corrected_blocks=0, shortened={})

    def shorter(self, order: int) -> "ForceConstants":
        """The same, but for one `order` that is fitted with a shorter range."""
        term = replace(self.terms[order], values=self.terms[order].values + self.shortened[order])
        return replace(self, terms={**self.terms, order: term}, deviations={}, corrected_blocks=0, shortened={})

    def transformed(self, transform: Callable[[Term], Term], orders: Iterable[int]) -> "ForceConstants":
        """With some `orders` and their variants put through a `transform` whose clusters the values do not change."""
        terms, deviations, shortened = dict(self.terms), dict(self.deviations), dict(self.shortened)

        def changed(order: int, change: Array) -> Array:
            term = self.terms[order]
            return transform(replace(term, values=term.values + change)).values - terms[order].values

        for order in orders:
            terms[order] = transform(terms[order])
            if order in deviations:
                deviations[order] = np.array([changed(order, change) for change in deviations[order]])
            if order in shortened:
                shortened[order] = changed(order, shortened[order])
        return replace(self, terms=terms, deviations=deviations, shortened=shortened)


def site_table(atoms: Array, cells: Array) -> Array:
    """One row of integers a cluster, the same for all its lattice translates: (..., 4 order − 3)."""
    relative = cells[..., 1:, :] - cells[..., :1, :]
    return np.concatenate([atoms, relative.reshape(*atoms.shape[:-1], -1)], axis=-1)


def merge(atoms: Array, cells: Array, values: Array) -> Term:
    """A term from clusters in any cell, of which those that are translates of each other are summed."""
    _, first, labels = np.unique(row_keys(site_table(atoms, cells)), return_index=True, return_inverse=True)
    sums = np.column_stack([np.bincount(labels, column) for column in values.reshape(len(values), -1).T])
    return Term(Clusters(atoms[first], cells[first] - cells[first, :1]), sums.reshape(-1, *values.shape[1:]))


def average_orderings(term: Term) -> Term:
    """The mean over all permutations of the sites."""
    atoms, cells = term.clusters.atoms, term.clusters.cells
    orders = np.array(list(itertools.permutations(range(term.clusters.order))))
    values = np.concatenate([term.values.transpose(0, *(order + 1)) for order in orders]) / len(orders)
    return merge(np.concatenate([atoms[:, o] for o in orders]), np.concatenate([cells[:, o] for o in orders]), values)


def difference(first: Term, second: Term) -> float:
    """The largest difference between two terms, relative to the first's largest value."""
    atoms = np.concatenate([first.clusters.atoms, second.clusters.atoms])
    cells = np.concatenate([first.clusters.cells, second.clusters.cells])
    return first.relative(merge(atoms, cells, np.concatenate([first.values, -second.values])).values)


def acoustic_groups(clusters: Clusters, period: Array | None = None) -> Array:
    """(clusters,) a number shared by the clusters that differ only in their last site; each group sums to zero.

    With a `period`, as in `Term`, the images of a site count as that site.
    """
    cells = clusters.cells[:, :-1]
    if period is not None:
        cells = into_supercell(cells, period)
    keys = row_keys(site_table(clusters.atoms[:, :-1], cells))
    return np.unique(keys, return_inverse=True)[1]


class ClusterIndex:
    """Looks clusters up by their sites."""

    def __init__(self, clusters: Clusters) -> None:
        self._reduce = clusters.reduce
        table = site_table(clusters.atoms, self._reduce(clusters.cells))
        self._low = table.min(axis=0)
        self._shape = table.max(axis=0) - self._low + 1
        keys = self._encode(table)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _encode(self, table: Array) -> Array:
        return np.ravel_multi_index(tuple(np.moveaxis(table - self._low, -1, 0)), tuple(self._shape), mode="clip")

    def find(self, atoms: Array, cells: Array) -> Array:
        """Indices (...) of the clusters with atoms (..., order) and cells (..., order, 3); −1 where absent."""
        table = site_table(atoms, self._reduce(cells))
        keys = self._encode(table)
        at = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        inside = ((table >= self._low) & (table < self._low + self._shape)).all(axis=-1)
        return np.where(inside & (self._keys[at] == keys), self._order[at], -1)


def rotate(values: Array, rotation: Array) -> Array:
    """Turn every Cartesian axis of `values` (count, 3, ..., 3) by a (3, 3) rotation."""
    for _ in range(values.ndim - 1):
        values = np.tensordot(values, rotation, axes=(1, 1))
    return values
