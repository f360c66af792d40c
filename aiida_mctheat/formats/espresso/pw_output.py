"""The last structure in an output of `pw.x`. ASE's reader also needs its results, in the layout of a recent version."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import collinear_if_possible
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.espresso.pw_input import element_of, fractional
from aiida_mctheat.formats.lines import Block, Line
from aiida_mctheat.formats.text import open_text
from aiida_mctheat.formats.xml_stream import read_elements

NUMBER = r"-?\d*\.\d+"  # In its fixed columns, one may touch the next.


def _vectors(rows: list[str]) -> Array:
    """(rows, 3) the first three decimal numbers of each."""
    return np.array([re.findall(NUMBER, row)[:3] for row in rows], dtype=float).reshape(len(rows), 3)


def _last_card(text: str, name: str, count: int) -> tuple[str, list[str]] | None:
    """The rest of a card's first line, and its `count` rows."""
    found = re.findall(rf"(?m)^{name}(.*)\n((?:.*\n){{{count}}})", text)
    return (found[-1][0], found[-1][1].splitlines()) if found else None


def _moments(text: str, labels: list[str]) -> Array:
    """μ_B: the vectors that a run has found, or else the collinear moments that it started from."""
    if vectors := re.findall(r"(?m)^\s*magnetization :(.*)", text)[-len(labels) :]:
        return collinear_if_possible(_vectors(vectors))
    if not (start := re.search(r"atomic species\s+magnetization\s*\n((?:.*\S.*\n)+)", text)):
        return np.zeros(len(labels))
    shares = {row.split()[0]: float(row.split()[1]) for row in start[1].splitlines()}
    valences = dict(re.findall(rf"(?m)^\s*(\S+)\s+({NUMBER})\s+{NUMBER}\s+\w*\s*\( 1\.00\)", text))
    return np.array([shares[label] * float(valences[label]) for label in labels])


def read_structure(path: Path) -> Crystal:
    """The crystal at the end of the last run in a file, with its moments."""
    with open_text(path) as stream:
        text = stream.read().rpartition("bravais-lattice index")[2]
    length = re.search(rf"celldm\(1\)=\s*({NUMBER})", text)
    axes = re.findall(r"\sa\([123]\) = \((.*)\)", text)[:3]
    table = re.search(r"positions \((?:alat|a_0) units\)\s*\n((?:.*tau\(.*\n)+)", text)
    if not (length and len(axes) == 3 and table):
        raise MctheatError("it ends before its structure does")
    alat, rows = BOHR * float(length[1]), table[1].splitlines()
    cell, labels = alat * _vectors(axes), [row.split()[1] for row in rows]
    option, positions = "alat", _vectors(rows)
    if card := _last_card(text, "CELL_PARAMETERS", 3):
        cell = _vectors(card[1]) * (1.0 if "angstrom" in card[0] else BOHR if "bohr" in card[0] else alat)
    if card := _last_card(text, "ATOMIC_POSITIONS", len(rows)):
        option, positions = card[0].strip(" (){}"), _vectors(card[1])
    numbers, moments = [element_of(label) for label in labels], _moments(text, labels)
    return Crystal.of(cell, fractional(positions, option, cell, alat), numbers, moments if moments.any() else None)


def read_xml(path: Path) -> Crystal:
    """The final crystal in the XML file of a run, `PREFIX.xml` or `data-file-schema.xml`."""
    rows: dict[str, list[Line]] = defaultdict(list)
    for names, attributes, text, line in read_elements(path):
        if names[1:3] == ("output", "atomic_structure") and len(names) == 5:
            rows[names[3]].append((line, text))
            if names[4] == "atom":
                rows["labels"].append((line, attributes.get("name", "")))
    if len(rows["cell"]) != 3 or not rows["atomic_positions"]:
        raise MctheatError("it has no final structure")
    cell, positions = (Block(path, rows[name]).numbers(3, "a vector") for name in ("cell", "atomic_positions"))
    return Crystal.of(BOHR * cell, positions @ np.linalg.inv(cell), Block(path, rows["labels"]).labels(element_of))
