"""Folders of ALAMODE: force constants in XML, the displacements and forces of a DFSET, and Born charges."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError, Progress, silent, warn
from aiida_mctheat.core.crystal import Crystal, Supercell, primitive
from aiida_mctheat.core.ifc import BornCharges, ForceConstants, Samples, Term
from aiida_mctheat.core.ifc.periodic import from_supercell, to_supercell, unfold_pairs
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats import text
from aiida_mctheat.formats.alamode import alm
from aiida_mctheat.formats.born import check_order, read_born
from aiida_mctheat.formats.frame import is_thermal
from aiida_mctheat.formats.inventory import Inventory, laid_out
from aiida_mctheat.formats.joining import on_cell
from aiida_mctheat.formats.lines import LARGEST_COUNT, blaming, open_lines
from aiida_mctheat.formats.phonopy.sets import ForceSet
from aiida_mctheat.formats.phonopy.supercell_fit import fit_supercell
from aiida_mctheat.formats.record import Format, Rank, Reader, holding
from aiida_mctheat.formats.structure import STRUCTURES, read_structure


def _forces_apart(path: Path) -> Path | None:
    """Before version 1.1, `disp*.dat` had its forces in `force*.dat`. Only an input of `alm` tells their units."""
    if not (name := re.fullmatch(r"disp(.*\.dat)", text.plain_name(path))):
        return None
    return text.find_file(path.parent, f"force{name[1]}") if holding(alm.is_input)(path.parent) else None


def is_set(path: Path) -> bool:
    """Whether a file has the name of a DFSET, or starts with the comment that ALAMODE's script writes."""
    if re.fullmatch(r".*dfset.*(?<!\.in)(?<!\.log)(?<!\.py)(?<!\.sh)(?<!\.xml)", text.plain_name(path)):
        return True
    return bool(_forces_apart(path) or re.match(r"\s*# Filename: .*Snapshot", text.beginning(path)))


def _read_table(path: Path) -> tuple[Array, int | None]:
    """The rows (count, 6) of a DFSET, and how many of them make a frame if its comments divide it evenly."""
    if other := _forces_apart(path):
        with open_lines(path) as first, open_lines(other) as second:
            displacements, forces = (lines.up_to(LARGEST_COUNT).numbers(3, "a vector") for lines in (first, second))
        if len(displacements) != len(forces) or not len(forces):
            raise FormatError(f"{path} has {len(displacements)} displacements, and {other.name} {len(forces)} forces")
        return np.hstack([displacements, forces]), None
    parts, numbers = [], []
    with open_lines(path) as lines:
        while (block := lines.up_to(LARGEST_COUNT // 100)).lines:
            parts.append(block.numbers(6, "a displacement and a force"))
            numbers += [number for number, _ in block.lines]
    if not parts:
        raise FormatError(f"{path} holds no frame")
    with text.open_text(path) as stream:
        comments = [number for number, line in enumerate(stream, 1) if re.match(r"(?i)\s*#.*\bsnapshot\b", line)]
    sizes = np.diff([*np.searchsorted(numbers, comments), len(numbers)])
    if (odd := sizes != sizes[:1]).any():
        where = f"{path}, line {comments[odd.argmax()]}"
        raise FormatError(f"{where}: this frame has {sizes[odd.argmax()]} atoms, and the first {sizes[0]}")
    return np.concatenate(parts), int(sizes[0]) if len(sizes) > 1 and sizes[0] else None


def _holds(table: Array, size: int | None, sites: int) -> bool:
    """Whether the rows are frames of so many sites. With no comments to tell, the forces of each must cancel."""
    if size or len(table) % sites:
        return size == sites
    forces = table[:, 3:].reshape(-1, sites, 3)
    return bool(np.linalg.norm(forces.sum(axis=1)) <= 0.1 * np.linalg.norm(forces))


def _supercell_beside(path: Path, table: Array, size: int | None) -> Crystal:
    """The ideal supercell among the folder's structures. All that fit the frames must have one order of atoms."""
    files = text.list_files(path.parent)
    own = [file for file in files if alm.is_constants(file) or alm.is_input(file)]
    named = [file for file in files if re.fullmatch(rf"{STRUCTURES}|.*poscar.*", text.plain_name(file))]
    found = {file: read_structure(file) for file in [*named, *own]}
    found = {file: each for file, each in found.items() if _holds(table, size, len(each))}
    found = {file: each for file, each in found.items() if len(primitive(each)[0]) < len(each)}
    if not found:
        raise FormatError(f"{path} has no structure: give its ideal supercell (--structure), or put a POSCAR beside it")
    first, *others = found.values()
    for other in others:
        same = np.array_equal(first.numbers, other.numbers) and np.abs(first.cell - other.cell).max() < 0.01
        if not same or not np.array_equal(first.locate(other.positions)[0], np.arange(len(first))):
            names = text.file_names(found)
            raise FormatError(f"{path} could be of several supercells, {names}: keep one, or give it (--structure)")
    return first


def _born(folder: Path, unit: Crystal) -> BornCharges | None:
    paths = [path for path in text.list_files(folder) if re.fullmatch(r"(.*\.)?born(info)?", text.plain_name(path))]
    if not (path := text.only_file(paths, f"{folder} has several files of Born charges,", "keep one")):
        return None
    born = read_born(path, unit)
    check_order(born, path)
    return born


def _read_set(path: Path, crystal: Crystal | None) -> tuple[Supercell, Array, Array]:
    """The supercell, and the displacements (Å) and forces (eV/Å), both (frames, sites, 3)."""
    table, size = _read_table(path)
    crystal = crystal or _supercell_beside(path, table, size)
    if not _holds(table, size, len(crystal)):
        frames = f"has frames of {size} atoms" if size else f"has {len(table)} rows, which are no whole frames of it"
        raise FormatError(
            f"{path} {frames}, and the structure has {len(crystal)}: a DFSET needs the ideal supercell itself, "
            "with its atoms in the same order"
        )
    with blaming(path):
        supercell = Supercell.match(primitive(crystal)[0], crystal)
    table = table.reshape(-1, len(crystal), 6)
    return supercell, table[..., :3] * BOHR, table[..., 3:] * HARTREE / 2 / BOHR


def _read_sets(source: Path, crystal: Crystal | None) -> tuple[Supercell, Array, Array]:
    """`_read_set` of a file or of a folder. Patterns of finite displacements, one for each order, make one set."""
    if len(paths := list(filter(is_set, text.list_files(source))) if source.is_dir() else [source]) == 1:
        return _read_set(paths[0], crystal)
    several = f"{source} has several DFSETs, {text.file_names(paths)}"
    try:
        supercells, displacements, forces = zip(*(_read_set(path, crystal) for path in paths), strict=True)
    except FormatError as error:
        raise FormatError(f"{several}, so name the file to read: {error}") from None
    if len(set(map(len, supercells))) > 1 or any(map(is_thermal, displacements)):
        raise FormatError(f"{several}, which are not finite displacements of one supercell: name the file to read")
    return supercells[0], np.concatenate(displacements), np.concatenate(forces)


def read_samples(source: Path, crystal: Crystal | None = None) -> Samples:
    """Read a DFSET. `crystal` is its ideal supercell, by default the one in its folder."""
    supercell, displacements, forces = _read_sets(source, crystal)
    samples = Samples.from_arrays(supercell, displacements, forces)
    return replace(samples, born=_born(text.folder_of(source), supercell.unit), thermal=is_thermal(displacements))


def _read_xml(files: Inventory) -> tuple[Supercell, dict[int, Term]]:
    """The supercell of the second order, and all orders on its cell. As for `anphon`, they may be in two files."""
    anharmonic = files.having(["alamode"], 3)
    second = None if files.named in anharmonic else files.take_any(["alamode"], 2)
    higher = None if second and files.named and len(anharmonic) > 1 else files.take_any(["alamode"], 3)
    paths = list(filter(None, (second, higher)))
    supercell, terms = alm.read_terms(paths[0])
    for path in paths[1:]:
        with files.joining(path):
            other, more = alm.read_terms(path)
            with blaming(f"{path} is not of the crystal of {paths[0].name}, so name the file to read"):
                terms |= {order: on_cell(more[order], other.unit, supercell.unit) for order in more if order > 2}
            warn(f"order 2 is that of {paths[0].name}, and only the higher orders are those of {path.name}")
    return supercell, terms


def read_force_constants(source: Path, files: Inventory, progress: Progress = silent) -> ForceConstants:
    """Read orders 2 to 4 from XML, or else fit orders 2 and 3 to a DFSET over its whole supercell."""
    if laid_out("alamode")(source):
        supercell, terms = _read_xml(files)
        first = supercell.first_sites
        if not (born := _born(files.folder, supercell.unit)):
            return ForceConstants(supercell.unit, terms)
        pairs = to_supercell(terms[2], supercell, first)
    else:
        supercell, displacements, forces = _read_sets(source, None)
        born = _born(files.folder, supercell.unit)
        rows = fit_supercell(source, supercell, ForceSet(displacements, forces), 3, progress)
        (first, pairs), terms = rows[2], {3: from_supercell(supercell, *rows[3])}
    with blaming(source):
        term, dipoles = unfold_pairs(supercell, first, pairs, born)
    return ForceConstants(supercell.unit, dict(sorted({**terms, 2: term}.items())), dipoles)


_CONSTANTS = {Rank.CONTENT: holding(lambda path: is_set(path) or alm.is_constants(path))}
FORMAT = Format(Reader(read_samples, {Rank.CONTENT: holding(is_set)}), Reader(read_force_constants, _CONSTANTS))
