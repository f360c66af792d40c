"""The settings of potentials and of the training loop."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from aiida_mctheat.core.settings import Settings


class PotentialSettings(Settings):
    """The form of the potential, and the weights of its fit."""

    family: Literal["pod", "mtp"] = "pod"
    cutoff: Annotated[float, Field(gt=0, le=30)] = 5.0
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
    strain: Annotated[float, Field(ge=0, lt=1)] = 0.03
    """Largest strain of the starting cells."""
    overheat: Annotated[float, Field(ge=1, le=100)] = 1.0
    """Factor on the highest temperature to explore. A hot run finds a potential's holes sooner than a long one."""
    seed: NonNegativeInt = 0

    def span(self, temperatures: Sequence[float]) -> list[float]:
        """Those to explore: the lowest, the highest, and their middle if they are far apart.

        So a temperature added within the range changes no job of the training.
        """
        low, high = min(temperatures), max(temperatures) * self.overheat
        return np.unique(np.linspace(low, high, 3 if high > 2.5 * low else 2)).tolist()


class CorrectionSettings(Settings):
    """The correction of a trained potential's force constants by its reference, at each temperature."""

    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.02
    """The relative error of κ at which no more frames are labelled."""
    initial: Annotated[int, Field(ge=3)] = 10
    """Random frames to label first."""
    extremes: NonNegativeInt = 3
    """Also label the frames with the most strained bonds, until so many in a row show nothing that the others lack."""
    budget: NonNegativeInt = 60
    """Most frames to label. With none, the potential is not corrected."""
