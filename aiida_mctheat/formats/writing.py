"""How the files of every format are written, so that a failure names its file."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from aiida_mctheat.core import Array
from aiida_mctheat.core.files import naming, writing


class _PatientFile(io.FileIO):
    """Keeps a `failure` for later. HDF5 cannot close a file once it has seen one, and then crashes the process."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def new_hdf5(path: Path | str) -> Iterator[h5py.File]:
    """An empty file, which appears under its name only if the block ends well and all could be written."""
    with writing(path) as made, _PatientFile(made, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:  # HDF5's own errors then only follow from this one
            if stream.failure:
                raise stream.failure


def rows_text(rows: Array) -> str:
    """A table (rows, columns) as lines of numbers that lose no digit."""
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write a text that is too long to hold at once, into a folder that is being filled."""
    with naming(path), path.open("w") as stream:
        stream.writelines(lines)
