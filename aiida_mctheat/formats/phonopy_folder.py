"""Which file of a folder of phonopy or phono3py says what its cells and its displacements are."""

import re
from pathlib import Path

from aiida_mctheat.core.crystal import primitive
from aiida_mctheat.core.errors import FormatError, warn
from aiida_mctheat.formats.phonopy_yaml import PhonopyYaml, cell_yaml
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import beginning, find_file, list_files, listing, plain_name

YAML_NAMES = (
    *(f"{code}{kind}" for code in ("phono3py", "phonopy") for kind in ("_params", "", "_disp", "_params.+")),
    "phono3py.+",
    "disp_fc3",
    "phonopy.+",
    "disp",
    "disp_fc2",
    ".+",
)
"""Patterns of stems, in the order in which they are looked for."""


def _has_cells(path: Path) -> bool:
    """Whether a file is more than a band structure, a mesh or a bare cell."""
    keys = r"(?m)^(phono3?py|supercell_matrix|displacements|first_atoms):"
    return bool(re.search(keys, beginning(path)))


def find_yaml(folder: Path) -> Path | None:
    """The YAML file that describes a folder."""
    for stem in YAML_NAMES:
        if "." not in stem and (path := find_file(folder, f"{stem}.yaml")):
            return path
        found = [path for path in list_files(folder) if re.fullmatch(rf"{stem}\.ya?ml", plain_name(path))]
        if len(found := list(filter(_has_cells, found))) > 1:
            names = listing(path.name for path in found)
            raise FormatError(f"{folder} has several YAML files of phonopy, {names}: name the file to read")
        if found:
            return found[0]
    return None


def _with_second_supercell(file: PhonopyYaml) -> PhonopyYaml:
    """Before version 2, phono3py kept the supercell of the second order in a file of its own."""
    second, third = (find_file(file.path.parent, f"disp_fc{order}.yaml") for order in (2, 3))
    if not second or file.path not in (second, third):
        return file
    other = file if file.path == second else PhonopyYaml.load(second)
    file = PhonopyYaml.load(third) if third and file.path == second else file
    own = {"phonon_supercell": other.content.get("supercell"), "phonon_displacements": other.content.get("first_atoms")}
    return PhonopyYaml(file.path, {**file.content, **own, "phonon_supercell_matrix": None})


def _of_poscars(folder: Path) -> PhonopyYaml:
    if not (path := find_file(folder, "SPOSCAR")):
        raise FormatError(
            f"{folder} has neither a YAML file of phonopy with its cells nor SPOSCAR: `phonopy -d` writes both"
        )
    large, small = read_structure(path), find_file(folder, "POSCAR")
    cells = {"primitive_cell": primitive(read_structure(small) if small else large)[0], "supercell": large}
    code = "phono3py" if find_file(folder, "FORCES_FC3") else "phonopy"
    return PhonopyYaml(path, {code: {"calculator": "vasp"}, **{key: cell_yaml(cell) for key, cell in cells.items()}})


def open_folder(source: Path) -> PhonopyYaml:
    """The YAML file that is named, or else that of the folder. Without one, `POSCAR` and `SPOSCAR` stand for it."""
    folder = source if source.is_dir() else source.parent
    path = source if plain_name(source).endswith((".yaml", ".yml")) and source.is_file() else find_yaml(folder)
    file = _with_second_supercell(PhonopyYaml.load(path)) if path else _of_poscars(folder)
    if path and "natom" in file.content and not file.has_atoms:  # the oldest `disp.yaml`
        cells = {key: value for key, value in _of_poscars(folder).content.items() if key.endswith("cell")}
        file = PhonopyYaml(path, {**file.content, **cells})
    if file.is_phono3py and not file.has_phonon_supercell and source.is_dir() and find_file(folder, "FORCES_FC2"):
        warn(f"FORCES_FC2 is not used, since {file.path.name} has no phonon supercell: name a YAML file that has it")
    return file
