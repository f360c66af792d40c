"""What every sampler gives to the fit, which sees nothing else of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator

from aiida_mctheat.core import Array, SettingsError, collected, warn
from aiida_mctheat.core.crystal import Crystal, Supercell, reduced_basis
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.settings import Grid, Settings
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.source import ForceSource

Frames = Annotated[int, Field(ge=1, le=10**7)]
Row = tuple[int, int, int]
Vector = tuple[float, float, float]
ROOM_TEMPERATURE = 300.0
Sampled = tuple[Samples, dict[str, Any]]
SAMPLERS = {  # The class of each `sampler`, in this package.
    "md": "dynamics.sampler.Dynamics",
    "canonical": "canonical.sampler.Canonical",
    "stochastic": "stochastic.Stochastic",
    "displacements": "displacements.Displacements",
}


class SupercellSettings(Settings):
    """What all work on a supercell has."""

    supercell: Grid | tuple[Row, Row, Row]
    """Three repeats, or a matrix whose rows are the supercell's vectors in terms of the cell's."""
    seed: NonNegativeInt = 0

    @field_validator("supercell")
    @classmethod
    def _regular(cls, value: Any) -> Any:
        if np.abs(np.array(value, dtype=object)).max() > 1e6:
            raise SettingsError("setting 'supercell' repeats the cell more than a million times along one vector")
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
        sites = len(crystal) * abs(float(np.linalg.det(matrix)))
        require_memory(200 * sites, f"a 'supercell' of {sites:.3g} atoms", "use a smaller one")
        return Supercell.build(crystal, reduced_basis(matrix @ crystal.cell, periodic) @ matrix)


class CellSettings(SupercellSettings):
    """What decides the mean cell."""

    cell: Literal["relaxed", "fixed", "measured"] = "relaxed"
    """With `fixed`, the given lattice is held, and only the atoms in it relax. `measured` holds it at `measured_at`."""
    pressure: Annotated[float, Field(ge=-1e4, le=1e4)] = 0.0
    """GPa."""
    measured_at: Annotated[float, Field(gt=0, exclude_if=lambda value: value == ROOM_TEMPERATURE)] = ROOM_TEMPERATURE
    """K. At any other temperature, a measured cell relaxes under the stress that holds it at this one."""
    stress: Annotated[tuple[Vector, Vector, Vector] | None, Field(exclude_if=lambda value: value is None)] = None
    """That stress in GPa, which a workflow finds by itself. A compression is negative."""
    held_axes: Annotated[tuple[Vector, ...], Field(max_length=3, exclude_if=lambda value: not value)] = ()
    """Cartesian directions whose lengths are held while the rest relaxes. A workflow also takes a, b, c, x, y and z."""

    @property
    def load(self) -> Array | None:
        """(3, 3) the stress in GPa to which the cell relaxes, or None if it is held."""
        if self.cell == "relaxed":
            return -self.pressure * np.eye(3)
        return None if self.stress is None else np.array(self.stress)

    def build(self, crystal: Crystal) -> Supercell:
        if self.pressure and (crystal.is_sheet or self.cell != "relaxed"):
            what = "a sheet in vacuum" if crystal.is_sheet else f"a {self.cell} cell"
            raise SettingsError(f"{what} takes no 'pressure'")
        if self.stress and self.cell != "measured":
            raise SettingsError("the setting 'stress' goes with a measured cell")
        if self.held_axes and self.cell != "relaxed":
            raise SettingsError(f"'held_axes' leaves the other axes to relax, so the cell cannot be {self.cell}")
        if not all(map(any, self.held_axes)):
            raise SettingsError("one of 'held_axes' is the zero vector")
        return super().build(crystal)


class Sampler(SupercellSettings):
    """The settings of a sampler. A subclass needs only `sample`."""

    sampler: str
    frames: Frames = 100
    THERMAL: ClassVar[bool] = True
    """Whether the frames depend on the temperature. If not, all temperatures share one fit."""
    RESUMES: ClassVar[bool] = False
    """Whether `resume` saves work. If so, temperatures run one after another."""

    def check(self, source: ForceSource) -> None:
        """Raise `SettingsError` if the sampler cannot take its forces from this source."""

    def require_room(self, sites: int) -> None:
        """Raise `TooLargeError` unless the memory holds all the frames at once."""
        require_memory(200.0 * self.frames * sites, f"a sample of {self.frames} frames", "lower 'frames'")

    def expected_calls(self) -> int:
        """About how many force calls it takes, for a forecast."""
        return self.frames + 20

    def frames_goal(self) -> tuple[float, int] | None:
        """Any relative error of κ for which a workflow adds frames, and the most that it may then have."""
        return None

    def resume(self, earlier: Samples, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        """`sample`, given the frames of another temperature."""
        return self.sample(crystal, temperature, forces)

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        """Frames about the mean structure of a primitive crystal, and a summary with any `warnings`."""
        raise NotImplementedError

    def run(self, crystal: Crystal, temperature: float, forces: Labeller, start: Samples | None = None) -> Sampled:
        """`sample` or `resume`, with any Born charges of the source. The summary has its calls and all warnings."""
        before = forces.calls
        with collected() as said:
            if start:
                samples, summary = self.resume(start, crystal, temperature, forces)
            else:
                samples, summary = self.sample(crystal, temperature, forces)
            if charges := forces.evaluator.born_charges(samples.supercell.unit):
                samples = replace(samples, born=charges)
            for text in summary.get("warnings", ()):
                warn(text)
        how = {"sampler": self.sampler, "supercell": self.matrix.tolist(), "force_calls": forces.calls - before}
        return samples, {**summary, **how, **forces.evaluator.provenance, "warnings": said}


def sampler_class(name: object) -> type[Sampler]:
    """That of one of `SAMPLERS`."""
    if not isinstance(name, str) or name not in SAMPLERS:
        raise SettingsError(f"the setting 'sampler' must be one of {', '.join(SAMPLERS)}")
    return import_object(f"{__package__}.{SAMPLERS[name]}")


def sampler_name(values: Mapping[str, Any]) -> Any:
    """That which some settings of `sample` choose. One that only Gaussian sampling has chooses it too."""
    return values.get("sampler", "stochastic" if {"tolerance", "most_iterations"} & set(values) else "canonical")


def parse_sampler(values: Mapping[str, Any]) -> Sampler:
    """The sampler that `values["sampler"]` names."""
    return sampler_class(values.get("sampler"))(**values)
