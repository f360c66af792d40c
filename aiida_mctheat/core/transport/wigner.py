"""κ_coherent = 1/(NV) Σ_{s≠s'} Re(v_ss' ⊗ v_ss'*) (c_s + c_s')/2 · (Γ_s + Γ_s') / (ΔΩ² + (Γ_s + Γ_s')²).

It is the Markovian limit of Castellano et al., section II D, and has the form of the Wigner equation's term.
"""

from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.harmonic import Phonons


class Coherent(NamedTuple):
    """The κ of pairs of modes, which the two of each pair share."""

    modes: Array  # (nq, n, 3, 3) of pairs with different frequencies, W/m/K.
    degenerate: Array  # The same of degenerate pairs.
    slopes: Array  # (nq, n, 3, 3) the derivative of the whole by each half width in THz.
    lengths: Array  # (nq, n) how far a pair carries heat: |v_ss'| times its Lorentzian, averaged with its κ, Å.


def pair_sums(phonons: Phonons, factors: Array) -> Array:
    """(nq, n, 3, 3) Σ_s' Re(v_ss' ⊗ v_ss'*) × factors (nq, n, n)."""
    couplings = phonons.couplings.transpose(0, 2, 1, 3)
    return ((couplings * factors[:, :, None]) @ couplings.conj().swapaxes(2, 3)).real


def split_sums(phonons: Phonons, factors: Array) -> tuple[Array, Array]:
    """Symmetrised `pair_sums` between different frequencies, and within degenerate sets, which is single-mode heat."""
    symmetrise, together = phonons.mesh.symmetrise, phonons.averaging > 0
    apart = symmetrise(pair_sums(phonons, factors * ~together))
    if phonons.mesh is phonons.mesh.uniform:
        return apart, 0 * apart
    return apart, symmetrise(pair_sums(phonons, factors * together))


def coherent(phonons: Phonons, capacities: Array, linewidths: Array) -> Coherent:
    """For `mode_capacities` and linewidths (nq, n) in THz."""
    gaps = (phonons.frequencies[:, :, None] - phonons.frequencies[:, None]) ** 2
    sums = linewidths[:, :, None] + linewidths[:, None]
    inverse = reciprocal_or_zero(gaps + sums**2)
    shared, times = (capacities[:, :, None] + capacities[:, None]) / 2, sums * inverse / (2 * np.pi)
    speeds = np.linalg.norm(phonons.couplings, axis=1) * (phonons.averaging == 0)
    carried = shared * times * speeds**2
    slopes = pair_sums(phonons, shared * (gaps - sums**2) * inverse**2 / np.pi)
    lengths = (carried * speeds * times).sum(axis=2) * reciprocal_or_zero(carried.sum(axis=2))
    return Coherent(*split_sums(phonons, shared * times), slopes, lengths)
