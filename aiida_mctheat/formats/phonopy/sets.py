"""The displacement–force sets of phonopy and phono3py: within a YAML file, or in `FORCE_SETS` and `FORCES_FC*`."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, FormatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.lines import LARGEST_COUNT, Block, blaming, open_lines
from aiida_mctheat.formats.phonopy.yaml import PhonopyYaml
from aiida_mctheat.formats.text import find_file, list_files, only_file, open_text, plain_name

FORCE_FILES = "forces_fc[23]|force_sets"
TAIL = r"([-_.].*)?(?<!\.py)(?<!\.sh)(?<!\.log)"  # What a user may add to the name of a file of forces.


class ForceSet(NamedTuple):
    """The displaced cells of one supercell."""

    displacements: Any  # (cells, sites, 3), or None while they are still to be read.
    forces: Any  # Likewise.
    parents: Array | None = None  # (cells,) if one or two atoms move: the cell to which each adds its second, or −1.
    computed: Array | None = None  # Whether each listed cell has forces. Distant pairs may have been left out.


def _listed(entries: list[dict[str, Any]], reach: float, sites: int) -> ForceSet:
    """Cells with one displaced atom, or two within `reach`, in the order of their files."""

    def moved(entry: dict[str, Any], move: ArrayLike) -> Array:
        return _displacements([(int(entry["number" if "number" in entry else "atom"]), move)], sites)

    cells = [(moved(entry, entry["displacement"]), entry.get("forces"), -1, True) for entry in entries]
    for parent, entry in enumerate(entries):
        for pair in entry.get("paired_with") or entry.get("second_atoms") or ():
            near = pair.get("included", float(pair.get("pair_distance", pair.get("distance", 0))) < reach)
            for move in pair.get("displacements") or [pair["displacement"]]:
                forces = pair.get("forces") if near else np.zeros((sites, 3))
                cells.append((cells[parent][0] + moved(pair, move), forces, parent, near))
    displacements, given, parents, computed = zip(*cells, strict=True)
    forces = None if any(each is None for each in given) else np.array(given, float)
    return ForceSet(np.array(displacements), forces, np.array(parents), np.array(computed, bool))


def _displacements(moves: list[tuple[int, ArrayLike]], sites: int) -> Array:
    """(sites, 3) from the moves of some atoms, which count from 1."""
    result = np.zeros((sites, 3))
    for atom, move in moves:
        if not 1 <= atom <= sites:
            raise ValueError(f"atom {atom} is displaced, and the supercell has {sites}")
        result[atom - 1] += np.array(move, dtype=float).reshape(3)
    return result


def read_force_file(path: Path, sites: int) -> tuple[Array | None, Array]:
    """Any displacements, and the forces, both (cells, sites, 3), in the file's units."""
    with open_lines(path) as lines:
        first = lines.take(1, "the forces")
        columns = len(first.leading_numbers(0))
        if columns == 1:  # counts, and then for each cell its atom, its displacement and its forces
            first.integers(1, "the number of atoms in the supercell", sites, sites)
            cells = lines.integer("the number of displacements", 1, LARGEST_COUNT)
            block = lines.take(cells * (sites + 2), f"the {cells} cells")
            lines.expect_end(f"the {cells} cells that it announces")
            atoms = block.fields(sites + 2, 0, 1).integers(1, "the displaced atom", 1, sites)[:, 0]
            moves = block.fields(sites + 2, 1, 2).numbers(3, "a displacement")
            forces = block.fields(sites + 2, 2, sites + 2).numbers(3, "a force").reshape(cells, sites, 3)
            return np.array([_displacements([move], sites) for move in zip(atoms, moves, strict=True)]), forces
        block = Block(path, first.lines + lines.up_to(LARGEST_COUNT * 10).lines)
        if len(block.lines) % sites:
            lines.take(1, f"a cell of {sites} atoms")
    table = block.numbers(6 if columns == 6 else 3, "a force").reshape(-1, sites, 6 if columns == 6 else 3)
    return table[..., :3] if columns == 6 else None, table[..., -3:]


def _section(file: PhonopyYaml, order: int) -> Any:
    """The set of an order, under the key of any version."""
    content = file.content
    if order == 2 and file.has_phonon_supercell:
        # Before version 2.4, phono3py left out the prefix.
        keys = ["phonon_dataset", "phonon_displacements"]
        keys += ["displacements"] if "displacement_pairs" in content else []
    else:
        keys = ["dataset", "displacement_pairs", "first_atoms", "displacements"]
    return next((content[key] for key in keys if key in content), None)


def _within(file: PhonopyYaml, order: int, sites: int) -> ForceSet | None:
    """The set within a YAML file, in its units."""
    if not (section := _section(file, order)):
        return None
    if isinstance(section, dict):
        forces = np.array(section["forces"], float) if section.get("forces") else None
        return ForceSet(np.array(section.get("displacements", ()), float), forces)
    if isinstance(section[0], list):  # before version 2.24, phonopy listed every atom of a random displacement
        columns = [key for key in ("displacement", "force") if key in section[0][0]]
        table = np.array([[[atom[key] for atom in cell] for cell in section] for key in columns], float)
        return ForceSet(table[0], table[1] if len(table) == 2 else None)
    info = file.content.get("displacement_pair_info") or {}
    return _listed(section, float(info.get("cutoff_pair_distance") or np.inf), sites)


def _same_supercell(ours: Crystal, theirs: Crystal) -> bool:
    if len(ours) != len(theirs) or np.abs(ours.cell - theirs.cell).max() > 1e-3:
        return False
    offsets = ours.positions - theirs.positions
    return bool(np.abs((offsets - np.rint(offsets)) @ ours.cell).max() < 1e-3)


def _original(file: PhonopyYaml, order: int) -> PhonopyYaml:
    """The file with which a force file was made.

    That of a finished run may lack its displacements and its units, and those of phono3py 1 left them to `disp_fc*`.
    """
    apart, own = order == 2 and file.has_phonon_supercell, bool(_section(file, order))
    names = ["phono3py_disp.yaml" if file.is_phono3py else "phonopy_disp.yaml"]
    names += [f"disp_fc{2 if apart else 3}.yaml"] if file.is_phono3py and not own else []
    for name in names:
        if not (path := find_file(file.path.parent, name)) or path == file.path:
            continue
        other = file.load_beside(path)
        if not _section(other, order) or (apart and name == names[0] and not other.has_phonon_supercell):
            continue
        if _same_supercell(file.large_cell(order), other.large_cell(order)):
            return other if not own or other.units.length != file.units.length else file
        if not own:
            raise FormatError(f"{path} and {file.path.name} have different supercells: move the older one away")
    return file


def _check_comments(path: Path, displacements: Array, origin: Path) -> None:
    """phono3py repeats the displacements (cells, sites, 3) above their forces, in Å or in bohr."""
    cells: list[list[tuple[int, ArrayLike]]] = []
    with open_text(path) as stream:
        for line in stream:
            if line.startswith("# File:"):
                cells.append([])
            elif cells and (move := re.fullmatch(r"#\s*(\d+)((?:\s+-?\d\.\d+){3})\s*", line)):
                cells[-1].append((int(move[1]), move[2].split()))
    if len(cells) != len(displacements) or not all(cells):
        return
    with blaming(path):
        told = np.array([_displacements(moves, displacements.shape[1]) for moves in cells])
    if not any(np.allclose(told * scale, displacements, rtol=1e-3, atol=1e-5) for scale in (1, BOHR, 1 / BOHR)):
        raise FormatError(f"the comments in {path} have other displacements than {origin.name}: they are of two runs")


def _force_name(file: PhonopyYaml, order: int) -> str:
    apart = order == 2 and file.has_phonon_supercell
    return "FORCES_FC2" if apart else "FORCES_FC3" if file.is_phono3py else "FORCE_SETS"


def _is_like(path: Path | None, name: str) -> bool:
    return bool(path and re.fullmatch(name.lower() + TAIL, plain_name(path)))


def check_named(file: PhonopyYaml, wanted: Collection[int]) -> None:
    """Refuse a source such as `FORCES_FC3-Si` unless it has the forces of one of the orders that are still wanted."""
    renamed = file.named and re.fullmatch(rf"({FORCE_FILES})[-_.].*", plain_name(file.named))
    order = 3 if renamed and renamed[1] == "forces_fc3" else 2
    if renamed and not (order in wanted and _is_like(file.named, _force_name(file, order))):
        raise FormatError(f"{file.named} would not be read, as other files go first: put it alone with its YAML file")


def _force_file(file: PhonopyYaml, name: str) -> Path | None:
    """The named file if it is called like `name`, or else that very one, or else the only one such as `name-Si`."""
    folder = file.path.parent
    alike = [path for path in list_files(folder) if _is_like(path, name)]
    if path := file.named if file.named in alike else find_file(folder, name):
        return path
    if path := only_file(alike, f"{folder} has no {name}, but"):
        warn(f"there is no {name}, so the forces are those of {path.name}")
    return path


def read_set(file: PhonopyYaml, order: int) -> ForceSet | None:
    """The computed cells of the supercell of an order, in Å and eV/Å, if their forces are there."""
    sites, source, unit = len(file.large_cell(order)), file.path, file.units.force
    with blaming(f"{file.path}, displacements"):
        found = _within(file, order, sites)
    if _is_like(file.named, name := _force_name(file, order)) or not found or found.forces is None:
        if not (path := _force_file(file, name)):
            return None
        file, source = _original(file, order), path
        own, forces = read_force_file(path, sites)
        with blaming(f"{file.path}, displacements"):
            found, unit = _within(file, order, sites), file.units.force_file
        if found and own is None:
            _check_comments(path, found.displacements, file.path)
        elif own is None:
            raise FormatError(f"{path} has forces, but neither {file.path.name} nor a disp_fc*.yaml has displacements")
        found = found._replace(forces=forces) if found and own is None else ForceSet(own, forces)
    displacements, forces, parents, computed = found
    count = 0 if displacements is None else len(displacements)
    if not count or not displacements.shape == forces.shape == (count, sites, 3):
        raise FormatError(f"{source} has forces for {len(forces)} cells, and {file.path.name} {count} of {sites} atoms")
    if not (np.isfinite(displacements).all() and np.isfinite(forces).all()):
        raise FormatError(f"{file.path}: a displacement or a force is missing, NaN or infinite")
    if parents is None and (np.count_nonzero(displacements.any(axis=2), axis=1) == 1).all():
        parents = np.full(count, -1)
    computed = np.ones(count, bool) if computed is None else computed
    displacements, forces = displacements[computed] * file.units.length, forces[computed] * unit
    return ForceSet(displacements, forces, None if parents is None else parents[computed], computed)
