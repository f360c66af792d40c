"""Force constants of a supercell from displacements of one and of two atoms, by the method of phonopy and phono3py.

Togo, Chaput, Tadano and Tanaka, J. Phys.: Condens. Matter 35, 353001 (2023). An array of constants has a row for each
of the supercell's `first_sites`.
"""

from collections.abc import Iterator

import numpy as np

from aiida_mctheat.core import Array, MctheatError, Progress
from aiida_mctheat.core.crystal import Supercell, Symmetry
from aiida_mctheat.core.ifc.constants import rotate
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.formats.phonopy.constants import Rows
from aiida_mctheat.formats.phonopy.sets import ForceSet


class _Sites:
    """How a space group and the lattice translations permute the sites of a supercell."""

    def __init__(self, supercell: Supercell, symmetry: Symmetry) -> None:
        self.supercell, self.first = supercell, supercell.first_sites
        self._symmetry = symmetry.keeping(supercell.matrix)
        self._moved = self._symmetry.move(supercell.atoms, supercell.cells)
        self.rows = np.argsort(supercell.atoms[self.first])[supercell.atoms]
        shifts = supercell.cells[self.first[self.rows]] - supercell.cells
        # seen[i, j] is where site j lands under the translation that takes site i to the first of its atom.
        self.seen = np.array([supercell.index(supercell.atoms, supercell.cells + shift) for shift in shifts])

    def carrying(self, site: int, target: int) -> Iterator[tuple[Array, Array]]:
        """Each operation that takes one site to another: its rotation (3, 3), and the site (sites,) each comes from."""
        for turn, atoms, cells in zip(self._symmetry.cartesian, *self._moved, strict=True):
            if atoms[site] == self.supercell.atoms[target]:
                yield turn, np.argsort(self.supercell.index(atoms, cells - cells[site] + self.supercell.cells[target]))

    def exchange(self, values: Array) -> Array:
        """Constants (rows, sites, ..., 3, ...) with their first two sites exchanged."""
        order = values.ndim // 2
        back = self.seen[:, self.first].T
        if order == 2:
            return values[self.rows, back].swapaxes(2, 3)
        return values[self.rows[:, None], back[..., None], self.seen].swapaxes(3, 4)

    def over_orderings(self, values: Array) -> Array:
        """The mean of constants over all orders of their sites."""
        if values.ndim == 4:
            return (values + self.exchange(values)) / 2
        values = (values + values.transpose(0, 2, 1, 3, 5, 4)) / 2
        other = self.exchange(values)
        return (values + other + other.transpose(0, 2, 1, 3, 5, 4)) / 3

    def without_drift(self, values: Array) -> Array:
        """The nearest constants that obey the acoustic sum rule in each site. They keep their symmetries."""
        for axis in range(1, values.ndim // 2):
            values = values - values.mean(axis=axis, keepdims=True)
        values = self.exchange(values)
        return self.exchange(values - values.mean(axis=1, keepdims=True))


def _slopes(moments: Array, products: Array) -> tuple[Array, Array]:
    """Least squares for dy/du (sites, 3, ...), from Σ u ⊗ u (sites, 3, 3) and Σ u ⊗ y (sites, 3, ...)."""
    extents = np.linalg.eigvalsh(moments)
    known = extents[:, 0] > 1e-6 * extents[:, 2]  # (sites,) whether the u span space; if not, the slope is zero
    slopes = np.zeros(products.shape)
    slopes[known] = np.einsum("sab,sb...->sa...", np.linalg.inv(moments[known]), products[known])
    return slopes, known


def _displaced(moves: Array) -> int:
    return int(np.abs(moves).sum(axis=1).argmax())


def _pairs(sites: _Sites, displacements: Array, forces: Array) -> Array:
    moments, products = np.zeros((len(sites.first), 3, 3)), np.zeros((len(sites.first), 3, *forces.shape[1:]))
    for moves, response in zip(displacements, forces, strict=True):
        site = _displaced(moves)
        for row, target in enumerate(sites.first):
            for turn, origins in sites.carrying(site, target):
                move = turn @ moves[site]
                moments[row] += np.outer(move, move)
                products[row] -= np.multiply.outer(move, response[origins] @ turn.T)
    slopes, known = _slopes(moments, products)
    if not known.all():
        raise MctheatError(f"atom {sites.first[known.argmin()] + 1} is not displaced in enough directions")
    return slopes.swapaxes(1, 2)


def _displaced_pairs(sites: _Sites, site: int, move: Array, displacements: Array, forces: Array) -> tuple[Array, Array]:
    """The second order (sites, sites, 3, 3) of the crystal with one `site` moved, and which of its rows are known."""
    count = forces.shape[1]
    seconds = np.array([_displaced(moves) for moves in displacements])
    steps = displacements[np.arange(len(seconds)), seconds]
    moments, products = np.zeros((count, 3, 3)), np.zeros((count, 3, count, 3))
    for turn, origins in sites.carrying(site, site):
        if np.linalg.norm(turn @ move - move) < 0.01 * np.linalg.norm(move):
            targets, turned = np.argsort(origins)[seconds], steps @ turn.T
            np.add.at(moments, targets, turned[:, :, None] * turned[:, None])
            np.add.at(products, targets, -turned[:, :, None, None] * (forces[:, origins] @ turn.T)[:, None])
    slopes, known = _slopes(moments, products)
    return slopes.swapaxes(1, 2), known


def _triplets(
    sites: _Sites, pairs: Array, displacements: Array, forces: Array, parents: Array, progress: Progress
) -> tuple[Array, Array]:
    """The third order before any averaging, and the pairs (rows, sites) of first sites for which it is known."""
    rows, count = pairs.shape[:2]
    whole = pairs[sites.rows[:, None], sites.seen]
    moments, products = np.zeros((rows, count, 3, 3)), np.zeros((rows, count, 3, count, 3, 3))
    singles = np.unique(parents[parents >= 0])
    for done, single in enumerate(singles):
        progress("order 3", done, len(singles))
        site, own = _displaced(displacements[single]), parents == single
        move = displacements[single, site]
        steps, responses = displacements[own] - displacements[single], forces[own] - forces[single]
        values, known = _displaced_pairs(sites, site, move, steps, responses)
        change = (values - whole) * known[:, None, None, None]
        for row, target in enumerate(sites.first):
            for turn, origins in sites.carrying(site, target):
                turned = rotate(change[np.ix_(origins, origins)].reshape(-1, 3, 3), turn).reshape(change.shape)
                moments[row, known[origins]] += np.outer(turn @ move, turn @ move)
                products[row] += (turn @ move)[:, None, None, None] * turned[:, None]
    progress("order 3", len(singles), len(singles))
    slopes, known = _slopes(moments.reshape(-1, 3, 3), products.reshape(-1, *products.shape[2:]))
    return slopes.reshape(products.shape).swapaxes(2, 3), known.reshape(rows, count)


def differentiate(supercell: Supercell, symmetry: Symmetry, cells: ForceSet, progress: Progress) -> dict[int, Rows]:
    """By order, constants in eV and Å with the acoustic sum rule and with the `symmetry` of the unit cell.

    Cells with a second displaced atom give order 3. If distant pairs were left out on purpose, the triplets that have
    no other pair count as zero.
    """
    displacements, forces, parents, computed = cells
    assert parents is not None and computed is not None
    sites = _Sites(supercell, symmetry)
    pairs = _pairs(sites, displacements[parents < 0], forces[parents < 0])
    orders = {2: sites.over_orderings(pairs)}
    if (parents >= 0).any():
        require_memory(6 * 8 * 3 * pairs.size * len(supercell), "the third order", "run `mctheat fit` with a cutoff")
        triplets, known = _triplets(sites, pairs, displacements, forces, parents, progress)
        if not known.any(axis=1).all() or (computed.all() and not known.all()):
            row, site = np.argwhere(~known)[0]
            raise MctheatError(f"the pair of atoms {sites.first[row] + 1} and {site + 1} lacks some of its forces")
        shares = sites.over_orderings(known[:, :, None, None, None, None] * np.ones((len(supercell), 1, 1, 1)))
        orders[3] = sites.over_orderings(triplets) / np.where(shares > 0, shares, 1)
    return {order: (sites.first, sites.without_drift(values)) for order, values in orders.items()}
