"""An order of force constants on another cell of the same crystal, as when two files each have their own."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc import Clusters, Term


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
