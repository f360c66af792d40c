"""`vasprun.xml`, an ionic step at a time. ASE's reader holds them all, and takes a truncated file for whole."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.lines import Block, Line
from aiida_mctheat.formats.xml_stream import read_elements

TABLES = {
    ("structure", "crystal", "basis", "v"): "basis",
    ("structure", "positions", "v"): "positions",
    ("forces", "v"): "forces",
    ("atominfo", "atoms", "set", "rc", "c"): "atoms",
}
"""What to keep, by the names of the elements around it."""
MISSPELT = {"X": "Xe", "r": "Zr"}  # VASP cuts a letter off these symbols.
Rows = dict[str, list[Line]]


def _converged(path: Path, rows: Rows) -> bool:
    """Whether the electronic loop ended before its limit, or met its tolerance in the last step."""
    # A later NELM is that of the response functions.
    limit, tolerance = (Block(path, rows[name][:1] or [(0, "")]).leading_numbers(0) for name in ("NELM", "EDIFF"))
    if not limit or len(rows["energies"]) < limit[0] or tolerance == [0] or rows["response"]:
        return True
    last = Block(path, rows["energies"][-2:])
    energies = [value for index in range(len(last.lines)) for value in last.leading_numbers(index)]
    return len(energies) == 2 and bool(tolerance) and abs(energies[1] - energies[0]) < tolerance[0]


def _numbers(path: Path, rows: Rows) -> Array:
    """(atoms,) the atomic numbers. Each atom has a row for its element, and one for its type."""
    return Block(path, rows["atoms"][::2]).labels(lambda label: atomic_number(MISSPELT.get(label.strip(), label)))


def _frame(path: Path, line: int, rows: Rows, learned: bool) -> Frame:
    where, numbers = f"{path}, line {line}", _numbers(path, rows)
    tables = [rows[name] for name in ("basis", "positions", "forces")]
    if not len(numbers) or list(map(len, tables)) != [3, len(numbers), len(numbers)]:
        raise FormatError(f"{where}: the step lacks its cell, or a position and a force for each atom")
    cell, positions, forces = (Block(path, table).numbers(3, "a vector") for table in tables)
    return Frame(where, cell, positions @ cell, forces, numbers, converged=_converged(path, rows), learned=learned)


def _table_of(names: tuple[str, ...]) -> str | None:
    return TABLES.get(names[2:] if names[1:2] == ("calculation",) else names[1:])


def read_structure(path: Path) -> Crystal:
    """The last structure. It needs no forces, which a run for spectra lacks."""
    rows: Rows = defaultdict(list)
    last: Rows = defaultdict(list)
    for names, _, text, line in read_elements(path):
        if (table := _table_of(names)) and table != "forces":
            rows[table].append((line, text))
        elif names[-1] == "structure" and rows["positions"]:
            last = {name: rows.pop(name, []) for name in ("basis", "positions")}
    numbers = _numbers(path, rows)
    if len(last["basis"]) != 3 or len(last["positions"]) != len(numbers):
        raise FormatError(f"{path} lacks a cell, or a position for each atom")
    cell, positions = (Block(path, last[name]).numbers(3, "a vector") for name in ("basis", "positions"))
    return Crystal.of(cell, positions, numbers)


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield each ionic step. Those of a machine-learned force field have no `<calculation>` around them."""
    rows: Rows = defaultdict(list)
    for names, attributes, text, line in read_elements(path):
        key = attributes.get("name")
        if table := _table_of(names):
            rows[table].append((line, text))
        elif key in ("NELM", "EDIFF") and "parameters" in names:
            rows[key].append((line, text))
        elif key in ("LEPSILON", "LCALCEPS") and "T" in text:  # the steps of its further loops are listed too
            rows["response"].append((line, text))
        elif key == "e_fr_energy" and "scstep" in names:
            rows["energies"].append((line, text))
        elif names[1:] in (("calculation",), ("forces",), ("structure",)):
            if names[1] != "structure":
                yield _frame(path, line, rows, learned=names[1] == "forces")
            elif not key:  # the forces of this step follow, and the initial and the final structure have none
                continue
            for table in ("basis", "positions", "forces", "energies"):
                rows[table].clear()
