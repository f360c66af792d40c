"""Between AiiDA's structures and the core's crystals."""

from aiida import orm

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.formats.structure import from_atoms, to_atoms


def to_crystal(structure: orm.StructureData) -> Crystal:
    """The crystal of a structure node, with its masses and any attribute `symmetry_tolerance`."""
    if structure.is_alloy or structure.has_vacancies:
        raise MctheatError("the structure has partly occupied sites; only ordered crystals can be treated")
    return from_atoms(structure.get_ase()).with_tolerance(structure.base.attributes.get("symmetry_tolerance", None))


def to_structure(crystal: Crystal) -> orm.StructureData:
    """An unstored structure node."""
    structure = orm.StructureData(ase=to_atoms(crystal))
    if crystal.symmetry_tolerance:
        structure.base.attributes.set("symmetry_tolerance", float(crystal.symmetry_tolerance))
    return structure
