"""Any source of forces, with its files."""

import os
import tempfile
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.data.potential import FilesData, PotentialData
from aiida_mctheat.forces import dependencies
from aiida_mctheat.forces.bundle import Forces, check_source, potential_of
from aiida_mctheat.forces.calculators import AseSource, ProcessSource
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.source import ForceSource, parse_source
from aiida_mctheat.forces.store import digest
from aiida_mctheat.protocols.dispersion import choose_dispersion

OUTSIDE = "outside"  # The attribute that stands for the files and the code which a reference uses, but its node lacks.
ADAPTERS = {"espresso": "aiida_mctheat.workflows.espresso.EspressoAdapter"}
JOB_FILES = "settings.json", "frames.extxyz", "labels.extxyz", "summary.json", "error.json", "mctheat.out"


class ReferenceData(FilesData):
    """The settings of a reference method are the attributes, and its files are in the repository."""

    @classmethod
    def from_source(cls, reference: ForceSource, files: Mapping[str, bytes | Path]) -> Self:
        """Any source, with its files by the names that its settings give them."""
        node = cls()
        node._put(files)
        node._describe(reference, files)
        return node

    def _describe(self, reference: ForceSource, held: Container[str]) -> None:
        """Set the attributes, for a source of which the node has the `held` files."""
        self.base.attributes.reset(reference.as_dict())
        # What can be found from an empty folder is what the job finds outside its own.
        with tempfile.TemporaryDirectory() as empty:
            used = dependencies.input_files(reference, Path(empty))
            used = {name: path for name, path in used.items() if name not in held}
            if state := dependencies.digests(used) | dependencies.versions(reference):
                self.base.attributes.set(OUTSIDE, digest(state))

    @classmethod
    def from_potential(cls, potential: PotentialData) -> Self:
        """Any LAMMPS potential."""
        files = {name: potential.base.repository.get_object_content(name, "rb") for name in potential.filenames}
        return cls.from_source(potential.get_settings(), files)

    @classmethod
    def from_ase(
        cls, calculator: str, arguments: Mapping[str, Any] | None = None, files: Sequence[Path | str] = ()
    ) -> Self:
        """Any ASE calculator, by import path and JSON arguments.

        The node holds the `files`, which may be folders, and whatever the arguments name by a relative path. All are
        put in the calculator's working folder. An absolute path is left to the computer, unless it is among the files.
        """
        if missing := [path for path in files if not Path(path).exists()]:
            raise SettingsError(f"the file {missing[0]} does not exist")
        listed = {Path(path).resolve(): Path(os.path.abspath(path)).name for path in files}  # noqa: PTH100
        if len(set(listed.values())) < len(listed):
            raise SettingsError("two of the calculator's files have one name: give the folder that holds them")
        reference = AseSource(calculator=calculator, arguments=arguments or {})
        moved = {}
        for word, path in dependencies.named_paths(reference, Path()).items():
            if not dependencies.is_inside(path):
                moved[word] = listed.get(path.resolve(), word if path.is_absolute() else str(path.resolve()))
        reference = reference.updated(arguments=_replaced(reference.arguments, moved))

        used = dependencies.input_files(reference, Path(), [Path()])
        contents = {name: path for name, path in used.items() if dependencies.is_inside(path)}
        for path, name in listed.items():
            contents |= {os.path.normpath(name / file.relative_to(path)): file for file in dependencies.files_in(path)}
        if taken := [name for name in JOB_FILES if name in contents]:
            raise SettingsError(f"the job has a {taken[0]} of its own: give the calculator's file another name")
        return cls.from_source(reference, contents)

    @classmethod
    def from_ml_model(cls, model: Path | str, **options: Any) -> Self:
        """A machine-learned model: the file of its weights, which the node then holds, or a foundation model's name.

        The `options` are those of its family, such as `device`, `head` and `modal`.
        """
        return cls.from_source(*ModelSource.of(model, options))

    @classmethod
    def from_abinit(cls, pseudopotentials: Mapping[str, Path | str], **options: Any) -> Self:
        """Abinit, with a pseudopotential file for each element, compressed or not, and the other Abinit settings."""
        forces = Forces.from_abinit(pseudopotentials, **options)
        return cls.from_source(forces.source, forces.files)

    @classmethod
    def from_process(cls, adapter: str, arguments: Mapping[str, Any] | None = None) -> Self:
        """An AiiDA process, by the import path of a `ReferenceAdapter` or one of `ADAPTERS`, and its JSON arguments."""
        adapter = ADAPTERS.get(adapter, adapter)
        return cls.from_source(ProcessSource(adapter=adapter, arguments=arguments or {}), {})

    def get_settings(self) -> ForceSource:
        return parse_source({key: value for key, value in self.base.attributes.items() if key != OUTSIDE})

    def with_dispersion(self, crystal: Crystal, choice: str, overrides: Mapping[str, Any]) -> Self:
        """This node, or a new one with the D3 that a `choice` of `auto`, `d3` or `none` gives it for a crystal."""
        own = self.get_settings()
        if (chosen := choose_dispersion(own, crystal, choice, overrides)) == own:
            return self
        node: Any = self.clone()
        node._describe(chosen, set(map(str, self.base.repository.glob())))
        return node

    def get_potential(self) -> Potential | None:
        """The LAMMPS potential, if that is what the reference is."""
        return potential_of(self.get_settings(), self._read)

    def check(self, crystal: Crystal) -> None:
        """Raise our errors if the source is known not to cover a crystal, and warn of what it may miss."""
        check_source(self.get_settings(), crystal, self._read)


def _replaced(value: Any, texts: Mapping[str, str]) -> Any:
    """JSON values with some texts replaced."""
    if isinstance(value, dict):
        return {key: _replaced(item, texts) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replaced(item, texts) for item in value]
    return texts.get(value, value) if isinstance(value, str) else value
