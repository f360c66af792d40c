"""The settings of reference methods, of potentials and of the training loop."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.settings import Grid, Settings


class LammpsReference(Settings):
    """Any LAMMPS potential: the fields of a `Potential`."""

    method: Literal["lammps"] = "lammps"
    potential: dict[str, Any]


class AseReference(Settings):
    """Any ASE calculator."""

    method: Literal["ase"] = "ase"
    calculator: str
    """Import path of a class or a function that returns the calculator."""
    arguments: dict[str, Any] = Field(default_factory=dict)


class AbinitReference(Settings):
    """Abinit."""

    method: Literal["abinit"] = "abinit"
    pseudopotentials: dict[str, str]
    """File names by element. They also fix the functional."""
    ecut: PositiveFloat = 25.0
    """Ha."""
    kspacing: PositiveFloat | None = None
    """1/Å, with the 2π. If left out, 0.2 for an insulator and 0.15 for a metal."""
    kpts: Grid | None = None
    """The k-mesh of every cell, in place of `kspacing`."""
    metal: bool | None = None
    """Whether the occupations are smeared. If left out, they are where there is no gap."""
    smearing: PositiveFloat = 0.01
    """Ha. The width of a metal's cold smearing."""
    variables: dict[str, Any] = Field(default_factory=dict)
    """Further input variables, in Abinit's own units."""
    command: str = "abinit"


class ProcessReference(Settings):
    """An AiiDA process, through an adapter."""

    method: Literal["process"] = "process"
    adapter: str
    """Import path of a subclass of `ReferenceAdapter`."""
    arguments: dict[str, Any] = Field(default_factory=dict)


Reference = LammpsReference | AseReference | AbinitReference | ProcessReference
REFERENCES: dict[str, type[Reference]] = {
    "lammps": LammpsReference,
    "ase": AseReference,
    "abinit": AbinitReference,
    "process": ProcessReference,
}
REQUIRED = {"lammps": "potential", "ase": "calculator", "abinit": "pseudopotentials", "process": "adapter"}


def parse_reference(values: dict[str, Any]) -> Reference:
    """The settings of the reference that `values["method"]` names, or else the one whose required setting they have."""
    fitting = [method for method, name in REQUIRED.items() if name in values]
    if "method" not in values and len(fitting) == 1:
        values = {**values, "method": fitting[0]}
    if values.get("method") not in REFERENCES:
        raise SettingsError(f"the setting 'method' must be one of {', '.join(REFERENCES)}")
    return REFERENCES[values["method"]](**values)


class PotentialSettings(Settings):
    """The form of the potential, and the weights of its fit."""

    family: Literal["pod", "mtp"] = "pod"
    cutoff: PositiveFloat = 5.0
    """Å."""
    energy_weight: NonNegativeFloat = 30.0
    """1/Å: an error of 1 meV/atom in a cell counts as so many meV/Å in all its forces."""
    stress_weight: NonNegativeFloat = 0.1
    """MTP: an error of 1 GPa counts as so many eV/Å in all the forces."""
    level: Annotated[int, Field(ge=6, le=22, multiple_of=2)] = 16
    """MTP."""
    iterations: NonNegativeInt = 15
    """MTP: nonlinear steps in each fit."""
    pair_style: Literal["mtp", "mtp_coeff", "mlip"] = "mtp"
    """MTP: the syntax of the LAMMPS that will run it. With `mtp_coeff`, the style `mtp` has the file in pair_coeff."""
    descriptors: dict[str, int] = Field(default_factory=dict)
    """POD: keywords of LAMMPS' descriptor file, to override ours."""


class LoopSettings(Settings):
    """The training loop."""

    budget: NonNegativeInt = 200
    """Most cells to label."""
    initial: PositiveInt = 24
    """Rattled and strained cells to start from, if there is no labelled set."""
    batch: Annotated[int, Field(ge=2)] = 24
    """Cells to label in each later round."""
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """Relative change of the force error between two batches at which it counts as settled."""
    strain: NonNegativeFloat = 0.03
    """Largest strain of the starting cells."""
    overheat: Annotated[float, Field(ge=1)] = 1.0
    """Factor on the highest temperature to explore. A hot run finds a potential's holes sooner than a long one."""
    seed: NonNegativeInt = 0

    def span(self, temperatures: Sequence[float]) -> list[float]:
        """Those to explore: the lowest, the highest, and their middle if they are far apart.

        So a temperature added within the range changes no job of the training.
        """
        low, high = min(temperatures), max(temperatures) * self.overheat
        return np.unique(np.linspace(low, high, 3 if high > 2.5 * low else 2)).tolist()
