"""Fortran namelists, with the line of every value."""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, Line
from aiida_mctheat.formats.text import open_text

TOKEN = re.compile(
    r"""[!#].*|(?P<group>[&$]\w*|/)|(?P<name>[A-Za-z]\w*)\s*(?:\((?P<indices>[^()]*)\))?\s*="""
    r"""|(?:(?P<repeat>\d{1,9})\*)?(?:"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<bare>[^\s,/!]+))"""
)


class Namelists(dict[str, list[tuple[int, str | None, list[Line]]]]):
    """The assignments of all groups of a file, by their names in lower case: each a line, any indices, and values."""

    def __init__(self, path: Path) -> None:
        self.path = path
        words: list[Line] | None = None
        opened = 0
        with open_text(path) as stream:
            for number, line in enumerate(stream, start=1):
                for token in TOKEN.finditer(line):
                    if token["group"]:
                        words, opened = None, number * (token["group"].lower() not in ("/", "&end", "$end", "&", "$"))
                    elif token["name"] and opened:
                        words = []
                        self.setdefault(token["name"].lower(), []).append((number, token["indices"], words))
                    elif token["name"] and not line[: token.start()].strip():
                        raise FormatError(f"{path}, line {number}: '{token['name']}' is set outside any &group")
                    elif token.lastgroup in ("double", "single", "bare") and words is not None:
                        if len(words) + (repeat := int(token["repeat"] or 1)) > 9 * MOST_ATOMS:
                            raise FormatError(f"{path}, line {number}: too many values")
                        words += [(number, token[token.lastgroup])] * repeat
        if opened:
            raise FormatError(f"{path} is truncated: the group that starts on line {opened} has no end")

    def words(self, name: str, shape: tuple[int, ...] = (), default: str | None = None) -> Block:
        """The elements of an array, one a line, with its first index running fastest."""
        strides, slots = np.cumprod([1, *shape]), dict[int, Line]()
        for number, indices, words in self.get(name, []):
            spans = self._spans(f"{self.path}, line {number}", name, indices, shape)
            if len(words) > math.prod(map(len, spans)):
                if indices and ":" in indices:
                    raise FormatError(f"{self.path}, line {number}: too many values for '{name}({indices})'")
                start = int(np.dot([span[0] for span in spans], strides[:-1]))  # from one element, the rest follow
                if start + len(words) > strides[-1]:
                    raise FormatError(f"{self.path}, line {number}: too many values for '{name}'")
                slots.update(enumerate(words, start))
            else:
                places = (int(np.dot(index[::-1], strides[:-1])) for index in itertools.product(*spans[::-1]))
                slots.update(zip(places, words, strict=False))
        if len(slots) < strides[-1] and default is None:
            where = f", line {self[name][-1][0]}" if name in self else ""
            raise FormatError(f"{self.path}{where}: '{name}' needs {strides[-1]} values, and has {len(slots)}")
        return Block(self.path, [slots.get(place, (0, default or "")) for place in range(strides[-1])])

    @staticmethod
    def _spans(where: str, name: str, indices: str | None, shape: tuple[int, ...]) -> list[range]:
        parts = indices.split(",") if indices else [":"] * len(shape)
        found = [re.fullmatch(r"\s*(\d{0,9})\s*(:?)\s*(\d{0,9})\s*", part) for part in parts]
        spans = [
            range(int(part[1] or 1) - 1, int((part[3] or size) if part[2] else part[1] or 0))
            for part, size in zip(found, shape, strict=False)
            if part
        ]
        inside = all(span and span.start >= 0 and span.stop <= size for span, size in zip(spans, shape, strict=False))
        if not (len(parts) == len(spans) == len(shape) and inside):
            raise FormatError(f"{where}: '{name}({indices})' is outside an array of shape {shape}")
        return spans

    def numbers(self, name: str, shape: tuple[int, ...] = (), default: str | None = None) -> Array:
        """An array with its indices reversed, so that `name(:,i)` is its row i."""
        return self.words(name, shape, default).numbers(1, f"'{name}'").reshape(shape[::-1])

    def integers(self, name: str, shape: tuple[int, ...], low: int, high: int) -> Array:
        """Likewise, of whole numbers."""
        return self.words(name, shape).integers(1, f"'{name}'", low, high).reshape(shape[::-1])

    def flag(self, name: str, default: bool) -> bool:
        block = self.words(name, (), "TF"[not default])
        letter = block.lines[0][1].lstrip(".")[:1].upper()
        if letter not in ("T", "F"):
            raise block.error(0, f"'{name}' must be .true. or .false.")
        return letter == "T"
