"""VASP's `OUTCAR`, an ionic step at a time. ASE's reader fails on the steps of a machine-learned force field."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, Line, open_lines, spaced

SPECIES = re.compile(r"\s*POTCAR:\s*(?:(?:PAW\w*|US|NC)\s+)?(\S+)")


def _table(block: Block, what: str) -> Array:
    """(lines, 6) numbers in fixed columns. More may follow."""
    lines = [(number, " ".join(spaced(text).split()[:6])) for number, text in block.lines]
    return Block(block.path, lines).numbers(6, what)


def _listed_frames(path: Path) -> Iterator[Frame]:
    species, numbers, cell = list[Line](), None, None
    with open_lines(path) as lines:
        for number, text in lines:
            if "POTCAR:" in text and (found := SPECIES.match(text)):
                species.append((number, found[1]))
            elif "ions per type" in text:
                counts = Block(path, [(number, text.partition("=")[2])])
                kinds = len(counts.words(0))
                if not 0 < kinds <= len(species):
                    raise counts.error(0, "no POTCAR is named for some of these ions")
                sizes = counts.integers(kinds, "the numbers of ions", 1, MOST_ATOMS)[0]
                numbers = Block(path, species[:kinds]).labels(atomic_number).repeat(sizes)
            elif "direct lattice vectors" in text:
                cell = _table(lines.take(3, "the lattice"), "a lattice vector and its reciprocal")[:, :3]
            elif "TOTAL-FORCE" in text:
                if numbers is None or cell is None:
                    raise FormatError(f"{path}, line {number}: the forces come before the ions and the lattice")
                lines.take(1, "the forces")
                table = _table(lines.take(len(numbers), "the forces"), "a position and a force")
                if (after := lines.take(1, "the forces")).leading_numbers(0):
                    raise after.error(0, f"there are more forces than the {len(numbers)} ions that the file announces")
                yield Frame(f"{path}, line {number}", cell, table[:, :3], table[:, 3:], numbers, learned="(ML)" in text)


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield each ionic step once. One that trains a force field lists its prediction too, and DFT's forces count."""
    for _, step in itertools.groupby(_listed_frames(path), lambda each: (each.cell.tolist(), each.positions.tolist())):
        frames = list(step)
        yield next((frame for frame in frames if not frame.learned), frames[-1])
