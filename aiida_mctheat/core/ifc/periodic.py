"""Between force constants of the infinite crystal and those of a periodic supercell."""

import itertools

import numpy as np

from aiida_mctheat.core.arrays import Array, integer_box, row_keys
from aiida_mctheat.core.crystal.cell import reduced_basis
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.ifc.constants import Clusters, Term, site_table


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


def nearest_images(supercell: Supercell, site: int) -> tuple[Array, Array, Array]:
    """The periodic images of every site that are closest to one site.

    Returns the site (images,), its lattice vector from the cell of `site` (images, 3), and its share of that site.
    """
    unit = supercell.unit
    matrix = reduced_basis(supercell.matrix @ unit.cell) @ supercell.matrix
    cells = supercell.cells - supercell.cells[site]
    inner = unit.positions[supercell.atoms] - unit.positions[supercell.atoms[site]]
    cells = cells - np.rint((cells + inner) @ np.linalg.inv(matrix)).astype(int) @ matrix
    candidates = cells[:, None] + integer_box(np.full(3, 2)) @ matrix
    distances = np.linalg.norm((candidates + inner[:, None]) @ unit.cell, axis=-1)
    nearest = distances <= distances.min(axis=1, keepdims=True) + 1e-4
    sites, images = np.nonzero(nearest)
    return sites, candidates[sites, images], 1 / nearest.sum(axis=1)[sites]


def from_supercell(supercell: Supercell, first: Array, values: Array) -> Term:
    """Unfold `values` (atoms of the cell, sites, ..., sites, 3, ..., 3), whose first index is the sites `first`.

    Each partner goes to its nearest images. That singles out the first site, so the orderings are then averaged.
    """
    order = values.ndim // 2
    parts = []
    for site, block in zip(first, values, strict=True):
        sites, cells, shares = nearest_images(supercell, site)
        nonzero = block.reshape(*block.shape[: order - 1], -1).any(axis=-1)
        images = np.argwhere(nonzero[np.ix_(*[sites] * (order - 1))])
        atoms = supercell.atoms[np.column_stack([np.full(len(images), site), sites[images]])]
        tensors = block[tuple(sites[images].T)] * shares[images].prod(axis=1).reshape(-1, *[1] * order)
        parts.append((atoms, np.pad(cells[images], ((0, 0), (1, 0), (0, 0))), tensors))
    atoms, cells, tensors = map(np.concatenate, zip(*parts, strict=True))
    return average_orderings(Term(Clusters(atoms, cells), tensors))


def to_supercell(term: Term, supercell: Supercell, first: Array) -> Array:
    """The inverse of `from_supercell`. Clusters that the supercell cannot tell apart are summed."""
    clusters = term.clusters
    result = np.zeros((len(first), *[len(supercell)] * (clusters.order - 1), *[3] * clusters.order))
    for block, site in zip(result, first, strict=True):
        own = clusters.atoms[:, 0] == supercell.atoms[site]
        sites = supercell.index(clusters.atoms[own, 1:], clusters.cells[own, 1:] + supercell.cells[site])
        np.add.at(block, tuple(sites.T), term.values[own])
    return result
