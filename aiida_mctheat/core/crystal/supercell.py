"""Supercells of any integer matrix, and the site that each of their atoms occupies."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aiida_mctheat.core.arrays import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.symmetry import TOLERANCE
from aiida_mctheat.core.errors import MctheatError


@dataclass(frozen=True, eq=False)
class Supercell:
    """A periodic block of a crystal.

    Attributes:
        unit: the crystal.
        matrix: (3, 3) integers; the supercell's lattice vectors are the rows of matrix @ unit.cell.
        atoms: (sites,) the atom of the unit cell at each site.
        cells: (sites, 3) the lattice vector of each site.
    """

    unit: Crystal
    matrix: Array
    atoms: Array
    cells: Array

    @classmethod
    def build(cls, unit: Crystal, matrix: Any) -> Self:
        """Repeat a crystal by a (3, 3) integer matrix."""
        matrix = np.array(matrix, dtype=int)
        points = integer_box(np.abs(matrix).sum(axis=0))
        inside = points @ np.linalg.inv(matrix) + 1e-9
        points = points[((inside >= 0) & (inside < 1)).all(axis=1)]
        return cls(unit, matrix, np.tile(np.arange(len(unit)), len(points)), np.repeat(points, len(unit), axis=0))

    @classmethod
    def match(cls, unit: Crystal, large: Crystal) -> Self:
        """Recognise `large`, whose atoms may come in any order, as a supercell of `unit`."""
        matrix = np.rint(large.cell @ np.linalg.inv(unit.cell)).astype(int)
        copies = round(abs(np.linalg.det(matrix)))
        if np.abs(matrix @ unit.cell - large.cell).max() > 20 * TOLERANCE:
            raise MctheatError("the lattice of the supercell is not an integer multiple of the unit cell's")
        if copies * len(unit) != len(large):
            raise MctheatError(f"the supercell has {len(large)} atoms, but {copies} cells hold {copies * len(unit)}")
        atoms, cells, distances = unit.locate(large.positions @ matrix)
        wrong = (distances > 10 * TOLERANCE) | (unit.numbers[atoms] != large.numbers)
        if wrong.any():
            index = int(wrong.argmax())
            raise MctheatError(
                f"atom {index + 1} ({large.symbols[index]}) of the ideal supercell is not on a site of the unit cell: "
                f"the nearest is {unit.symbols[atoms[index]]}, {distances[index]:.3f} Å away"
            )
        supercell = cls(unit, matrix, atoms, cells)
        if len(np.unique(supercell._keys(atoms, cells))) != len(large):
            raise MctheatError("two atoms of the ideal supercell occupy the same site")
        return supercell

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def copies(self) -> int:
        """Number of unit cells."""
        return len(self) // len(self.unit)

    @property
    def crystal(self) -> Crystal:
        """The ideal supercell."""
        positions = (self.unit.positions[self.atoms] + self.cells) @ np.linalg.inv(self.matrix)
        unit = self.unit
        return Crystal(self.matrix @ unit.cell, positions, unit.numbers[self.atoms], unit.masses[self.atoms])

    def _keys(self, atoms: Array, cells: Array) -> Array:
        adjugate = np.rint(np.linalg.inv(self.matrix) * self.copies).astype(int)
        wrapped = cells @ adjugate % self.copies
        return (wrapped @ self.copies ** np.arange(3)) * len(self.unit) + atoms

    def index(self, atoms: Array, cells: Array) -> Array:
        """The supercell atom at each site of the infinite crystal: atoms (...), cells (..., 3) → (...)."""
        own = self._keys(self.atoms, self.cells)
        order = np.argsort(own)
        return order[np.searchsorted(own[order], self._keys(atoms, cells))]

    def displacements(self, positions: Array) -> Array:
        """Å from the sites, free of drift, for wrapped or unwrapped fractional positions (frames, sites, 3)."""
        ideal = self.crystal
        offsets = positions - ideal.positions
        # A circular mean finds the drift even when it has carried atoms across the boundary.
        offsets -= np.angle(np.exp(2j * np.pi * offsets).mean(axis=-2, keepdims=True)) / (2 * np.pi)
        offsets -= np.rint(offsets)
        return (offsets - offsets.mean(axis=-2, keepdims=True)) @ ideal.cell
