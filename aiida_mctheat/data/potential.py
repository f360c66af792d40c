"""A LAMMPS potential with its files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Self

from aiida import orm

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.md.potential import DESCRIPTION_FILE, SCRIPT_FILE, Potential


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
        """A potential from what follows `pair_style` and each `pair_coeff`, in `metal` units.

        Words that name files are stored with the node, and the element names fix the atom types.

        Args:
            commands: further lines, such as `kspace_style`.
            charges: e, by element.
            files: files that only other files name.
            elements: the element of each atom type, if `pair_coeff` does not name them.
        """
        potential, named = Potential.parse(pair_style, pair_coeff, commands, charges)
        others = {Path(path).name: Path(path).resolve() for path in files}
        return cls._of(replace(potential, elements=list(elements)), others | named)

    @classmethod
    def _of(cls, potential: Potential, files: Mapping[str, Path]) -> Self:
        node = cls()
        node.base.attributes.set_many(asdict(potential))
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
        files = [path for path in Path(folder).iterdir() if path.name not in (DESCRIPTION_FILE, SCRIPT_FILE)]
        return cls._of(potential, {path.name: path.resolve() for path in files if path.is_file()})

    def to_folder(self, folder: Path | str) -> None:
        """Write the files into a folder, with a script `potential.lmp` for plain LAMMPS to include."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.base.repository.copy_tree(Path(folder).resolve())
        self.get_potential().save(Path(folder))

    def get_potential(self) -> Potential:
        """The commands."""
        return Potential(**{field.name: self.base.attributes.get(field.name) for field in fields(Potential)})

    @property
    def filenames(self) -> list[str]:
        return self.base.repository.list_object_names()
