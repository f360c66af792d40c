"""κ_coherent = 1/(NV) Σ_{s≠s'} Re(v_ss' ⊗ v_ss'*) (c_s + c_s')/2 · (Γ_s + Γ_s') / (ΔΩ² + (Γ_s + Γ_s')²)."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero


def coherent(phonons: Phonons, weights: Array, widths: Array) -> tuple[Array, Array]:
    """κ_coherent (3, 3) in W/m/K, and its derivative (rows, n, 3, 3) by each half width in THz."""
    gaps = (phonons.frequencies[:, :, None] - phonons.frequencies[:, None]) ** 2
    sums = widths[:, :, None] + widths[:, None]
    inverse = reciprocal_or_zero(gaps + sums**2)
    shared = (weights[:, :, None] + weights[:, None]) / (4 * np.pi)

    def by_mode(factors: Array) -> Array:
        couplings = phonons.couplings.transpose(0, 2, 1, 3)
        return ((couplings * factors[:, :, None]) @ couplings.conj().swapaxes(2, 3)).real

    kappa = by_mode(shared * sums * inverse).sum(axis=(0, 1))
    return phonons.mesh.symmetrise(kappa), by_mode(2 * shared * (gaps - sums**2) * inverse**2)
