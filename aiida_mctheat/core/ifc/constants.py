"""Force constants of any order."""

from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.arrays import Array, row_keys
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import MctheatError


@dataclass(frozen=True, eq=False)
class Clusters:
    """Ordered tuples of sites. The first site of each lies in the cell at the origin.

    Attributes:
        atoms: (clusters, order) atoms of the unit cell.
        cells: (clusters, order, 3) their lattice vectors.
    """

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


@dataclass(frozen=True, eq=False)
class Term:
    """The derivatives of the energy at one order, for every ordering of every cluster.

    Attributes:
        values: (clusters, 3, ..., 3) with one Cartesian axis a site, eV/Å^order.
    """

    clusters: Clusters
    values: Array

    def __post_init__(self) -> None:
        if not np.isfinite(self.values).all():
            raise MctheatError(f"the force constants of order {self.clusters.order} are not all finite")


@dataclass(frozen=True, eq=False)
class ForceConstants:
    """A crystal and its force constants by order, such that f = −Φu − Ψ³uu/2 − Ψ⁴uuu/6."""

    crystal: Crystal
    terms: dict[int, Term]


def site_table(atoms: Array, cells: Array) -> Array:
    """One row of integers a cluster, the same for all its lattice translates: (..., 4 order − 3)."""
    relative = cells[..., 1:, :] - cells[..., :1, :]
    return np.concatenate([atoms, relative.reshape(*atoms.shape[:-1], -1)], axis=-1)


def acoustic_groups(clusters: Clusters) -> Array:
    """(clusters,) a number shared by the clusters that differ only in their last site; each group sums to zero."""
    keys = row_keys(site_table(clusters.atoms[:, :-1], clusters.cells[:, :-1]))
    return np.unique(keys, return_inverse=True)[1]


class ClusterIndex:
    """Looks clusters up by their sites."""

    def __init__(self, clusters: Clusters) -> None:
        table = site_table(clusters.atoms, clusters.cells)
        self._low = table.min(axis=0)
        self._shape = table.max(axis=0) - self._low + 1
        keys = self._encode(table)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _encode(self, table: Array) -> Array:
        return np.ravel_multi_index(tuple(np.moveaxis(table - self._low, -1, 0)), tuple(self._shape), mode="clip")

    def find(self, atoms: Array, cells: Array) -> Array:
        """Indices (...) of the clusters with atoms (..., order) and cells (..., order, 3); −1 where absent."""
        table = site_table(atoms, cells)
        keys = self._encode(table)
        at = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        inside = ((table >= self._low) & (table < self._low + self._shape)).all(axis=-1)
        return np.where(inside & (self._keys[at] == keys), self._order[at], -1)


def rotate(values: Array, rotation: Array) -> Array:
    """Turn every Cartesian axis of `values` (count, 3, ..., 3) by a (3, 3) rotation."""
    for _ in range(values.ndim - 1):
        values = np.tensordot(values, rotation, axes=(1, 1))
    return values
