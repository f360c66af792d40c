"""Where the files of a potential are, and what they say of their units and their elements."""

import importlib.util
import os
import re
from collections.abc import Callable
from pathlib import Path

from ase.data import chemical_symbols

from aiida_mctheat.forces.lammps.pair_lines import ELEMENTS, PairLine

Reader = Callable[[str, int], bytes]
"""Gives so many bytes from the start of the file with a name, or all for −1. Gives none if there is no such file."""
HEAD = 1 << 16
SPECIES_LINES = {"pod": "species", "meam/spline": r"meam/spline\s+\d+"}
"""By style, what starts the line of its file that lists the species."""


def find_file(word: str, folder: Path = Path()) -> Path | None:
    """Look in a folder, in LAMMPS_POTENTIALS, and among the potentials of the LAMMPS wheel."""
    folders = [folder, *map(Path, filter(None, os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep)))]
    wheel = importlib.util.find_spec("lammps")
    if wheel and wheel.origin:
        folders.append(Path(wheel.origin).parent / "share" / "lammps" / "potentials")
    name = Path(word).expanduser() if word.startswith("~/") else word
    # Unlike that of pathlib, this test takes a word that is too long to be a name.
    return next((path.resolve() for place in folders if os.path.isfile(path := place / name)), None)  # noqa: PTH113


def read_start(locate: Callable[[str], Path | None], name: str, size: int) -> bytes:
    """A `Reader` of the files whose paths `locate` gives."""
    if not (path := locate(name)):
        return b""
    with path.open("rb") as stream:
        return stream.read(size)


def listed_species(line: PairLine, read: Reader) -> list[str]:
    """The species in a line's file, if its style takes them by position alone. One that it only counts is empty."""

    def text(name: str, size: int = HEAD) -> str:
        return read(name, size).decode(errors="replace")

    if line.mtp_file:
        count = re.search(r"species_count\s*=\s*(\d+)", text(line.mtp_file))
        return [""] * int(count[1]) if count else []
    first, second = [*line.arguments, "", ""][:2]
    if line.style == "eam":
        number = re.match(r"[^\n]*\n\s*(\d+)\s", text(first))
        return [chemical_symbols[int(number[1])]] if number and 0 < int(number[1]) < len(chemical_symbols) else []
    names: list[str] = []
    start = SPECIES_LINES.get(line.style)
    if start and (found := re.search(rf"(?m)^\s*{start}\s+([^#\n]*)", text(first))):
        names = found[1].split()
    elif line.style == "snap" and re.search(r"(?m)^\s*chemflag\s+1", text(second)):
        names = re.findall(r"(?m)^\s*([A-Z]\w*)\s", text(first, -1))
    return names if ELEMENTS.issuperset(names) else []
