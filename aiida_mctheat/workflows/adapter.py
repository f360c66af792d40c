"""The link to an AiiDA process of the user's choice, as a source of forces."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder


class ReferenceAdapter:
    """Subclass it in a module that the daemon can import, and name it in `ReferenceData.from_process`."""

    max_concurrent: int | None = None
    """Processes at once. All by default."""

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments

    def check(self, elements: Sequence[str]) -> None:
        """Raise `SettingsError` before any job if the process cannot compute these elements."""

    def get_builder(self, structure: orm.StructureData) -> ProcessBuilder:
        """The process that computes one structure.

        Choose a k-mesh by the attribute `mctheat_nominal_cell`, which is the same for all strains of one cell. A
        magnetic structure has the attribute `magnetic_moments`, and a kind for each moment.
        """
        raise NotImplementedError

    def get_label(self, outputs: Mapping[str, Any]) -> tuple[float, Any, Any]:
        """From that process's outputs, by port: the energy in eV, the forces (atoms, 3) in eV/Å, and the stress.

        The stress is in eV/Å³ and positive under tension, as (3, 3), or in Voigt order, or None.
        """
        raise NotImplementedError

    def revise(self, outputs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """Any arguments that the outputs of a batch's processes so far show to be wrong, with their right values.

        The whole batch is then computed again with them, once.
        """
        return {}

    def get_warnings(self, structure: orm.StructureData, outputs: Mapping[str, Any]) -> list[str]:
        """What the user should know of a structure's label. Before any job it is also asked, with no outputs."""
        return []
