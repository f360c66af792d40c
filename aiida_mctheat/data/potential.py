"""A LAMMPS potential with its files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Self

from aiida import orm

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.md.potential import Potential


class PotentialData(orm.Data):
    """Any pair style: the commands are attributes, and the files are in the repository."""

    @classmethod
    def from_lammps(
        cls,
        pair_style: str,
        pair_coeff: str | Sequence[str],
        *,
        commands: Sequence[str] = (),
        charges: Mapping[str, float] | None = None,
        files: Sequence[Path | str] = (),
    ) -> Self:
        """A potential from what follows `pair_style` and each `pair_coeff`, in `metal` units.

        Words that name files are stored with the node, and the element names fix the atom types.

        Args:
            commands: further lines, such as `kspace_style`.
            charges: e, by element.
            files: files that only other files name.
        """
        potential, named = Potential.parse(pair_style, pair_coeff, commands, charges)
        node = cls()
        node.base.attributes.set_many(asdict(potential))
        for name, path in {**{Path(path).name: Path(path).resolve() for path in files}, **named}.items():
            if not path.is_file():
                raise SettingsError(f"the potential file {path} does not exist")
            node.base.repository.put_object_from_file(str(path), name)
        return node

    def get_potential(self) -> Potential:
        """The commands."""
        return Potential(**{field.name: self.base.attributes.get(field.name) for field in fields(Potential)})

    @property
    def filenames(self) -> list[str]:
        return self.base.repository.list_object_names()
