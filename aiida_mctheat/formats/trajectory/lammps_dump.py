"""LAMMPS' text dumps, a frame at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal.cell import bounded_box
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, Lines, open_lines

FORCE_UNITS = {"metal": 1.0, "real": 0.04336410424}  # eV/Å. Both have lengths in Å.


def _box(head: Block, lines: Lines) -> Array:
    words, rows = [word.lower() for word in head.words(0)], lines.take(3, "the box")
    if "abc" in words:
        return rows.numbers(4, "a vector of the box and its origin")[:, :3]
    bounds = rows.numbers(3 if "xy" in words else 2, "the bounds of the box")
    return bounded_box(np.pad(bounds, ((0, 0), (0, 3 - bounds.shape[1]))))


def _frame(head: Block, table: Block, cell: Array, unit: float) -> Frame:
    names = [word.lower() for word in head.words(0)[2:]]

    def take(*wanted: str) -> Block:
        return table.columns(len(names), [names.index(name) for name in wanted])

    style = next((style for style in ("", "u", "s", "su") if {axis + style for axis in "xyz"} <= set(names)), None)
    if style is None or not ({"id", "fx", "fy", "fz"} <= set(names) and {"type", "element"} & set(names)):
        raise head.error(0, "the dump needs the columns id, type or element, three of position, and fx fy fz")
    identifiers = take("id").integers(1, "an atom's id", 1, 2**62)[:, 0]
    order = np.argsort(identifiers, kind="stable")
    if (repeated := np.diff(identifiers[order]) == 0).any():
        raise table.error(int(order[repeated.argmax() + 1]), "this id is in the frame twice")
    positions = take(*(axis + style for axis in "xyz")).numbers(3, "a position")
    types = take("type").integers(1, "an atom's type", 1, MOST_ATOMS)[:, 0] if "type" in names else None
    kinds = take("element").labels(atomic_number) if "element" in names else np.full(len(order), 6)
    if types is not None and (kinds == 6).all():  # carbon is LAMMPS' default name for every type
        kinds = -types
    forces = unit * take("fx", "fy", "fz").numbers(3, "a force")
    cartesian = positions @ cell if "s" in style else positions
    return Frame(f"{head.path}, line {head.lines[0][0]}", cell, cartesian[order], forces[order], kinds[order])


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield each frame, in the order of the atoms' ids. The units are `metal` unless the dump says `real`."""
    unit, count, cell, step, seen = 1.0, None, None, None, None
    with open_lines(path) as lines:
        while (head := lines.up_to(1)).lines:
            item = " ".join(head.words(0)).upper()
            if item == "ITEM: UNITS":
                name = (value := lines.take(1, "the units")).words(0)[0].lower()
                if name not in FORCE_UNITS:
                    raise value.error(0, f"the units must be {' or '.join(FORCE_UNITS)}")
                unit = FORCE_UNITS[name]
            elif item == "ITEM: TIME":
                lines.take(1, "the time").numbers(1, "the time")
            elif item == "ITEM: TIMESTEP":
                step = lines.integer("the step", 0, 2**62)
            elif item == "ITEM: NUMBER OF ATOMS":
                count = lines.integer("the number of atoms", 1, MOST_ATOMS)
            elif item.startswith("ITEM: BOX BOUNDS"):
                cell = _box(head, lines)
            elif item.startswith("ITEM: ATOMS") and count and cell is not None:
                frame = _frame(head, lines.take(count, f"the {count} atoms of a frame"), cell, unit)
                if step is None or step != seen:  # a run that goes on writes its first frame again
                    yield frame
                count, cell, seen, step = None, None, step, None
            else:
                raise head.error(0, f"expected the next ITEM of a frame, found {head.lines[0][1].strip()[:60]!r}")
        if step is not None or count or cell is not None:
            lines.take(1, "a frame")
