"""The strains and the shifts of atoms that keep a crystal's symmetry, and Newton's method along them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import GPa
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, MctheatError, NotCrystallineError, SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell, find_symmetry
from aiida_mctheat.forces.labels import PERFECT, Label, configuration

PROBE = 0.004  # The step of the finite differences that give the stiffness.
LONGEST_STEP = 0.02
FARTHEST = 0.3
MOST_STEPS = 60
SOFTEST = 0.003  # The least stiffness that a step relies on, over the greatest.
Labels = Callable[[Sequence[Atoms]], list[Label]]


class NotSettledError(MctheatError):
    """An iteration has not converged."""

    cause = "NOT_SETTLED"


def _range(projector: Array) -> Array:
    """Orthonormal rows that span what a projector keeps. They change smoothly with it, which eigenvectors do not."""
    rank = round(np.trace(projector))
    vectors = projector @ np.random.default_rng(0).normal(size=(len(projector), rank))
    return np.linalg.qr(vectors)[0].T


class Coordinates:
    """The free parameters x: strains, then shifts in atomic spacings.

    The lattice relaxes to a `load`, which is a stress (3, 3) or a pressure in GPa, or is held if that is None. Its
    lengths along some directions (directions, 3) may be `held`, and so are then those that symmetry ties to them.
    """

    def __init__(self, supercell: Supercell, load: Array | float | None, held: ArrayLike = ()) -> None:
        self._supercell, crystal = supercell, supercell.unit
        self._load = -load * np.eye(3) if isinstance(load, int | float) else load
        symmetry, count, plane = find_symmetry(crystal), len(crystal), crystal.in_plane(np.eye(3))
        turns = symmetry.cartesian @ plane
        strains = np.einsum("gac,gbd->abcd", turns, turns) / len(turns)
        strains = (strains + strains.swapaxes(0, 1)).reshape(9, 9) / 2
        directions = np.reshape(held, (-1, 3))
        lengths = (directions[:, :, None] * directions[:, None]).reshape(-1, 9) @ strains
        strains -= np.linalg.pinv(lengths, rcond=1e-6) @ lengths
        # A cubic crystal's one strain is then its linear expansion.
        self._strains = np.sqrt(3) * _range(strains * (load is not None)).reshape(-1, 3, 3)
        shifts = np.zeros((count, 3, count, 3))
        for images, turn in zip(symmetry.images, symmetry.cartesian, strict=True):
            shifts[images, :, np.arange(count)] += turn / len(symmetry)
        shifts = (shifts - shifts.mean(axis=0)).reshape(3 * count, -1)
        self._shifts = np.sqrt(count) * crystal.spacing * _range(shifts).reshape(-1, count, 3)

    def __len__(self) -> int:
        return len(self._strains) + len(self._shifts)

    def supercell(self, x: Array) -> Supercell:
        """That at the coordinates x."""
        crystal, (strain, shift) = self._supercell.unit, np.split(x, [len(self._strains)])
        cell = crystal.cell @ (np.eye(3) + np.tensordot(strain, self._strains, axes=1))
        positions = crystal.positions + np.tensordot(shift, self._shifts, axes=1) @ np.linalg.inv(crystal.cell)
        return replace(self._supercell, unit=replace(crystal, cell=cell, positions=positions))

    def of(self, other: Crystal) -> Array:
        """The x that is nearest to another form of the crystal."""
        crystal = self._supercell.unit
        strain = np.linalg.solve(crystal.cell, other.cell) - np.eye(3)
        shift = (other.positions - crystal.positions) @ crystal.cell / (len(crystal) * crystal.spacing**2)
        return np.concatenate([np.tensordot(self._strains, strain) / 3, np.tensordot(self._shifts, shift)])

    @property
    def strains(self) -> slice:
        """Their part of x."""
        return slice(len(self._strains))

    @cached_property
    def patterns(self) -> Array:
        """(coordinates, sites, 3) the displacements in Å for each, which are zero for the strains."""
        shifts = self._shifts[:, self._supercell.atoms]
        return np.concatenate([np.zeros((len(self._strains), *shifts.shape[1:])), shifts])

    def shifts_in(self, displacements: Array) -> Array:
        """The x that is nearest to some displacements (sites, 3) in Å."""
        return np.tensordot(self.patterns, displacements) / (len(displacements) * self._supercell.unit.spacing**2)

    def cells(self, x: Array, displacements: Array | None = None) -> list[Atoms]:
        """The supercell at x with each of some displacements (frames, sites, 3) in Å, or else undisturbed."""
        ideal, nominal = self.supercell(x).crystal, self._supercell.crystal
        if displacements is not None:
            return [configuration(ideal, each, nominal) for each in displacements]
        atoms = configuration(ideal, nominal=nominal)
        atoms.info[PERFECT] = self._supercell.matrix.ravel()
        return [atoms]

    def gradient(self, x: Array, forces: Array, stress: Array | None) -> Array:
        """That of the enthalpy in eV/atom, from forces (sites, 3) in eV/Å and the stress (3, 3) in eV/Å³."""
        supercell = self.supercell(x)
        inner = -np.tensordot(self._shifts[:, supercell.atoms], forces) / len(supercell)
        if self._load is None:
            return inner
        if stress is None:
            raise SettingsError("these forces come with no stress, so the cell cannot relax: set 'cell' to 'fixed'")
        excess = (stress - self._load * GPa) * supercell.unit.volume / len(supercell.unit)
        return np.concatenate([np.tensordot(self._strains, excess), inner])


def stress_of(label: Label) -> Array | None:
    """(3, 3) eV/Å³."""
    return None if label.stress is None else voigt_6_to_full_3x3_stress(label.stress)


@dataclass
class Relaxation:
    """Newton's method at the point `x`, with a positive `stiffness` in eV/atom."""

    coordinates: Coordinates
    x: Array
    stiffness: Array

    def step(self, gradient: Array) -> Array:
        """That which would cancel a gradient."""
        return -np.linalg.solve(self.stiffness, gradient)

    def move(self, step: Array) -> Array:
        """Take as much of a step as is safe, and return that."""
        step = step * LONGEST_STEP / max(LONGEST_STEP, largest(step))
        self.x = self.x + step
        require_near(self.x)
        return step

    def learn(self, step: Array, change: Array) -> None:
        """BFGS, for the change of the gradient over a step, with the new curvature kept near the old."""
        expected = self.stiffness @ step
        ratio = step @ change / (step @ expected)
        if not 0.3 < ratio < 4:
            change = np.clip(ratio, 0.3, 4) * expected
        self.stiffness = self.stiffness + np.outer(change, change) / (step @ change)
        self.stiffness -= np.outer(expected, expected) / (step @ expected)


def largest(x: Array) -> float:
    """The size of some coordinates, of which there may be none."""
    return float(np.abs(x).max(initial=0))


def require_near(x: Array) -> None:
    """Raise `NotCrystallineError` if some coordinates are farther from the given structure than any crystal goes."""
    if largest(x) > FARTHEST:
        change = f"the structure has changed by over {FARTHEST:.0%} and finds no equilibrium"
        why = "the crystal is not stable with these forces, at this temperature and pressure"
        raise NotCrystallineError(f"{change}: {why}")


def start_relaxation(coordinates: Coordinates, labels: Labels) -> tuple[Relaxation, Label]:
    """Newton's method at the given structure, and that structure's label."""
    points = np.vstack([np.zeros(len(coordinates)), PROBE * np.eye(len(coordinates))])
    found = labels([cell for x in points for cell in coordinates.cells(x)])
    labelled = zip(points, found, strict=True)
    gradients = np.array([coordinates.gradient(x, at.forces, stress_of(at)) for x, at in labelled])
    slopes = (gradients[1:] - gradients[0]) / PROBE
    values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
    values = np.maximum(np.abs(values), SOFTEST * largest(values) + 1e-3)
    return Relaxation(coordinates, points[0], (vectors * values) @ vectors.T), found[0]


def relax(coordinates: Coordinates, labels: Labels, tolerance: float) -> tuple[Relaxation, Label]:
    """The static structure from which the next step would be under `tolerance`, and its label."""
    newton, label = start_relaxation(coordinates, labels)
    gradient = coordinates.gradient(newton.x, label.forces, stress_of(label))
    for _ in range(MOST_STEPS):
        if largest(step := newton.step(gradient)) < tolerance:
            return newton, label
        step, before = newton.move(step), gradient
        (label,) = labels(coordinates.cells(newton.x))
        gradient = coordinates.gradient(newton.x, label.forces, stress_of(label))
        newton.learn(step, gradient - before)
    raise NotSettledError(f"the static structure has not relaxed in {MOST_STEPS} steps: are the forces noisy?")
