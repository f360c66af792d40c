"""A LAMMPS potential as a source of forces."""

from pathlib import Path
from typing import Any, ClassVar, Literal

from aiida_mctheat.forces.lammps.library import make_calculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.potential_files import find_file
from aiida_mctheat.forces.source import Evaluator, ForceSource


class LammpsSource(ForceSource):
    """Any LAMMPS potential: the fields of a `Potential`."""

    MOVES_ATOMS = True
    packages: ClassVar = "lammps", "motep"
    is_quick: ClassVar = True
    method: Literal["lammps"] = "lammps"
    potential: dict[str, Any]

    @property
    def doubts(self) -> tuple[str, ...]:
        if Potential(**self.potential).is_trained:
            return ("that the potential was trained on this crystal, at this temperature and pressure",)
        return "the order of the atom types, the units and any charges of the potential", *super().doubts

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        return Evaluator(make_calculator(Potential(**self.potential), folder, elements))

    def find(self, word: str, folder: Path) -> Path | None:
        return find_file(word, folder)
