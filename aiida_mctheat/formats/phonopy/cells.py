"""Which file of a folder of phonopy or phono3py says what its cells and its displacements are."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import FormatError, warn
from aiida_mctheat.core.crystal import primitive
from aiida_mctheat.formats.phonopy.yaml import PhonopyYaml, cell_yaml
from aiida_mctheat.formats.record import named
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import beginning, find_file, folder_of, list_files, only_file, plain_name

YAML_NAMES = (
    *(f"phono3py{kind}" for kind in ("_params", "", "_disp", "_params.+")),
    "phono4py(_disp)?",
    *(f"phonopy{kind}" for kind in ("_params", "", "_disp", "_params.+")),
    "phono3py.+",
    "disp_fc3",
    "phonopy.+",
    "disp",
    "disp_fc2",
    ".+",
)
"""Patterns of stems, in the order in which they are looked for."""


def find_yaml(folder: Path, stems: Sequence[str] = YAML_NAMES) -> Path | None:
    """The YAML file that describes a folder."""
    if not named(r"forces?_.*|.*\.hdf5")(folder):  # the forces must then be within it, so `_params` go first
        stems = [each for stem in stems for each in (re.sub("_disp$", "_params.+", stem), stem)]
    # Other YAML files have only a band structure, a mesh or a bare cell.
    keys = r"(?m)^(phono[34]?py|supercell_matrix|displacements|first_atoms):"
    for stem in stems:
        if stem.isidentifier() and (path := find_file(folder, f"{stem}.yaml")):
            return path
        found = [path for path in list_files(folder) if re.fullmatch(rf"{stem}\.ya?ml", plain_name(path))]
        found = [path for path in found if re.search(keys, beginning(path))]
        if path := only_file(found, f"{folder} has several YAML files of phonopy,"):
            return path
    return None


def _is_old(path: Path) -> bool:
    return bool(re.fullmatch(r"disp_fc[23]\.yaml", plain_name(path)))


def with_other_supercells(file: PhonopyYaml, paths: dict[int, Path]) -> PhonopyYaml:
    """The files of force constants, by order, that phonopy and phono4py write are for the supercells of their YAML."""
    codes = {2: "phonopy"} if 2 in paths and plain_name(paths[2]) in ("force_constants", "force_constants.hdf5") else {}
    codes |= {4: "phono4py"} if 4 in paths else {}
    others = dict(file.others)
    for order, code in codes.items():
        if file.is_phono3py and (path := _yaml_of(file.path.parent, code)) and path != file.path:
            others[order] = PhonopyYaml.load(path)
    return replace(file, others=others)


def _yaml_of(folder: Path, code: str) -> Path | None:
    return find_yaml(folder, [f"{code}{kind}" for kind in ("_params", "", "_disp")])


def text_unit(path: Path, file: PhonopyYaml | None = None) -> float:
    """That of a second order in text, in eV/Å²: ShengBTE's under its name, and else that of phonopy's calculator."""
    if "2nd" in plain_name(path):
        return 1.0
    if not file and (found := _yaml_of(path.parent, "phonopy")):
        file = PhonopyYaml.load(found)
    return file.units.force_constants if file else 1.0


def _matrices(folder: Path) -> dict[str, list[int]]:
    """The supercells that the folder's `*.conf` files agree on, under their keys in a YAML file."""
    text = "\n".join(beginning(path) for path in list_files(folder) if plain_name(path).endswith(".conf"))
    matrices = {}
    for tag, key in {"DIM": "supercell_matrix", "DIM_FC2": "phonon_supercell_matrix"}.items():
        found = {tuple(map(int, row.split())) for row in re.findall(rf"(?im)^\s*{tag}\s*=((?:[ \t]*-?\d+\b)+)", text)}
        if len(found) == 1 and len(row := found.pop()) in (3, 9):
            matrices[key] = (np.diag(row) if len(row) == 3 else np.reshape(row, (3, 3))).tolist()
    return matrices


def _of_poscars(folder: Path) -> PhonopyYaml:
    large, small = find_file(folder, "SPOSCAR"), find_file(folder, "POSCAR")
    matrices = _matrices(folder) if small and not large else {}
    if not (path := small or large) or not (large or "supercell_matrix" in matrices):
        raise FormatError(
            f"{folder} has neither a YAML file of phonopy with its cells nor SPOSCAR: `phonopy -d` writes both. "
            "A POSCAR is enough with DIM in a *.conf file, and ShengBTE's files need their CONTROL"
        )
    unit = read_structure(path)
    cells = {"primitive_cell": primitive(unit)[0]}
    cells |= {"supercell": read_structure(large)} if large else {"unit_cell": unit}
    code = "phono3py" if find_file(folder, "FORCES_FC3") else "phonopy"
    content = {code: {"calculator": "vasp"}, **matrices, **{key: cell_yaml(cell) for key, cell in cells.items()}}
    return PhonopyYaml(large or path, content)


def open_folder(source: Path) -> PhonopyYaml:
    """The YAML file that is named, or else that of the folder. Without one, `POSCAR` and `SPOSCAR` stand for it."""
    folder = folder_of(source)
    path = source if plain_name(source).endswith((".yaml", ".yml")) and source.is_file() else find_yaml(folder)
    if path and _is_old(path):  # it is only a part of the description
        path = _yaml_of(folder, "phono3py") or find_file(folder, "disp_fc3.yaml") or path
    file = PhonopyYaml.load(path) if path else _of_poscars(folder)
    # Before version 2, phono3py kept the supercell of the second order in a file of its own.
    second = path and file.is_phono3py and not file.has_phonon_supercell and find_file(folder, "disp_fc2.yaml")
    if second and (_is_old(file.path) or find_file(folder, "FORCES_FC2")):
        file = replace(file, others={2: file.load_beside(second)})
    if path and "natom" in file.content and not file.has_atoms:  # the oldest `disp.yaml`
        cells = {key: value for key, value in _of_poscars(folder).content.items() if "cell" in key}
        file = replace(file, content={**file.content, **cells})
    if file.is_phono3py and not file.has_phonon_supercell and source.is_dir() and find_file(folder, "FORCES_FC2"):
        warn(f"FORCES_FC2 is not used, since {file.path.name} has no phonon supercell: name a YAML file that has it")
    return replace(file, named=None if source.is_dir() else source)
