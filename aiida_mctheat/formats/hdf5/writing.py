"""The one way in which any HDF5 file is written."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from aiida_mctheat.core.files import writing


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
