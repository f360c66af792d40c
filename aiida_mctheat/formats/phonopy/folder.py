"""Folders of phonopy and phono3py."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import FormatError, Progress, TooLargeError, silent, warn
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc import BornCharges, ForceConstants, Samples, Term
from aiida_mctheat.core.ifc.periodic import from_supercell, unfold_pairs
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.frame import is_thermal
from aiida_mctheat.formats.inventory import Inventory, laid_out
from aiida_mctheat.formats.joining import on_block
from aiida_mctheat.formats.lines import blaming, open_lines
from aiida_mctheat.formats.phonopy import sets
from aiida_mctheat.formats.phonopy.cells import open_folder, text_unit, with_other_supercells
from aiida_mctheat.formats.phonopy.constants import Rows, read_hdf5, read_text, take_rows
from aiida_mctheat.formats.phonopy.export import write_force_constants
from aiida_mctheat.formats.phonopy.finite_differences import differentiate
from aiida_mctheat.formats.phonopy.supercell_fit import fit_supercell
from aiida_mctheat.formats.phonopy.units import parse_unit
from aiida_mctheat.formats.phonopy.yaml import PhonopyYaml
from aiida_mctheat.formats.record import Format, Rank, Reader, named
from aiida_mctheat.formats.text import beginning, find_file, plain_name

LAYOUTS = "hdf5", "text"
USUAL = {2: ("fc2.hdf5", "force_constants.hdf5", "FORCE_CONSTANTS"), 3: ("fc3.hdf5",), 4: ("fc4.hdf5",)}


def _born(file: PhonopyYaml) -> BornCharges | None:
    path = find_file(file.path.parent, "BORN")
    return file.born() or (read_born(path, file.unit) if path else None)


def read_samples(source: Path) -> Samples:
    """Read the displacement–force set of the supercell of the highest order."""
    file = open_folder(source)
    sets.check_named(file, [3] if file.is_phono3py else [2])
    if not (found := sets.read_set(file, 3)):
        raise FormatError(f"{file.path.parent} has no forces in {file.path.name}, FORCES_FC3 or FORCE_SETS")
    if file.has_phonon_supercell:
        warn("the set of the phonon supercell is not used in this fit; `mctheat kappa` on the folder uses both")
    samples = Samples.from_arrays(file.supercell(3), found.displacements, found.forces)
    return replace(samples, born=_born(file), thermal=is_thermal(found.displacements))


def _read_order(file: PhonopyYaml, order: int, path: Path) -> Rows:
    supercell, owner, name = file.supercell(order), file.others.get(order, file), plain_name(path)
    if beginning(path)[1:4] != "HDF" and not name.endswith(".hdf5"):
        first, values = read_text(path, supercell)
        return first, values * text_unit(path, owner)
    first, values, stated = read_hdf5(path, order, supercell)
    # phono3py turns all into eV and Å, and phonopy keeps its calculator's units.
    default = 1.0 if order > 2 or "fc2" in name else owner.units.force_constants
    return first, values * (parse_unit(stated, path) if stated else default)


def _stored(file: PhonopyYaml, paths: dict[int, Path]) -> dict[int, Rows]:
    """Orders 2 and 3 from their files, or the second from the YAML file."""
    rows = {order: _read_order(file, order, path) for order, path in paths.items() if order < 4}
    if 2 not in rows and (section := file.content.get("force_constants")):
        with blaming(f"{file.path}, force constants"):
            values = np.array(section["elements"], dtype=float).reshape(*section["shape"], 3, 3)
        first, values = take_rows(values, 2, file.supercell(2), file.path)
        rows[2] = first, values * file.units.force_constants
    return rows


def _computed(file: PhonopyYaml, order: int, progress: Progress) -> dict[int, Rows]:
    """The orders up to one, over the whole supercell, from its displacement–force set if there is one."""
    if not (found := sets.read_set(file, order)):
        return {}
    supercell = file.supercell(order)
    if found.parents is None:
        return fit_supercell(file.path, supercell, found, order, progress, file.kinds)
    with blaming(f"{file.path}, displacements"):
        orders = differentiate(supercell, file.symmetry(), found, progress)
    return {each: rows for each, rows in orders.items() if each <= order}


def _all_orders(stated: PhonopyYaml, paths: dict[int, Path], progress: Progress) -> tuple[PhonopyYaml, dict[int, Rows]]:
    """The orders, and the file with the unit cell that they refer to. Its own stays if the stored ones all fit it."""
    file = replace(stated, reduced=True)
    if len(file.unit) == len(stated.unit):
        file, rows = stated, _stored(stated, paths)
    else:
        with contextlib.suppress(FormatError):  # phono3py may have reduced the cell by itself
            if 2 in (rows := _stored(stated, paths)) and (3 in rows or not file.is_phono3py):
                return stated, rows
        rows = _stored(file, paths)
    if file.is_phono3py and 3 not in rows:
        found = _computed(file, 3, progress)
        rows = {**{order: each for order, each in found.items() if order == 3 or not file.has_phonon_supercell}, **rows}
    return file, rows if 2 in rows else rows | _computed(file, 2, progress)


def _fourth_order(file: PhonopyYaml, path: Path | None) -> dict[int, Term]:
    """Three phonons can do without it, and that of a large supercell is vast unless it has been cut off."""
    try:
        return {4: from_supercell(file.supercell(4), *_read_order(file, 4, path))} if path else {}
    except (FormatError, TooLargeError) as error:
        warn(f"{path and path.name} is not read, so there is no fourth order: {error}")
        return {}


def _check_other_second_orders(file: PhonopyYaml, files: Inventory, rows: dict[int, Rows]) -> None:
    """phonopy's files beside phono3py's may hold the same second order, or a better one."""
    stored = files.taken & {*files.having(LAYOUTS, 2)}
    if file.is_phono3py and not stored and (path := find_file(files.folder, "FORCE_SETS")):
        warn(f"{path.name} is not read, and order 2 is phono3py's: let phonopy write FORCE_CONSTANTS to use its own")
    first, values = rows[2]
    for path in set(files.having(["text"], 2)) - stored:
        with open_lines(path) as lines:  # the constants of the first site with itself tell it from others
            own = lines.take(5, "the first pair").fields(5, 2, 5).numbers(3, "a row of a tensor")
        if np.allclose(own, values[first.argmin(), 0], rtol=1e-8):
            files.taken.add(path)


def read_force_constants(source: Path, files: Inventory, progress: Progress = silent) -> ForceConstants:
    """Read orders 2 to 4. Where 2 or 3 has no file, it is computed from its displacement–force set, if there is one."""
    paths = {order: path for order, names in USUAL.items() if (path := files.take(LAYOUTS, order, *names))}
    stated = with_other_supercells(open_folder(source), paths)
    stored = {*paths, *([2] if stated.content.get("force_constants") else [])}
    sets.check_named(stated, {2, 3} - stored)
    file, rows = _all_orders(stated, paths, progress)
    for order in (2, 3):
        if order not in rows and (path := files.take_any(LAYOUTS, order, *USUAL[order])):
            rows[order] = _read_order(file, order, path)
    if 2 not in rows:
        raise FormatError(f"{file.path.parent} has no fc2.hdf5, FORCE_CONSTANTS or forces for the second order")
    _check_other_second_orders(file, files, rows)
    with blaming(file.path.parent):
        pairs, dipoles = unfold_pairs(file.supercell(2), *rows[2], _born(file))
        terms = {2: pairs, **({3: from_supercell(file.supercell(3), *rows[3])} if 3 in rows else {})}
        terms |= _fourth_order(file, paths.get(4))
    constants = ForceConstants(file.unit, terms, dipoles)
    if len(file.unit) == len(stated.unit):
        return constants
    if len(stated.unit) > 4 * len(file.unit):
        warn(f"the cell of {len(stated.unit)} atoms is reduced to its primitive cell, to which the mesh refers")
        return constants
    block = Supercell.match(file.unit, stated.unit)
    terms = {order: on_block(term, block) for order, term in terms.items()}
    dipoles = dipoles and replace(dipoles, charges=dipoles.charges[block.atoms])
    return ForceConstants(block.crystal, terms, dipoles, keep_cell=True)


_SETS = r"phono3?py_params.*\.yaml|forces_fc[23]|force_sets"
_AUXILIARY = rf".*\.ya?ml|born|sposcar|({sets.FORCE_FILES}){sets.TAIL}"
_SAMPLES = {Rank.NAME: named(_SETS), Rank.AUXILIARY: named(_AUXILIARY)}
_CONSTANTS = {
    **_SAMPLES,
    Rank.ANHARMONIC: named(r"fc3\.hdf5|forces_fc3|phono3py_params.*\.yaml"),
    Rank.NAME: named(rf"fc[24]\.hdf5|force_constants(\.hdf5)?|{_SETS}"),
    Rank.CONTENT: laid_out(*LAYOUTS),
}
FORMAT = Format(Reader(read_samples, _SAMPLES), Reader(read_force_constants, _CONSTANTS), write_force_constants)
