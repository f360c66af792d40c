"""The self-energy's parts: Γ(ω) = Σ weight × [δ(ω − X) − δ(ω + X)], and its Kramers–Kronig partner.

A process is a weight at the energy X of its partners, spread by a Gaussian whose variance is theirs and the first
phonon's. Weights are gathered on a fine grid, in a few classes of the partners' variance. In time, each class's
Gaussian is then a product.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import Bands
from aiida_mctheat.core.integration.gaussians import Gaussians

PERIOD = 3  # Of the transforms, in lengths of the grid. It keeps the grid's periodic images from shifting anything.


@dataclass(frozen=True, eq=False)
class FrequencyGrid:
    """`nodes` frequencies from 0, `spacing` THz apart, beyond which no process reaches."""

    phonons: Bands
    smearing: Gaussians
    spacing: float
    nodes: int

    @classmethod
    def covering(cls, phonons: Bands, smearing: Gaussians, order: int) -> Self:
        """A grid for processes of up to `order` phonons that resolves their Gaussians."""
        variances = smearing.variances(phonons, order)
        top = max(2, order - 1) * phonons.frequencies.max() + 6 * np.sqrt(order * variances.max())
        spacing = max(smearing.typical(phonons, order) / 3, top / 2**14)
        return cls(phonons, smearing, float(spacing), int(top / spacing) + 2)

    @property
    def frequencies(self) -> Array:
        """(nodes,) THz."""
        return self.spacing * np.arange(self.nodes)

    @cached_property
    def _period(self) -> int:
        return int(fft.next_fast_len(PERIOD * self.nodes, real=True))

    @cached_property
    def _exponents(self) -> Array:
        """−t²/2 at the times of the transform."""
        return -((2 * np.pi * fft.rfftfreq(self._period, self.spacing)) ** 2) / 2

    def classes(self, legs: int) -> tuple[Array, Array]:
        """The edges (classes − 1,) and the means (classes,) of the partners' variance, THz², in a process of `legs`."""
        variances = self.smearing.variances(self.phonons, legs)
        if self.smearing.sigma:
            return np.zeros(0), (legs - 1) * variances[0, :1]
        # Each class holds a factor of two in variance. Under the first edge, the grid could not resolve a Gaussian.
        edges = 3 * self.spacing**2 * 2.0 ** np.arange(8)
        return edges[:-1], edges / np.log(4)

    def transform(self, counts: Array, means: Array) -> Array:
        """(..., times) for weights (classes, ..., nodes), each class spread by its variance, and made odd in ω."""
        # Sharing a weight between two nodes has spread it a little already.
        used = counts.reshape(len(counts), -1).any(axis=1)
        spreads = np.exp(np.maximum((means[used, None] - self.spacing**2 / 6) * self._exponents, -60))
        parts = fft.rfft(counts[used], self._period).imag  # in one call, which fills the registers
        return np.einsum("c...t,ct->...t", parts, spreads.astype(parts.dtype)).astype(float)

    def density(self, transformed: Array, variances: Array) -> Array:
        """(n, nodes) Σ weight × [δ(ω − X) − δ(ω + X)], from `transform`, with the first phonon's variances (n,)."""
        spread = np.exp(np.maximum(variances[:, None] * self._exponents, -60))
        return fft.irfft(2j * transformed * spread, self._period)[:, : self.nodes].clip(min=0) / self.spacing


def kramers_kronig(linewidths: Array) -> Array:
    """R(ω) − R(0), where R + iΓ is causal, for Γ (..., nodes) that is odd in ω and given on an even grid from 0."""
    nodes = linewidths.shape[-1]
    period = fft.next_fast_len(PERIOD * nodes, real=True)
    real = fft.irfft(-2 * fft.rfft(linewidths, period).imag, period)[..., :nodes]
    return real - real[..., :1]
