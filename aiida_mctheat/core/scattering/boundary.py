"""Diffuse boundaries in Casimir's limit, 2Γ = |v|/L. They destroy momentum, so Ξ gains only a diagonal."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import Phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.process import Process


def boundary_linewidths(phonons: Phonons, length: float) -> Array:
    """(nq, n) THz, for a mean free path of `length` nm."""
    return np.linalg.norm(phonons.velocities, axis=-1) / (10 * length) / (4 * np.pi)


class Boundaries(Process):
    """Those of the setting `boundary_length`."""

    def compute(self, statistics: Statistics, tasks: Tasks, stream: int) -> None:
        self.linewidths = boundary_linewidths(self.system.phonons, self.system.options.boundary_length or np.inf)
