"""The Gaussians that stand for δ, on an even grid of frequencies. Here all frequencies are in units of its spacing.

Each partner moves with a line of its own variance, so that the force has their convolution. The first phonon's window
supplies the rest of the variance, and the factor h(X) = 2 sinh(X/2kT) of the partners' summed frequency X.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array

NARROWEST = 0.3  # The least variance of a Gaussian on the grid. Its mean is then right to a hundredth of a bin.
STEP = 8  # Windows are multiples of so many bins.


class Lines(NamedTuple):
    """For each mode (...), the first of its bins, and (..., window) the weights of those."""

    firsts: Array
    weights: Array


def window_for(variance: float, shift: float = 0.0) -> int:
    """The bins that hold a Gaussian out to 3.8 standard deviations. It may be moved by `shift` either way."""
    return STEP * math.ceil(2 * (3.8 * math.sqrt(variance) + shift) / STEP)


def _bins(centres: Array, window: int) -> Array:
    return np.ceil(centres - window / 2).clip(min=0).astype(int)[..., None] + np.arange(window)


def _gaussian(gaps: Array, variances: Array) -> Array:
    return np.exp(-(gaps**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)


def partner_lines(centres: Array, variances: Array, window: int) -> Lines:
    """The share of each mode's power in each bin. What falls under zero is mirrored, as time reversal allows."""
    bins, centres, variances = _bins(centres, window), centres[..., None], variances[..., None]
    weights = _gaussian(bins - centres, variances) + (bins > 0) * _gaussian(bins + centres, variances)
    return Lines(bins[..., 0].copy(), weights / weights.sum(axis=-1, keepdims=True))


def own_lines(centres: Array, variances: Array, smeared: float, quantum: float, window: int) -> Lines:
    """Weights on the power of the force, whose sum is Σ h(X) δ(Ω − X) for the frequencies Ω at `centres`.

    The partners have `smeared` each X by that variance already, so the weights are those of h δ with the smearing
    undone. h is divided by `quantum`, which is 1/kT or else 0.
    """
    bins, centres, variances = _bins(centres, window), centres[..., None], variances[..., None]
    tilt, whole = max(quantum / 2, 1e-7), variances + smeared

    def weigh(at: Array) -> Array:
        up, down = (np.exp(b * centres) * _gaussian(centres + b * whole - at, variances) for b in (tilt, -tilt))
        return np.exp(tilt**2 * whole / 2) * (up - down) / (2 * tilt)

    return Lines(bins[..., 0].copy(), weigh(bins) + (bins > 0) * weigh(-bins))
