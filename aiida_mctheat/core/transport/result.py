"""The conductivity and what it was computed from."""

from dataclasses import dataclass
from typing import Any

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.settings import KappaSettings

PROCESSES = ("3ph", "4ph", "isotope", "boundary")
TENSORS = ("kappa", "kappa_sma", "kappa_collective", "kappa_coherent", "kappa_error", "kappa_bias")


@dataclass(frozen=True, eq=False)
class Conductivity:
    """κ at one temperature. Tensors are (3, 3), in W/m/K and in the input's Cartesian axes.

    Attributes:
        crystal: the primitive cell, to which the mesh and the q-points refer.
        settings: as used, with the mesh and the scattering filled in.
        kappa_error: one standard deviation of the sampling noise in `kappa`; zero for exact sums.
        kappa_bias: the sampling bias that has been taken off `kappa`.
        qpoints, weights: (rows, 3) irreducible points in reduced coordinates, and (rows,) the sizes of their stars.
        frequencies: (rows, n) THz.
        velocities: (rows, n, 3) Å/ps.
        heat_capacities: (rows, n) in units of k_B.
        mean_free_displacements: (rows, n, 3) the solution F of Ξ F = v, Å.
        widths: for each of `PROCESSES`, (rows, n) half widths Γ/2π in THz; zero for those left out.
    """

    crystal: Crystal
    settings: KappaSettings
    kappa_sma: Array
    kappa_collective: Array
    kappa_coherent: Array
    kappa_error: Array
    kappa_bias: Array
    qpoints: Array
    weights: Array
    frequencies: Array
    velocities: Array
    heat_capacities: Array
    mean_free_displacements: Array
    widths: dict[str, Array]

    @property
    def kappa(self) -> Array:
        """The sum of the three parts."""
        return self.kappa_sma + self.kappa_collective + self.kappa_coherent

    def summary(self) -> dict[str, Any]:
        """The tensors and the settings, as JSON values."""
        return {
            "temperature": self.settings.temperature,
            **{name: getattr(self, name).tolist() for name in TENSORS},
            "mesh": list(self.settings.mesh or ()),
            "settings": self.settings.as_dict(),
        }

    def by_mode(self) -> dict[str, Any]:
        """The q-points, frequencies and widths, as JSON values."""
        return {
            "qpoints": self.qpoints.tolist(),
            "weights": self.weights.tolist(),
            "frequencies_THz": self.frequencies.tolist(),
            **{f"gamma_{name}_THz": widths.tolist() for name, widths in self.widths.items()},
        }
