"""Where a folder has its trajectory, or its outputs of DFT codes."""

import re
from collections import defaultdict
from pathlib import Path

from aiida_mctheat.core import FormatError, warn
from aiida_mctheat.formats.structure import ase_format, read_with_ase
from aiida_mctheat.formats.text import beginning, file_names, list_files, listing, plain_name
from aiida_mctheat.formats.trajectory.dft_codes import CODES, code_of

TRAJECTORIES = r".*\.(extxyz|xyz|dump|lammpstrj|traj)|dump\..*"
OUTPUTS = r"vasprun.*\.xml.*|.*outcar.*|.*\.(abo|pwo|castep)"
"""Names that claim an output, so that an empty or a damaged file is not passed over."""
OTHERS = r".*\.(db|json|gpw|md|geom|phonon)"  # Names of further formats in which ASE may find forces.
NO_OUTPUTS = r".*\.(py|sh|pdf|png|tar|tgz|hdf5|h5|nc|ya?ml)|readme.*"


def _natural(path: Path) -> list[tuple[str, int]]:
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path).lower())]


def _has_forces(path: Path, name: str) -> bool:
    """Of a file that ASE may read, and that need not be meant as frames."""
    if name.endswith("xyz"):
        return "force" in "".join(beginning(path).lower().splitlines()[:4])
    try:
        atoms = next(read_with_ase(path, ase_format(path), slice(0, 1)), None)
    except FormatError:
        return False
    return bool(atoms and atoms.calc and "forces" in atoms.calc.results)


def _outputs_in(folder: Path) -> list[Path]:
    """Those of a folder itself, without the second copy that a code writes in another format or into its log."""
    found = defaultdict(list)
    for path in list_files(folder):
        name = plain_name(path)
        if re.fullmatch(NO_OUTPUTS, name) or (name.endswith("xyz") and not _has_forces(path, name)):
            continue
        if re.fullmatch(TRAJECTORIES, name):
            found["trajectory"].append(path)
        elif code := code_of(path):
            found[code].append(path)
        elif re.fullmatch(OUTPUTS, name):
            found["vasp-xml" if "vasprun" in name else "vasp-out" if "outcar" in name else "damaged"].append(path)
        elif re.fullmatch(OTHERS, name) and _has_forces(path, name):
            found["other"].append(path)
    if len(found.get("vasp-xml", ())) >= len(found.get("vasp-out", ())):
        found.pop("vasp-out", None)
    if main := [path for path in found.get("abinit-out", []) if not re.search("log|slurm", plain_name(path))]:
        found["abinit-out"] = main
    damaged = found.pop("damaged", [])
    if kind := next((kind for kind in ("trajectory", *CODES, "other") if kind in found), None):
        # An empty output has nothing to be told by but a name like those of the others.
        shapes = {_shape(path) for path in found[kind]}
        damaged += [path for path in list_files(folder) if _shape(path) in shapes and path not in found[kind]]
        if others := [path.name for each in found if each != kind for path in found[each]]:
            warn(f"{folder} has frames in several formats, and these are not used: {listing(others)}")
        return list({*found[kind], *damaged})
    return damaged


def _shape(path: Path) -> str:
    return re.sub(r"\d+", "0", plain_name(path))


def find_outputs(folder: Path, depth: int = 2) -> list[Path]:
    """The files with frames in a folder, or else in `depth` levels of subfolders, in the natural order of names."""
    own = _outputs_in(folder)
    if not depth or len(own) > 1 or any(re.fullmatch(TRAJECTORIES, plain_name(path)) for path in own):
        return sorted(own, key=_natural)
    subfolders = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
    inner = {path: find_outputs(path, depth - 1) for path in subfolders}
    shapes = [_shape(path) for path, files in inner.items() if files]
    # Subfolders that are numbered alike, as `disp-001` and `disp-002`, go before a lone output beside them.
    if own and len(set(shapes)) == len(shapes):
        return own
    if own:
        warn(f"the frames are those in the subfolders of {folder}, and {own[0].name} beside them is not used")
    if idle := [path for path, files in inner.items() if not files and _shape(path) in shapes]:
        warn(f"these subfolders of {folder} have no output yet: {file_names(sorted(idle, key=_natural))}")
    return sorted((path for files in inner.values() for path in files), key=_natural)
