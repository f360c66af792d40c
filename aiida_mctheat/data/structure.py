"""Between AiiDA's structures and the core's crystals."""

import numpy as np
from aiida import orm
from ase import Atoms

from aiida_mctheat.core import MctheatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import moment_kinds

MOMENTS = "magnetic_moments"  # The attribute of a structure with a number or a Cartesian vector for each site, in μ_B.


def atoms_of(structure: orm.StructureData) -> Atoms:
    """The atoms of a structure node, with any magnetic moments."""
    atoms: Atoms = structure.get_ase()
    if (moments := structure.base.attributes.get(MOMENTS, None)) is not None:
        if len(moments) != len(atoms):
            raise MctheatError(f"the structure has {len(atoms)} sites, but {len(moments)} '{MOMENTS}'")
        atoms.set_initial_magnetic_moments(moments)
    return atoms


def structure_of(atoms: Atoms) -> orm.StructureData:
    """An unstored structure node. Atoms of one element and different moments are kinds such as Fe1 and Fe2."""
    if not atoms.has("initial_magmoms"):
        return orm.StructureData(ase=atoms)
    moments, atoms = atoms.get_initial_magnetic_moments(), atoms.copy()
    tags = np.zeros(len(atoms), dtype=int)
    for sites in atoms.symbols.indices().values():
        if (kinds := moment_kinds(moments[sites])).any():
            tags[sites] = 1 + np.unique(kinds, return_inverse=True)[1]
    atoms.set_tags(tags)
    structure = orm.StructureData(ase=atoms)
    structure.base.attributes.set(MOMENTS, moments.tolist())
    return structure


def to_crystal(structure: orm.StructureData) -> Crystal:
    """The crystal of a structure node, with its masses and any attributes `symmetry_tolerance` and `MOMENTS`."""
    if structure.is_alloy or structure.has_vacancies:
        raise MctheatError("the structure has partly occupied sites; only ordered crystals can be treated")
    tolerance = structure.base.attributes.get("symmetry_tolerance", None)
    return Crystal.from_atoms(atoms_of(structure)).with_tolerance(tolerance)


def to_structure(crystal: Crystal) -> orm.StructureData:
    """An unstored structure node."""
    structure = structure_of(crystal.to_atoms())
    if crystal.symmetry_tolerance:
        structure.base.attributes.set("symmetry_tolerance", float(crystal.symmetry_tolerance))
    return structure
