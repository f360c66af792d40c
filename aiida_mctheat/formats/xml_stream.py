"""XML files an element at a time, with no tree in memory and no entities."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from aiida_mctheat.core import FormatError
from aiida_mctheat.formats.text import open_text


class Element(NamedTuple):
    """An element that has ended."""

    names: tuple[str, ...]  # The tags from the root down to its own. VASP's arrays go by their `name`.
    attributes: dict[str, str]
    text: str  # The last of it, which is all unless the element has children.
    line: int


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.parser = path, expat.ParserCreate()
        self.ended: list[Element] = []
        self._open: list[tuple[tuple[str, ...], dict[str, str]]] = [((), {})]
        self._text = ""
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler, self.parser.EntityDeclHandler = self._characters, self._entity

    def close(self) -> None:
        """The parser's handlers refer back to the reader, so both would stay until the next garbage collection."""
        del self.parser

    def _entity(self, *_: object) -> None:
        raise FormatError(f"{self.path}, line {self.parser.CurrentLineNumber}: entities are not allowed")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) > 100:
            raise FormatError(f"{self.path}, line {self.parser.CurrentLineNumber}: the elements are nested too deeply")
        name = attributes.get("name", tag) if tag.endswith("array") else tag
        self._open.append(((*self._open[-1][0], name), attributes))
        self._text = ""

    def _characters(self, text: str) -> None:
        self._text = self._text[-1000:] + text

    def _end(self, _: str) -> None:
        self.ended.append(Element(*self._open.pop(), self._text, self.parser.CurrentLineNumber))


def read_elements(path: Path) -> Iterator[Element]:
    """Yield each element as it ends. A truncated file raises `FormatError` after its last."""
    reader = _Reader(path)
    with open_text(path) as stream, closing(reader):
        text = stream.read(2**14).lstrip()
        while True:
            try:
                reader.parser.Parse(text, not text)
            except expat.ExpatError as error:
                cause = expat.ErrorString(error.code) if text else "the file is truncated"
                raise FormatError(f"{path}, line {error.lineno}: {cause}") from None
            yield from reader.ended
            reader.ended.clear()
            if not text:
                return
            text = stream.read(2**14)
