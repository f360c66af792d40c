"""Folders of phonopy and phono3py."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_mctheat.core.arrays import Array, Progress, silent
from aiida_mctheat.core.crystal import Supercell, conventional_matrix, primitive
from aiida_mctheat.core.errors import FormatError, warn
from aiida_mctheat.core.ifc import BornCharges, Clusters, ForceConstants, Samples, Term
from aiida_mctheat.core.ifc.periodic import fold, from_supercell, holding_supercell, unfold_pairs
from aiida_mctheat.core.units import COULOMB
from aiida_mctheat.formats import phonopy_constants, phonopy_sets
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.finite_differences import differentiate
from aiida_mctheat.formats.frame import is_thermal
from aiida_mctheat.formats.phonopy_folder import open_folder
from aiida_mctheat.formats.phonopy_units import parse_unit
from aiida_mctheat.formats.phonopy_yaml import PhonopyYaml, cell_yaml
from aiida_mctheat.formats.record import Format, Rank, Reader, named
from aiida_mctheat.formats.supercell_fit import fit_supercell
from aiida_mctheat.formats.text import blaming, find_file

Rows = dict[int, tuple[Array, Array]]
"""By order, one site of each atom of the unit cell and their rows of constants, in eV and Å."""


def _born(file: PhonopyYaml) -> BornCharges | None:
    path = find_file(file.path.parent, "BORN")
    return file.born() or (read_born(path, file.unit) if path else None)


def read_samples(source: Path) -> Samples:
    """Read the displacement–force set of the supercell of the highest order."""
    file = open_folder(source)
    if not (found := phonopy_sets.read_set(file, 3)):
        raise FormatError(
            f"{file.path.parent} has no forces: neither within {file.path.name} nor in FORCES_FC3 or FORCE_SETS"
        )
    if file.has_phonon_supercell:
        warn("the set of the phonon supercell is not used in this fit; `mctheat kappa` on the folder uses both")
    samples = Samples.from_arrays(file.supercell(3), found.displacements, found.forces)
    return replace(samples, born=_born(file), thermal=is_thermal(found.displacements))


def _stored(file: PhonopyYaml) -> Rows:
    """Each order from the first file that has it."""
    folder, rows = file.path.parent, Rows()
    # phono3py turns all into eV and Å, and phonopy keeps its calculator's units.
    unit = file.units.force_constants
    for order, name, default in ((2, "fc2.hdf5", 1.0), (2, "force_constants.hdf5", unit), (3, "fc3.hdf5", 1.0)):
        if order not in rows and (path := find_file(folder, name)):
            first, values, stated = phonopy_constants.read_hdf5(path, order, file.supercell(order))
            rows[order] = first, values * (parse_unit(stated, path) if stated else default)
    if 2 in rows:
        return rows
    if path := find_file(folder, "FORCE_CONSTANTS"):
        first, values = phonopy_constants.read_text(path, file.supercell(2))
    elif section := file.content.get("force_constants"):
        with blaming(f"{file.path}, force constants"):
            values = np.array(section["elements"], dtype=float).reshape(*section["shape"], 3, 3)
        first, values = phonopy_constants.take_rows(values, 2, file.supercell(2), file.path)
    else:
        return rows
    return {**rows, 2: (first, values * unit)}


def _computed(file: PhonopyYaml, order: int, progress: Progress) -> Rows:
    """The orders up to one, over the whole supercell, from its displacement–force set if there is one."""
    if not (found := phonopy_sets.read_set(file, order)):
        return {}
    supercell, (displacements, forces, parents, computed) = file.supercell(order), found
    if parents is None:
        return fit_supercell(file.path, supercell, displacements, forces, order, progress, file.kinds)
    truncated = computed is not None and not computed.all()
    with blaming(f"{file.path}, displacements"):
        orders = differentiate(supercell, file.symmetry(), displacements, forces, parents, truncated, progress)
    return {each: (supercell.first_sites, values) for each, values in orders.items() if each <= order}


def _all_orders(stated: PhonopyYaml, progress: Progress) -> tuple[PhonopyYaml, Rows]:
    """The orders, and the file with the unit cell that they refer to. Its own stays if the stored ones all fit it."""
    file = replace(stated, reduced=True)
    if len(file.unit) == len(stated.unit):
        file, rows = stated, _stored(stated)
    else:
        with contextlib.suppress(FormatError):  # phono3py may have reduced the cell by itself
            if 2 in (rows := _stored(stated)) and (3 in rows or not file.is_phono3py):
                return stated, rows
        rows = _stored(file)
    if file.is_phono3py and 3 not in rows:
        found = _computed(file, 3, progress)
        rows = {**{order: each for order, each in found.items() if order == 3 or not file.has_phonon_supercell}, **rows}
    return file, rows if 2 in rows else rows | _computed(file, 2, progress)


def read_force_constants(source: Path, progress: Progress = silent) -> ForceConstants:
    """Read orders 2 and 3. One that has no file is computed from its displacement–force set, if there is one."""
    file, rows = _all_orders(stated := open_folder(source), progress)
    if 2 not in rows:
        raise FormatError(f"{file.path.parent} has no fc2.hdf5, FORCE_CONSTANTS or forces for the second order")
    with blaming(file.path.parent):
        pairs, dipoles = unfold_pairs(file.supercell(2), *rows[2], _born(file))
        terms = {2: pairs, **({3: from_supercell(file.supercell(3), *rows[3])} if 3 in rows else {})}
    constants = ForceConstants(file.unit, terms, dipoles)
    if len(file.unit) == len(stated.unit):
        return constants
    if len(stated.unit) > 4 * len(file.unit):
        warn(f"the cell of {len(stated.unit)} atoms is reduced to its primitive cell, to which the mesh refers")
        return constants
    return _on_block(constants, Supercell.match(file.unit, stated.unit))


def _on_block(constants: ForceConstants, block: Supercell) -> ForceConstants:
    """The same constants with a block of cells as the unit cell."""
    terms, inverse, dipoles = {}, np.linalg.inv(block.matrix), constants.dipoles
    for order, term in constants.terms.items():
        starts, which = np.nonzero(block.atoms[:, None] == term.clusters.atoms[:, 0])
        cells = term.clusters.cells[which] + block.cells[starts, None]
        sites = block.index(term.clusters.atoms[which], cells)
        shifts = np.rint((cells - block.cells[sites]) @ inverse).astype(int)
        period = None if term.period is None else np.rint(term.period @ inverse).astype(int)
        terms[order] = Term(Clusters(sites, shifts), term.values[which], period)
    dipoles = dipoles and replace(dipoles, charges=dipoles.charges[block.atoms])
    return ForceConstants(block.crystal, terms, dipoles, keep_cell=True)


def write_force_constants(folder: Path, constants: ForceConstants) -> None:
    """Write `phono3py.yaml`, `fc2.hdf5` and `fc3.hdf5`, and for phonopy `phonopy.yaml` and `FORCE_CONSTANTS`."""
    import yaml

    crystal, dipoles = constants.crystal, constants.dipoles
    orders: list[int] = [order for order in (3, 2) if order in constants.terms]
    if 4 in constants.terms:
        warn("phono3py has no fourth order, so it is left out")
    if crystal.mass_variances is not None:
        warn(f"phono3py's files have no mass variances: give it --mv '{' '.join(map(str, crystal.mass_variances))}'")
    bases = [np.eye(3, dtype=int)]
    if not crystal.is_sheet and len(primitive(crystal)[0]) == len(crystal):
        matrix = conventional_matrix(crystal)
        bases.append(matrix * round(np.sign(np.linalg.det(matrix))))
    repeats = {}
    for order in orders:  # the highest order chooses the unit cell
        index, repeats[order] = holding_supercell(constants, order, bases)
        bases = [bases[index]]
    block = Supercell.build(crystal, bases[0])
    supercells = {order: phonopy_constants.phonopy_supercell(block, repeats[order]) for order in orders}

    for order, supercell in supercells.items():
        values = fold(constants, order, supercell, supercell.first_sites)
        with h5py.File(folder / f"fc{order}.hdf5", "w") as file:
            file.create_dataset(phonopy_constants.DATASETS[order], data=values, compression="gzip")
            file["p2s_map"] = supercell.first_sites
    with (folder / "FORCE_CONSTANTS").open("w") as stream:
        stream.writelines(phonopy_constants.full_text(supercells[2], values))

    shared = {
        "physical_unit": {"atomic_mass": "AMU", "length": "angstrom", "force_constants": "eV/angstrom^2"},
        "primitive_matrix": np.linalg.inv(bases[0]).T.tolist(),
        "primitive_cell": cell_yaml(crystal),
        "unit_cell": cell_yaml(block.crystal),
    }
    if dipoles:
        tensors = {
            "born_effective_charge": dipoles.charges.tolist(),
            "dielectric_constant": dipoles.dielectric.tolist(),
        }
        shared["nac"] = {**tensors, "unit_conversion_factor": COULOMB}

    def cells(order: int, prefix: str = "") -> dict[str, Any]:
        matrix, large = np.diag(repeats[order]).tolist(), cell_yaml(supercells[order].crystal)
        return {f"{prefix}supercell_matrix": matrix, f"{prefix}supercell": large}

    contents = {"phonopy": cells(2), **({"phono3py": cells(3) | cells(2, "phonon_")} if 3 in orders else {})}
    for code, own in contents.items():
        text = yaml.safe_dump({code: {"calculator": "vasp"}, **shared, **own}, default_flow_style=None, sort_keys=False)
        (folder / f"{code}.yaml").write_text(text)


_SETS = r"phono3?py_params.*\.yaml|forces_fc[23]|force_sets"
_SAMPLES = {Rank.NAME: named(_SETS), Rank.COMPANION: named(r".*\.ya?ml|born|sposcar")}
_CONSTANTS = {**_SAMPLES, Rank.NAME: named(rf"fc[23]\.hdf5|force_constants(\.hdf5)?|{_SETS}")}
FORMAT = Format(Reader(read_samples, _SAMPLES), Reader(read_force_constants, _CONSTANTS), write_force_constants)
