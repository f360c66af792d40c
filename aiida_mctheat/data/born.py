"""Born charges and ε∞."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from aiida import orm

from aiida_mctheat.core import collected
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.data.structure import to_crystal
from aiida_mctheat.formats.born import as_json, from_json, read_born


class BornData(orm.Data):
    """The attributes are `born_charges`, `dielectric`, the structure that they belong to, and any `warnings`."""

    @classmethod
    def from_born(cls, born: BornCharges, warnings: Sequence[str] = ()) -> Self:
        """An unstored node. A fit that uses it repeats its `warnings`."""
        node = cls()
        node.base.attributes.set_many(as_json(born) | ({"warnings": list(warnings)} if warnings else {}))
        return node

    @classmethod
    def from_file(cls, path: Path | str, structure: orm.StructureData) -> Self:
        """An unstored node from any file of charges for a structure."""
        with collected() as said:
            return cls.from_born(read_born(path, to_crystal(structure)), said)

    def get_born(self) -> BornCharges:
        return from_json(self.base.attributes.all)
