"""Read a source whose format is not given, and write force constants in any."""

import importlib
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiida_mctheat.core.arrays import Progress, silent
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import FormatError, SettingsError, warn
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.formats import espresso, hdf5
from aiida_mctheat.formats.consistency import check_one_crystal
from aiida_mctheat.formats.dft_outputs import TRAJECTORIES
from aiida_mctheat.formats.text import beginning, list_files, open_binary, plain_name

WRITERS = {
    "tdep": "tdep",
    "phonopy": "phonopy",
    "phono3py": "phonopy",
    "shengbte": "shengbte",
    "fourphonon": "shengbte",
}
PHONOPY_SETS = r"phono3?py_params.*\.yaml|forces_fc[23]|force_sets"
CONSTANTS = {
    "tdep": r"(in|out)file\.forceconstant(_thirdorder|_fourthorder)?",
    "phonopy": rf"fc[23]\.hdf5|force_constants(\.hdf5)?|{PHONOPY_SETS}",
    "shengbte": r"force_constants_(2nd|3rd|4th)|espresso\.ifc2",
}
SAMPLES = {"tdep": r"infile\.(sim\.hdf5|positions|forces)", "phonopy": PHONOPY_SETS, "trajectory": TRAJECTORIES}
"""The names, in lower case, of the files that hold each module's data."""
CELLS = {"tdep": r"infile\.\w+", "phonopy": r".*\.ya?ml|born|sposcar", "shengbte": "control"}
"""Those of the files that only go with them."""


def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


def _files(source: Path) -> list[Path]:
    if not source.exists():
        raise FormatError(f"{source} does not exist")
    return list_files(source) if source.is_dir() else [source]


def _by_name(source: Path, patterns: dict[str, str], what: str) -> str | None:
    """The module whose names a file, or the files of a folder, have."""
    found = {
        name: path for path in _files(source) for name in patterns if re.fullmatch(patterns[name], plain_name(path))
    }
    if len(found) > 1:
        names = " and ".join(path.name for path in found.values())
        raise FormatError(f"{source} has {what} in more than one format, {names}: name the file to read")
    return next(iter(found), None)


def _is_hdf5(path: Path) -> bool:
    with open_binary(path) as stream:
        return stream.read(4) == b"\x89HDF" or plain_name(path).endswith((".h5", ".hdf5"))


def _has_dfset(source: Path) -> bool:
    """Its name may be any, if it starts with the comment that ALAMODE's script writes."""
    named = any(map(_module("alamode").is_set, _files(source)))
    return named or (source.is_file() and bool(re.match(r"\s*# Filename: .*Snapshot", beginning(source))))


def _samples_module(source: Path) -> str:
    if hdf5.is_ours(source):
        return "hdf5"
    if name := _by_name(source, SAMPLES, "frames"):
        return name
    if _has_dfset(source):
        return "alamode"
    if source.is_dir() and _module("dft_outputs").find_outputs(source):
        return "trajectory"
    if name := _by_name(source, {name: CELLS[name] for name in ("tdep", "phonopy")}, "frames"):
        return name
    if source.is_dir():
        raise FormatError(f"{source} has no frames in a format that is known")
    return "hdf5" if _is_hdf5(source) else "trajectory"


def _constants_module(source: Path) -> str:
    what = "force constants"
    if hdf5.is_ours(source):
        return "hdf5"
    if name := _by_name(source, CONSTANTS, what):
        return name
    if _has_dfset(source) or any(map(_module("alamode_xml").is_constants, _files(source))):
        return "alamode"
    if name := _by_name(source, CELLS, what) or _by_name(source, {"espresso": espresso.NAMES}, what):
        return name
    if source.is_dir() or not _is_hdf5(source):
        raise FormatError(
            f"{source} has no force constants in a format that is known; `mctheat fit` makes them from frames"
        )
    return "hdf5"


def is_trajectory(source: Path) -> bool:
    """Whether a source has frames alone, with no unit cell of its own."""
    return _samples_module(source) in ("trajectory", "alamode")


def read_samples(
    source: Path | str,
    crystal: Crystal | None = None,
    elements: Sequence[str] | None = None,
    *,
    progress: Progress = silent,
) -> Samples:
    """Frames from a folder or a file in any format.

    Args:
        crystal: for a trajectory or DFT outputs, any cell of the ideal crystal; for a DFSET, its ideal supercell. By
            default the structure file in the folder, or else the crystal that the frames show.
        elements: those of the atom types of a LAMMPS dump.
        progress: is told how many of a folder's outputs have been read.
    """
    source = Path(source)
    name = _samples_module(source)
    if name == "trajectory":
        return _module(name).read_samples(source, crystal, elements, progress)
    if name == "alamode":
        if elements:
            warn(f"{source} takes its elements from its structure, so those given are not used")
        return _module(name).read_samples(source, crystal)
    if crystal or elements:
        warn(f"{source} has its own structure and elements, so those given are not used")
    return _module(name).read_samples(source)


def read_force_constants(source: Path | str, *, progress: Progress = silent) -> ForceConstants:
    """Force constants from a folder in any format, from any one of its files, or from our HDF5 file.

    `progress` is told the stages of computing them, where the source has only forces.
    """
    source = Path(source)
    name = _constants_module(source)
    options = {"progress": progress} if name in ("phonopy", "alamode") else {}
    constants = _module(name).read_force_constants(source, **options)
    if name != "hdf5":
        check_one_crystal(constants, source)
    return constants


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
