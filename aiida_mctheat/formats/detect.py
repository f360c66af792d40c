"""Read a source whose format is not given, and write force constants in any."""

import inspect
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from aiida_mctheat.core.arrays import Progress, silent
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import FormatError, SettingsError, warn
from aiida_mctheat.core.ifc import ForceConstants, Samples
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.formats import MODULES, hdf5
from aiida_mctheat.formats.consistency import check_one_crystal
from aiida_mctheat.formats.record import Format, Rank
from aiida_mctheat.formats.text import list_files

CONTENTS = {"samples": "frames", "constants": "force constants"}


def _record(module: str) -> Format:
    return import_object(f"{__package__}.{module}.FORMAT")


def _reader(source: Path, kind: str) -> tuple[Any, set[str]]:
    """The function that reads one of `CONTENTS` from a source, and the names of its arguments."""
    if not source.exists():
        raise FormatError(f"{source} does not exist")
    readers = [getattr(_record(module), kind) for module in (["hdf5"] if hdf5.is_ours(source) else MODULES)]
    for rank in Rank:
        clues = ((each.read, each.clues[rank](source)) for each in readers if each and rank in each.clues)
        found = {read: path for read, path in clues if path}
        if len(found) > 1 and rank != Rank.GUESS:
            names = " and ".join(path.name for path in found.values())
            raise FormatError(f"{source} has {CONTENTS[kind]} in more than one format, {names}: name the file to read")
        for read in found:
            return read, set(inspect.signature(read).parameters)
    remedy = "; `mctheat fit` makes them from frames" if kind == "constants" else ""
    raise FormatError(f"{source} has no {CONTENTS[kind]} in a format that is known{remedy}")


def is_trajectory(source: Path) -> bool:
    """Whether a source has frames alone, with no unit cell of its own."""
    return "crystal" in _reader(source, "samples")[1]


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
    (read, takes), given = _reader(Path(source), "samples"), {"crystal": crystal, "elements": elements}
    if any(value and name not in takes for name, value in given.items()):
        own = "takes its elements from its structure" if "crystal" in takes else "has its own structure and elements"
        warn(f"{source} {own}, so those given are not used")
    keywords = {**given, "progress": progress}
    return read(Path(source), **{name: value for name, value in keywords.items() if name in takes})


def read_force_constants(source: Path | str, *, progress: Progress = silent) -> ForceConstants:
    """Force constants from a folder in any format, from any one of its files, or from our HDF5 file.

    `progress` is told the stages of computing them, where the source has only forces.
    """
    read, takes = _reader(Path(source), "constants")
    constants = read(Path(source), **({"progress": progress} if "progress" in takes else {}))
    if read is not hdf5.read_force_constants:
        check_one_crystal(constants, Path(source))
    return constants


def export_force_constants(folder: Path | str, constants: ForceConstants, format: str) -> None:
    """Write force constants for another code into a new or an empty folder. `format` is as for `mctheat convert`."""
    folder, modules = Path(folder), {name: module for module in MODULES if module != "hdf5" for name in MODULES[module]}
    if format not in modules or not (write := _record(modules[format]).write):
        raise SettingsError(f"unknown format {format!r} (known: {', '.join(modules)})")
    _fill(folder, lambda scratch: write(scratch, constants))


def export_modes(folder: Path | str, result: Conductivity) -> None:
    """Write the modes of a conductivity as phono3py's `kappa-m*.hdf5`, with its crystal, into a new or empty folder."""
    from aiida_mctheat.formats.phono3py_kappa import write_kappa

    _fill(Path(folder), lambda scratch: write_kappa(scratch, result))


def _fill(folder: Path, write: Callable[[Path], None]) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            raise SettingsError(f"{folder} is not empty")
        folder.mkdir(parents=True, exist_ok=True)
        # A failure leaves no file that would pass for a whole export.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            write(Path(scratch))
            for path in list_files(Path(scratch)):
                shutil.move(path, folder)
    except OSError as error:
        raise FormatError(f"{folder} cannot be written: {error.strerror or error}") from None
