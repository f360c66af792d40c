"""One fit of a potential, with its errors and its lattice constants; and the rule that ends the loop."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.geometry import cell_to_cellpar
from ase.units import GPa

from aiida_mctheat.core import Array, MctheatError, MissingElementError, Progress, silent, warn
from aiida_mctheat.core.crystal import Crystal, Supercell, conventional_matrix, find_symmetry, stretch_to, symmetrise
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.forces.labels import PERFECT, Label, evaluate, label_of
from aiida_mctheat.forces.lammps.library import make_calculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.mlip.settings import PotentialSettings

NEGLIGIBLE = {"energy": 5e-4, "forces": 1e-3, "stress": 0.05}  # eV/atom, eV/Å and GPa.


def parity(frames: Sequence[Atoms], calculator: Calculator, progress: Progress = silent) -> dict[str, Array]:
    """For `energy` in eV/atom, `forces` in eV/Å and `stress` in GPa, (values, 2): the label and the prediction."""
    pairs: dict[str, list[Array]] = {name: [np.zeros((0, 2))] for name in ("energy", "forces", "stress")}
    progress("errors", 0, len(frames))
    for done, atoms in enumerate(frames, start=1):
        label, found = label_of(atoms), evaluate(atoms, calculator)
        progress("errors", done, len(frames))
        pairs["energy"].append(np.array([[label.energy, found.energy]]) / len(atoms))
        pairs["forces"].append(np.column_stack([label.forces.ravel(), found.forces.ravel()]))
        if label.stress is not None and found.stress is not None:
            pairs["stress"].append(np.column_stack([label.stress, found.stress]) / GPa)
    return {name: np.concatenate(parts) for name, parts in pairs.items()}


def errors(pairs: dict[str, Array]) -> dict[str, float]:
    """Root-mean-square and mean absolute errors, as `energy_rmse`, `energy_mae` and so on."""
    gaps = {name: np.abs(values[:, 1] - values[:, 0]) for name, values in pairs.items() if len(values)}
    rmse = {f"{name}_rmse": float(np.sqrt(np.mean(gap**2))) for name, gap in gaps.items()}
    return rmse | {f"{name}_mae": float(gap.mean()) for name, gap in gaps.items()}


def settled(before: dict[str, float], now: dict[str, float], tolerance: float) -> bool:
    """Whether the errors on two successive batches agree. Energies and stresses are few, so may differ twofold."""
    for name, factor in (("forces", 1 + tolerance), ("energy", 2.0), ("stress", 2.0)):
        low, high = sorted(max(batch.get(f"{name}_rmse", 0.0), NEGLIGIBLE[name]) for batch in (before, now))
        if high > factor * low:
            return False
    return True


class _Shifted(Calculator):
    """A calculator with constant forces and stress added."""

    implemented_properties: ClassVar[list[str]] = ["energy", "forces", "stress"]  # type: ignore[misc]

    def __init__(self, calculator: Calculator, forces: Array, stress: Array) -> None:
        super().__init__()
        self._calculator, self._forces, self._stress = calculator, forces, stress

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = None) -> None:
        super().calculate(atoms)
        found = evaluate(self.atoms, self._calculator)
        self.results = Label(found.energy, found.forces + self._forces, found.stress + self._stress)._asdict()


def relax(crystal: Crystal, calculator: Calculator) -> Crystal | None:
    """The nearest structure of the same symmetry with no force or stress, or None if there is none nearby."""
    from ase.constraints import FixSymmetry
    from ase.filters import FrechetCellFilter
    from ase.optimize import BFGS

    atoms = crystal.to_atoms()
    atoms.calc = calculator
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of spglib, and of SciPy's matrix logarithm
        atoms.set_constraint(FixSymmetry(atoms))
        try:
            for converged in BFGS(FrechetCellFilter(atoms), logfile=None, maxstep=0.05).irun(fmax=1e-4, steps=200):
                if not 0.7 < atoms.get_volume() / crystal.volume < 1.4:
                    return None
                if converged:
                    found = symmetrise(Crystal.from_atoms(atoms), find_symmetry(crystal))
                    return replace(found, cell=stretch_to(crystal.cell, found.cell @ found.cell.T))
        except MctheatError:
            pass
    return None


def reference_lattice(crystal: Crystal, frames: Sequence[Atoms], calculator: Calculator) -> Crystal | None:
    """The reference's relaxed structure, from its label of the last perfect crystal.

    The potential, corrected by its error on that label, is relaxed. What is left is of second order: the error of
    the potential's stiffness times the distance to the minimum.
    """
    for atoms in reversed(frames):
        label = label_of(atoms)
        if PERFECT not in atoms.info or label.stress is None:
            continue
        matrix = np.reshape(atoms.info[PERFECT], (3, 3))
        sites = Supercell.build(crystal, matrix).atoms
        if np.array_equal(crystal.numbers[sites], atoms.numbers):
            found = evaluate(atoms, calculator)
            gaps = label.forces - found.forces
            forces = np.array([gaps[sites == atom].mean(axis=0) for atom in range(len(crystal))])
            return relax(crystal, _Shifted(calculator, forces, label.stress - found.stress))
    return None


def family_fit(name: str) -> Callable[..., Potential]:
    """The function `fit` of a family's module, which is imported here with any optional package that it needs.

    It takes labelled frames, their elements, the settings, the folder to write into, that of any earlier potential,
    and a `Progress`.
    """
    return import_object(f"{__package__}.{name}.fit")


def train(
    crystal: Crystal,
    known: Sequence[Atoms],
    batch: Sequence[Atoms],
    settings: PotentialSettings,
    folder: Path,
    start: Path | None = None,
    progress: Progress = silent,
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Fit a potential for a primitive crystal to `known` and `batch`, and save it in `folder`.

    The folder `start` has the potential that has not seen `batch`, or a template. Returns a summary, and the arrays of
    `parity` as `training_energy`, `batch_energy` and so on.
    """
    frames = [*known, *batch]
    elements = sorted({symbol for atoms in frames for symbol in atoms.symbols})
    if missing := [element for element in crystal.elements if element not in elements]:
        raise MissingElementError(f"the labelled cells have no {', '.join(missing)}, so the potential would lack it")
    pairs = {}
    if start and (previous := Potential.load(start)) and batch:
        pairs["batch"] = parity(batch, make_calculator(previous, start, elements), progress)
    potential = family_fit(settings.family)(frames, elements, settings, folder, start, progress)
    potential.save(folder)
    calculator = make_calculator(potential, folder, elements)
    pairs["training"] = parity(frames, calculator, progress)

    progress("relaxing", 0, 1)
    relaxed = {"potential": relax(crystal, calculator), "reference": reference_lattice(crystal, frames, calculator)}
    progress("relaxing", 1, 1)
    if not relaxed["potential"]:
        warn("the potential has no minimum near the given structure")
    lattices = {name: _lattice(conventional_matrix(crystal), found) for name, found in relaxed.items() if found}
    summary = {"potential": potential.as_dict(), "cells": len(frames), "lattice": lattices}
    summary |= {f"{name}_errors": errors(values) for name, values in pairs.items()}
    return summary, {f"{group}_{name}": values for group, parts in pairs.items() for name, values in parts.items()}


def _lattice(conventional: Array, crystal: Crystal) -> dict[str, Any]:
    size = {"constants": cell_to_cellpar(conventional @ crystal.cell).tolist(), "volume": crystal.volume / len(crystal)}
    return {**size, "cell": crystal.cell.tolist(), "positions": crystal.positions.tolist()}
