"""The units of phonopy's and phono3py's files, which are those of the calculator unless a file states others."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core import FormatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.elements import bond_ratios

UNITS = {"angstrom": 1.0, "au": BOHR, "bohr": BOHR}
UNITS |= {"ev": 1.0, "hartree": HARTREE, "ry": HARTREE / 2, "mry": HARTREE / 2e3}
CALCULATORS = {
    ("angstrom", "eV/angstrom"): ("vasp", "aims", "lammps", "pwmat", "crystal", "castep"),
    ("angstrom", "hartree/au"): ("cp2k",),
    ("au", "eV/angstrom"): ("abinit", "siesta", "abacus"),
    ("au", "mRy/au"): ("wien2k",),
    ("au", "Ry/au"): ("qe", "pwscf", "qlm"),
    ("au", "hartree/au"): ("elk", "exciting", "dftbp", "turbomole", "fleur", "octopus"),
}
"""By their units of length and of force."""
SHORTEST_BONDS, LONGEST_BONDS = 0.68, 1.45  # Of the mean of `bond_ratios`. Beyond, bohr and Å have been mixed up.


class Units(NamedTuple):
    """In eV and Å: those of the numbers within a YAML file, and of the forces in a file beside it."""

    length: float
    force: float
    force_constants: float
    force_file: float


def parse_unit(text: str, path: Path) -> float:
    """A unit such as `au`, `Ry/au^2` or `eV/angstrom.au`, in eV and Å."""
    top, _, bottom = text.lower().partition("/")
    names = [top, *filter(None, re.sub(r"(\w+)\^2", r"\1.\1", bottom).split("."))]
    if not set(names) <= set(UNITS):
        raise FormatError(f"{path}: the unit {text!r} is not known")
    return UNITS[top] / float(np.prod([UNITS[name] for name in names[1:]]))


def _of_calculator(header: dict[str, Any], path: Path) -> tuple[float, float] | None:
    """The units of length and of force that a header implies, if any. Old ones have only the factor to THz."""
    units = {tuple(parse_unit(unit, path) for unit in pair): names for pair, names in CALCULATORS.items()}
    name = header.get("calculator") or (header.get("configuration") or {}).get("calculator")
    factor = float(header.get("frequency_unit_conversion_factor") or 0) / 15.633302  # √(eV / Å² amu) / 2π in THz
    for (length, force), names in units.items():
        if str(name).lower() in names or (not name and abs(factor - np.sqrt(force / length)) < 1e-4):
            return length, force
    return None


def find_units(content: dict[str, Any], header: dict[str, Any], path: Path, cell: Crystal) -> Units:
    """The units of a file, checked against the bonds of one of its cells, whose lengths are as the file has them."""
    name = content.get("calculator") or header.get("calculator")
    implied = _of_calculator({**header, "calculator": name}, path)
    written = content.get("physical_unit") or {}
    stated = {key: parse_unit(str(unit), path) for key, unit in written.items() if key in Units._fields}
    if name and not implied and not ("length" in stated and len(stated) > 1):
        raise FormatError(f"{path} does not give its units, and those of the calculator {name!r} are not known")
    length, force = implied or (1.0, 1.0)
    length = stated.get("length", length)
    force = stated.get("force", stated["force_constants"] * length if "force_constants" in stated else force)
    ratio = float(bond_ratios(cell).mean())
    if length != 1 and ratio * length < SHORTEST_BONDS:
        if "phono3py" not in content or not implied or implied[0] != length:
            raise FormatError(f"{path}: in its unit of length the bonds are far too short: is the cell in Å after all?")
        warn(f"{path.name} names bohr, but its bonds show that phono3py has converted it: it is read in Å and eV")
        return Units(1.0, 1.0, 1.0, force)
    if ratio > LONGEST_BONDS and not name and "length" not in stated and length == 1:
        doubt = (
            f"{path} names no calculator, and its bonds are too long to be in Å: "
            "add a first line such as 'calculator: qe', or 'calculator: vasp' if they are"
        )
        if not header:
            raise FormatError(doubt)
        warn(doubt)
    return Units(length, force, stated.get("force_constants", force / length), force)
