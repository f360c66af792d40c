"""The periodic crystal."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols, vdw_radii
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, MctheatError, SettingsError, integer_box
from aiida_mctheat.core.crystal import formulas, magnetism

LEAST_VACUUM = 6.0  # Å between planes of atoms that make a crystal a sheet. Layered solids have about half as much.
VACUUM = 30.0  # Å, where we choose it.


@dataclass(frozen=True, eq=False)
class Crystal:
    """A unit cell.

    Attributes:
        cell: (3, 3) lattice vectors as rows, Å.
        positions: (atoms, 3) fractional coordinates.
        numbers: (atoms,) atomic numbers.
        masses: (atoms,) amu.
        mass_variances: (atoms,) Tamura's g, or None for natural abundances.
        symmetry_tolerance: Å by which an atom may miss its symmetric site, or None for the default.
        magnetic_moments: (atoms,) or Cartesian (atoms, 3) μ_B, from which DFT starts, or None if none are stated.
    """

    cell: Array
    positions: Array
    numbers: Array
    masses: Array
    mass_variances: Array | None = None
    symmetry_tolerance: float | None = None
    magnetic_moments: Array | None = None

    def __post_init__(self) -> None:
        if not (np.isfinite(self.cell).all() and np.isfinite(self.positions).all()):
            raise MctheatError("the cell or the positions hold a value that is not a finite number")
        if self.volume < 1e-3 or not len(self):
            raise MctheatError("the structure needs at least one atom and three independent lattice vectors")
        if max(np.abs(self.cell).max(), np.abs(self.positions).max()) > 1e6:
            raise MctheatError("the cell or the positions hold an absurd value")
        variances = self.masses if self.mass_variances is None else self.mass_variances
        if not ((self.masses > 0) & (self.masses < 1e6) & (variances >= 0)).all():
            raise MctheatError("the masses must be positive, and their variances not negative")
        moments = self.magnetic_moments
        if moments is not None and not (moments.shape in ((len(self),), (len(self), 3)) and np.abs(moments).max() < 20):
            raise MctheatError("each atom needs one magnetic moment, a number or a vector, of under 20 μ_B")

    @classmethod
    def of(cls, cell: ArrayLike, positions: ArrayLike, numbers: ArrayLike, moments: Array | None = None) -> Self:
        """A crystal with standard atomic weights.

        Args:
            cell: (3, 3) lattice vectors as rows, Å.
            positions: (atoms, 3) fractional coordinates.
            numbers: (atoms,) atomic numbers.
            moments: (atoms,) or (atoms, 3) any magnetic moments, μ_B.
        """
        cell, positions, numbers = np.array(cell, float), np.array(positions, float), np.asarray(numbers, int)
        return cls(cell, positions, numbers, atomic_masses[numbers], magnetic_moments=moments)

    @classmethod
    def from_atoms(cls, atoms: Atoms) -> Self:
        """The crystal of an `ase.Atoms`, with its masses, its initial moments and any `info["symmetry_tolerance"]`.

        Args:
            atoms: periodic in three directions, or in two. Such a sheet is given a vacuum if it has none.
        """
        if atoms.pbc.sum() < 2 or np.linalg.matrix_rank(atoms.cell[atoms.pbc]) < atoms.pbc.sum():
            raise MctheatError("the structure must have a cell that is periodic in three directions, or in two")
        occupancies = atoms.info.get("occupancy", {}).values()
        if any(abs(share - 1) > 1e-3 for site in occupancies for share in site.values()):
            raise MctheatError("the structure has partly occupied sites; only ordered crystals can be treated")
        cell = np.array(atoms.cell)
        if not atoms.pbc.all():
            axis = int(atoms.pbc.argmin())
            normal = np.cross(cell[axis - 2], cell[axis - 1])
            normal /= np.linalg.norm(normal)
            extent = np.ptp(atoms.positions @ normal)
            if abs(cell[axis] @ normal) < extent + LEAST_VACUUM:
                cell[axis] = (extent + VACUUM) * normal
        crystal = cls(cell, atoms.positions @ np.linalg.inv(cell), atoms.numbers.astype(int), atoms.get_masses())
        moments = atoms.get_array("initial_magmoms") if atoms.has("initial_magmoms") else None
        return replace(crystal, symmetry_tolerance=atoms.info.get("symmetry_tolerance"), magnetic_moments=moments)

    def to_atoms(self) -> Atoms:
        """A periodic `ase.Atoms` with all that `from_atoms` reads. It has no place for the mass variances."""
        info = {"symmetry_tolerance": self.symmetry_tolerance} if self.symmetry_tolerance else {}
        sites = {"masses": self.masses, "magmoms": self.magnetic_moments}
        return Atoms(self.numbers, self.cartesian, cell=self.cell, pbc=True, info=info, **sites)

    @classmethod
    def reduced(cls, cell: Array, cartesian: Array, numbers: Array) -> Self:
        """As `of`, on the shortest vectors of the lattice of `cell`, and from `cartesian` positions (atoms, 3) in Å."""
        cell = reduced_basis(cell) @ cell
        return cls.of(cell, cartesian @ np.linalg.inv(cell), numbers)

    def with_atoms(self, atoms: Array, cell: Array, positions: Array) -> "Crystal":
        """A crystal of these `atoms` (count,), in a `cell` (3, 3) in Å, at fractional `positions` (count, 3)."""
        names = "numbers", "masses", "mass_variances", "magnetic_moments"
        own = {name: values[atoms] for name in names if (values := getattr(self, name)) is not None}
        return replace(self, cell=cell, positions=positions, **own)

    def with_moments(self, moments: Mapping[str, float | Sequence[float] | Array]) -> Self:
        """The crystal with magnetic `moments` in μ_B by element: one for all its atoms, or one for each in turn."""
        if not moments:
            return self
        result = np.zeros((len(self), 3))
        if self.magnetic_moments is not None:
            result += magnetism.as_vectors(self.magnetic_moments)
        for element, values in moments.items():
            if not len(atoms := np.flatnonzero(np.array(self.symbols) == element)):
                raise SettingsError(f"{element} is given a magnetic moment, but the crystal is {self.chemical_formula}")
            try:
                result[atoms] = magnetism.as_vectors(np.array(values, dtype=float, ndmin=1))
            except (TypeError, ValueError):
                raise SettingsError(
                    f"{element} needs one magnetic moment in μ_B, or one for each of its {len(atoms)} atoms in the "
                    f"structure, and not {values}"
                ) from None
        return replace(self, magnetic_moments=result if result[:, :2].any() else result[:, 2])

    @property
    def is_magnetic(self) -> bool:
        """Whether some atom has a magnetic moment."""
        return magnetism.is_magnetic(self.magnetic_moments)

    def with_tolerance(self, symmetry_tolerance: float | None) -> Self:
        """The crystal with this `symmetry_tolerance` in Å, or with its own for None."""
        return replace(self, symmetry_tolerance=symmetry_tolerance or self.symmetry_tolerance)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def volume(self) -> float:
        """That of the cell, with any vacuum, Å³."""
        return abs(float(np.linalg.det(self.cell)))

    @property
    def heights(self) -> Array:
        """(3,) distances between opposite faces of the cell, Å."""
        return 2 * np.pi / np.linalg.norm(self.reciprocal, axis=1)

    @cached_property
    def gaps(self) -> Array:
        """(3,) the thickest slab without atoms that is parallel to each face of the cell, Å."""
        levels = np.sort(self.positions % 1, axis=0)
        return np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0) * self.heights

    @property
    def periodic(self) -> Array:
        """(3,) whether each lattice vector joins atoms, and does not cross a vacuum."""
        periodic = self.gaps < LEAST_VACUUM
        if periodic.sum() < 2:
            raise MctheatError("the structure is a wire or a molecule in vacuum: it must be a bulk crystal or a sheet")
        return periodic

    @property
    def is_sheet(self) -> bool:
        """Whether the crystal is two-dimensional."""
        return not self.periodic.all()

    @property
    def normal(self) -> Array:
        """(3,) the unit vector across a sheet; zero for a bulk crystal."""
        return (self.reciprocal * self.heights[:, None])[~self.periodic].sum(axis=0) / (2 * np.pi)

    def in_plane(self, vectors: Array) -> Array:
        """The Cartesian `vectors` (..., 3) less their part across a sheet. A bulk crystal leaves them as they are."""
        normal = self.normal
        return vectors - np.multiply.outer(vectors @ normal, normal)

    @property
    def extent(self) -> float:
        """Of a sheet: the distance between its outer atoms, Å."""
        return float((self.heights - self.gaps)[~self.periodic].sum())

    @property
    def thickness(self) -> float:
        """Of a sheet: its extent, and a van der Waals radius on each side, Å."""
        radius = np.nan_to_num(vdw_radii[self.numbers.clip(max=len(vdw_radii) - 1)], nan=2.0).mean()
        return float(self.extent + 2 * radius)

    def filled_volume(self, thickness: float | None = None) -> float:
        """The volume in Å³ without any vacuum: a sheet's area times `thickness` in Å, by default its own."""
        return self.volume * float(np.prod((thickness or self.thickness) / self.heights[~self.periodic]))

    @property
    def spacing(self) -> float:
        """Mean spacing of the atoms, (V/N)^⅓, Å."""
        return (self.filled_volume() / len(self)) ** (1 / 3)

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
        """The chemical symbol of each atom."""
        return [chemical_symbols[number] for number in self.numbers]

    @property
    def elements(self) -> list[str]:
        """Distinct symbols, in order of appearance."""
        return list(dict.fromkeys(self.symbols))

    @property
    def formula(self) -> str:
        """One formula unit in Hill's order, such as OZn. This spelling is stored and compared."""
        return formulas.hill_formula("".join(f"{symbol}{count}" for symbol, count in Counter(self.symbols).items()))

    @property
    def chemical_formula(self) -> str:
        """One formula unit as chemists write it, such as ZnO. This spelling is shown."""
        return formulas.chemical_formula(self.formula)

    def atom_table(self) -> list[dict[str, object]]:
        """The `element`, the `mass` in amu and the `mass_variance` of each atom, as JSON values."""
        variances = [None] * len(self) if self.mass_variances is None else self.mass_variances.tolist()
        rows = zip(self.symbols, self.masses.tolist(), variances, strict=True)
        return [{"element": symbol, "mass": mass, "mass_variance": variance} for symbol, mass, variance in rows]

    def per_atom(self, values: Sequence[float], name: str) -> Array:
        """(atoms,) from the `values` of the setting `name`, which has one for each atom or for each element."""
        if len(values) == len(self):
            return np.array(values, dtype=float)
        if len(values) == len(self.elements):
            return np.array([values[self.elements.index(symbol)] for symbol in self.symbols], dtype=float)
        raise SettingsError(
            f"'{name}' has {len(values)} values: give one for each of the {len(self)} atoms of the cell, "
            f"or one for each element ({', '.join(self.elements)}), or name them as in {self.elements[0]}={values[0]:g}"
        )

    def locate(self, positions: Array) -> tuple[Array, Array, Array]:
        """Find the sites at fractional `positions` (count, 3), which must lie close to sites.

        Returns:
            The atom (count,) and the lattice vector (count, 3) of each site, and the distance to it in Å (count,).
        """
        offsets = positions[:, None] - self.positions
        cells = np.rint(offsets)
        distances = np.linalg.norm((offsets - cells) @ self.cell, axis=-1)
        atoms = distances.argmin(axis=1)
        rows = np.arange(len(positions))
        return atoms, cells[rows, atoms].astype(int), distances[rows, atoms]

    def neighbours(self, atom: int, cutoff: float) -> tuple[Array, Array, Array]:
        """The sites within `cutoff` Å of the `atom` with this index, itself included.

        Returns:
            Their atoms (count,), lattice vectors (count, 3) and offsets from the atom in Å (count, 3).
        """
        offsets = self.positions - self.positions[atom]
        reach = np.floor(cutoff / self.heights + 0.501)  # the nearest image of an atom is within half a cell
        cells = integer_box(reach)[None] - np.rint(offsets).astype(int)[:, None]
        vectors = (cells + offsets[:, None]) @ self.cell
        atoms, which = np.nonzero(np.linalg.norm(vectors, axis=-1) <= cutoff)
        return atoms, cells[atoms, which], vectors[atoms, which]

    def bond_lengths(self) -> Array:
        """(atoms,) distance from each atom to its nearest neighbour, Å."""
        reach = 1.001 * shortest_vector(self.cell)
        distances = (np.linalg.norm(self.neighbours(atom, reach)[2], axis=1) for atom in range(len(self)))
        return np.array([np.partition(row, 1)[1] for row in distances])


def reduced_basis(cell: Array, periodic: Array | bool = True) -> Array:
    """The (3, 3) integer matrix M, of determinant ±1, for which M @ cell has the shortest `periodic` (3,) vectors."""
    from ase.geometry import minkowski_reduce

    return np.array(minkowski_reduce(cell, periodic)[1], dtype=int)


def shortest_vector(cell: Array, periodic: Array | bool = True) -> float:
    """Length of the shortest combination of the `periodic` (3,) lattice vectors, Å."""
    return float(np.linalg.norm(reduced_basis(cell, periodic) @ cell, axis=1).min(where=periodic, initial=np.inf))


def bounded_box(bounds: Array) -> Array:
    """The (3, 3) cell of a LAMMPS dump, from its rows of the ends of the box's shadow on an axis, and a tilt."""
    (x0, x1, xy), (y0, y1, xz), (z0, z1, yz) = bounds
    lengths = x1 - x0 - np.ptp([0, xy, xz, xy + xz]), y1 - y0 - abs(yz), z1 - z0
    return np.diag(lengths) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
