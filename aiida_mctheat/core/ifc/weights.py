"""The weights with which the force on each mode counts as much as that mode moves.

Plain least squares weigh all forces alike. What a cutoff or the noise leaves of the forces on the stiff modes then
lands on the soft ones, which carry the heat: it halves κ across the layers of MoS₂. Here the misfit is rᵀ ⟨u uᵀ⟩ r for
a residual force r. Classically ⟨u uᵀ⟩ is kT/Φ, so every mode's relative error counts the same.
"""

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.ifc.bloch import Bloch, with_values
from aiida_mctheat.core.ifc.samples import Samples

FLOOR = 0.05  # Of the median weight, which is added to all. Few frames may leave some modes without any.


def weights_of(samples: Samples) -> Array:
    """(3 sites, 3 sites) the root of ⟨u uᵀ⟩ with the crystal's symmetry, in any unit."""
    bloch = Bloch(samples.supercell)
    values, vectors = np.linalg.eigh(bloch.correlation((moves, moves) for moves, _ in samples.checked_chunks()))
    scale = np.median(values[values > 1e-9 * values.max()]) if values.max() > 0 else 1.0
    return bloch.matrix(with_values(np.sqrt(values.clip(min=0) / scale + FLOOR), vectors))
