"""Diffuse boundaries in Casimir's limit, 2Γ = |v|/L. They destroy momentum, so Ξ gains only a diagonal."""

from typing import ClassVar

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import Phonons
from aiida_mctheat.core.scattering.process import Rates, ScatteringProcess, Statistics, System


def boundary_linewidths(phonons: Phonons, length: float) -> Array:
    """(nq, n) THz, for a mean free path of `length` nm."""
    return np.linalg.norm(phonons.velocities, axis=-1) / (10 * length) / (4 * np.pi)


class Boundaries(ScatteringProcess):
    """Those that give every mode a mean free path of `length` nm."""

    THERMAL: ClassVar[bool] = False
    length: float

    def rates(self, system: System, statistics: Statistics) -> Rates:
        return Rates(boundary_linewidths(system.phonons, self.length))
