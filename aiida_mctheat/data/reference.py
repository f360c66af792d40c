"""The method that labels training data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from aiida import orm

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.formats.text import open_binary
from aiida_mctheat.mlip import settings
from aiida_mctheat.mlip.abinit import MissingPseudopotentialError


class ReferenceData(orm.Data):
    """The settings of a reference method are the attributes, and its files are in the repository."""

    @classmethod
    def _of(cls, reference: settings.Reference, files: Mapping[str, bytes]) -> Self:
        node = cls()
        node.base.attributes.set_many(reference.as_dict())
        for name, content in files.items():
            node.base.repository.put_object_from_bytes(content, name)
        return node

    @classmethod
    def from_potential(cls, potential: PotentialData) -> Self:
        """Any LAMMPS potential."""
        files = {name: potential.base.repository.get_object_content(name, "rb") for name in potential.filenames}
        return cls._of(settings.LammpsReference(potential=asdict(potential.get_potential())), files)

    @classmethod
    def from_ase(
        cls, calculator: str, arguments: Mapping[str, Any] | None = None, files: Sequence[Path | str] = ()
    ) -> Self:
        """Any ASE calculator, by import path and JSON arguments. `files` are put in its working folder."""
        if missing := [path for path in files if not Path(path).is_file()]:
            raise SettingsError(f"the file {missing[0]} does not exist")
        contents = {Path(path).name: Path(path).read_bytes() for path in files}
        return cls._of(settings.AseReference(calculator=calculator, arguments=arguments or {}), contents)

    @classmethod
    def from_abinit(cls, pseudopotentials: Mapping[str, Path | str], **options: Any) -> Self:
        """Abinit, with a pseudopotential file for each element, compressed or not, and the other Abinit settings."""
        names, files = {}, {}
        for element, path in pseudopotentials.items():
            if not Path(path).is_file():
                raise MissingPseudopotentialError(f"the pseudopotential of {element}, {path}, does not exist")
            with open_binary(Path(path)) as stream:
                content = stream.read()
            name = re.sub(r"[^\w.+-]", "_", f"{element}-{Path(path).name.removesuffix('.gz')}", flags=re.ASCII)
            # Abinit tells a PAW set in XML by its suffix.
            names[element] = name + ".xml" * (b"<paw_" in content[:500] and not name.endswith(".xml"))
            files[names[element]] = content
        return cls._of(settings.AbinitReference(pseudopotentials=names, **options), files)

    @classmethod
    def from_process(cls, adapter: str, arguments: Mapping[str, Any] | None = None) -> Self:
        """An AiiDA process, by the import path of a `ReferenceAdapter` and its JSON arguments."""
        return cls._of(settings.ProcessReference(adapter=adapter, arguments=arguments or {}), {})

    def get_settings(self) -> settings.Reference:
        return settings.parse_reference(self.base.attributes.all)

    @property
    def filenames(self) -> list[str]:
        return self.base.repository.list_object_names()
