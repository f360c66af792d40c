"""The settings of the runs that measure κ."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.sampling.dynamics.settings import RunSettings

Length = Annotated[float, Field(gt=0, le=1e6)]  # Å.


class SeriesSettings(Settings):
    """The boxes and their repeats."""

    lengths: tuple[Length, ...] = ()
    """AEMD: Å along the flow of heat. Each is rounded to an even number of conventional cells."""
    width: Length = 15.0
    """Least Å across the flow, or in every direction for Green–Kubo."""
    axis: Literal[0, 1, 2] = 0
    """AEMD: the vector of the conventional cell along which the box is long."""
    repeats: Annotated[PositiveInt, Field(le=1000)] = 3


class HeatSettings(RunSettings):
    """A run that measures κ: by the approach to equilibrium along the supercell's first vector, or by Green–Kubo."""

    method: Literal["aemd", "green_kubo"]
    duration: Annotated[float, Field(gt=0, le=1e9)]
    """ps after the equilibration."""
    interval: PositiveFloat = 0.05
    contrast: PositiveFloat | None = None
    """AEMD: K between the halves. 200, or half the temperature if that is less, if left out."""
    thickness: Annotated[float, Field(ge=0.1, le=1e4)] | None = None
    """Å that a sheet counts as."""
    parts: bool = False
    """Green–Kubo: also split κ into that of the harmonic current, that of the remainder and their cross term."""

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        if self.records < 30 or self.equilibration < 4 * self.interval:
            raise SettingsError("'duration' must hold 30 of 'interval' or more, and 'equilibration' 4")
        if self.parts and self.method != "green_kubo":
            raise SettingsError("setting 'parts': only Green–Kubo measures the heat current")
        return self

    def difference(self, temperature: float) -> float:
        """K between the halves."""
        if self.contrast and self.contrast >= 2 * temperature:
            raise SettingsError(f"setting 'contrast': the cold half would be below 0 K at {temperature:g} K")
        return self.contrast or min(200.0, temperature / 2)

    @property
    def records(self) -> int:
        return math.ceil(self.duration / self.interval - 1e-9)

    def build(self, crystal: Crystal) -> Supercell:
        """For AEMD, the supercell as given, with its sites in order along the first vector."""
        reduced = super().build(crystal)
        if self.method != "aemd":
            return reduced
        if (self.matrix[0] % 2).any():
            raise SettingsError("the first vector of 'supercell' must be even, so that the halves are alike")
        block = Supercell.build(crystal, self.matrix)
        order = np.argsort((block.crystal.positions[:, 0] + 1e-9) % 1, kind="stable")
        return Supercell(crystal, block.matrix, block.atoms[order], block.cells[order])
