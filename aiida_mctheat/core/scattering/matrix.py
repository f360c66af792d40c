"""The scattering, or collision, matrix Ξ: its diagonal is 2Γ, and each term γ of Γ adds 2γ Ω₂/Ω₁ for each partner 2.

It is that of Castellano et al., whose appendix has Γ for the diagonal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.scattering.sums import Rates, Sum, Summed
from aiida_mctheat.core.scattering.system import Field, System


@dataclass(frozen=True, eq=False)
class ScatteringMatrix:
    """Ξ/2 in THz at one temperature, from the `rates` that some `sums` gave. `linewidths` (nq, n) is its diagonal."""

    system: System
    statistics: Statistics
    sums: dict[str, Sum]
    rates: dict[str, Rates]
    linewidths: Array

    @classmethod
    def at_each(cls, system: System, states: Sequence[Statistics], summed: Mapping[str, Summed]) -> list[Self]:
        """One for each temperature at which some sums have been computed."""
        sums, matrices = {name: each.sum for name, each in summed.items()}, []
        for index, statistics in enumerate(states):
            rates = {name: each.rates[index] for name, each in summed.items()}
            linewidths = sum((each.linewidths for each in rates.values()), np.zeros(system.shape))
            matrices.append(cls(system, statistics, sums, rates, linewidths))
        return matrices

    def field(self, vectors: Array) -> Field:
        """What the processes couple to, for vectors (nq, n, 3) that turn like a velocity."""
        return Field(self.system.mesh, vectors * self.system.phonons.frequencies[..., None])

    def couple(self, vectors: Array) -> Array:
        """(nq, n, 3) the off-diagonal part on such vectors."""
        phonons, field = self.system.phonons, self.field(vectors)
        total = sum((each.couple(field) for each in self.rates.values() if each.couple), np.zeros(vectors.shape))
        total *= reciprocal_or_zero(phonons.frequencies)[..., None]
        return phonons.averaging @ total @ phonons.mesh.projectors
