"""Read a source whose format is not given, and write force constants in any."""

import importlib
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import FormatError, SettingsError, warn
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.formats import hdf5
from aiida_mctheat.formats.text import list_files, open_binary, plain_name

WRITERS = {
    "tdep": "tdep",
    "phonopy": "phonopy",
    "phono3py": "phonopy",
    "shengbte": "shengbte",
    "fourphonon": "shengbte",
}
CONSTANTS = {
    "tdep": r"(in|out)file\.forceconstant(_thirdorder|_fourthorder)?",
    "phonopy": r"fc[23]\.hdf5|force_constants(\.hdf5)?|phono3?py_params\.yaml|forces_fc[23]|force_sets",
    "shengbte": r"force_constants_(2nd|3rd|4th)|espresso\.ifc2",
}
SAMPLES = {
    "tdep": r"infile\.(sim\.hdf5|positions|forces)",
    "phonopy": r"phono3?py_params\.yaml|forces_fc[23]|force_sets",
    "trajectory": r".*\.(extxyz|xyz|dump|lammpstrj|traj)|dump\..*|vasprun.*\.xml",
}
"""The names, in lower case, of the files that hold each module's data."""
CELLS = {"tdep": r"infile\.\w+", "phonopy": r".*\.ya?ml|born|sposcar", "shengbte": "control"}
"""Those of the files that only go with them."""
STRUCTURES = r"poscar.*|.*\.(cif|vasp|poscar)|infile\.ucposcar"


def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


def _detect(source: Path, patterns: dict[str, str], what: str) -> str | None:
    """The module for a folder, or for a file by its name; None for a file whose name says nothing."""
    if not source.exists():
        raise FormatError(f"{source} does not exist")
    files = list_files(source) if source.is_dir() else [source]
    if not source.is_dir() and hdf5.is_ours(source):
        return "hdf5"
    for table in (patterns, {name: pattern for name, pattern in CELLS.items() if name in patterns}):
        found = {name: path for path in files for name in table if re.fullmatch(table[name], plain_name(path))}
        if len(found) > 1:
            names = " and ".join(path.name for path in found.values())
            raise FormatError(f"{source} has {what} in more than one format, {names}: name the file to read")
        if found:
            return next(iter(found))
    if source.is_dir():
        raise FormatError(f"{source} has no {what} in a format that is known")
    return None


def _is_hdf5(path: Path) -> bool:
    with open_binary(path) as stream:
        return stream.read(4) == b"\x89HDF" or plain_name(path).endswith((".h5", ".hdf5"))


def _only(folder: Path, pattern: str, what: str) -> Path | None:
    found = [path for path in list_files(folder) if re.fullmatch(pattern, plain_name(path))]
    if len(found) > 1:
        raise FormatError(f"{folder} has more than one {what}, {found[0].name} and {found[1].name}: name the file")
    return next(iter(found), None)


def _samples_module(source: Path) -> str:
    return _detect(source, SAMPLES, "frames") or ("hdf5" if _is_hdf5(source) else "trajectory")


def is_trajectory(source: Path) -> bool:
    """Whether a source has frames alone, with no unit cell of its own."""
    return _samples_module(source) == "trajectory"


def read_samples(source: Path | str, crystal: Crystal | None = None, elements: Sequence[str] | None = None) -> Samples:
    """Frames from a folder or a file in any format.

    Args:
        crystal: for a trajectory, any cell of the ideal crystal. By default the structure file in a folder, or else
            the crystal that the frames show.
        elements: those of the atom types of a LAMMPS dump.
    """
    source = Path(source)
    name = _samples_module(source)
    if name != "trajectory":
        if crystal or elements:
            warn(f"{source} has its own structure and elements, so those given are not used")
        return _module(name).read_samples(source)
    beside = None
    if source.is_dir():
        beside = None if crystal else _only(source, STRUCTURES, "structure")
        source = _only(source, SAMPLES[name], "trajectory") or source
    return _module(name).read_samples(source, crystal, elements, beside)


def read_force_constants(source: Path | str) -> ForceConstants:
    """Force constants from a folder in any format, from any one of its files, or from our HDF5 file."""
    source = Path(source)
    name = _detect(source, CONSTANTS, "force constants")
    if not name and not _is_hdf5(source):
        if not plain_name(source).endswith((".fc", ".ifc2")):
            raise FormatError(f"{source} holds no force constants in a format that is known")
        name = "espresso"
    return _module(name or "hdf5").read_force_constants(source)


def export_force_constants(folder: Path | str, constants: ForceConstants, format: str) -> None:
    """Write force constants for another code into a new or an empty folder. `format` is one of `WRITERS`."""
    folder = Path(folder)
    if format not in WRITERS:
        raise SettingsError(f"unknown format {format!r} (known: {', '.join(WRITERS)})")
    try:
        if folder.exists() and any(folder.iterdir()):
            raise SettingsError(f"{folder} is not empty")
        folder.mkdir(parents=True, exist_ok=True)
        # A failure leaves no file that would pass for a whole export.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            _module(WRITERS[format]).write_force_constants(Path(scratch), constants)
            for path in list_files(Path(scratch)):
                shutil.move(path, folder)
    except OSError as error:
        raise FormatError(f"{folder} cannot be written: {error.strerror or error}") from None
