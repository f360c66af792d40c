"""Grimme's D3 dispersion forces with Becke–Johnson damping, added to those of a model or a calculator."""

from typing import Any, ClassVar

from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree
from pydantic import Field, field_validator

from aiida_mctheat.core import MctheatError, SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.forces.labels import Label
from aiida_mctheat.forces.source import Evaluator, ForceSource

PAIR_CUTOFF, FADING, COORDINATION_CUTOFF = 40.0, 8.0, 30.0
"""Bohr. Longer ones change the pressure of corundum, MoS₂ or PbTe by under 0.02 GPa, and cost as much as a model."""
HEAVIEST = 103  # The last atomic number that D3 knows.


def _damping(functional: str) -> Any:
    from dftd3.interface import RationalDampingParam

    try:
        return RationalDampingParam(method=functional, atm=False)
    except RuntimeError:
        raise SettingsError(f"D3 has no damping for the functional {functional!r}: try pbe, pbesol or r2scan") from None


def d3_label(atoms: Atoms, functional: str) -> Label:
    """The energy, forces and stress of the pair term of D3(BJ), with the damping of a `functional`."""
    from dftd3.interface import DispersionModel

    if atoms.numbers.max() > HEAVIEST:
        raise MctheatError("D3 has no parameters for elements beyond lawrencium")
    # Its sum over images is shortest, and complete, for atoms within the cell.
    model = DispersionModel(atoms.numbers, atoms.get_positions(wrap=True) / Bohr, atoms.cell[:] / Bohr, atoms.pbc)
    model.set_realspace_cutoff(PAIR_CUTOFF, PAIR_CUTOFF, COORDINATION_CUTOFF, FADING)
    found = model.get_dispersion(_damping(functional), grad=True)
    stress = full_3x3_to_voigt_6_stress(found["virial"]) * Hartree / atoms.get_volume()
    return Label(float(found["energy"]) * Hartree, -found["gradient"] * Hartree / Bohr, stress)


class _WithD3(Evaluator):
    def __init__(self, own: Evaluator, functional: str) -> None:
        self._own, self._functional = own, functional
        self.notes, self.parallel = own.notes, own.parallel
        self.provenance = own.provenance | {"dispersion": f"d3:{functional}"}

    def label(self, atoms: Atoms) -> Label:
        self._own.threads = self.threads
        own, added = self._own.label(atoms), d3_label(atoms, self._functional)
        stress = None if own.stress is None or added.stress is None else own.stress + added.stress
        return Label(own.energy + added.energy, own.forces + added.forces, stress)

    def born_charges(self, crystal: Crystal) -> BornCharges | None:
        return self._own.born_charges(crystal)


class CalculatorSource(ForceSource):
    """A source that an ASE calculator runs, to which D3 can be added."""

    MOVES_ATOMS: ClassVar[bool] = True
    dispersion: str | None = Field(default=None, exclude_if=lambda value: value is None)
    """The functional whose damping D3 takes, or None for no D3."""

    @field_validator("dispersion")
    @classmethod
    def _known(cls, functional: str | None) -> str | None:
        if functional is not None:
            _damping(functional)
        return functional

    @property
    def packages(self) -> tuple[str, ...]:
        return ("dftd3",) if self.dispersion else ()

    def with_dispersion(self, evaluator: Evaluator) -> Evaluator:
        """An open source with any D3 added."""
        return _WithD3(evaluator, self.dispersion) if self.dispersion else evaluator
