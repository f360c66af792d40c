"""What every source of forces gives to samplers and to training, which see nothing else of it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.forces.labels import Label, evaluate

SOURCES = {  # The class of each `method`, in this package.
    "lammps": "lammps.source.LammpsSource",
    "ase": "calculators.AseSource",
    "model": "models.ModelSource",
    "abinit": "abinit.AbinitSource",
    "process": "calculators.ProcessSource",
}


class Evaluator:
    """An open source: by default an ASE calculator in this process.

    `notes` gathers what the user should be told, and `provenance` what only the open source knows of itself.
    """

    parallel = False  # Whether several threads may label at once.
    threads = 1  # Those that each label may then use, if a batch is too small to keep all busy.

    def __init__(self, calculator: Any = None) -> None:
        self.calculator, self.notes, self.provenance = calculator, set[str](), dict[str, str]()

    def survey(self, frames: Sequence[Atoms]) -> None:
        """Look at a batch before any of it is labelled."""

    def label(self, atoms: Atoms) -> Label:
        """The forces and stress of a configuration, and the energy whose derivatives they are."""
        return evaluate(atoms, self.calculator)

    def born_charges(self, crystal: Crystal) -> BornCharges | None:
        """Those that the long-range forces of a crystal hold, if the source knows them."""
        return None


class ForceSource(Settings):
    """The settings of a source. A subclass needs only `open`; the rest tells the store what its labels depend on."""

    method: str
    MOVES_ATOMS: ClassVar[bool] = False  # Whether dynamics can take its forces, step by step.

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        """Get ready for cells of these elements. The source's files are in `folder`."""
        raise NotImplementedError

    def check(self, elements: Sequence[str], read: Callable[[str, int], bytes]) -> None:
        """Refuse elements that the source is known to lack. `read` gives the first bytes of one of its files."""

    @property
    def packages(self) -> tuple[str, ...]:
        """Those that compute the labels."""
        return ()

    @property
    def is_quick(self) -> bool:
        """Whether a cell of hundreds of atoms takes a fraction of a second."""
        return False

    @property
    def is_model(self) -> bool:
        """Whether it is a machine-learned model, which takes seconds at most, and only as much more as it has atoms."""
        return False

    @property
    def doubts(self) -> tuple[str, ...]:
        """What a user should check if the source gives an unlikely cell, each to follow the word "check"."""
        return ("that the forces suit this crystal",)

    @property
    def functional(self) -> str | None:
        """The density functional that it is known to stand for, as D3 names it."""
        return None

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
