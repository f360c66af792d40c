"""The cell of a sheet, whose third vector is arbitrary."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal.cell import VACUUM, Crystal


def upright(crystal: Crystal, height: float | None = None) -> tuple[Crystal, Array]:
    """A sheet in one piece, with its normal as the vector across the vacuum: a slanted one would hide its symmetry.

    `height` is that vector's length in Å, by default the cell's own. Returns the crystal, which for a bulk one is the
    same, and the old lattice vectors (atoms, 3) that have been taken off its atoms.
    """
    if not crystal.is_sheet:
        if Crystal.reduced(crystal.cell, crystal.cartesian, crystal.numbers).is_sheet:
            raise MctheatError("the structure is a sheet, so two of its lattice vectors must lie in its plane")
        return crystal, np.zeros((len(crystal), 3), dtype=int)
    return sheet_across(crystal, int(crystal.periodic.argmin()), height)


def sheet_across(crystal: Crystal, axis: int, height: float | None = None) -> tuple[Crystal, Array]:
    """`upright` for the layer between the widest gaps along an axis, however narrow they are."""
    shifts = np.zeros((len(crystal), 3), dtype=int)
    levels = np.sort(crystal.positions[:, axis] % 1)
    bottom = levels[np.diff(levels, prepend=levels[-1] - 1).argmax()]
    shifts[:, axis] = np.floor(crystal.positions[:, axis] - bottom + 1e-9)
    cell = crystal.cell.copy()
    cell[axis] = (height or crystal.heights[axis]) * crystal.reciprocal[axis] / np.linalg.norm(crystal.reciprocal[axis])
    positions = (crystal.positions - shifts) @ crystal.cell @ np.linalg.inv(cell)
    return replace(crystal, cell=cell, positions=positions), shifts


def roomy_height(sheet: Crystal) -> float:
    """The height in Å of a cell that holds a sheet and `VACUUM`."""
    return sheet.extent + VACUUM
