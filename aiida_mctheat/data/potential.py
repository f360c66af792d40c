"""A LAMMPS potential with its files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from aiida import orm

from aiida_mctheat.core.files import filling
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.forces.lammps.potential import DEFINITION, Potential
from aiida_mctheat.forces.lammps.source import LammpsSource


class FilesData(orm.Data):
    """A node with the files of some forces in its repository."""

    @property
    def filenames(self) -> list[str]:
        return self.base.repository.list_object_names()

    def _read(self, name: str, size: int) -> bytes:
        if name not in (entry.name for entry in self.base.repository.list_objects() if entry.is_file()):
            return b""
        with self.base.repository.open(name, "rb") as stream:
            return stream.read(size)

    def _put(self, files: Mapping[str, bytes | Path]) -> None:
        for name, content in files.items():
            if isinstance(content, Path):
                self.base.repository.put_object_from_file(str(content.resolve()), name)
            else:
                self.base.repository.put_object_from_bytes(content, name)


class PotentialData(FilesData):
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
        """An unstored node of `Forces.from_lammps`, which explains the arguments."""
        extras: dict[str, Any] = {"commands": commands, "charges": charges, "files": files, "elements": elements}
        return cls._of(Forces.from_lammps(pair_style, pair_coeff, **extras))

    @classmethod
    def from_folder(cls, folder: Path | str) -> Self:
        """A potential that `to_folder` or `mctheat fit-potential` has written."""
        return cls._of(Forces.from_folder(folder))

    @classmethod
    def _of(cls, forces: Forces) -> Self:
        node = cls()
        node.base.attributes.set_many(forces.source.as_dict()["potential"])
        node._put(forces.files)
        return node

    def to_folder(self, folder: Path | str) -> None:
        """Write the files into a folder, with a script `potential.lmp` for plain LAMMPS to include."""
        with filling(folder) as made:
            self.base.repository.copy_tree(made)
            self.get_potential().save(made)

    def get_potential(self) -> Potential:
        """The commands."""
        return Potential(**{name: self.base.attributes.get(name) for name in DEFINITION}).knowing(self._read)

    def get_settings(self) -> LammpsSource:
        """The potential as a source of forces."""
        return LammpsSource(potential=self.get_potential().as_dict())
