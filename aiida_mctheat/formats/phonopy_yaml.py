"""The YAML files of phonopy and phono3py: their cells, units and Born charges."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase.data import covalent_radii

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import FormatError, MctheatError
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.structure import atomic_number
from aiida_mctheat.formats.text import blaming, open_text

UNITS = {
    "angstrom": 1.0,
    "au": BOHR,
    "bohr": BOHR,
    "ev": 1.0,
    "hartree": HARTREE,
    "ry": HARTREE / 2,
    "mry": HARTREE / 2e3,
}
FORCE_UNITS = {
    "mRy/au": ("wien2k",),
    "Ry/au": ("qe", "qlm"),
    "hartree/au": ("elk", "exciting", "dftbp", "turbomole", "cp2k", "fleur", "octopus"),
    "eV/angstrom": ("vasp", "aims", "lammps", "pwmat", "crystal", "castep", "abinit", "siesta", "abacus"),
}
"""The calculators that have each."""


def parse_unit(text: str, path: Path) -> float:
    """A unit such as `au`, `Ry/au^2` or `eV/angstrom.au`, in eV and Å."""
    top, _, bottom = text.lower().partition("/")
    names = [top, *filter(None, re.sub(r"(\w+)\^2", r"\1.\1", bottom).split("."))]
    if not set(names) <= set(UNITS):
        raise FormatError(f"{path}: the unit {text!r} is not known")
    return UNITS[top] / float(np.prod([UNITS[name] for name in names[1:]]))


@dataclass(frozen=True)
class PhonopyYaml:
    """The contents of a file."""

    path: Path
    content: dict[str, Any]

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a file as plain data: it can name no Python object, and repeat nothing by an alias."""
        import yaml

        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        with open_text(path) as stream:
            # YAML allows no tab in an indentation, and knows no D in an exponent.
            text = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", stream.read().replace("\t", " "))
        try:
            if "*" in re.sub("#.*", "", text) and any(isinstance(e, yaml.AliasEvent) for e in yaml.parse(text, loader)):
                raise FormatError(f"{path} has YAML aliases, which phonopy does not write")
            content = yaml.load(text, loader)
        except (yaml.YAMLError, ValueError) as error:
            raise FormatError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
        if not isinstance(content, dict):
            raise FormatError(f"{path} is not a file of phonopy or phono3py")
        return cls(path, content)

    @property
    def is_phono3py(self) -> bool:
        return "phono3py" in self.content

    @property
    def has_phonon_supercell(self) -> bool:
        """Whether the second order has a supercell of its own."""
        return "phonon_supercell_matrix" in self.content

    def unit(self, name: str) -> float:
        """That of `length`, `force` or `force_constants`, in eV and Å."""
        with blaming(self.path):
            if stated := (self.content.get("physical_unit") or {}).get(name):
                return parse_unit(str(stated), self.path)
            header = self.content.get("phono3py") or self.content.get("phonopy") or {}
            calculator = str(header.get("calculator") or "vasp").lower()
        if name != "force":
            return 1.0 if name == "length" else self.unit("force") / self.unit("length")
        for unit, calculators in FORCE_UNITS.items():
            if calculator in calculators:
                return parse_unit(unit, self.path)
        raise FormatError(f"{self.path} gives no unit of force, and that of the calculator {calculator!r} is not known")

    def crystal(self, name: str) -> Crystal:
        """One of its cells."""
        with blaming(f"{self.path}, '{name}'"):
            points = self.content[name]["points"]
            cell = np.array(self.content[name]["lattice"], dtype=float).reshape(3, 3) * self.unit("length")
            positions = np.array([point["coordinates"] for point in points], dtype=float).reshape(len(points), 3)
            plain = Crystal.of(cell, positions, [atomic_number(_symbol(point["symbol"])) for point in points])
            if name == "primitive_cell" and self.unit("length") != 1:
                _check_length_unit(plain)
            masses = np.array(
                [point.get("mass", mass) for point, mass in zip(points, plain.masses, strict=True)], float
            )
            return Crystal(cell, positions, plain.numbers, masses)

    def supercell(self, order: int) -> Supercell:
        """That of an order, on the primitive cell."""
        name = "phonon_supercell" if order == 2 and self.has_phonon_supercell else "supercell"
        unit, large = self.crystal("primitive_cell"), self.crystal(name)
        with blaming(f"{self.path}: '{name}' does not match 'primitive_cell'"):
            return Supercell.match(unit, large)

    def born(self) -> BornCharges | None:
        """Its Born charges, if it has any."""
        section = self.content.get("nac", self.content)
        if "nac" not in self.content and "born_effective_charge" not in section:
            return None
        with blaming(f"{self.path}, Born charges"):
            arrays = (np.array(section[key], dtype=float) for key in ("born_effective_charge", "dielectric_constant"))
            return BornCharges(self.crystal("primitive_cell"), *arrays)


def _check_length_unit(crystal: Crystal) -> None:
    """phono3py can save a cell in Å under its calculator's unit."""
    if (bond := crystal.bond_lengths().mean()) < 1.3 * covalent_radii[crystal.numbers].mean():
        raise MctheatError(f"in its unit of length the bonds are only {bond:.2f} Å long: is the cell in Å after all?")


def _symbol(value: Any) -> str:
    return "No" if value is False else str(value)  # YAML takes nobelium for a boolean


def cell_yaml(crystal: Crystal) -> dict[str, Any]:
    """A cell as the files have it."""
    atoms = zip(crystal.symbols, crystal.positions.tolist(), crystal.masses.tolist(), strict=True)
    points = [{"symbol": symbol, "coordinates": place, "mass": mass} for symbol, place, mass in atoms]
    return {"lattice": crystal.cell.tolist(), "points": points}
