"""Orders of force constants from separate files: put on one cell, and checked to belong to one crystal.

Other codes have the positions in only one of those files, or in none. The constants show where they take the atoms to
be, since the strongest join near neighbours.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc import ClusterIndex, Clusters, ForceConstants, Term


def on_block(term: Term, block: Supercell) -> Term:
    """The same constants with a block of cells as the unit cell."""
    inverse = np.linalg.inv(block.matrix)
    starts, which = np.nonzero(block.atoms[:, None] == term.clusters.atoms[:, 0])
    cells = term.clusters.cells[which] + block.cells[starts, None]
    sites = block.index(term.clusters.atoms[which], cells)
    shifts = np.rint((cells - block.cells[sites]) @ inverse).astype(int)
    period = None if term.period is None else np.rint(term.period @ inverse).astype(int)
    return Term(Clusters(sites, shifts), term.values[which], period)


def on_cell(term: Term, own: Crystal, other: Crystal) -> Term:
    """A term of the cell `own` on an `other`. Raises `MctheatError` unless they have the same sites in space."""
    if len(own) < len(other):
        return on_block(term, Supercell.match(own, other))
    block = Supercell.match(other, own)
    kept = np.isin(term.clusters.atoms[:, 0], block.first_sites)
    sites = term.clusters.atoms[kept]
    cells = block.cells[sites] + term.clusters.cells[kept] @ block.matrix
    moved = Term(Clusters(block.atoms[sites], cells - cells[:, :1]), term.values[kept])
    return moved if term.period is None else replace(moved, period=term.period @ block.matrix)


def _bonds(term: Term) -> tuple[Clusters, Array]:
    """The pairs of two sites i and j, and the norms (pairs,) of their constants Ψ(i, …, i, j)."""
    atoms, cells = term.clusters.atoms, term.clusters.cells
    own = (atoms == atoms[:, :1]) & (cells == cells[:, :1]).all(axis=2)
    chosen = own[:, :-1].all(axis=1) & ~own[:, -1]
    strengths = np.sqrt((term.values[chosen] ** 2).sum(axis=tuple(range(1, term.values.ndim))))
    return Clusters(atoms[chosen][:, [0, -1]], cells[chosen][:, [0, -1]]), strengths


def _pulls(crystal: Crystal, pairs: Clusters, strengths: Array) -> Array:
    """(atoms,) how far in Å each atom is from the centre of its partners, weighted by their strength."""
    first, weights = pairs.atoms[:, 0], strengths**2
    sums = np.zeros((len(crystal), 3))
    np.add.at(sums, first, weights[:, None] * pairs.offsets(crystal)[:, 1])
    return np.linalg.norm(sums, axis=1) / np.bincount(first, weights, len(crystal)).clip(min=1e-300)


def _find_misfit(crystal: Crystal, term: Term, bond_lengths: Array) -> str | None:
    pairs, strengths = _bonds(term)
    if not strengths.any():
        return None
    index, pulls = ClusterIndex(pairs), _pulls(crystal, pairs, strengths)
    lengths = np.linalg.norm(pairs.offsets(crystal)[:, 1], axis=1)
    for atom, bond in enumerate(bond_lengths):
        own = np.where(pairs.atoms[:, 0] == atom, strengths, 0.0)
        distant = np.where(lengths > 1.35 * bond, own, 0.0)
        # Constants far weaker than the order's largest may be noise.
        if (strong := distant.max()) < max(0.5 * own.max(), 0.05 * strengths.max()):
            continue
        others, cells, vectors = crystal.neighbours(atom, 1.05 * bond)
        ends = np.column_stack([np.full(len(others), atom), others]), np.stack([0 * cells, cells], axis=1)
        found = index.find(*ends)[vectors.any(axis=1)]
        weak = np.where(found < 0, 0.0, strengths[found]).min()
        # A potential that is cut off at a shell can tie it hard, but evenly on all sides.
        if weak < (0.1 if pulls[atom] > 0.25 * bond else 0.02) * strong:
            partner, far = pairs.atoms[distant.argmax(), 1], lengths[distant.argmax()]
            return (
                f"atom {max(atom, partner) + 1} in different places. Order {term.clusters.order} ties atom {atom + 1} "
                f"to a site {far:.2f} Å away, and not to a neighbour at {bond:.2f} Å"
            )
    return None


def check_one_crystal(constants: ForceConstants, source: Path) -> None:
    """Raise `FormatError` if an order ties an atom to a distant one, and not to one of its nearest neighbours."""
    crystal = constants.crystal
    bond_lengths = crystal.bond_lengths()
    misfits = {order: _find_misfit(crystal, term, bond_lengths) for order, term in sorted(constants.terms.items())}
    if order := next(filter(misfits.get, misfits), None):
        right = next((other for other in misfits if not misfits[other]), None)
        who = f"orders {min(order, right)} and {max(order, right)}" if right else f"the structure and order {order}"
        remedy = "every order must be computed for the same cell, with the same positions in the same order"
        raise FormatError(f"{source}: {who} put {misfits[order]}: {remedy}")


def check_site_order(supercell: Supercell, first: Array, values: Array, path: Path) -> None:
    """Raise `FormatError` unless the two atoms of each bond agree on it, as they do in the supercell's order of sites.

    `values` (atoms, sites, ..., 3, ...) are the rows of the sites `first`. Averaging would hide their disagreement.
    """
    order, sites = values.ndim // 2, np.arange(len(supercell))
    rows = np.argsort(supercell.atoms[first])[supercell.atoms]
    for row, site in enumerate(first):
        cells = supercell.cells[site] - supercell.cells + supercell.cells[first[rows]]
        back = supercell.index(np.full(len(sites), supercell.atoms[site]), cells)
        ours, theirs = values[row, *[site] * (order - 2)], np.moveaxis(values[rows, *[back] * (order - 1)], 1, -1)
        misses = np.abs(ours - theirs).reshape(len(sites), -1).max(axis=1)
        # Constants far weaker than the order's largest may be noise.
        if misses.max() > max(0.7 * np.abs(ours[sites != site]).max(initial=0), 0.1 * np.abs(values).max()):
            raise FormatError(
                f"{path}: order {order} and the supercell put atom {misses.argmax() + 1} in different places, since it "
                f"and atom {site + 1} disagree on their bond: the file must be for these atoms, in this order"
            )
