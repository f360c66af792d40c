"""A source of forces together with its files."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_mctheat.core import SettingsError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.files import filling
from aiida_mctheat.forces.abinit import AbinitSource, MissingPseudopotentialError
from aiida_mctheat.forces.calculators import LiveSource
from aiida_mctheat.forces.dependencies import input_files, is_inside
from aiida_mctheat.forces.lammps.potential import DESCRIPTION_FILE, SAVED_FILES, Potential
from aiida_mctheat.forces.lammps.potential_files import Reader
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.formats.text import open_binary


def potential_of(source: ForceSource, read: Reader) -> Potential | None:
    """The LAMMPS potential, if that is what a source is. `read` reads its files."""
    return Potential(**source.potential).knowing(read) if isinstance(source, LammpsSource) else None


def check_source(source: ForceSource, crystal: Crystal, read: Reader) -> None:
    """Raise our errors if a source is known not to cover a crystal, and warn of what it may miss."""
    if potential := potential_of(source, read):
        potential.check(crystal)
    source.check(crystal.elements, read)
    if isinstance(source, AbinitSource):
        for text in source.spin_warnings(crystal.to_atoms()):
            warn(text)


@dataclass(frozen=True, eq=False)
class Forces:
    """A source of forces for `run`: a LAMMPS potential, a model or Abinit. Make it with one of the class methods.

    Attributes:
        source: its settings.
        files: the contents or the paths of its files, by the names that the settings give them.
    """

    source: ForceSource
    files: Mapping[str, bytes | Path] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, given: "Self | BaseCalculator | ForceSource | Path | str") -> Self:
        """Take whatever stands for forces.

        Args:
            given: an ASE calculator, a model's name or file, the folder of a potential, or the settings of a source,
                whose relative paths start in the working folder.

        Returns:
            Its forces.
        """
        if isinstance(given, cls):
            return given
        if isinstance(given, str | Path):
            return cls.from_folder(given) if Path(given).is_dir() else cls.from_ml_model(given)
        if isinstance(given, ForceSource):
            files = input_files(given, Path(), [Path()])
            return cls(given, {name: path for name, path in files.items() if is_inside(path)})
        if isinstance(given, type | Atoms | Forces) or not hasattr(given, "get_forces"):
            raise SettingsError(f"the forces must be an ASE calculator, a model or `Forces`, not {given!r}")
        return cls(LiveSource.of(given))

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
        """Any LAMMPS potential.

        The units are `metal`, unless the style is ReaxFF, the files are tagged as `real`, or a command is `units real`.

        Args:
            pair_style: what follows that command.
            pair_coeff: what follows that command, or each of several. The element names in it fix the atom types.
            commands: further lines, such as `kspace_style`.
            charges: e, by element.
            files: files that only other files name.
            elements: the element of each atom type, if neither `pair_coeff` nor its files name them.

        Returns:
            Its forces, with every file that the lines name.
        """
        potential, named = Potential.parse(pair_style, pair_coeff, commands, charges)
        others = {Path(path).name: Path(path).resolve() for path in files}
        if missing := [path for path in others.values() if not path.is_file()]:
            raise SettingsError(f"the potential file {missing[0]} does not exist")
        return cls(LammpsSource(potential=replace(potential, elements=list(elements)).as_dict()), others | named)

    @classmethod
    def from_folder(cls, folder: Path | str) -> Self:
        """A stored LAMMPS potential.

        Args:
            folder: one that `to_folder`, `--export` or `mctheat fit-potential` has written.

        Returns:
            Its forces, which hold the contents of its files.
        """
        if not (potential := Potential.load(Path(folder))):
            raise SettingsError(f"{folder} has no {DESCRIPTION_FILE}")
        paths = [path for path in sorted(Path(folder).iterdir()) if path.is_file() and path.name not in SAVED_FILES]
        return cls(LammpsSource(potential=potential.as_dict()), {path.name: path.read_bytes() for path in paths})

    @classmethod
    def from_ml_model(cls, model: Path | str, **options: str | bool) -> Self:
        """A machine-learned model.

        Args:
            model: the file of its weights, or the name of a foundation model.
            options: those of its family, such as `device`, `head` and `modal`.

        Returns:
            Its forces.
        """
        return cls(*ModelSource.of(model, options))

    @classmethod
    def from_abinit(cls, pseudopotentials: Mapping[str, Path | str], **options: Any) -> Self:
        """Density-functional theory in Abinit.

        Args:
            pseudopotentials: a file for each element, compressed or not.
            options: the other settings of Abinit, such as `ecut` in Ha.

        Returns:
            Its forces.
        """
        names, files = {}, {}
        for element, path in pseudopotentials.items():
            if not Path(path).is_file():
                raise MissingPseudopotentialError(f"the pseudopotential of {element}, {path}, does not exist")
            with open_binary(Path(path)) as stream:
                content = stream.read()
            name = re.sub(r"[^\w.+-]", "_", f"{element}-{Path(path).name.removesuffix('.gz')}", flags=re.ASCII)
            # Abinit tells a PAW set in XML by its suffix.
            names[element] = f"{name.removesuffix('.xml')}.xml" if b"<paw_" in content[:500] else name
            files[names[element]] = content
        return cls(AbinitSource(pseudopotentials=names, **options), files)

    def _read(self, name: str, size: int = -1) -> bytes:
        content = self.files.get(name, b"")
        if isinstance(content, bytes):
            return content if size < 0 else content[:size]
        with content.open("rb") as stream:
            return stream.read(size)

    @property
    def potential(self) -> Potential | None:
        """The LAMMPS commands, if it is a LAMMPS potential."""
        return potential_of(self.source, self._read)

    @property
    def digest(self) -> str:
        """A hash of the contents of its files."""
        return hashlib.sha256(b"".join(map(self._read, sorted(self.files)))).hexdigest()

    def check(self, crystal: Crystal) -> None:
        """Raise our errors if the source is known not to cover a crystal, and warn of what it may miss.

        Args:
            crystal: any cell.
        """
        check_source(self.source, crystal, self._read)

    def to_folder(self, folder: Path | str) -> None:
        """Write its files. A potential also gets a script `potential.lmp`, for plain LAMMPS to include.

        Args:
            folder: it is made if it does not exist.
        """
        with filling(folder) as made:
            for name in self.files:
                path = made / os.path.normpath(name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self._read(name))
            if potential := self.potential:
                potential.save(made)
