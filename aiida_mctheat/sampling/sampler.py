"""What every sampler gives to the fit, which sees nothing else of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveInt, field_validator

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal, Supercell, reduced_basis
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.settings import Grid, Settings
from aiida_mctheat.forces.labelling import Labeller

Row = tuple[int, int, int]
SAMPLERS = {"md": "dynamics.sampler.Dynamics"}
"""The class of each `sampler`, in this package."""


class SupercellSettings(Settings):
    """What all work on a supercell has."""

    supercell: Grid | tuple[Row, Row, Row]
    """Three repeats, or a matrix whose rows are the supercell's vectors in terms of the cell's."""
    seed: NonNegativeInt = 0

    @field_validator("supercell")
    @classmethod
    def _regular(cls, value: Any) -> Any:
        if np.ndim(value) == 2 and round(np.linalg.det(value)) == 0:
            raise SettingsError("setting 'supercell': the matrix is singular")
        return value

    @property
    def matrix(self) -> Array:
        """(3, 3) the supercell matrix."""
        matrix = np.array(self.supercell)
        return np.diag(matrix) if matrix.ndim == 1 else matrix

    def build(self, crystal: Crystal) -> Supercell:
        """The supercell, on its shortest vectors, since LAMMPS' barostat limits the tilt of the box."""
        matrix, periodic = self.matrix, crystal.periodic
        if crystal.is_sheet and (periodic[2] or abs(matrix[2, 2]) != 1 or matrix[:2, 2].any()):
            raise SettingsError("a sheet needs its vacuum along the third vector, which 'supercell' must not repeat")
        return Supercell.build(crystal, reduced_basis(matrix @ crystal.cell, periodic) @ matrix)


class Sampler(SupercellSettings):
    """The settings of a sampler. A subclass needs only `sample`."""

    sampler: str
    frames: PositiveInt = 100

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> tuple[Samples, dict[str, Any]]:
        """Frames about the mean structure of a primitive crystal, and a summary with any `warnings`."""
        raise NotImplementedError


def parse_sampler(values: Mapping[str, Any]) -> Sampler:
    """The sampler that `values["sampler"]` names."""
    if (name := values.get("sampler")) not in SAMPLERS:
        raise SettingsError(f"the setting 'sampler' must be one of {', '.join(SAMPLERS)}")
    return import_object(f"{__package__}.{SAMPLERS[name]}")(**values)
