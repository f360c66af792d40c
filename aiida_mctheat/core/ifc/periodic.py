"""Between force constants of the infinite crystal and those of a periodic supercell."""

import math
from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, MctheatError, integer_box
from aiida_mctheat.core.crystal import Crystal, Supercell, Symmetry, find_symmetry, reduced_basis
from aiida_mctheat.core.ifc import BornCharges, Clusters, Dipoles, ForceConstants, Term
from aiida_mctheat.core.ifc.constants import PeriodicClusters, average_orderings, difference
from aiida_mctheat.core.ifc.ewald import split_at, supercell_dipoles
from aiida_mctheat.core.runtime.machine import require_memory


def nearest_images(supercell: Supercell, site: int) -> tuple[Array, Array, Array]:
    """The images nearest to one `site`: their sites (images,), cells (images, 3) from its own, and shares."""
    unit = supercell.unit
    inner = unit.positions[supercell.atoms] - unit.positions[supercell.atoms[site]]
    return _nearest(unit, supercell.matrix, supercell.cells - supercell.cells[site], inner)


def pair_moments(pairs: Clusters, crystal: Crystal) -> tuple[Array, Array]:
    """r (pairs, 3) in Å and r ⊗ r (pairs, 9). Those of a supercell's pairs are the means over their nearest images."""
    owners, cells, shares = np.arange(len(pairs)), pairs.cells[:, 1], np.ones(len(pairs))
    inner = np.diff(crystal.positions[pairs.atoms], axis=1)[:, 0]
    if isinstance(pairs, PeriodicClusters):
        owners, cells, shares = _nearest(crystal, pairs.matrix, cells, inner)
    offsets = (cells + inner[owners]) @ crystal.cell
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(-1, 9)
    means = np.column_stack([np.bincount(owners, shares * column) for column in np.hstack([offsets, squares]).T])
    return means[:, :3], means[:, 3:]


def _nearest(unit: Crystal, matrix: Array, cells: Array, inner: Array) -> tuple[Array, Array, Array]:
    """`nearest_images` for the fractional vectors `cells` + `inner` (vectors, 3), in the supercell of a `matrix`."""
    matrix = reduced_basis(matrix @ unit.cell) @ matrix
    cells = cells - np.rint((cells + inner) @ np.linalg.inv(matrix)).astype(int) @ matrix
    candidates = cells[:, None] + integer_box(np.full(3, 2)) @ matrix
    distances = np.linalg.norm((candidates + inner[:, None]) @ unit.cell, axis=-1)
    nearest = distances <= distances.min(axis=1, keepdims=True) + 1e-4
    sites, images = np.nonzero(nearest)
    return sites, candidates[sites, images], 1 / nearest.sum(axis=1)[sites]


def supercell_clusters(supercell: Supercell, order: int) -> PeriodicClusters:
    """Every ordered tuple of `order` sites of a supercell, each site at an image that is nearest to the first."""
    partners = np.indices([len(supercell)] * (order - 1)).reshape(order - 1, -1).T
    atoms, cells = [], []
    for site in supercell.first_sites:
        sites, images, _ = nearest_images(supercell, site)
        tuples = np.column_stack([np.full(len(partners), site), partners])
        atoms.append(supercell.atoms[tuples])
        cells.append(images[np.unique(sites, return_index=True)[1]][tuples])
    return PeriodicClusters(np.concatenate(atoms), np.concatenate(cells), supercell.matrix)


def supercell_symmetry(supercell: Supercell) -> Symmetry:
    """The operations of the crystal that also keep the lattice of the supercell."""
    return find_symmetry(supercell.unit).keeping(supercell.matrix)


def from_supercell(supercell: Supercell, first: Array, values: Array, keep_zeros: bool = False) -> Term:
    """Unfold `values` (atoms of the cell, sites, ..., sites, 3, ..., 3), whose first index is the sites `first`."""
    order = values.ndim // 2
    parts = []
    for site, block in zip(first, values, strict=True):
        sites, cells, shares = nearest_images(supercell, site)
        nonzero = block.reshape(*block.shape[: order - 1], -1).any(axis=-1) | keep_zeros
        nonzero[(site,) * (order - 1)] = True  # a term is never empty
        images = np.argwhere(nonzero[np.ix_(*[sites] * (order - 1))])
        size = 2 * 8.0 * len(first) * len(images) * 3**order * math.factorial(order)
        require_memory(size, f"order {order} of {len(supercell)} atoms", "fit it with a cutoff")
        atoms = supercell.atoms[np.column_stack([np.full(len(images), site), sites[images]])]
        tensors = block[tuple(sites[images].T)] * shares[images].prod(axis=1).reshape(-1, *[1] * order)
        parts.append((atoms, np.pad(cells[images], ((0, 0), (1, 0), (0, 0))), tensors))
    atoms, cells, tensors = map(np.concatenate, zip(*parts, strict=True))
    # Each partner has gone to its nearest images. That singles out the first site, so the orderings are averaged.
    return replace(average_orderings(Term(Clusters(atoms, cells), tensors)), period=supercell.matrix)


def to_supercell(term: Term, supercell: Supercell, first: Array) -> Array:
    """The inverse of `from_supercell`. Clusters that the supercell cannot tell apart are summed."""
    clusters = term.clusters
    result = np.zeros((len(first), *[len(supercell)] * (clusters.order - 1), *[3] * clusters.order))
    for block, site in zip(result, first, strict=True):
        own = clusters.atoms[:, 0] == supercell.atoms[site]
        sites = supercell.index(clusters.atoms[own, 1:], clusters.cells[own, 1:] + supercell.cells[site])
        np.add.at(block, tuple(sites.T), term.values[own])
    return result


def unfolded(term: Term, supercell: Supercell) -> Term:
    """A term of the infinite crystal, whose clusters do not depend on the values."""
    if not isinstance(term.clusters, PeriodicClusters):
        return term
    first = supercell.first_sites
    return from_supercell(supercell, first, to_supercell(term, supercell, first), keep_zeros=True)


def unfold_pairs(
    supercell: Supercell, first: Array, values: Array, born: BornCharges | None
) -> tuple[Term, Dipoles | None]:
    """`from_supercell` for the whole second order, from which the dipole term of any Born charges is taken first."""
    if not born:
        return from_supercell(supercell, first, values), None
    dipoles = split_at(born.on(supercell.unit), supercell.reach)
    return from_supercell(supercell, first, values - supercell_dipoles(supercell, dipoles, first)), dipoles


def fold(constants: ForceConstants, order: int, supercell: Supercell) -> Array:
    """`to_supercell` for a whole order, with any dipole term, from the supercell's `first_sites`."""
    first = supercell.first_sites
    values = to_supercell(constants.terms[order], supercell, first)
    if order == 2 and constants.dipoles:
        values += supercell_dipoles(supercell, constants.dipoles, first)
    return values


def holding_supercell(constants: ForceConstants, order: int, bases: list[Array]) -> tuple[int, Array]:
    """The smallest supercell from which `from_supercell` gives an order back, among the repeats of some cells.

    `bases` are those cells' (3, 3) integer matrices. Returns the index of one, and its repeats (3,).
    """
    crystal, term, dipoles = constants.crystal, constants.terms[order], constants.dipoles
    # The reader chooses its own Ewald parameter, so the real-space half must have died out within the supercell.
    least = split_at(dipoles, 1).split / dipoles.split if dipoles else 0
    candidates = set()
    for index, base in enumerate(bases):
        block = Supercell.build(crystal, base).crystal
        lengths = np.linalg.norm(block.cell, axis=1)
        for target in np.arange(1, 2 * np.linalg.norm(term.clusters.offsets(crystal), axis=-1).max() + 2 * least + 20):
            for factor in (1, 2):
                repeats = np.where(block.periodic, np.ceil(factor * target / lengths), 1).astype(int)
                candidates.add((len(block) * int(repeats.prod()), index, tuple(repeats)))
    symmetric = average_orderings(term)
    for sites, index, counts in sorted(candidates):
        size = 8.0 * len(crystal) * sites ** (order - 1) * 3**order
        require_memory(3 * size, f"order {order} in a supercell of {sites} atoms", "choose another format")
        supercell = Supercell.build(crystal, np.array(counts)[:, None] * bases[index])
        if order == 2 and supercell.reach < 0.999 * least:
            continue
        first = supercell.first_sites
        back = from_supercell(supercell, first, to_supercell(symmetric, supercell, first))
        if difference(symmetric, back) <= 1e-9:
            return index, np.array(counts)
    raise MctheatError(f"no supercell holds the force constants of order {order}")
