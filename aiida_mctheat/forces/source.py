"""What every source of forces gives to samplers and to training, which see nothing else of it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.forces.labels import Label, evaluate

SOURCES = {
    "lammps": "lammps.source.LammpsSource",
    "ase": "calculators.AseSource",
    "abinit": "abinit.AbinitSource",
    "process": "calculators.ProcessSource",
}
"""The class of each `method`, in this package."""


class Evaluator:
    """An open source: by default an ASE calculator in this process. `notes` gathers what the user should be told."""

    parallel = False
    """Whether several threads may label at once."""

    def __init__(self, calculator: Any = None) -> None:
        self.calculator, self.notes = calculator, set[str]()

    def survey(self, frames: Sequence[Atoms]) -> None:
        """Look at a batch before any of it is labelled."""

    def label(self, atoms: Atoms) -> Label:
        """The forces and stress of a configuration, and the energy whose derivatives they are."""
        return evaluate(atoms, self.calculator)


class ForceSource(Settings):
    """The settings of a source. A subclass needs only `open`; the rest tells the store what its labels depend on."""

    method: str
    PACKAGES: ClassVar[tuple[str, ...]] = ()
    """Those that compute the labels."""

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        """Get ready for cells of these elements. The source's files are in `folder`."""
        raise NotImplementedError

    def find(self, word: str, folder: Path) -> Path | None:
        """The file that a word of the settings names, if that is no path from `folder`."""
        return None

    @property
    def import_path(self) -> str:
        """That of the user's code which computes the labels, if any."""
        return ""


def parse_source(values: Mapping[str, Any]) -> ForceSource:
    """The source that `values["method"]` names, or else the one whose required settings they have."""
    kinds = {name: import_object(f"{__package__}.{path}") for name, path in SOURCES.items()}
    fitting = [name for name, kind in kinds.items() if kind.required() & set(values)]
    method = values.get("method", fitting[0] if len(fitting) == 1 else None)
    if method not in kinds:
        raise SettingsError(f"the setting 'method' must be one of {', '.join(kinds)}")
    return kinds[method](**values)
