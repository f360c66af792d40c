"""The settings of one molecular-dynamics run."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.settings import Grid, Settings

Row = tuple[int, int, int]


class MdSettings(Settings):
    """After `equilibration`, NVT keeps `frames` frames `interval` apart, and NPT as many means over an `interval`."""

    ensemble: Literal["npt", "nvt", "explore"]
    """`explore` is NPT that keeps frames to label, even from a run that blows up."""
    temperature: PositiveFloat
    """K."""
    supercell: Grid | tuple[Row, Row, Row]
    """Three repeats, or a matrix whose rows are the supercell's vectors in terms of the cell's."""
    timestep: PositiveFloat = 1.0
    """fs."""
    equilibration: NonNegativeFloat = 10.0
    """ps."""
    frames: PositiveInt = 100
    interval: PositiveFloat = 0.5
    """ps."""
    pressure: float = 0.0
    """GPa."""
    thermostat_time: PositiveFloat = 1.0
    """ps."""
    barostat_time: PositiveFloat | None = None
    """LAMMPS' Pdamp, ps. Chosen from the temperature and the supercell if left out."""
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if round(np.linalg.det(self.matrix)) == 0:
            raise SettingsError("setting 'supercell': the matrix is singular")
        if self.steps(self.interval) < 1:
            raise SettingsError(f"setting 'interval': {self.interval} ps is under the time step, {self.timestep} fs")
        return self

    @property
    def matrix(self) -> np.ndarray:
        """(3, 3) the supercell matrix."""
        matrix = np.array(self.supercell)
        return np.diag(matrix) if matrix.ndim == 1 else matrix

    def steps(self, duration: float) -> int:
        """The number of steps in `duration` ps."""
        return round(1000 * duration / self.timestep)

    def build(self, crystal: Crystal) -> Supercell:
        """The supercell, on its shortest vectors, since LAMMPS' barostat limits the tilt of the box."""
        return Supercell.build(crystal, reduced_basis(self.matrix @ crystal.cell) @ self.matrix)
