"""The periodic crystal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from aiida_mctheat.core.arrays import Array, integer_box
from aiida_mctheat.core.errors import MctheatError, SettingsError


@dataclass(frozen=True, eq=False)
class Crystal:
    """A unit cell.

    Attributes:
        cell: (3, 3) lattice vectors as rows, Å.
        positions: (atoms, 3) fractional coordinates.
        numbers: (atoms,) atomic numbers.
        masses: (atoms,) amu.
    """

    cell: Array
    positions: Array
    numbers: Array
    masses: Array

    def __post_init__(self) -> None:
        if not (np.isfinite(self.cell).all() and np.isfinite(self.positions).all()):
            raise MctheatError("the cell or the positions hold a value that is not a finite number")
        if self.volume < 1e-3 or not len(self):
            raise MctheatError("the structure needs at least one atom and three independent lattice vectors")

    @classmethod
    def of(cls, cell: Any, positions: Any, numbers: Any) -> Self:
        """A crystal with standard atomic weights, from array-likes."""
        numbers = np.asarray(numbers, dtype=int)
        return cls(np.array(cell, dtype=float), np.array(positions, dtype=float), numbers, atomic_masses[numbers])

    @classmethod
    def reduced(cls, cell: Array, cartesian: Array, numbers: Array) -> Self:
        """A crystal on the shortest vectors of a lattice, from positions (atoms, 3) in Å."""
        cell = reduced_basis(cell) @ cell
        return cls.of(cell, cartesian @ np.linalg.inv(cell), numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def volume(self) -> float:
        """Å³."""
        return abs(float(np.linalg.det(self.cell)))

    @property
    def spacing(self) -> float:
        """Mean spacing of the atoms, (V/N)^⅓, Å."""
        return (self.volume / len(self)) ** (1 / 3)

    @property
    def reciprocal(self) -> Array:
        """(3, 3) reciprocal lattice vectors as rows, with their 2π, 1/Å."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def cartesian(self) -> Array:
        """(atoms, 3) positions, Å."""
        return self.positions @ self.cell

    @property
    def symbols(self) -> list[str]:
        return [chemical_symbols[number] for number in self.numbers]

    @property
    def elements(self) -> list[str]:
        """Distinct symbols, in order of appearance."""
        return list(dict.fromkeys(self.symbols))

    @property
    def formula(self) -> str:
        """Hill formula of one formula unit."""
        from ase.formula import Formula

        return Formula.from_list(self.symbols).reduce()[0].format("hill")

    def per_atom(self, values: Sequence[float], name: str) -> Array:
        """Spread a setting given for each atom, or for each element, to shape (atoms,)."""
        if len(values) == len(self):
            return np.array(values, dtype=float)
        if len(values) == len(self.elements):
            return np.array([values[self.elements.index(symbol)] for symbol in self.symbols], dtype=float)
        raise SettingsError(
            f"'{name}' has {len(values)} values: give one for each of the {len(self)} atoms of the cell, "
            f"or one for each element ({', '.join(self.elements)})"
        )

    def locate(self, positions: Array) -> tuple[Array, Array, Array]:
        """Find the sites at fractional `positions` (count, 3), which must lie close to sites.

        Returns the atom (count,), its lattice vector (count, 3) and the distance left in Å (count,).
        """
        offsets = positions[:, None] - self.positions
        cells = np.rint(offsets)
        distances = np.linalg.norm((offsets - cells) @ self.cell, axis=-1)
        atoms = distances.argmin(axis=1)
        rows = np.arange(len(positions))
        return atoms, cells[rows, atoms].astype(int), distances[rows, atoms]

    def neighbours(self, atom: int, cutoff: float) -> tuple[Array, Array, Array]:
        """The sites within `cutoff` Å of an atom, itself included.

        Returns their atoms (count,), lattice vectors (count, 3) and offsets from the atom in Å (count, 3).
        """
        offsets = self.positions - self.positions[atom]
        reach = np.ceil(cutoff * np.linalg.norm(self.reciprocal, axis=1) / (2 * np.pi) + 0.5)
        cells = integer_box(reach)[None] - np.rint(offsets).astype(int)[:, None]
        vectors = (cells + offsets[:, None]) @ self.cell
        atoms, which = np.nonzero(np.linalg.norm(vectors, axis=-1) <= cutoff)
        return atoms, cells[atoms, which], vectors[atoms, which]

    def bond_lengths(self) -> Array:
        """(atoms,) distance from each atom to its nearest neighbour, Å."""
        reach = 1.001 * shortest_vector(self.cell)
        distances = (np.linalg.norm(self.neighbours(atom, reach)[2], axis=1) for atom in range(len(self)))
        return np.array([np.partition(row, 1)[1] for row in distances])


def reduced_basis(cell: Array) -> Array:
    """The (3, 3) integer matrix M, of determinant ±1, for which M @ cell has the shortest vectors."""
    from ase.geometry import minkowski_reduce

    return np.array(minkowski_reduce(cell)[1], dtype=int)


def shortest_vector(cell: Array) -> float:
    """Length of the shortest lattice vector, Å."""
    return float(np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min())
