"""Space groups, idealised cells and primitive cells.

A crystal has a symmetry if the nearest crystal that has it exactly lies within the tolerance, in every atom and every
lattice vector. spglib only proposes: its own tolerance bounds differences between atoms, in which noise adds up.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import spglib

from aiida_mctheat.core import Array, MctheatError, warn
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.magnetism import keeping_order, moment_kinds
from aiida_mctheat.core.settings import SYMMETRY_TOLERANCE

EXACT = 1e-7  # Å that count as rounding.

os.environ.setdefault("SPGLIB_WARNING", "OFF")  # it would print each proposal that fails


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → W x + t on fractional coordinates."""

    rotations: Array  # (ops, 3, 3) the integers W.
    cartesian: Array  # (ops, 3, 3) the same rotations in Cartesian axes.
    images: Array  # (ops, atoms) the atom onto which each atom is moved.
    shifts: Array  # (ops, atoms, 3) the cell of that atom.

    def __len__(self) -> int:
        return len(self.rotations)

    def subset(self, keep: Array) -> "Symmetry":
        """The operations selected by an index array or a mask."""
        return Symmetry(self.rotations[keep], self.cartesian[keep], self.images[keep], self.shifts[keep])

    def keeping(self, matrix: Array) -> "Symmetry":
        """The operations that also keep the lattice of the supercell of a (3, 3) integer matrix."""
        turned = matrix @ self.rotations.transpose(0, 2, 1) @ np.linalg.inv(matrix)
        return self.subset(np.abs(turned - np.rint(turned)).max(axis=(1, 2)) < 1e-6)

    def average(self, tensor: Array) -> Array:
        """The mean of a Cartesian tensor (3, 3) over the rotations."""
        return (self.cartesian @ tensor @ self.cartesian.swapaxes(1, 2)).mean(axis=0)

    def move(self, atoms: Array, cells: Array) -> tuple[Array, Array]:
        """Apply every operation to sites: atoms (...) and cells (..., 3) gain a first axis of operations."""
        turned = np.moveaxis(np.tensordot(self.rotations, cells, axes=(2, -1)), 1, -1)
        return self.images[:, atoms], turned + self.shifts[:, atoms]

    def generators(self) -> list[int]:
        """A few operations whose products give all the rotations."""
        chosen: list[int] = []
        group = {np.eye(3, dtype=int).tobytes(): np.eye(3, dtype=int)}
        for index, rotation in enumerate(self.rotations):
            if rotation.tobytes() in group:
                continue
            chosen.append(index)
            size = 0
            while size < len(group):
                size = len(group)
                products = (np.array(list(group.values()))[:, None] @ self.rotations[chosen]).reshape(-1, 3, 3)
                group.update({product.tobytes(): product for product in products})
        return chosen


def tolerance_of(crystal: Crystal) -> float:
    """The crystal's symmetry tolerance, or the default, Å."""
    return float(crystal.symmetry_tolerance or SYMMETRY_TOLERANCE)


def _kinds(crystal: Crystal) -> Array:
    """(atoms,) a number shared by the atoms of one element, mass, mass variance and magnetic moment."""
    moments = None if crystal.magnetic_moments is None else moment_kinds(crystal.magnetic_moments)
    traits = [each for each in (crystal.numbers, crystal.masses, crystal.mass_variances, moments) if each is not None]
    return np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1]


def call_spglib(function: Callable[..., Any], *arguments: object, **options: object) -> Any:
    """What a function of spglib answers, or None. It is moving from None to exceptions, and warns of that."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), suppress(spglib.SpglibError):
        return function(*arguments, **options)
    return None


_cached_spglib = lru_cache(maxsize=64)(call_spglib)  # A fit asks for the symmetry of one crystal a dozen times.


def _proposals(function: Callable, crystal: Crystal, tolerances: Sequence[float], **options: bool) -> Iterator[Any]:
    """What a function of spglib answers at each of its `tolerances` in Å at which it answers."""
    cell, positions = (tuple(map(tuple, rows.tolist())) for rows in (crystal.cell, crystal.positions))
    structure, answered = (cell, positions, tuple(_kinds(crystal).tolist())), False
    for tolerance in tolerances:
        if (answer := _cached_spglib(function, structure, symprec=tolerance, **options)) is not None:
            answered = True
            yield answer
    if not answered:
        raise MctheatError("the symmetry of the structure cannot be found: do two atoms overlap?")


def _loose_to_tight(tolerance: float) -> list[float]:
    """spglib's tolerances to try for one of ours, Å. Beyond 0.5 Å it confuses neighbours."""
    factors = 8, 5.6, 4, 2.8, 2, 1.4, 1, 0.5, 0.1, 0.01
    return list(dict.fromkeys(min(factor * tolerance, max(tolerance, 0.5)) for factor in factors))


def _ask_exactly(function: Callable, crystal: Crystal, **options: bool) -> Any:
    """Call spglib on the ideal form of a crystal."""
    return next(_proposals(function, symmetrise(crystal), [10 * EXACT], **options))


def _operations(crystal: Crystal, rotations: Array, translations: Array) -> Symmetry:
    moved = crystal.positions @ rotations.transpose(0, 2, 1) + translations[:, None]
    images, shifts, _ = (np.array(part) for part in zip(*map(crystal.locate, moved), strict=True))
    return Symmetry(rotations, _cartesian(crystal, rotations), images, shifts)


def _cartesian(crystal: Crystal, rotations: Array) -> Array:
    return crystal.cell.T @ rotations @ np.linalg.inv(crystal.cell.T)


def _largest_shifts(crystal: Crystal, ideal: Crystal) -> tuple[float, float]:
    """The most that a shortest lattice vector, and an atom, moves between two forms of one cell, Å."""
    lattice = reduced_basis(crystal.cell) @ (ideal.cell - crystal.cell)
    sites = (ideal.positions - crystal.positions) @ ideal.cell
    return float(np.linalg.norm(lattice, axis=1).max()), float(np.linalg.norm(sites, axis=1).max())


def _highest(crystal: Crystal, tolerance: float) -> tuple[Symmetry, Crystal]:
    """The first proposal whose ideal crystal lies within the tolerance, and that crystal."""
    refused, moments = None, crystal.magnetic_moments
    for found in _proposals(spglib.get_symmetry, replace(crystal, magnetic_moments=None), _loose_to_tight(tolerance)):
        rotations = found["rotations"].astype(int)
        if refused is not None and np.array_equal(rotations, refused):
            continue
        symmetry, refused = _operations(crystal, rotations, found["translations"]), rotations
        if moments is not None:
            symmetry = symmetry.subset(keeping_order(moments, rotations, symmetry.images))
        if (np.sort(symmetry.images, axis=1) == np.arange(len(crystal))).all():
            ideal = symmetrise(crystal, symmetry)
            if max(_largest_shifts(crystal, ideal)) <= tolerance:
                return symmetry, ideal
    return _operations(crystal, np.eye(3, dtype=int)[None], np.zeros((1, 3))), crystal


def find_symmetry(crystal: Crystal, tolerance: float | None = None) -> Symmetry:
    """The space group, which is also that of the ideal crystal, and whose Cartesian rotations are orthogonal.

    Atoms that differ in mass, or in its variance, are not equivalent, and a magnetic crystal has the symmetry of its
    forces. `tolerance` is in Å, by default the crystal's.
    """
    tolerance, size = tolerance or tolerance_of(crystal), 1
    while True:  # taking off some of the noise may bring a higher group within reach
        symmetry, ideal = _highest(crystal, tolerance)
        if len(symmetry) <= size or max(_largest_shifts(crystal, ideal)) < EXACT:
            return replace(symmetry, cartesian=_cartesian(ideal, symmetry.rotations))
        crystal, size = ideal, len(symmetry)


def space_group(crystal: Crystal, tolerance: float | None = None) -> str:
    """International symbol and number."""
    small = primitive(crystal.with_tolerance(tolerance))[0]
    if not small.is_magnetic:
        return str(_ask_exactly(spglib.get_spacegroup, small))
    symmetry = find_symmetry(small)  # it may exchange atoms of different moments, which spglib would tell apart
    ideal = symmetrise(small, symmetry)
    shifts = ideal.positions[symmetry.images[:, 0]] + symmetry.shifts[:, 0] - symmetry.rotations @ ideal.positions[0]
    group = call_spglib(spglib.get_spacegroup_type_from_symmetry, symmetry.rotations, shifts, ideal.cell)
    return f"{group.international_short} ({group.number})"


def describe_symmetry(crystal: Crystal) -> str:
    """The space group and the size of the primitive cell, in words."""
    count = len(primitive(crystal)[0])
    return f"{space_group(crystal)} with {count} atom{'s' * (count > 1)} a cell"


def symmetrise(crystal: Crystal, symmetry: Symmetry | None = None) -> Crystal:
    """The nearest crystal that has `symmetry` exactly, by default its own, in the same Cartesian axes."""
    symmetry = symmetry or find_symmetry(crystal)
    rotations = symmetry.rotations
    metric = (rotations.transpose(0, 2, 1) @ (crystal.cell @ crystal.cell.T) @ rotations).mean(axis=0)
    # What an operation moves each atom by, less its mean, is the error; the mean is the translation.
    errors = crystal.positions[symmetry.images] + symmetry.shifts - crystal.positions @ rotations.transpose(0, 2, 1)
    errors -= errors.mean(axis=1, keepdims=True)
    correction = (errors @ np.linalg.inv(rotations).transpose(0, 2, 1)).mean(axis=0)
    return replace(crystal, cell=stretch_to(crystal.cell, metric), positions=crystal.positions + correction)


def refine(crystal: Crystal) -> Crystal:
    """`symmetrise`, with a warning if that is more than rounding, and one if a higher symmetry lies just beyond."""
    ideal = symmetrise(crystal)
    lattice, sites = _largest_shifts(crystal, ideal)
    if max(lattice, sites) > 1e-6:
        warn(
            f"the structure is symmetrised to {space_group(ideal)}: lattice vectors move by up to {lattice:.1e} Å, "
            f"and atoms by up to {sites:.1e} Å"
        )
    warn_of_near_miss(crystal)
    return ideal


def symmetry_density(crystal: Crystal, tolerance: float | None = None) -> float:
    """Operations for each atom of the primitive cell, which a smaller cell raises too."""
    small = primitive(crystal, tolerance)[0]
    return len(find_symmetry(small, tolerance)) / len(small)


def warn_of_near_miss(crystal: Crystal) -> None:
    """Warn if a tolerance of up to ten times the crystal's gives a higher symmetry, and name one that does."""
    tolerance = tolerance_of(crystal)
    density = partial(symmetry_density, crystal)
    if (highest := density(10 * tolerance)) > density(tolerance):
        enough = next(factor * tolerance for factor in (2, 3, 5, 10) if density(factor * tolerance) >= highest)
        own, higher = describe_symmetry(crystal), describe_symmetry(crystal.with_tolerance(enough))
        warn(
            f"the structure is {own}, but within {enough:.3g} Å of {higher}: if that is its true symmetry, "
            f"set 'symmetry_tolerance' to {enough:.3g}"
        )


def stretch_to(cell: Array, metric: Array) -> Array:
    """Strain `cell` (3, 3), with no rotation, until cell @ cell.T is `metric`."""
    inverse = np.linalg.inv(cell)
    values, vectors = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell @ (vectors * np.sqrt(values)) @ vectors.T


def primitive(crystal: Crystal, tolerance: float | None = None) -> tuple[Crystal, Array]:
    """The primitive cell in the same axes, and the indices of the atoms it keeps. A primitive cell stays as it is."""
    tolerance = tolerance or tolerance_of(crystal)
    propose = partial(_proposals, spglib.standardize_cell, crystal, to_primitive=True, no_idealize=True)
    tolerances = _loose_to_tight(tolerance)
    if len(next(propose(tolerances))[2]) < len(crystal):
        # The nearest first: a looser one may choose the vectors of a group that the crystal lacks.
        for cell, _, kinds in propose(sorted(tolerances, key=lambda each: (each < tolerance, abs(each - tolerance)))):
            matrix = np.rint(crystal.cell @ np.linalg.inv(cell))
            if len(kinds) < len(crystal) and (found := _fold(crystal, matrix, tolerance)):
                smaller, kept = primitive(found[0], tolerance)  # the mean of the copies has less noise
                return smaller, found[1][kept]
    return crystal, np.arange(len(crystal))


def _fold(crystal: Crystal, matrix: Array, tolerance: float) -> tuple[Crystal, Array] | None:
    """The cell of which the crystal is the multiple `matrix` (3, 3), if all copies lie within the tolerance of it."""
    cell, copies = np.linalg.solve(matrix, crystal.cell), round(abs(np.linalg.det(matrix)))
    if crystal.is_sheet:  # spglib's vectors need not lie in its plane
        cell = reduced_basis(cell) @ cell
        cell = cell[np.argsort(np.abs(cell @ crystal.normal))]
    positions = crystal.cartesian @ np.linalg.inv(cell)
    offsets = positions - positions[:, None]
    offsets -= np.rint(offsets)
    nearest = np.argsort(np.linalg.norm(offsets @ cell, axis=-1), axis=1)[:, :copies]
    shifts = np.take_along_axis(offsets, nearest[..., None], axis=1).mean(axis=1)
    kept = np.unique(nearest.min(axis=1))
    if len(kept) * copies != len(crystal) or np.linalg.norm(shifts @ cell, axis=1).max() > tolerance:
        return None
    return crystal.with_atoms(kept, cell, positions[kept] % 1 + shifts[kept]), kept


def conventional_cell(crystal: Crystal) -> Array:
    """(3, 3) its vectors in Å, in the crystal's own Cartesian axes."""
    return _ask_exactly(spglib.standardize_cell, crystal, to_primitive=False, no_idealize=True)[0]


def conventional_matrix(crystal: Crystal) -> Array:
    """The (3, 3) integer matrix M for which M @ cell is the conventional cell of a primitive crystal."""
    return np.rint(conventional_cell(crystal) @ np.linalg.inv(crystal.cell)).astype(int)
