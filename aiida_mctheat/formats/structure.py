"""Crystal structures, in any format that ASE reads."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import FormatError, MctheatError
from aiida_mctheat.formats.text import open_text


def from_atoms(atoms: Any) -> Crystal:
    """The crystal of an `ase.Atoms`, with its masses."""
    if not atoms.pbc.all() or atoms.cell.rank < 3:
        raise MctheatError("the structure must have a cell that is periodic in all three directions")
    occupancies = atoms.info.get("occupancy", {}).values()
    if any(abs(share - 1) > 1e-3 for site in occupancies for share in site.values()):
        raise MctheatError("the structure has partly occupied sites; only ordered crystals can be treated")
    positions = atoms.get_scaled_positions(wrap=False)
    return Crystal(np.array(atoms.cell), positions, atoms.numbers.astype(int), atoms.get_masses())


def to_atoms(crystal: Crystal) -> Any:
    """The `ase.Atoms` of a crystal."""
    from ase import Atoms

    return Atoms(crystal.numbers, crystal.cartesian, masses=crystal.masses, cell=crystal.cell, pbc=True)


def read_structure(path: Path | str, format: str | None = None) -> Crystal:
    """Read the last structure in a file. `format` is ASE's name for it, and is detected if left out."""
    import ase.io
    from ase.io.formats import filetype, ioformats

    path = Path(path)
    with open_text(path) as stream:
        text = stream.read()
    try:
        format = format or ("vasp" if "poscar" in path.name.lower() else filetype(str(path)))
        as_text = ioformats[format].acceptsfd and (not ioformats[format].isbinary or format == "cif")
        source: Any = io.StringIO(text) if as_text else path
        return from_atoms(ase.io.read(source, format=format, do_not_split_by_at_sign=True))
    except MctheatError as error:
        raise FormatError(f"{path}: {error}") from None
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        kind = f"a {format} structure" if format else "a structure"
        raise FormatError(f"{path} cannot be read as {kind} ({type(error).__name__}: {error})") from None
