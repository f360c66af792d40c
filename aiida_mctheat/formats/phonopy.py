"""Folders of phonopy and phono3py."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.crystal.symmetry import conventional_matrix, primitive
from aiida_mctheat.core.errors import FormatError, warn
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.periodic import fold, from_supercell, holding_supercell, unfold_pairs
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.units import COULOMB
from aiida_mctheat.formats import phonopy_constants, phonopy_sets
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.phonopy_yaml import PhonopyYaml, cell_yaml, parse_unit
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import blaming, find_file, plain_name, require_file

YAML_NAMES = tuple(f"{code}{kind}.yaml" for code in ("phono3py", "phonopy") for kind in ("_params", "", "_disp"))
"""In the order in which they are looked for."""


def _open(source: Path) -> tuple[Path, PhonopyYaml]:
    """The folder and its YAML file. Without one, `POSCAR` and `SPOSCAR` stand for it."""
    folder = source if source.is_dir() else source.parent
    named = source if plain_name(source).endswith((".yaml", ".yml")) else None
    if path := named or next(filter(None, (find_file(folder, name) for name in YAML_NAMES)), None):
        return folder, PhonopyYaml.load(path)
    if not (path := find_file(folder, "SPOSCAR")):
        raise FormatError(f"{folder} has neither a YAML file of phonopy nor SPOSCAR, so the supercell is not known")
    unit, large = read_structure(require_file(folder, "POSCAR")), read_structure(path)
    return folder, PhonopyYaml(path, {"primitive_cell": cell_yaml(primitive(unit)[0]), "supercell": cell_yaml(large)})


def _born(folder: Path, file: PhonopyYaml) -> BornCharges | None:
    path = find_file(folder, "BORN")
    return file.born() or (read_born(path, file.crystal("primitive_cell")) if path else None)


def read_samples(source: Path) -> Samples:
    """Read the displacement–force set of the supercell of the highest order."""
    folder, file = _open(source)
    if not (found := phonopy_sets.read_set(file, 3)):
        raise FormatError(f"{folder} has no forces: neither within {file.path.name} nor in FORCES_FC3 or FORCE_SETS")
    if file.has_phonon_supercell:
        warn("the set of the phonon supercell is not used in this fit; `mctheat kappa` on the folder uses both")
    # Random displacements of one size are no thermal ensemble either.
    sizes = np.linalg.norm(found[0], axis=-1)
    thermal = bool(sizes.min() > 0 and sizes.std() > 0.1 * sizes.mean())
    return replace(Samples.from_arrays(file.supercell(3), *found), born=_born(folder, file), thermal=thermal)


def _stored(folder: Path, file: PhonopyYaml, order: int) -> tuple[Array, Array] | None:
    """The first sites and their rows in eV and Å, from the first file that has them."""
    supercell = file.supercell(order)
    # phono3py turns all into eV and Å, and phonopy keeps its calculator's units.
    unit = 1.0 if file.is_phono3py else file.unit("force_constants")
    if path := find_file(folder, f"fc{order}.hdf5") or (
        find_file(folder, "force_constants.hdf5") if order == 2 else None
    ):
        first, values, stated = phonopy_constants.read_hdf5(path, order, supercell)
        return first, values * (parse_unit(stated, path) if stated else unit)
    if order == 3:
        return None
    if path := find_file(folder, "FORCE_CONSTANTS"):
        first, values = phonopy_constants.read_text(path, supercell)
    elif section := file.content.get("force_constants"):
        with blaming(f"{file.path}, force constants"):
            values = np.array(section["elements"], dtype=float).reshape(*section["shape"], 3, 3)
        first, values = phonopy_constants.take_rows(values, 2, supercell, file.path)
    else:
        return None
    return first, values * unit


def _fitted(file: PhonopyYaml, order: int) -> dict[int, tuple[Array, Array]]:
    """As `_stored` for the orders up to one, over the whole supercell, from its displacement–force set."""
    if not (found := phonopy_sets.read_set(file, order)):
        return {}
    try:
        from symfc import Symfc
        from symfc.utils.utils import SymfcAtoms
    except ImportError:
        raise FormatError(
            f"{file.path} comes with forces, and no force constants of order {order}: run `mctheat fit` on it, or "
            "install aiida-mctheat[phonopy] to fit over the whole supercell as phono3py does"
        ) from None
    supercell, orders = file.supercell(order), list(range(2, order + 1))
    ideal = supercell.crystal
    reach = (file.content.get("displacement_pair_info") or {}).get("cutoff_pair_distance") if order == 3 else None
    with blaming(f"{file.path}, displacements"):
        atoms = SymfcAtoms(ideal.numbers, ideal.positions, ideal.cell)
        fit: Any = Symfc(atoms, cutoff={3: float(reach) * file.unit("length")} if reach else None)
        fit.displacements, fit.forces = found
        fit.run(orders=orders, is_compact_fc=True)
    rows = np.array(fit.p2s_map)
    if len(rows) != len(supercell.unit):
        raise FormatError(f"{file.path}: its 'primitive_cell' is not primitive, so run `mctheat fit` on it")
    return {each: (rows, fit.force_constants[each]) for each in orders}


def read_force_constants(source: Path) -> ForceConstants:
    """Read orders 2 and 3. One that has no file is fitted to its displacement–force set, if there is one."""
    folder, file = _open(source)
    rows = {order: found for order in (2, 3) if (found := _stored(folder, file, order))}
    if file.is_phono3py and 3 not in rows:
        apart = file.has_phonon_supercell
        rows = {**{k: found for k, found in _fitted(file, 3).items() if k == 3 or not apart}, **rows}
    if 2 not in rows:
        rows |= _fitted(file, 2)
    if 2 not in rows:
        raise FormatError(f"{folder} has no fc2.hdf5, FORCE_CONSTANTS or forces for the second order")
    with blaming(folder):
        pairs, dipoles = unfold_pairs(file.supercell(2), *rows[2], _born(folder, file))
        terms = {2: pairs, **({3: from_supercell(file.supercell(3), *rows[3])} if 3 in rows else {})}
    return ForceConstants(file.crystal("primitive_cell"), terms, dipoles)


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
