"""Supercells of any integer matrix, and the site that each of their atoms occupies."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal.cell import Crystal, shortest_vector
from aiida_mctheat.core.crystal.symmetry import tolerance_of
from aiida_mctheat.core.settings import SYMMETRY_TOLERANCE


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
    def build(cls, unit: Crystal, matrix: ArrayLike) -> Self:
        """The crystal `unit` repeated by a (3, 3) integer `matrix`. Its sites come cell after cell."""
        matrix = np.array(matrix, dtype=int)
        # The diagonal of the matrix's Hermite normal form spans a box with one copy of each cell.
        line, area = np.gcd.reduce(matrix[:, 0]), np.gcd.reduce(np.cross(*matrix.T[:2]))
        volume = round(abs(np.linalg.det(matrix)))
        points = into_supercell(np.indices((line, area // line, volume // area)).reshape(3, -1).T, matrix)
        return cls(unit, matrix, np.tile(np.arange(len(unit)), len(points)), np.repeat(points, len(unit), axis=0))

    @classmethod
    def match(cls, unit: Crystal, large: Crystal) -> Self:
        """The supercell of `unit` that the ideal crystal `large` is, with the sites in the order of its atoms."""
        matrix = np.rint(large.cell @ np.linalg.inv(unit.cell)).astype(int)
        copies = round(abs(np.linalg.det(matrix)))
        tolerance = max(tolerance_of(unit), SYMMETRY_TOLERANCE)
        if np.abs(matrix @ unit.cell - large.cell).max() > 20 * tolerance:
            raise MctheatError("the supercell's lattice is not an integer multiple of the unit cell's, in its axes")
        if copies * len(unit) != len(large):
            raise MctheatError(f"the supercell has {len(large)} atoms, but {copies} cells hold {copies * len(unit)}")
        atoms, cells, distances = unit.locate(large.positions @ matrix)
        wrong = (distances > 10 * tolerance) | (unit.numbers[atoms] != large.numbers)
        if wrong.any():
            index = int(wrong.argmax())
            raise MctheatError(
                f"atom {index + 1} ({large.symbols[index]}) of the ideal supercell is not on a site of the unit cell: "
                f"the nearest is {unit.symbols[atoms[index]]}, {distances[index]:.3f} Å away"
            )
        supercell = cls(unit, matrix, atoms, cells)
        if not supercell.is_whole:
            raise MctheatError("two atoms of the ideal supercell occupy the same site")
        return supercell

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def is_whole(self) -> bool:
        """Whether it has every site once."""
        size = round(abs(np.linalg.det(self.matrix))) * len(self.unit)
        return len(np.unique(self._keys(self.atoms, self.cells))) == len(self) == size

    @property
    def copies(self) -> int:
        """Number of unit cells."""
        return len(self) // len(self.unit)

    @property
    def crystal(self) -> Crystal:
        """The ideal supercell."""
        positions = (self.unit.positions[self.atoms] + self.cells) @ np.linalg.inv(self.matrix)
        return self.unit.with_atoms(self.atoms, self.matrix @ self.unit.cell, positions)

    @property
    def reach(self) -> float:
        """The radius in Å of the largest sphere about an atom that holds no two images of another."""
        ideal = self.crystal
        return float(ideal.gaps.min(where=~ideal.periodic, initial=shortest_vector(ideal.cell, ideal.periodic) / 2))

    @property
    def first_sites(self) -> Array:
        """(atoms,) the first site of each atom of the unit cell, in the order of the sites."""
        return np.sort(np.unique(self.atoms, return_index=True)[1])

    def _keys(self, atoms: Array, cells: Array) -> Array:
        adjugate = np.rint(np.linalg.inv(self.matrix) * self.copies).astype(int)
        wrapped = cells @ adjugate % self.copies
        return (wrapped @ self.copies ** np.arange(3)) * len(self.unit) + atoms

    def index(self, atoms: Array, cells: Array) -> Array:
        """(...) the sites whose images are the `atoms` (...) of the unit cell at lattice vectors `cells` (..., 3)."""
        own = self._keys(self.atoms, self.cells)
        order = np.argsort(own)
        return order[np.searchsorted(own[order], self._keys(atoms, cells))]

    def displacements(self, positions: Array) -> Array:
        """(frames, sites, 3) Å from the sites, free of drift, for fractional `positions`, wrapped or not."""
        ideal = self.crystal
        offsets = unwrap(positions - ideal.positions)
        return (offsets - offsets.mean(axis=-2, keepdims=True)) @ ideal.cell


def into_supercell(cells: Array, matrix: Array) -> Array:
    """The images of lattice vectors (..., 3) within the supercell of a (3, 3) integer matrix."""
    return cells - np.floor(cells @ np.linalg.inv(matrix) + 1e-9).astype(int) @ matrix


def unwrap(offsets: Array) -> Array:
    """Fractional offsets (..., sites, 3) less their common drift and any lattice vectors."""
    # A circular mean finds the drift even when it has carried atoms across the boundary.
    offsets = offsets - np.angle(np.exp(2j * np.pi * offsets).mean(axis=-2, keepdims=True)) / (2 * np.pi)
    return offsets - np.rint(offsets)
