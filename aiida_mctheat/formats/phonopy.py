"""phonopy's and phono3py's files: the YAML file with the cells, and force constants of the supercell in HDF5."""

from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import FormatError, MctheatError
from aiida_mctheat.core.ifc.constants import ForceConstants, Term
from aiida_mctheat.core.ifc.periodic import from_supercell
from aiida_mctheat.formats.hdf5 import open_hdf5
from aiida_mctheat.formats.text import find_file, open_text

YAML_NAMES = "phono3py.yaml", "phono3py_params.yaml", "phono3py_disp.yaml"


def find_yaml(folder: Path) -> Path | None:
    """The file that holds the cells."""
    return next((path for name in YAML_NAMES if (path := find_file(folder, name))), None)


def _load(path: Path) -> dict[str, Any]:
    import yaml

    with open_text(path) as stream:
        try:
            content = yaml.load(stream, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        except yaml.YAMLError as error:
            raise FormatError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise FormatError(f"{path} is not a file of phono3py")
    return content


def _crystal(content: dict[str, Any], name: str, path: Path) -> Crystal:
    try:
        points = content[name]["points"]
        numbers = np.array([atomic_numbers[point["symbol"]] for point in points])
        positions, masses = (np.array([point[key] for point in points], dtype=float) for key in ("coordinates", "mass"))
        cell = np.array(content[name]["lattice"], dtype=float).reshape(3, 3)
        return Crystal(cell, positions.reshape(len(points), 3), numbers, masses)
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{path}: '{name}' is missing or incomplete ({type(error).__name__}: {error})") from None


def _read_term(path: Path, dataset: str, order: int, supercell: Supercell) -> Term:
    """Compact arrays start on the atoms of `p2s_map`, and full ones on every atom."""
    sites, atoms = len(supercell), len(supercell.unit)
    with open_hdf5(path) as file:
        if dataset not in file:
            raise FormatError(f"{path} has no dataset '{dataset}'")
        values = file[dataset]
        if values.shape[1:] != (sites,) * (order - 1) + (3,) * order or len(values) not in (sites, atoms):
            raise FormatError(f"{path} has the shape {values.shape}, but the supercell has {sites} atoms")
        first = np.sort(np.unique(supercell.atoms, return_index=True)[1])
        if len(values) == sites:
            return from_supercell(supercell, first, values[first])
        first = file["p2s_map"][()] if "p2s_map" in file else first
        if (
            first.shape != (atoms,)
            or not 0 <= first.min() <= first.max() < sites
            or len(set(supercell.atoms[first])) < atoms
        ):
            raise FormatError(f"{path}: its p2s_map, {first}, does not name the atoms of the primitive cell")
        return from_supercell(supercell, first, values[()])


def read_force_constants(folder: Path) -> ForceConstants:
    """Read `phono3py.yaml`, `fc2.hdf5` and `fc3.hdf5`."""
    path = find_yaml(folder)
    assert path
    content = _load(path)
    if "nac" in content or "born_effective_charge" in content or find_file(folder, "BORN"):
        raise FormatError(f"{folder} has Born charges, and the dipole–dipole interaction is not supported")
    unit = str(dict(content.get("physical_unit") or {}).get("length", "angstrom"))
    if unit.lower() != "angstrom":
        raise FormatError(
            f"{path} gives lengths in {unit!r}, and only angstrom is supported: use the phono3py.yaml of a run"
        )
    crystal = _crystal(content, "primitive_cell", path)
    terms = {}
    for order, dataset in ((2, "force_constants"), (3, "fc3")):
        file = find_file(folder, f"fc{order}.hdf5")
        if not file:
            raise FormatError(f"{folder} has no fc{order}.hdf5")
        name = "phonon_supercell" if order == 2 and "phonon_supercell" in content else "supercell"
        large = _crystal(content, name, path)
        try:
            supercell = Supercell.match(crystal, large)
        except MctheatError as error:
            raise FormatError(f"{path}: '{name}' does not match 'primitive_cell': {error}") from None
        terms[order] = _read_term(file, dataset, order, supercell)
    return ForceConstants(crystal, terms)
