"""`vasprun.xml`, an ionic step at a time. ASE's reader holds them all, and takes a truncated file for whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.structure import atomic_number
from aiida_mctheat.formats.text import Block, open_text

TABLES = {
    ("calculation", "structure", "crystal", "basis", "v"): "basis",
    ("calculation", "structure", "positions", "v"): "positions",
    ("calculation", "forces", "v"): "forces",
    ("atominfo", "atoms", "set", "rc", "c"): "atoms",
}
"""What to keep, by the names of the elements around it."""


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.parser = path, expat.ParserCreate()
        self.frames: list[Frame] = []
        self._open: list[str] = []
        self._text = ""
        self._rows: dict[str, list[tuple[int, str]]] = {name: [] for name in TABLES.values()}
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler, self.parser.EntityDeclHandler = self._characters, self._entity

    def _entity(self, *_: Any) -> None:
        raise FormatError(f"{self.path}, line {self.parser.CurrentLineNumber}: VASP declares no entities")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(attributes.get("name", tag) if tag.endswith("array") else tag)
        self._text = ""

    def _characters(self, text: str) -> None:
        self._text = self._text[-1000:] + text

    def _end(self, tag: str) -> None:
        line = self.parser.CurrentLineNumber
        if name := TABLES.get(tuple(self._open[1:])):
            self._rows[name].append((line, self._text))
        self._open.pop()
        if tag != "calculation":
            return
        where, names = f"{self.path}, line {line}", ("basis", "positions", "forces")
        rows, atoms = [self._rows[name] for name in names], Block(self.path, self._rows["atoms"][::2])
        if not atoms.lines or list(map(len, rows)) != [3, len(atoms.lines), len(atoms.lines)]:
            raise FormatError(f"{where}: the step lacks its cell, or a position and a force for each atom")
        cell, positions, forces = (Block(self.path, part).numbers(3, "a vector") for part in rows)
        self.frames.append(Frame(where, cell, positions @ cell, forces, np.array(atoms.labels(atomic_number))))
        self._rows.update({name: [] for name in names})


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield each ionic step that has forces from DFT."""
    reader = _Reader(path)
    with open_text(path) as stream:
        text = stream.read(2**16).lstrip()
        while True:
            try:
                reader.parser.Parse(text, not text)
            except expat.ExpatError as error:
                cause = expat.ErrorString(error.code) if text else "the file is truncated"
                raise FormatError(f"{path}, line {error.lineno}: {cause}") from None
            yield from reader.frames
            reader.frames.clear()
            if not text:
                return
            text = stream.read(2**16)
