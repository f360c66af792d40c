"""Born charges and ε∞."""

from pathlib import Path
from typing import Self

from aiida import orm

from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.data.structure import to_crystal
from aiida_mctheat.formats.born import as_json, from_json, read_born


class BornData(orm.Data):
    """The attributes are `born_charges`, `dielectric`, and the structure that they belong to."""

    @classmethod
    def from_born(cls, born: BornCharges) -> Self:
        """An unstored node."""
        node = cls()
        node.base.attributes.set_many(as_json(born))
        return node

    @classmethod
    def from_file(cls, path: Path | str, structure: orm.StructureData) -> Self:
        """An unstored node from any file of charges for a structure."""
        return cls.from_born(read_born(path, to_crystal(structure)))

    def get_born(self) -> BornCharges:
        return from_json(self.base.attributes.all)
