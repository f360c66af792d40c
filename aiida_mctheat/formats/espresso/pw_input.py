"""The structure in an input file of Quantum ESPRESSO's `pw.x`."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from aiida_mctheat.core import Array, FormatError, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import from_angles
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.bravais import bravais_lattice
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, blaming, evaluate, open_lines
from aiida_mctheat.formats.namelist import Namelists


def _card(path: Path, name: str, count: int) -> tuple[str, Block]:
    """The option of a card, in lower case, and its `count` lines."""
    with open_lines(path) as lines:
        while (head := lines.up_to(1)).lines:
            words = re.findall(r"\w+", " ".join(head.words(0)).lower())
            if words[:1] == [name.lower()]:
                return "".join(words[1:2]), lines.take(count, name)
    raise FormatError(f"{path} has no {name}")


def _celldm(system: Namelists, ibrav: int) -> Array:
    """(6,) with the first in Å, or 0 if no length is given."""
    celldm = system.numbers("celldm", (6,), "0")
    a, b, c, ab, ac, bc = (system.numbers(name, (), "0") for name in ("a", "b", "c", "cosab", "cosac", "cosbc"))
    if not a:
        return celldm * [BOHR, 1, 1, 1, 1, 1]
    if a < 0 or celldm[0]:
        raise MctheatError("give either a positive A or celldm")
    return np.array([a, b / a, c / a, bc if ibrav == 14 else ab, ac, ab])


def _lattice(path: Path, system: Namelists) -> tuple[Array, float]:
    """The cell (3, 3) and the unit `alat`, Å."""
    ibrav = int(system.integers("ibrav", (), -13, 91))
    celldm = _celldm(system, ibrav)
    if ibrav:
        if celldm[0] <= 0:
            raise MctheatError(f"ibrav = {ibrav} needs celldm(1) or A")
        return celldm[0] * bravais_lattice(ibrav, celldm), celldm[0]
    option, rows = _card(path, "CELL_PARAMETERS", 3)
    units = {"bohr": BOHR, "angstrom": 1.0, "alat": celldm[0], "": celldm[0] or BOHR}
    if not units.get(option):
        raise MctheatError(f"CELL_PARAMETERS must be in bohr, in angstrom, or in alat with celldm(1), not {option!r}")
    cell = units[option] * rows.numbers(3, "a lattice vector")
    return cell, celldm[0] or float(np.linalg.norm(cell[0]))


def element_of(label: str) -> int:
    """That of a species such as `Fe1`, `Fe_up` or `Ow`."""
    for letters in (label[:2].capitalize(), label[:1].upper()):
        if number := atomic_numbers.get(letters):
            return int(number)
    raise MctheatError(f"the species {label[:30]!r} names no element")


def fractional(positions: Array, option: str, cell: Array, alat: float) -> Array:
    """The positions (atoms, 3) of a card with this option, for a cell (3, 3) and a unit `alat` in Å."""
    units = {"bohr": BOHR, "angstrom": 1.0, "alat": alat, "": alat}
    if option not in (*units, "crystal"):
        raise MctheatError(f"ATOMIC_POSITIONS must be in alat, bohr, angstrom or crystal, not {option!r}")
    return positions if option == "crystal" else units[option] * positions @ np.linalg.inv(cell)


def _moments(system: Namelists, numbers: Array, species: Array) -> Array | None:
    """Those of atoms of these `species`, (atoms,) or (atoms, 3) in μ_B, if the run has spin and starts from any."""
    names, vectors = ("starting_magnetization", "angle1", "angle2"), system.flag("noncolin", False)
    sizes, *angles = (system.numbers(name, (len(numbers) + 10,), "0")[: len(numbers)] for name in names)
    if not sizes.any() or not (vectors or system.numbers("nspin", (), "1") == 2):
        return None
    if np.abs(sizes).max() <= 1:  # shares of the valence, for which the pseudopotential may not be at hand
        cores = np.array([0, 2, 10, 18, 28, 36, 46, 54, 68, 78, 86])  # the electrons in closed shells
        firsts = [1, 3, 11, 19, 31, 37, 49, 55, 72, 81, 87]  # the first element whose valence lies outside each
        sizes = sizes * (numbers - cores[np.searchsorted(firsts, numbers, side="right") - 1])
    return (from_angles(sizes, *angles) if vectors else sizes)[species]


def _name_isotopes(species: Block, numbers: Array) -> None:
    """Masses do not act on forces, so many inputs have a dummy such as 1. Only one that is near enough is meant."""
    for index, number in enumerate(numbers):
        usual, symbol, mass = atomic_masses[number], chemical_symbols[number], 0.0
        with suppress(IndexError, MctheatError):
            mass = evaluate(species.words(index)[1])
        if 0.01 * usual < abs(mass - usual) < 2.1 + 0.05 * usual and mass > 1:
            warn(
                f"{species.path.name} gives {symbol} a mass of {mass:g} amu, but its natural isotopes are used: "
                f"for one isotope, give --composition {round(mass)}{symbol}"
            )


def read_structure(path: Path) -> Crystal:
    """The crystal, for any `ibrav` and units, with standard masses and with the moments that the run starts from."""
    system = Namelists(path)
    if system.numbers("space_group", (), "0"):
        raise MctheatError("it lists only the sites that 'space_group' does not give: use the output of pw.x instead")
    count, kinds = (int(system.integers(name, (), 1, MOST_ATOMS)) for name in ("nat", "ntyp"))
    cell, alat = _lattice(path, system)
    species = _card(path, "ATOMIC_SPECIES", kinds)[1]
    labels = [species.words(index)[0].lower() for index in range(kinds)]
    option, rows = _card(path, "ATOMIC_POSITIONS", count)
    which, positions = np.zeros(count, dtype=int), np.zeros((count, 3))
    for index, (line, _) in enumerate(rows.lines):
        label, *words = " ".join(rows.words(index)).replace(",", " ").split() or [""]
        if label.lower() not in labels or len(words) not in (3, 6):
            raise rows.error(index, f"expected one of the {count} atoms, as a species and three coordinates")
        with blaming(f"{path}, line {line}"):
            which[index], positions[index] = labels.index(label.lower()), [evaluate(word) for word in words[:3]]
    numbers = np.array([element_of(label) for label in labels])
    _name_isotopes(species, numbers)
    return Crystal.of(cell, fractional(positions, option, cell, alat), numbers[which], _moments(system, numbers, which))
