"""Read a source whose format is not given."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_mctheat.core import FormatError, Progress, collected, silent, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import ForceConstants, Samples
from aiida_mctheat.formats import MODULES, hdf5, shengbte
from aiida_mctheat.formats.folders import format_of, warnings_beside
from aiida_mctheat.formats.inventory import Inventory, born_files
from aiida_mctheat.formats.joining import check_one_crystal
from aiida_mctheat.formats.record import Rank
from aiida_mctheat.formats.text import file_names

CONTENTS = {"samples": "frames", "constants": "force constants"}


def _reader(source: Path, kind: str) -> tuple[Callable[..., Any], set[str]]:
    """The function that reads one of `CONTENTS` from a source, and the names of its arguments."""
    if not source.exists():
        raise FormatError(f"{source} does not exist")
    readers = [getattr(format_of(module), kind) for module in (["hdf5"] if hdf5.is_ours(source) else MODULES)]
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
        source: of TDEP, phonopy, phono3py or ALAMODE; a trajectory with forces; DFT outputs; or our HDF5 file.
        crystal: for a trajectory or DFT outputs, any cell of the ideal crystal; for a DFSET, its ideal supercell. By
            default the structure file in the folder, or else the crystal that the frames show.
        elements: those of the atom types of a LAMMPS dump.
        progress: is told how many of a folder's outputs have been read.

    Returns:
        Displacements in Å and forces in eV/Å. Long files are read as their frames are used, so they must stay.
    """
    read, takes = _reader(Path(source), "samples")
    given = {"crystal": crystal, "elements": elements}
    if any(value and name not in takes for name, value in given.items()):
        own = "takes its elements from its structure" if "crystal" in takes else "has its own structure and elements"
        warn(f"{source} {own}, so those given are not used")
    keywords = {**given, "progress": progress}
    with collected() as said:
        samples = read(Path(source), **{name: value for name, value in keywords.items() if name in takes})
    return replace(samples, warnings=tuple(dict.fromkeys([*samples.warnings, *said])))


def _read_folder(source: Path, progress: Progress) -> ForceConstants:
    """The force constants of other codes, from all the files that go together."""
    files = Inventory(source)
    if shengbte.is_loose(files):
        source = files.folder
    read, takes = _reader(source, "constants")
    keywords = {"files": files, "progress": progress}
    constants = read(source, **{name: value for name, value in keywords.items() if name in takes})
    check_one_crystal(constants, source)
    constants = shengbte.with_loose_orders(constants, files)
    # As in a supercell whose inversion leaves every site in place.
    if 3 in constants.terms and abs(constants.terms[3].values).max() < 1e-6:
        warn("order 3 is zero, so three phonons do not scatter and κ is too high: compute it in a larger supercell")
    files.name_unread(constants.terms)
    if not constants.dipoles and (unread := [path for path in born_files(files.folder) if path not in files.taken]):
        warn(f"the Born charges in {file_names(unread)} are not read, so these force constants have no dipole term")
    return constants


def read_force_constants(source: Path | str, *, progress: Progress = silent) -> ForceConstants:
    """Force constants in any format. A warning names any others in their folder.

    Args:
        source: our HDF5 file; or a folder of TDEP, phonopy, phono3py, ShengBTE, ALAMODE or `q2r.x`, or a file in it.
        progress: is told the stages of computing them, where the source has forces alone.

    Returns:
        Every order from 2 to 4 that there is, in eV and Å, with any dipole term.
    """
    if not (source := Path(source)).exists():
        raise FormatError(f"{source} does not exist")
    if hdf5.is_ours(source):
        return hdf5.read_force_constants(source)
    with collected(warnings_beside(source)) as said:
        constants = _read_folder(source, progress)
    return replace(constants, warnings=tuple(dict.fromkeys(said)))
