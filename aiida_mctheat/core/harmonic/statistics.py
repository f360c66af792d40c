"""Bose–Einstein statistics, n = 1/(exp(x) − 1) and c = k_B x² n (n + 1) for x = ħΩ/kT; or the classical 1/x and k_B."""

from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero, units


@dataclass(frozen=True)
class Statistics:
    """The thermal state of the phonons. Modes of zero frequency get zero."""

    temperature: float
    classical: bool

    @property
    def thermal(self) -> float:
        """kT/h, THz."""
        return self.temperature * units.KELVIN_TO_THZ

    @property
    def quantum(self) -> float:
        """The 1 in n + 1, in the units of `occupations`."""
        return 0.0 if self.classical else 1 / self.thermal

    def coupling(self, order: int) -> float:
        """What turns `Σ |Ψ|² B δ` into THz, for legs ε/√(Mν) and scaled occupations, but for the count of terms."""
        strength = (units.EV / units.ANGSTROM**order) ** 2 / (units.AMU * units.THZ) ** order / units.THZ**2
        return np.pi * strength * (units.HBAR * self.thermal) ** (order - 2) / 2**order

    def occupations(self, frequencies: Array) -> Array:
        """n/(kT/h), in 1/THz, for frequencies in THz. So scaled, the classical value does not depend on T."""
        if self.classical:
            return reciprocal_or_zero(frequencies)
        return reciprocal_or_zero(np.expm1(np.minimum(frequencies / self.thermal, 200))) / self.thermal

    def powers(self, frequencies: Array) -> Array:
        """√(n(n + 1)) at some `frequencies` in THz, scaled as the occupations are."""
        occupations = self.occupations(frequencies)
        return np.sqrt(occupations * (occupations + self.quantum))

    def heat_capacities(self, frequencies: Array) -> Array:
        """c/k_B for frequencies in THz."""
        occupations = self.occupations(frequencies)
        return frequencies**2 * occupations * (occupations + self.quantum)
