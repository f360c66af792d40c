"""How coarse a grid of frequencies may be before its lines blur the spectrum of the force.

Dense bands give a smooth spectrum, which wide lines leave as it is. Flat and isolated ones, such as those of hydrogen,
give sharp peaks. The judge is the phase space of a force that acts on one atom at a time: the convolution of that
atom's density of states with itself, once for each partner.
"""

import numpy as np
from scipy import fft, special

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.calibration import LARGEST_BLUR
from aiida_mctheat.core.harmonic import Bands
from aiida_mctheat.core.integration.gaussians import Gaussians
from aiida_mctheat.core.scattering.time_domain.lines import NARROWEST

FINER = 2**-0.5
"""From one spacing that is tried to the next."""
LEVELS = 16
"""Over which each mode is spread."""
FAINT = 0.05
"""The share of the mean phase space under which that of a mode need not be right."""


class PhaseSpace:
    """That of the processes of one `order` among some `bands`, for spacings down to `finest` THz."""

    def __init__(self, bands: Bands, order: int, finest: float) -> None:
        numbers = bands.crystal.numbers
        on_atoms = (np.abs(bands.vectors) ** 2).reshape(len(bands.vectors), len(numbers), 3, -1).sum(axis=2)
        shares = np.array([on_atoms[:, numbers == each].sum(axis=1) for each in np.unique(numbers)])
        # Each mode stands for the cell of its mesh point. As one level, it would look like a flat band.
        spreads = np.sqrt(Gaussians(None, 1.0).variances(bands, order))
        levels = bands.frequencies[..., None] + spreads[..., None] * special.ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
        self._order, self._step = order, finest / 2
        self._bins = np.rint(np.abs(levels).ravel() / self._step).astype(int)
        self._shares = shares.reshape(len(shares), -1).repeat(LEVELS, axis=1)
        self._weights = (bands.mesh.weights[:, None] * (bands.frequencies > 0)).repeat(LEVELS)
        self._size = fft.next_fast_len((order + 1) * int(self._bins.max()), real=True)
        densities = np.array([np.bincount(self._bins, share * self._weights, self._size) for share in self._shares])
        # The real part is the transform of a density that is even in the frequency.
        self._products = fft.rfft(densities / densities.sum(axis=1, keepdims=True)).real ** (order - 1)
        self._sharp = self.at(finest)

    def at(self, spacing: float) -> Array:
        """(levels,) with the narrowest lines that a grid of this spacing in THz can hold."""
        times = fft.rfftfreq(self._size, self._step)
        damping = np.exp(-2 * (np.pi * times * spacing) ** 2 * self._order * NARROWEST)
        spectra = fft.irfft(self._products * damping, self._size)
        return (self._shares * spectra[:, self._bins]).sum(axis=0)

    def blur(self, spacing: float) -> float:
        """The mean over the modes of the relative change from the finest spacing to this one."""
        faint = FAINT * np.average(self._sharp, weights=self._weights)
        changes = np.abs(self.at(spacing) - self._sharp) / np.maximum(self._sharp, faint)
        return float(np.average(changes.clip(max=1), weights=self._weights))


def resolving_spacing(bands: Bands, order: int, finest: float, coarsest: float) -> float:
    """The widest spacing in THz, between two bounds, that blurs the processes of an order by `LARGEST_BLUR` or less."""
    if coarsest <= finest:
        return finest
    space, spacing = PhaseSpace(bands, order, finest), coarsest
    while spacing > finest and space.blur(spacing) > LARGEST_BLUR:
        spacing *= FINER
    return max(spacing, finest)
