"""The structure that a crystal has taken, relaxed at 0 K. Its energy is a witness that needs no fit and no phonons."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.units import GPa

from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.crystal.distortion import with_structure
from aiida_mctheat.forces.labels import configuration
from aiida_mctheat.sampling.relaxation import Coordinates, Labels, relax
from aiida_mctheat.sampling.sampler import CellSettings

LARGEST_FORCE, MOST_STEPS = 2e-3, 200  # eV/Å.
TOLERANCE = 0.02  # Å, of the symmetry of a structure that has relaxed so far.


class _Labelled(Calculator):
    implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012 (as ASE declares it)

    def __init__(self, labels: Labels) -> None:
        super().__init__()
        self._labels = labels

    def calculate(self, atoms: Atoms | None = None, properties: object = None, changes: Sequence[str] = ()) -> None:
        super().calculate(atoms)
        (label,) = self._labels([self.atoms.copy()])
        self.results = {**label._asdict(), "free_energy": label.energy}


def quenched(
    diagnosis: dict[str, Any], distorted: Crystal, given: Crystal, settings: CellSettings, labels: Labels
) -> dict[str, Any]:
    """A diagnosis with the minimum that is nearest to a `distorted` form of the `given` crystal, and its energy.

    The lattice relaxes too, unless the settings hold any of it.
    """
    from ase.filters import FrechetCellFilter
    from ase.optimize import LBFGS

    is_free = settings.cell == "relaxed" and not (settings.held_axes or given.is_sheet)
    pressure = settings.pressure if is_free else None
    coordinates = Coordinates(Supercell.build(given, np.eye(3, dtype=int)), pressure)
    newton, label = relax(coordinates, labels, 1e-4)
    work = settings.pressure * GPa * is_free
    symmetric = (label.energy + work * coordinates.supercell(newton.x).unit.volume) / len(given)

    atoms = configuration(distorted)
    atoms.calc = _Labelled(labels)
    moved: Any = FrechetCellFilter(atoms, scalar_pressure=work) if is_free else atoms
    LBFGS(moved, logfile=None, maxstep=0.1).run(fmax=LARGEST_FORCE, steps=MOST_STEPS)
    gain = symmetric - (atoms.get_potential_energy() + work * atoms.get_volume()) / len(atoms)
    relaxed = replace(distorted, cell=atoms.cell[:], positions=atoms.get_scaled_positions())
    return with_structure({**diagnosis, "energy": float(gain)}, relaxed, TOLERANCE)
