"""The layers or chains of a crystal, and their rigid sliding."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.data import covalent_radii
from scipy import sparse
from scipy.sparse import csgraph

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.supercell import Supercell, unwrap

GAP = 1.1  # The contacts between layers are longer than the bonds within them by this factor or more, for their radii.
NO_BOND = 1.3  # A contact over the sum of the covalent radii. Ionic ones have up to 1.2.


@dataclass(frozen=True, eq=False)
class Layers:
    """Two or more bonded bodies of a supercell."""

    bodies: Array  # (sites,) the body of each site from 0, or −1 for none.
    along: Array  # (3, 3) projects on the one or two directions in which they are endless, and so can slide.
    kind: str  # "layers" or "chains".
    cell: Array  # (3, 3) of the supercell, Å.

    @classmethod
    def find(cls, supercell: Supercell) -> Self | None:
        """What the supercell falls into without the longest contacts that it needs to be whole, if that can slide."""
        first, second, vectors, lengths = _contacts(supercell)
        size = len(supercell)
        if not len(tree := _spanning(first, second, lengths, size)):
            return None
        bonded = lengths < tree.max() / GAP
        first, second, vectors = first[bonded], second[bonded], vectors[bonded]
        bonds = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(size, size))
        count, parts = csgraph.connected_components(bonds, directed=False)

        # Lay each part out bond by bond. The bonds that then fail to close lead to its own periodic images.
        places = np.full((size, 3), np.nan)
        places[np.unique(parts, return_index=True)[1]] = 0
        while (new := np.isfinite(places[first, 0]) & np.isnan(places[second, 0])).any():
            places[second[new]] = places[first[new]] + vectors[new]
        loops = places[first] + vectors - places[second]
        spans = np.zeros((count, 3, 3))
        np.add.at(spans, parts[first], loops[:, :, None] * loops[:, None])
        dimensions = np.linalg.matrix_rank(spans, tol=1e-3)
        endless = (dimensions == 1) | (dimensions == 2)
        if endless.sum() < 2:
            return None
        values, axes = np.linalg.eigh(spans[endless].sum(axis=0))
        axes = axes[:, values > 1e-3]
        bodies = np.where(endless, np.cumsum(endless) - 1, -1)[parts]
        return cls(bodies, axes @ axes.T, "layers" if (dimensions == 2).any() else "chains", supercell.crystal.cell)

    @property
    def count(self) -> int:
        return int(self.bodies.max()) + 1

    def split(self, displacements: Array) -> tuple[Array, Array]:
        """The slide of each body (count, 3), and what is left of the displacements (sites, 3), in Å."""
        slides, within = np.zeros((self.count, 3)), displacements.copy()
        for body in range(self.count):
            own = displacements[self.bodies == body]
            # After a long slide, a body may lie across the boundary at which displacements are wrapped.
            moves = unwrap(own @ np.linalg.inv(self.cell)) @ self.cell
            moves -= moves.mean(axis=0)
            shift = own[0] - moves[0]
            slides[body] = shift @ self.along
            within[self.bodies == body] = moves + shift - slides[body]
        return slides, within


def is_loosely_bound(crystal: Crystal) -> bool:
    """Whether a bulk crystal is one of layers, chains or molecules, which no chemical bond joins."""
    supercell = Supercell.build(crystal, 2 * np.eye(3, dtype=int))
    first, second, _, lengths = _contacts(supercell)
    tree = _spanning(first, second, lengths, len(supercell))
    return len(tree) < len(supercell) - 1 or tree.max() > NO_BOND or Layers.find(supercell) is not None


def _spanning(first: Array, second: Array, lengths: Array, size: int) -> Array:
    """The lengths of the shortest contacts that join as many as they can of so many sites."""
    # Two sites may touch through several images, and a sparse matrix would add those up.
    order = np.argsort(lengths)
    shortest = order[np.unique((first * size + second)[order], return_index=True)[1]]
    graph = sparse.csr_matrix((lengths[shortest], (first[shortest], second[shortest])), shape=(size, size))
    return csgraph.minimum_spanning_tree(graph).data


def _contacts(supercell: Supercell) -> tuple[Array, Array, Array, Array]:
    """The two sites (pairs,) of each near pair, its vector (pairs, 3) in Å, and its length over the sum of radii."""
    unit, parts = supercell.unit, []
    radii = covalent_radii[unit.numbers]
    for atom in range(len(unit)):
        atoms, cells, vectors = unit.neighbours(atom, 3 * unit.spacing)  # no longer contact is looked at
        lengths = np.linalg.norm(vectors, axis=1) / (radii[atom] + radii[atoms])
        own = np.flatnonzero(supercell.atoms == atom)
        sites, near = (grid.ravel() for grid in np.meshgrid(own, np.flatnonzero(lengths)))
        others = supercell.index(atoms[near], supercell.cells[sites] + cells[near])
        parts.append((sites, others, vectors[near], lengths[near]))
    first, second, vectors, lengths = map(np.concatenate, zip(*parts, strict=True))
    return first, second, vectors, lengths
