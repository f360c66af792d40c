"""The settings of one molecular-dynamics run."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.sampling.sampler import CellSettings, Frames, SupercellSettings

MOST_STEPS = 2**31 - 1
ONLY_PRESSURES = (
    "LAMMPS' barostat takes only a pressure, so dynamics can neither expand a measured cell nor hold some of its axes: "
    "use --sampler canonical"
)
MOST_EXTENSIONS = 6  # Of a run that has not settled.
MOST_HALVINGS = 2  # Of the time step of a run that blows up.


class RunSettings(SupercellSettings):
    """What every run has. It writes a record at the end of each `interval` after the `equilibration`."""

    timestep: Annotated[float, Field(ge=1e-4)] = 1.0
    """fs."""
    equilibration: NonNegativeFloat = 10.0
    """ps."""
    interval: PositiveFloat = 0.5
    """ps."""
    thermostat_time: PositiveFloat = 1.0
    """ps."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        longest = MOST_STEPS * self.timestep / 1000
        if max(self.equilibration, self.interval) > longest or (self.stride and self.steps[-1] > MOST_STEPS):
            advice = "check 'timestep', which is in fs, 'equilibration' and 'interval', which are in ps"
            raise SettingsError(f"the run has more steps than LAMMPS can count: {advice}, and the number of frames")
        for name in "thermostat_time", "barostat_time":
            if 1000 * (time := getattr(self, name, None) or math.inf) < self.timestep:
                raise SettingsError(f"setting '{name}': {time:g} ps is under the time step, {self.timestep:g} fs")
        if self.stride < 1:
            raise SettingsError(f"setting 'interval': {self.interval} ps is under the time step, {self.timestep} fs")
        return self

    @property
    def stride(self) -> int:
        """Steps in an interval."""
        return round(1000 * self.interval / self.timestep)

    @property
    def records(self) -> int:
        """Intervals after the equilibration."""
        raise NotImplementedError

    @property
    def steps(self) -> range:
        """The steps at which the equilibration and then each interval ends."""
        first = math.ceil(self.equilibration / self.interval - 1e-9) * self.stride
        return range(first, first + (self.records + 1) * self.stride, self.stride)


class MdSettings(RunSettings, CellSettings):
    """After `equilibration`, NVT keeps `frames` frames `interval` apart, and NPT as many means over an `interval`."""

    ensemble: Literal["npt", "nvt", "explore"]
    """`explore` is NPT that keeps frames to label, even from a run that blows up."""
    frames: Frames = 100
    barostat_time: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """LAMMPS' Pdamp, ps. Chosen from the temperature and the supercell if left out."""
    beads: Annotated[int, Field(ge=1, le=1024)] = 1
    """With more than one, the dynamics is of path integrals, and the frames are of their centroids."""
    tether: bool | None = None
    """Hold each layer or chain against sliding as a whole. If left out, that begins once a run has slid."""

    @property
    def records(self) -> int:
        return self.frames

    @property
    def has_barostat(self) -> bool:
        return self.ensemble != "nvt" and self.cell == "relaxed"

    def build(self, crystal: Crystal) -> Supercell:
        supercell = super().build(crystal)
        if self.held_axes or self.stress:
            raise SettingsError(ONLY_PRESSURES)
        if self.beads > 1 and self.ensemble == "explore":
            raise SettingsError("training explores with classical nuclei: 'beads' must be 1 there")
        if self.beads > 1 and self.has_barostat and not is_rectangular(supercell.crystal.cell):
            raise SettingsError("LAMMPS' path-integral barostat cannot shear, so 'supercell' must be rectangular")
        return supercell


def is_rectangular(cell: Array) -> bool:
    """Whether three vectors (3, 3) are at right angles."""
    metric = cell @ cell.T
    return bool(np.abs(np.triu(metric, 1)).max() < 1e-6 * metric.max())
