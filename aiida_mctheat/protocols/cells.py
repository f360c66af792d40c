"""The primitive cell that a workflow works in, and its supercells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, SettingsError, integer_box
from aiida_mctheat.core.crystal import Crystal, reduced_basis, roomy_height, symmetry, upright
from aiida_mctheat.core.crystal.sublattices import smallest_supercell
from aiida_mctheat.core.settings import STRUCTURE_TOLERANCE


def standard_crystal(crystal: Crystal) -> Crystal:
    """The symmetrised primitive cell, in the same axes. Supercells and meshes refer to it."""
    tolerance = crystal.symmetry_tolerance or STRUCTURE_TOLERANCE
    small = symmetry.primitive(_boxed(crystal), tolerance)[0]
    return symmetry.symmetrise(small, symmetry.find_symmetry(small, tolerance))


def _boxed(crystal: Crystal) -> Crystal:
    """A sheet with its normal as the third vector, in the middle of the cell. A bulk crystal stays as it is."""
    sheet = upright(crystal, roomy_height(crystal))[0]
    if not sheet.is_sheet:
        return sheet
    order = (sheet.periodic.argmin() + np.arange(1, 4)) % 3
    positions = sheet.positions[:, order]
    positions[:, 2] += (1 - positions[:, 2].min() - positions[:, 2].max()) / 2
    return replace(sheet, cell=sheet.cell[order], positions=positions)


def with_axes_of(given: Crystal, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Some settings by step, in which any names among `held_axes` have become directions. a, b and c are the given."""
    named = dict(zip("abcxyz", [*given.cell, *np.eye(3)], strict=True))

    def direction(axis: Any) -> Any:
        if not isinstance(axis, str):
            return axis
        if axis not in named:
            raise SettingsError(f"setting 'held_axes' = {axis!r}: it must be a vector, or one of {', '.join(named)}")
        return (named[axis] / np.linalg.norm(named[axis])).round(12).tolist()

    def directions(axes: Any) -> Any:
        return (
            [direction(each) for each in ([axes] if isinstance(axes, str) else axes)]
            if isinstance(axes, str | list | tuple)
            else axes
        )

    return {
        step: {**values, "held_axes": directions(values["held_axes"])} if "held_axes" in values else values
        for step, values in overrides.items()
    }


def describe(crystal: Crystal) -> str:
    """The symmetry that a workflow will keep. Warns if the structure narrowly misses a higher one."""
    standard = standard_crystal(crystal)
    symmetry.warn_of_near_miss(_boxed(crystal).with_tolerance(crystal.symmetry_tolerance or STRUCTURE_TOLERANCE))
    group, kind = symmetry.space_group(standard), "magnetic cell" if standard.is_magnetic else "cell"
    return f"{standard.chemical_formula}, {group}, {len(standard)} atoms in the primitive {kind}"


def choose_supercell(crystal: Crystal, distance: float, rectangular: bool = False) -> Array:
    """The smallest whose images are `distance` Å apart. It has the whole point group, unless it is `rectangular`."""
    if not rectangular:
        return smallest_supercell(crystal, distance)
    base = _rectangular_cell(crystal)
    repeats = np.ceil(distance / np.linalg.norm(base @ crystal.cell, axis=1))
    return np.where(crystal.periodic, repeats, 1).astype(int)[:, None] * base


def _rectangular_cell(crystal: Crystal) -> Array:
    """The (3, 3) integer matrix of the smallest cell with right angles."""
    steps = integer_box(np.full(3, 3)) @ reduced_basis(crystal.cell, crystal.periodic)
    steps = steps[steps.any(axis=1)]
    vectors = steps @ crystal.cell
    square = np.triu(np.abs(vectors @ vectors.T) < 1e-6, 1)
    cells = [steps[[i, j, k]] for i, j in np.argwhere(square) for k in np.flatnonzero(square[i] & square[j])]
    if crystal.is_sheet:
        cells = [cell[np.argsort(np.abs(cell[:, 2]))] for cell in cells if np.abs(cell[:, 2]).sum() == 1]
    if not cells:
        raise SettingsError(
            "LAMMPS' path-integral barostat needs a rectangular cell, which this lattice lacks: set npt.beads to 1"
        )
    return min(cells, key=lambda cell: round(abs(np.linalg.det(cell))))
