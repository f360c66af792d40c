"""What a module says of its format: how to detect it, how to read it, and how to write it."""

import re
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.formats.text import list_files, plain_name

Clue = Callable[[Path], Any]  # From a file or a folder to the file that speaks for a format, or to something false.
Rank = IntEnum("Rank", "ANHARMONIC NAME CONTENT OUTPUTS AUXILIARY GUESS")
"""How sure a clue is, from a file with the third order down to the name of one that only goes with the data."""


class Reader(NamedTuple):
    """`read` takes the source, and whichever of the keywords `crystal`, `elements`, `files` and `progress` it uses."""

    read: Callable[..., Any]
    clues: dict[Rank, Clue]


class Format(NamedTuple):
    """The readers of frames and of force constants, and the writer of those into a folder."""

    samples: Reader | None = None
    constants: Reader | None = None
    write: Callable[[Path, ForceConstants], None] | None = None


def holding(test: Callable[[Path], object]) -> Clue:
    """The clue of a file that passes a test, or of a folder that has one."""
    return lambda source: next(filter(test, list_files(source) if source.is_dir() else [source]), None)


def named(pattern: str) -> Clue:
    """The clue of a name, in lower case and without any suffix of compression."""
    return holding(lambda path: re.fullmatch(pattern, plain_name(path)))
