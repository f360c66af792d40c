"""The structure in an input file of Abinit. ASE's reader takes neither its defaults, its repeats nor `scalecart`."""

import re
from pathlib import Path

import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.bravais import bravais_lattice
from aiida_mctheat.formats.lines import MOST_ATOMS, evaluate
from aiida_mctheat.formats.text import open_text

LENGTHS = {"ang": 1.0, "nm": 10.0, "bohr": BOHR, "au": BOHR}
UNIT = r"angstr\w*|ang|nm|bohrs?|au"
GEOMETRY = r"acell|rprim|angdeg|scalecart|xred|xcart|xangst|natom|typat|znucl"


class _Variables(dict[str, list[str]]):
    """The words after each name. Those of the first dataset go before the common ones."""

    def __init__(self, path: Path) -> None:
        with open_text(path) as stream:
            text = stream.read()
        if other := re.search(r'(?im)^[^#!\n]*\bstructure\d*[ =]+"\w+:([^"]*)"', text):
            raise MctheatError(f"it takes its structure from {other[1].strip()}: use the output of Abinit instead")
        text = re.sub(r'"[^"\n]*"|[#!].*', " ", text.lower())
        words: list[str] = []
        for word in re.findall(r"[^\s=,]+", text):
            if word[0].isalpha() and not re.fullmatch(rf"{UNIT}|sqrt\(.*", word):
                words = self.setdefault(word, [])
            else:
                words.append(word)
        if series := [name for name in self if re.fullmatch(rf"({GEOMETRY})\d*[:+*?].*", name)]:
            raise MctheatError(f"'{series[0]}' makes a series of structures: give one")
        self.update({name[:-1]: words for name, words in self.items() if re.fullmatch("[a-z]+1", name)})

    def numbers(self, name: str, count: int, default: str = "") -> Array:
        """(count,) the first values of a variable, of which `3*1.5` is three, and `*1.5` all the rest."""
        values: list[float] = []
        for word in self.get(name, default.split()):
            if not re.fullmatch(UNIT, word):
                repeat, star, value = word.rpartition("*")
                values += [evaluate(value)] * min(int(repeat or count) if star else 1, count)
        if len(values) < count:
            raise MctheatError(f"'{name}' needs {count} values, and has {len(values)}")
        return np.array(values[:count])

    def count(self, name: str) -> int:
        """A number of atoms or of types."""
        if not 1 <= (value := int(self.numbers(name, 1, "1")[0])) <= MOST_ATOMS:
            raise MctheatError(f"'{name}' cannot be {value}")
        return value

    def unit(self, name: str) -> float:
        """That of a length, Å."""
        last = "".join(self.get(name, [])[-1:])
        return next((size for start, size in LENGTHS.items() if last.startswith(start)), BOHR)


def _directions(variables: _Variables) -> Array:
    """(3, 3) `rprim`, or what `angdeg` makes of it."""
    if "rprim" in variables or "angdeg" not in variables:
        return variables.numbers("rprim", 9, "1 0 0 0 1 0 0 0 1").reshape(3, 3)
    angles = variables.numbers("angdeg", 3)
    if np.ptp(angles) > 1e-12 or angles[0] == 90:
        return np.array(cellpar_to_cell([1, 1, 1, *angles]))
    # Equal angles put the threefold axis along z, and the first vector over x.
    x, y, z = bravais_lattice(5, np.array([1, 1, 1, np.cos(np.radians(angles[0])), 0, 0]))[[1, 2, 0]].T
    return np.column_stack([y, -x, z])


def read_structure(path: Path) -> Crystal:
    """The crystal of the first dataset, with the moments that a run with spin starts from."""
    variables = _Variables(path)
    count, kinds = variables.count("natom"), variables.count("ntypat")
    if "nobj" in variables or ("natrd" in variables and variables.count("natrd") != count):
        raise MctheatError("it lists only some of its atoms: use the output of Abinit instead")
    lengths = variables.numbers("acell", 3, "3*1") * variables.unit("acell")
    cell = lengths[:, None] * _directions(variables) * variables.numbers("scalecart", 3, "3*1")
    name = next((name for name in ("xcart", "xangst") if name in variables), "xred")
    positions = variables.numbers(name, 3 * count, "0 0 0").reshape(count, 3)
    if name != "xred":
        positions = positions * (1.0 if name == "xangst" else variables.unit(name)) @ np.linalg.inv(cell)
    types = variables.numbers("typat", count, "*1" if kinds == 1 else "").astype(int)
    numbers = variables.numbers("znucl", kinds)
    if "mixalch" in variables or not (set(types) <= set(range(1, kinds + 1)) and set(numbers) <= set(range(1, 119))):
        raise MctheatError("each atom needs one of the types, and each type one element")
    densities, moments = max(variables.numbers(name, 1, "1")[0] for name in ("nsppol", "nspden")), None
    if "spinat" in variables and densities != 1:
        vectors = variables.numbers("spinat", 3 * count).reshape(count, 3)
        moments = vectors if densities == 4 else vectors[:, 2]
    return Crystal.of(cell, positions, numbers[types - 1], moments)
