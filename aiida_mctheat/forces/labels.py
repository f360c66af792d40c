"""Configurations with or without labels, as ASE atoms and in extended XYZ."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aiida_mctheat.core import Array, FormatError, MctheatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.formats.text import open_text

# Keys of `Atoms.info`.
PERFECT = "mctheat_perfect"  # Marks an undisturbed crystal. Its label anchors the reference's lattice constants.
NOMINAL = "mctheat_nominal_cell"  # The cell before any strain, so that all cells of a training get the same k-mesh.
NOTES = "mctheat_notes"  # The warnings that came with a label from another process, with " | " between them.


class Label(NamedTuple):
    """Energy in eV, forces (atoms, 3) in eV/Å, and stress (6,) in eV/Å³ and ASE's sign and order, if known."""

    energy: float
    forces: Array
    stress: Array | None


def configuration(ideal: Crystal, displacements: Any = 0.0, nominal: Crystal | None = None) -> Atoms:
    """A cell with displacements (atoms, 3) in Å. `nominal` is the same cell before any strain."""
    info = {NOMINAL: nominal.cell.ravel().round(8)} if nominal else {}
    positions = ideal.cartesian + displacements
    return Atoms(ideal.numbers, positions, magmoms=ideal.magnetic_moments, cell=ideal.cell, pbc=True, info=info)


def k_divisions(cell: Array, spacing: float) -> Array:
    """(3,) the k-mesh of a cell (3, 3) in Å, for a spacing in 1/Å with the 2π."""
    return np.ceil(2 * np.pi * np.linalg.norm(np.linalg.inv(cell), axis=0) / spacing).astype(int)


def evaluate(atoms: Atoms, calculator: Any) -> Label:
    """Label a configuration. The energy is the one whose derivatives the forces are."""
    atoms = atoms.copy()
    atoms.calc = calculator
    forces, known = atoms.get_forces(), calculator.implemented_properties
    stress = atoms.get_stress() if "stress" in known else None
    return Label(atoms.get_potential_energy(force_consistent="free_energy" in known), forces, stress)


def with_label(atoms: Atoms, label: Label) -> Atoms:
    """A copy that carries a label."""
    forces, stress = np.array(label.forces, dtype=float), label.stress
    if stress is not None:
        stress = full_3x3_to_voigt_6_stress(np.reshape(stress, (3, 3))) if np.size(stress) == 9 else np.array(stress)
    if forces.shape != (len(atoms), 3) or (stress is not None and stress.shape != (6,)):
        raise MctheatError(f"a label needs forces of shape ({len(atoms)}, 3) and six or nine components of stress")
    if not all(np.isfinite(part).all() for part in (label.energy, forces, 0 if stress is None else stress)):
        raise MctheatError("the energy, the forces or the stress hold NaN")
    atoms = atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, energy=float(label.energy), forces=forces, stress=stress)
    return atoms


def label_of(atoms: Atoms) -> Label:
    """The label that a configuration carries."""
    results = atoms.calc.results
    return Label(results["energy"], results["forces"], results.get("stress"))


def to_text(frames: Sequence[Atoms]) -> str:
    """Extended XYZ."""
    import ase.io

    stream = io.StringIO()
    ase.io.write(stream, frames, format="extxyz")
    return stream.getvalue()


def read_frames(path: Path | str, labelled: bool) -> list[Atoms]:
    """Read extended XYZ. Labels are `free_energy` or `energy`, `forces`, and perhaps `stress` or `virial`."""
    import ase.io

    with open_text(Path(path)) as stream:
        # ASE takes a blank line between frames for the end of the file.
        text = "".join(line for line in stream if line.strip())
    try:
        frames = list(ase.io.iread(io.StringIO(text), format="extxyz"))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise FormatError(f"{path} cannot be read as extended XYZ ({type(error).__name__}: {error})") from None
    if not frames:
        raise FormatError(f"{path} holds no configuration")
    for index, atoms in enumerate(frames):
        try:
            if not atoms.pbc.all() or atoms.cell.rank < 3:
                raise MctheatError("it has no periodic cell")
            frames[index] = with_label(atoms, _stored_label(atoms)) if labelled else atoms.copy()
        except MctheatError as error:
            raise FormatError(f"{path}, frame {index + 1}: {error}") from None
    return frames


def _stored_label(atoms: Atoms) -> Label:
    results = atoms.calc.results if atoms.calc else {}
    energy, stress = results.get("free_energy", results.get("energy")), results.get("stress")
    if energy is None or "forces" not in results:
        raise MctheatError("it has no 'energy' or no 'forces'")
    if stress is None and "virial" in atoms.info:
        stress = -np.asarray(atoms.info.pop("virial")) / atoms.get_volume()
    return Label(energy, results["forces"], stress)
