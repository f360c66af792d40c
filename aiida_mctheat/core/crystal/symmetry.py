"""Space groups, idealised cells and primitive cells."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import spglib

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.errors import MctheatError, warn

TOLERANCE = 1e-3
"""Å by which an atom may miss its symmetric site."""


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → W x + t on fractional coordinates.

    Attributes:
        rotations: (ops, 3, 3) the integer matrices W.
        cartesian: (ops, 3, 3) the same rotations on Cartesian vectors.
        images: (ops, atoms) the atom onto which each atom is moved.
        shifts: (ops, atoms, 3) the lattice vector of the cell in which it lands.
    """

    rotations: Array
    cartesian: Array
    images: Array
    shifts: Array

    def __len__(self) -> int:
        return len(self.rotations)

    def subset(self, keep: Array) -> "Symmetry":
        """The operations selected by an index array or a mask."""
        return Symmetry(self.rotations[keep], self.cartesian[keep], self.images[keep], self.shifts[keep])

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


def _ask_spglib(function: Any, crystal: Crystal, tolerance: float = TOLERANCE, **options: Any) -> Any:
    """Call spglib on a crystal whose atoms differ by element, mass and mass variance."""
    variances = np.zeros(len(crystal)) if crystal.mass_variances is None else crystal.mass_variances
    traits = np.column_stack([crystal.numbers, crystal.masses, variances])
    kinds = np.unique(traits, axis=0, return_inverse=True)[1]
    try:
        with warnings.catch_warnings():  # spglib is moving from None to exceptions; both are handled
            warnings.simplefilter("ignore", DeprecationWarning)
            answer = function((crystal.cell, crystal.positions, kinds), symprec=tolerance, **options)
    except spglib.SpglibError:
        answer = None
    if answer is None:
        raise MctheatError("the symmetry of the structure cannot be found: do two atoms overlap?")
    return answer


def find_symmetry(crystal: Crystal, tolerance: float = TOLERANCE) -> Symmetry:
    """The space group. Atoms that differ in mass, or in its variance, are not equivalent."""
    found = _ask_spglib(spglib.get_symmetry, crystal, tolerance)
    rotations = found["rotations"].astype(int)
    moved = crystal.positions @ rotations.transpose(0, 2, 1) + found["translations"][:, None]
    images, shifts, _ = (np.array(part) for part in zip(*map(crystal.locate, moved), strict=True))
    cartesian = crystal.cell.T @ rotations @ np.linalg.inv(crystal.cell.T)
    return Symmetry(rotations, cartesian, images, shifts)


def space_group(crystal: Crystal, tolerance: float = TOLERANCE) -> str:
    """International symbol and number."""
    return str(_ask_spglib(spglib.get_spacegroup, crystal, tolerance))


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
    """`symmetrise`, with a warning that says by how much if it is more than rounding."""
    ideal = symmetrise(crystal)
    lattice = np.abs(ideal.cell - crystal.cell).max()
    sites = np.linalg.norm((ideal.positions - crystal.positions) @ ideal.cell, axis=1).max()
    if max(lattice, sites) > 1e-6:
        warn(
            f"the structure is symmetrised to {space_group(ideal)}: lattice vectors move by up to {lattice:.1e} Å, "
            f"and atoms by up to {sites:.1e} Å"
        )
    return ideal


def stretch_to(cell: Array, metric: Array) -> Array:
    """Strain `cell` (3, 3), with no rotation, until cell @ cell.T is `metric`."""
    inverse = np.linalg.inv(cell)
    values, vectors = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell @ (vectors * np.sqrt(values)) @ vectors.T


def primitive(crystal: Crystal, tolerance: float = TOLERANCE) -> tuple[Crystal, Array]:
    """The primitive cell in the same axes, and the indices of the atoms it keeps. A primitive cell stays as it is."""
    cell, _, kinds = _ask_spglib(spglib.standardize_cell, crystal, tolerance, to_primitive=True, no_idealize=True)
    if len(kinds) == len(crystal):
        return crystal, np.arange(len(crystal))
    cell = np.linalg.solve(np.rint(crystal.cell @ np.linalg.inv(cell)), crystal.cell)
    if crystal.is_sheet:  # spglib's vectors need not lie in its plane
        cell = reduced_basis(cell) @ cell
        cell = cell[np.argsort(np.abs(cell @ crystal.normal))]
    folded = replace(crystal, cell=cell, positions=crystal.cartesian @ np.linalg.inv(cell))
    offsets = folded.positions[:, None] - folded.positions
    same = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=-1) < 10 * tolerance
    kept = np.unique(same.argmax(axis=1))
    return crystal.with_atoms(kept, cell, folded.positions[kept] % 1), kept


def conventional_matrix(crystal: Crystal) -> Array:
    """The (3, 3) integer matrix M for which M @ cell is the conventional cell of a primitive crystal."""
    cell = _ask_spglib(spglib.standardize_cell, crystal, to_primitive=False, no_idealize=True)[0]
    return np.rint(cell @ np.linalg.inv(crystal.cell)).astype(int)
