"""A folder as one HDF5 file. Each of our own files in it becomes a group, and any other a dataset of bytes."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from aiida_mctheat import __version__
from aiida_mctheat.core import FormatError
from aiida_mctheat.formats.hdf5 import FORMAT_VERSION, load, open_hdf5
from aiida_mctheat.formats.writing import new_hdf5


def pack(folder: Path, path: Path, kind: str, summary: Mapping[str, object]) -> None:
    """Write the files under a folder, with a summary of JSON values."""
    with new_hdf5(path) as file:
        file.attrs.update(format=f"mctheat.{kind}", format_version=FORMAT_VERSION, version=__version__)
        file.attrs["summary"] = json.dumps(summary)
        for member in sorted(each for each in folder.rglob("*") if each.is_file()):
            name = member.relative_to(folder).as_posix()
            if member.suffix == ".h5":
                with open_hdf5(member) as inner:
                    file.copy(inner["/"], name)
            else:
                file[name] = np.frombuffer(member.read_bytes(), np.uint8)


def _write_members(group: h5py.Group, folder: Path) -> None:
    for name, member in group.items():
        if name in (".", ".."):
            raise FormatError(f"it has a member {name!r}")
        if isinstance(member, h5py.Dataset):
            (folder / name).write_bytes(load(member).tobytes())
        elif name.endswith(".h5"):
            with new_hdf5(folder / name) as inner:
                inner.attrs.update(member.attrs)
                for part in member:
                    member.copy(part, inner)
        else:
            (folder / name).mkdir()
            _write_members(member, folder / name)


@contextmanager
def unpack(path: Path) -> Iterator[Path]:
    """Give a temporary folder with the files that `pack` has written."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            with open_hdf5(path) as file:
                _write_members(file, Path(folder))
            yield Path(folder)
        except FormatError as error:
            raise FormatError(f"{path} is damaged: {str(error).replace(f'{folder}/', '')}") from None
