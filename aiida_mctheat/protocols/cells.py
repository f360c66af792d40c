"""The primitive cell that a workflow works in, and its supercells."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, SettingsError, integer_box
from aiida_mctheat.core.crystal import Crystal, reduced_basis, roomy_height, shortest_vector, symmetry, upright
from aiida_mctheat.core.settings import STRUCTURE_TOLERANCE

SMALL_CELL = 10  # Atoms.
CENTRED = np.array([[[-1, 1, 1], [1, -1, 1], [1, 1, -1]], [[0, 1, 1], [1, 0, 1], [1, 1, 0]]])
"""Body- and face-centred supercells, of four cells and of two."""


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


def describe(crystal: Crystal) -> str:
    """The symmetry that a workflow will keep. Warns if the structure narrowly misses a higher one."""
    standard = standard_crystal(crystal)
    symmetry.warn_of_near_miss(_boxed(crystal).with_tolerance(crystal.symmetry_tolerance or STRUCTURE_TOLERANCE))
    group, kind = symmetry.space_group(standard), "magnetic cell" if standard.is_magnetic else "cell"
    return f"{standard.chemical_formula}, {group}, {len(standard)} atoms in the primitive {kind}"


def choose_supercell(crystal: Crystal, distance: float, rectangular: bool = False) -> Array:
    """The smallest multiple of the primitive or the conventional cell whose images are `distance` Å apart.

    The multiples of a large cell are far apart in size, so it may also get a centred one that keeps its symmetry.
    """
    periodic, candidates = crystal.periodic, []
    bases = [_rectangular_cell(crystal) if rectangular else reduced_basis(crystal.cell, periodic)]
    if not (rectangular or crystal.is_sheet):
        bases.insert(0, symmetry.conventional_matrix(crystal))
    for base in bases:
        lengths = np.linalg.norm(base @ crystal.cell, axis=1)
        for target in distance * np.linspace(1, 3, 101):
            matrix = np.where(periodic, np.ceil(target / lengths), 1).astype(int)[:, None] * base
            if shortest_vector(matrix @ crystal.cell, periodic) >= distance:
                candidates.append(matrix)
                break
    if len(crystal) > SMALL_CELL and not (rectangular or crystal.is_sheet):
        rotations = symmetry.find_symmetry(crystal).rotations
        for matrix in (centred @ (size * bases[0]) for size in (1, 2) for centred in CENTRED):
            turned = matrix @ rotations.swapaxes(1, 2) @ np.linalg.inv(matrix)
            if np.allclose(turned, turned.round()) and shortest_vector(matrix @ crystal.cell, periodic) >= distance:
                candidates.append(matrix)
    return min(candidates, key=lambda matrix: round(abs(np.linalg.det(matrix))))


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
