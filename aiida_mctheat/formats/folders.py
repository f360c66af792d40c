"""Folders for other codes. Their formats have no place for warnings, so those go in a file beside them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from aiida_mctheat.core.errors import SettingsError, collected
from aiida_mctheat.core.files import filling, naming, write_file
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.formats import MODULES

WARNINGS_FILE = "mctheat-warnings.txt"


def warnings_beside(source: Path) -> list[str]:
    """Those that were exported with a folder, given that or one of its files."""
    path = (source if source.is_dir() else source.parent) / WARNINGS_FILE
    return [line for line in path.read_text("utf-8", "replace").splitlines() if line.strip()] if path.is_file() else []


def export_force_constants(folder: Path | str, constants: ForceConstants, format: str) -> None:
    """Write force constants for another code into a new or an empty folder. `format` is as for `mctheat convert`."""
    modules = {name: module for module in MODULES if module != "hdf5" for name in MODULES[module]}
    if format not in modules or not (write := import_object(f"{__package__}.{modules[format]}.FORMAT").write):
        raise SettingsError(f"unknown format {format!r} (known: {', '.join(modules)})")
    _fill(Path(folder), lambda made: write(made, constants), constants.warnings)


def export_modes(folder: Path | str, result: Conductivity) -> None:
    """Write the modes of a conductivity as phono3py's `kappa-m*.hdf5`, with its crystal, into a new or empty folder."""
    from aiida_mctheat.formats.phonopy.kappa import write_kappa

    _fill(Path(folder), lambda made: write_kappa(made, result), result.warnings)


def require_empty(folder: Path) -> None:
    """Raise `SettingsError` if the folder holds anything."""
    with naming(folder):
        if folder.exists() and any(folder.iterdir()):
            raise SettingsError(f"{folder} is not empty")


def _fill(folder: Path, write: Callable[[Path], None], inherited: Sequence[str]) -> None:
    require_empty(folder)
    with filling(folder) as made, collected(inherited) as said:
        write(made)
        if said:
            write_file(made / WARNINGS_FILE, "".join(f"{' '.join(text.splitlines())}\n" for text in said))
