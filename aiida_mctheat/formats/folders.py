"""Folders for other codes. Their formats have no place for warnings, so those go in a file beside them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from aiida_mctheat.core import SettingsError, collected
from aiida_mctheat.core.files import filling, naming, write_file
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.formats import MODULES
from aiida_mctheat.formats.record import Format
from aiida_mctheat.formats.text import folder_of

WARNINGS_FILE = "mctheat-warnings.txt"


def format_of(module: str) -> Format:
    """The record of one of `MODULES`, which is imported only now."""
    return import_object(f"{__package__}.{module}.FORMAT")


def warnings_beside(source: Path) -> list[str]:
    """Those that were exported with a folder, given that or one of its files."""
    path = folder_of(source) / WARNINGS_FILE
    return [line for line in path.read_text("utf-8", "replace").splitlines() if line.strip()] if path.is_file() else []


def export_force_constants(folder: Path | str, constants: ForceConstants, format: str) -> None:
    """Write force constants as the files of another code, in its units.

    Args:
        folder: a new or an empty one.
        constants: of orders 2 to 4. A warning says what the format has no place for.
        format: `tdep`, `phonopy`, `phono3py`, `shengbte` or `fourphonon`.
    """
    modules = {name: module for module in MODULES if module != "hdf5" for name in MODULES[module]}
    if format not in modules or not (write := format_of(modules[format]).write):
        raise SettingsError(f"unknown format {format!r} (known: {', '.join(modules)})")
    _fill(Path(folder), lambda made: write(made, constants), constants.warnings)


def export_modes(folder: Path | str, result: Conductivity) -> None:
    """Write the modes of a conductivity as phono3py's `kappa-m*.hdf5`, in its units, with their crystal.

    Args:
        folder: a new or an empty one.
        result: on a mesh that keeps the symmetry of the crystal.
    """
    from aiida_mctheat.formats.phonopy.kappa import write_kappa

    _fill(Path(folder), lambda made: write_kappa(made, result), result.warnings)


def _fill(folder: Path, write: Callable[[Path], None], inherited: Sequence[str]) -> None:
    with naming(folder):
        if folder.exists() and any(folder.iterdir()):
            raise SettingsError(f"{folder} is not empty")
    with filling(folder) as made, collected(inherited) as said:
        write(made)
        if said:
            write_file(made / WARNINGS_FILE, "".join(f"{' '.join(text.splitlines())}\n" for text in said))
