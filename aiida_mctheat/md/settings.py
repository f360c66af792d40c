"""The settings of one molecular-dynamics run."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.settings import Grid, Settings

Row = tuple[int, int, int]


class RunSettings(Settings):
    """What every run has. It writes a record at the end of each `interval` after the `equilibration`."""

    temperature: PositiveFloat
    """K."""
    supercell: Grid | tuple[Row, Row, Row]
    """Three repeats, or a matrix whose rows are the supercell's vectors in terms of the cell's."""
    timestep: PositiveFloat = 1.0
    """fs."""
    equilibration: NonNegativeFloat = 10.0
    """ps."""
    interval: PositiveFloat = 0.5
    """ps."""
    thermostat_time: PositiveFloat = 1.0
    """ps."""
    seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if round(np.linalg.det(self.matrix)) == 0:
            raise SettingsError("setting 'supercell': the matrix is singular")
        if self.stride < 1:
            raise SettingsError(f"setting 'interval': {self.interval} ps is under the time step, {self.timestep} fs")
        return self

    @property
    def matrix(self) -> Array:
        """(3, 3) the supercell matrix."""
        matrix = np.array(self.supercell)
        return np.diag(matrix) if matrix.ndim == 1 else matrix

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

    def build(self, crystal: Crystal) -> Supercell:
        """The supercell, on its shortest vectors, since LAMMPS' barostat limits the tilt of the box."""
        matrix, periodic = self.matrix, crystal.periodic
        if crystal.is_sheet and (periodic[2] or abs(matrix[2, 2]) != 1 or matrix[:2, 2].any()):
            raise SettingsError("a sheet needs its vacuum along the third vector, which 'supercell' must not repeat")
        return Supercell.build(crystal, reduced_basis(matrix @ crystal.cell, periodic) @ matrix)


class MdSettings(RunSettings):
    """After `equilibration`, NVT keeps `frames` frames `interval` apart, and NPT as many means over an `interval`."""

    ensemble: Literal["npt", "nvt", "explore"]
    """`explore` is NPT that keeps frames to label, even from a run that blows up."""
    frames: PositiveInt = 100
    pressure: float = 0.0
    """GPa."""
    barostat_time: PositiveFloat | None = None
    """LAMMPS' Pdamp, ps. Chosen from the temperature and the supercell if left out."""
    beads: Annotated[int, Field(ge=1, le=1024)] = 1
    """With more than one, the dynamics is of path integrals, and the frames are of their centroids."""
    tether: bool | None = None
    """Hold each layer or chain against sliding as a whole. If left out, that begins once a run has slid."""

    @property
    def records(self) -> int:
        return self.frames

    def build(self, crystal: Crystal) -> Supercell:
        supercell = super().build(crystal)
        if crystal.is_sheet and self.pressure:
            raise SettingsError("a sheet in vacuum takes no 'pressure'")
        if self.beads > 1 and self.ensemble == "explore":
            raise SettingsError("training explores with classical nuclei: 'beads' must be 1 there")
        if self.beads > 1 and self.ensemble == "npt" and not is_rectangular(supercell.crystal.cell):
            raise SettingsError("LAMMPS' path-integral barostat cannot shear, so 'supercell' must be rectangular")
        return supercell


class HeatSettings(RunSettings):
    """A run that measures κ: by the approach to equilibrium along the supercell's first vector, or by Green–Kubo."""

    method: Literal["aemd", "green_kubo"]
    duration: PositiveFloat
    """ps after the equilibration."""
    interval: PositiveFloat = 0.05
    contrast: PositiveFloat | None = None
    """AEMD: K between the halves. 200, or half the temperature if that is less, if left out."""
    thickness: PositiveFloat | None = None
    """Å that a sheet counts as."""

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        if self.difference >= 2 * self.temperature:
            raise SettingsError(f"setting 'contrast': the cold half would be below 0 K at {self.temperature:g} K")
        if self.records < 30 or self.equilibration < 4 * self.interval:
            raise SettingsError("'duration' must hold 30 of 'interval' or more, and 'equilibration' 4")
        return self

    @property
    def difference(self) -> float:
        """K between the halves."""
        return self.contrast or min(200.0, self.temperature / 2)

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


def is_rectangular(cell: Array) -> bool:
    """Whether three vectors (3, 3) are at right angles."""
    metric = cell @ cell.T
    return bool(np.abs(np.triu(metric, 1)).max() < 1e-6 * metric.max())
