"""A Moment Tensor Potential in a file of MLIP's layout, evaluated by `motep` since the LAMMPS wheel cannot."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

from aiida_mctheat.core import Array, FormatError, SettingsError

try:
    from motep.io.mlip.mtp import read_mtp
    from motep.potentials.mtp.cext.engine import CExtMTPEngine
    from motep.potentials.mtp.data import MTPData
except ImportError as error:
    raise SettingsError(f"Moment Tensor Potentials need motep ({error}): install aiida-mctheat[mtp]") from None

SKIN = 0.8  # Å.


class Engine(CExtMTPEngine):
    """motep's engine with a neighbour list that outlasts changes of the cell, and the wrapping of atoms into it."""

    _listed: tuple[Array, Array, Array] | None = None

    def update_neighbor_list(self, atoms: Atoms) -> bool:
        from ase.neighborlist import neighbor_list

        cell, reach = atoms.cell[:], self.mtp_data.radial_basis.max + SKIN
        fractions = atoms.positions @ np.linalg.inv(cell)
        if self._listed and len(self._listed[1]) == len(atoms):
            old_cell, old_fractions, _ = self._listed
            fractions -= np.rint(fractions - old_fractions)
            moved = np.linalg.norm((fractions - old_fractions) @ cell, axis=1).max()
            if 2 * moved + reach * np.linalg.norm(np.linalg.solve(old_cell, cell) - np.eye(3), 2) < SKIN:
                self._fractions = fractions
                return False
        i, j, shifts = neighbor_list("ijS", Atoms(scaled_positions=fractions, cell=cell, pbc=True), reach)
        slots = np.arange(len(i)) - np.searchsorted(i, i)
        self._neighbors = np.full((len(atoms), slots.max(initial=0) + 1), -1, dtype=np.int32)
        offsets = np.zeros((*self._neighbors.shape, 3))
        self._neighbors[i, slots], offsets[i, slots] = j, shifts
        self._listed, self._fractions = (cell.copy(), fractions, offsets), fractions
        return True

    def _get_interatomic_vectors(self, atoms: Atoms) -> Array:
        assert self._listed
        vectors = (self._fractions[self._neighbors] + self._listed[2] - self._fractions[:, None]) @ atoms.cell[:]
        vectors[self._neighbors < 0] = self.mtp_data.radial_basis.max
        return vectors


def load(path: Path) -> MTPData:
    """Read an MLIP file, trained or not."""
    try:
        data = read_mtp(path)
        if data.alpha_moment_mapping is None or data.radial_basis.type != "RBChebyshev":
            raise ValueError("it needs the tables of the basis and Chebyshev radial functions")
    except (OSError, ValueError, TypeError, KeyError, StopIteration) as error:
        raise FormatError(f"{path} cannot be read as a Moment Tensor Potential: {error}") from None
    return data


def trained_engine(path: Path, species: Sequence[int]) -> Engine:
    """The engine of a trained file that has these species, from 0. It takes atoms numbered by their species, from 1."""
    data = load(path)
    if data.moment_coeffs is None:
        raise SettingsError(f"{path.name} must be trained")
    if max(species) >= data.species_count:
        raise SettingsError(f"{path.name} has {data.species_count} species, and the atom types need {max(species) + 1}")
    data.species = np.arange(1, data.species_count + 1)
    return Engine(data)


class MtpCalculator(Calculator):
    """A trained potential for atom `types` that are these `species` of its file: by default the first, in order."""

    implemented_properties: ClassVar[list[str]] = ["energy", "forces", "stress"]  # type: ignore[misc]

    def __init__(self, path: Path, types: Sequence[str | None], species: Sequence[int] | None = None) -> None:
        super().__init__()
        species = species or range(len(types))
        self._engine = trained_engine(path, species)
        self._numbers = {name: species[types.index(name)] + 1 for name in types}

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        super().calculate(atoms)
        atoms = self.atoms
        numbered = Atoms([self._numbers[name] for name in atoms.symbols], atoms.positions, cell=atoms.cell, pbc=True)
        self.results = dict(self._engine.calculate(numbered))
