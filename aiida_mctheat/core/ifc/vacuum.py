"""Sheets in a cell without vacuum. Other codes divide κ by the cell's volume, so their users make it that thin."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.sheets import VACUUM, sheet_across
from aiida_mctheat.core.ifc.constants import ForceConstants, Term, merge

NO_BOND = 2e-5  # Of the largest pair constant. Those between the layers of graphite are some ten times larger.


def single_axes(crystal: Crystal, period: Array) -> list[int]:
    """The axes that cross a gap of over 2 Å, and that a supercell of the matrix `period` (3, 3) does not repeat."""
    return np.flatnonzero((np.abs(period).sum(axis=0) == 1) & (crystal.gaps > 2.0)).tolist()


def layer_in_vacuum(crystal: Crystal, axis: int) -> tuple[Crystal, Array]:
    """`sheet_across` an axis, with a vacuum."""
    return sheet_across(crystal, axis, crystal.heights[axis] + VACUUM)


def _one_layer(term: Term, axis: int, shifts: Array) -> Term:
    """With each site in the layer of the first, which `shifts` (atoms, 3) have put in one piece."""
    cells = term.clusters.cells + shifts[term.clusters.atoms]
    cells[..., axis] = 0
    return replace(merge(term.clusters.atoms, cells, term.values), period=term.period)


def _torque(pairs: Term, crystal: Crystal) -> float:
    """The size of the forces that a rigid rotation causes, eV/Å."""
    moments = np.zeros((len(crystal), 3, 3, 3))
    offsets = pairs.clusters.offsets(crystal)[:, 1:, None]
    np.add.at(moments, pairs.clusters.atoms[:, 0], pairs.values[..., None] * offsets)
    return float(np.linalg.norm(moments - moments.swapaxes(2, 3)))


def missing_vacuum(pairs: Term, crystal: Crystal) -> int | None:
    """The axis across which a second order does not join the layers of a bulk crystal, if there is just one."""
    if crystal.is_sheet:
        return None
    found, sizes = [], np.abs(pairs.values).max(axis=(1, 2))
    for axis in range(3):
        sheet, shifts = layer_in_vacuum(crystal, axis)
        layers = (pairs.clusters.cells + shifts[pairs.clusters.atoms])[..., axis]
        loose = sizes[layers[:, 0] != layers[:, 1]].max(initial=0) <= NO_BOND * sizes.max()
        # A supercell of one layer cannot tell that layer's far side from the next one's near side. A rotation can.
        single = pairs.period is not None and axis in single_axes(crystal, pairs.period)
        if loose or (single and _torque(_one_layer(pairs, axis, shifts), sheet) < _torque(pairs, crystal) / 2):
            found.append(axis)
    return found[0] if len(found) == 1 else None


def with_vacuum(constants: ForceConstants, axis: int) -> ForceConstants:
    """Those of one layer, in a vacuum along an axis."""
    sheet, shifts = layer_in_vacuum(constants.crystal, axis)
    layer = constants.transformed(lambda term: _one_layer(term, axis, shifts), constants.terms)
    return replace(layer, crystal=sheet)
