"""Diffuse boundaries: 2Γ = |v|/L. They take momentum out of the phonons, so Ξ gains only a diagonal."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import Phonons


def boundary_widths(phonons: Phonons, length: float) -> Array:
    """(rows, n) THz, for a mean free path of `length` nm."""
    return np.linalg.norm(phonons.velocities, axis=-1) / (10 * length) / (4 * np.pi)
