"""δ(x) = exp(−x²/2σ²)/√(2πσ²), where σ² is fixed, or the sum of ⟨(v·δq)²⟩ over the phonons involved.

The adaptive width is that of Castellano et al., with the mean taken over the Voronoi cell of a mesh point.
"""

from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import VARIANCE_FLOOR
from aiida_mctheat.core.crystal import cell_covariance
from aiida_mctheat.core.harmonic import Bands


@dataclass(frozen=True)
class Gaussians:
    """A fixed `sigma` in THz, or else `scale` times the spread of each frequency over the cell of its mesh point."""

    sigma: float | None
    scale: float

    def variances(self, phonons: Bands, legs: int) -> Array:
        """(nq, n) what each mode adds to the variance in a process of `legs` phonons, THz²."""
        if self.sigma is not None:
            return np.full(phonons.frequencies.shape, self.sigma**2 / legs)
        slopes = self.scale * phonons.velocities / (2 * np.pi)
        spread = ((slopes @ cell_covariance(phonons.crystal, phonons.mesh.shape)) * slopes).sum(axis=-1)
        mean = np.average(spread.mean(axis=1), weights=phonons.mesh.weights)
        return spread + (VARIANCE_FLOOR * mean or (VARIANCE_FLOOR * max(phonons.frequencies.max(), 1.0)) ** 2)

    def typical(self, phonons: Bands, legs: int) -> float:
        """THz, the root of the mean of those variances."""
        return float(np.sqrt(np.average(self.variances(phonons, legs).mean(axis=1), weights=phonons.mesh.weights)))
