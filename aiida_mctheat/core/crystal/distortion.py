"""A pattern of displacements that a crystal is unstable to: its name, and the structure that it leads to.

Its diagnosis, which an error carries, has these JSON values:

wavevector: (3,) reduced, in the primitive cell.
pattern: which atoms move, and how, in words.
is_real: whether the forces themselves are unstable, or None if that is not known.
structure, space_group, symmetry: any distorted crystal as the keywords of ASE's `Atoms`, and in words.
energy: what that structure gains at 0 K, in eV for each atom, if it has been relaxed.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.sublattices import holds
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.crystal.symmetry import describe_symmetry, primitive, space_group, symmetrise

NOTABLE = 0.25  # Of the strongest wave of a distortion, in its square. Weaker ones are mostly thermal noise.
MOSTLY = 0.85  # Of the squared displacements.


def wavevector_text(wavevector: Array) -> str:
    """A reduced one (3,)."""
    return f"q = ({', '.join(f'{each + 0.0:.4g}' for each in np.round(wavevector, 8))})"


def direction_text(direction: Array) -> str:
    """A unit vector (3,) as x, y or z, or else by its Cartesian components."""
    if np.abs(direction).max() > 0.999:
        return "xyz"[np.abs(direction).argmax()]
    return f"({', '.join(f'{each + 0.0:.2f}' for each in direction.round(2))})"


def pattern_text(crystal: Crystal, moves: Array) -> str:
    """What the complex displacements (atoms, 3) of a cell do."""
    shares, axes = np.linalg.eigh((moves.T @ moves.conj()).real / np.vdot(moves, moves).real)
    way = "in all directions"
    if shares[2] > MOSTLY:
        way = f"along {direction_text(axes[:, 2])}"
    elif shares[1:].sum() > (1 + MOSTLY) / 2:
        way = f"normal to {direction_text(axes[:, 0])}"
    squares = (np.abs(moves) ** 2).sum(axis=1)
    if len(crystal) * (np.abs(moves.mean(axis=0)) ** 2).sum() > MOSTLY * squares.sum():
        return f"all atoms of a cell move together {way}"
    parts = {name: squares[np.array(crystal.symbols) == name].sum() / squares.sum() for name in crystal.elements}
    named = [
        f"{name} ({parts[name]:.0%})" for name in sorted(parts, key=lambda name: -parts[name]) if parts[name] > 0.05
    ]
    return f"atoms of {' and '.join(named)} move against each other {way}"


def held_wavevectors(supercell: Supercell) -> Array:
    """(copies, 3) the reduced ones in which it is periodic, each within ±½, with Γ first."""
    turns = Supercell.build(supercell.unit, supercell.matrix.T).cells[:: len(supercell.unit)]
    wavevectors = turns @ np.linalg.inv(supercell.matrix).T
    return wavevectors - np.ceil(wavevectors - 0.5 - 1e-9)


def _periodic_in(crystal: Crystal, wavevectors: Array, bound: Array) -> Supercell:
    """The smallest supercell that holds some wavevectors (waves, 3), as that of the matrix `bound` does."""
    outer = Supercell.build(crystal, bound)
    cells = outer.cells[outer.atoms == 0]
    inner = cells[np.all([holds(cells[:, None], each) for each in wavevectors], axis=0)]
    bound = reduced_basis(bound @ crystal.cell) @ bound
    inner = inner - np.rint(inner @ np.linalg.inv(bound)).astype(int) @ bound
    vectors = (inner[:, None] + integer_box(np.ones(3)) @ bound).reshape(-1, 3)
    vectors = vectors[np.argsort(np.linalg.norm(vectors @ crystal.cell, axis=1), kind="stable")]
    rows = list[Array]()
    for vector in vectors:  # in three dimensions, the shortest independent vectors span a lattice
        if len(rows) < 3 and np.linalg.matrix_rank([*rows, vector]) > len(rows):
            rows.append(vector)
    return Supercell.build(crystal, np.array(rows) * np.sign(np.linalg.det(rows)).astype(int))


def _displaced(supercell: Supercell, wavevectors: Array, waves: Array) -> Crystal:
    """With the real part of some `waves` (waves, atoms, 3) in Å, whose phases are those of the cells."""
    phases = np.exp(2j * np.pi * supercell.cells @ wavevectors.T)
    moves, ideal = np.einsum("sw,wsa->sa", phases, waves[:, supercell.atoms]).real, supercell.crystal
    return replace(ideal, positions=ideal.positions + moves @ np.linalg.inv(ideal.cell))


def frozen_mode(crystal: Crystal, wavevector: Array, moves: Array, amplitude: float) -> Crystal:
    """The crystal with a mode frozen in: displacements (atoms, 3) at a rational wavevector, of at most so many Å."""
    period = next(each for each in itertools.count(1) if np.allclose(each * wavevector, np.rint(each * wavevector)))
    largest = moves.flat[np.abs(moves).argmax()]
    scaled = moves * amplitude * np.conj(largest) / abs(largest) / np.linalg.norm(moves, axis=1).max()
    supercell = _periodic_in(crystal, wavevector[None], period * np.eye(3, dtype=int))
    return _displaced(supercell, wavevector[None], scaled[None])


def lasting_distortion(supercell: Supercell, moves: Array) -> tuple[dict[str, Any], Crystal]:
    """The diagnosis of mean displacements (sites, 3) in Å, and the smallest crystal that has their strongest waves."""
    crystal, wavevectors = supercell.unit, held_wavevectors(supercell)
    phases = np.exp(-2j * np.pi * wavevectors @ supercell.cells.T) / supercell.copies
    own = [supercell.atoms == atom for atom in range(len(crystal))]
    waves = np.stack([phases[:, sites] @ moves[sites] for sites in own], axis=1)
    squares = (np.abs(waves) ** 2).sum(axis=(1, 2))
    strongest, kept = int(squares.round(12).argmax()), squares > NOTABLE * squares.max()
    small = _periodic_in(crystal, wavevectors[kept], supercell.matrix)
    kept = np.array([holds(small.matrix, each) for each in wavevectors])  # with their harmonics
    named = {"wavevector": wavevectors[strongest].tolist(), "pattern": pattern_text(crystal, waves[strongest])}
    return {**named, "is_real": True}, _displaced(small, wavevectors[kept], waves[kept])


def with_structure(diagnosis: dict[str, Any], distorted: Crystal, tolerance: float) -> dict[str, Any]:
    """A diagnosis with a distorted crystal, in the symmetry that it has within so many Å."""
    ideal = symmetrise(primitive(distorted.with_tolerance(tolerance))[0])
    atoms = ideal.to_atoms()
    arrays = {"numbers": atoms.numbers, "positions": atoms.positions, "cell": atoms.cell[:], "pbc": atoms.pbc}
    arrays |= {"magmoms": atoms.get_initial_magnetic_moments()} if ideal.is_magnetic else {}
    structure = {name: array.tolist() for name, array in arrays.items()}
    return diagnosis | {"structure": structure, "space_group": space_group(ideal), "symmetry": describe_symmetry(ideal)}


def diagnosis_text(diagnosis: dict[str, Any]) -> str:
    """Its wavevector, its pattern and any structure, as a sentence without its stop."""
    text = f"At {wavevector_text(np.array(diagnosis['wavevector']))}, {diagnosis['pattern']}"
    return text + (f", which gives {diagnosis['symmetry']}" if "symmetry" in diagnosis else "")
