"""A LAMMPS potential with its files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from aiida import orm

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.files import filling
from aiida_mctheat.forces.lammps.potential import DEFINITION, DESCRIPTION_FILE, SAVED_FILES, Potential
from aiida_mctheat.forces.lammps.potential_files import Reader
from aiida_mctheat.forces.lammps.source import LammpsSource


def node_reader(node: orm.Data) -> Reader:
    """Read the files of a node."""

    def read(name: str, size: int) -> bytes:
        if name not in (entry.name for entry in node.base.repository.list_objects() if entry.is_file()):
            return b""
        with node.base.repository.open(name, "rb") as stream:
            return stream.read(size)

    return read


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
        elements: Sequence[str] = (),
    ) -> Self:
        """A potential from what follows `pair_style` and each `pair_coeff`.

        Words that name files are stored with the node, and the element names fix the atom types. The units are
        `metal`, unless the style is ReaxFF, the files are tagged as `real`, or a command is `units real`.

        Args:
            commands: further lines, such as `kspace_style`.
            charges: e, by element.
            files: files that only other files name.
            elements: the element of each atom type, if neither `pair_coeff` nor its files name them.
        """
        potential, named = Potential.parse(pair_style, pair_coeff, commands, charges)
        others = {Path(path).name: Path(path).resolve() for path in files}
        return cls._of(replace(potential, elements=list(elements)), others | named)

    @classmethod
    def _of(cls, potential: Potential, files: Mapping[str, Path]) -> Self:
        node = cls()
        node.base.attributes.set_many(potential.as_dict())
        for name, path in files.items():
            if not path.is_file():
                raise SettingsError(f"the potential file {path} does not exist")
            node.base.repository.put_object_from_file(str(path), name)
        return node

    @classmethod
    def from_folder(cls, folder: Path | str) -> Self:
        """A potential that `to_folder` or `mctheat fit-potential` has written."""
        potential = Potential.load(Path(folder))
        if not potential:
            raise SettingsError(f"{folder} has no {DESCRIPTION_FILE}")
        files = [path for path in Path(folder).iterdir() if path.name not in SAVED_FILES]
        return cls._of(potential, {path.name: path.resolve() for path in files if path.is_file()})

    def to_folder(self, folder: Path | str) -> None:
        """Write the files into a folder, with a script `potential.lmp` for plain LAMMPS to include."""
        with filling(folder) as made:
            self.base.repository.copy_tree(made)
            self.get_potential().save(made)

    def get_potential(self) -> Potential:
        """The commands."""
        return Potential(**{name: self.base.attributes.get(name) for name in DEFINITION}).knowing(node_reader(self))

    def get_settings(self) -> LammpsSource:
        """The potential as a source of forces."""
        return LammpsSource(potential=self.get_potential().as_dict())

    @property
    def filenames(self) -> list[str]:
        return self.base.repository.list_object_names()
