"""χ''(ω) = (2Ω/π) Im 1/(Ω² − ω² − Σ(ω)), with Σ = 2Ω (R + iΓ) (Castellano et al., section II A).

Its quadrature misses none of its peaks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero

NARROWEST = 1e-9  # THz. Every peak is given this width.


@dataclass(frozen=True, eq=False)
class Lineshapes:
    """The spectral functions χ'' of n modes, at the points of a quadrature."""

    points: Array  # (points,) THz.
    weights: Array  # (points,) THz.
    values: Array  # (n, points) 1/THz.
    detunings: Array  # (n, points) the real part of the Green's function over its imaginary part.

    @classmethod
    def of(cls, frequencies: Array, spacing: float, kernel: Array, friction: Array, edges: Array) -> Self:
        """From the modes' frequencies (n,), and R + iΓ (n, nodes) on a grid of this `spacing` from 0.

        `friction` (n,) is a further half width with no memory. The `edges` of any bins become knots.
        """
        nodes, friction = spacing * np.arange(kernel.shape[1]), friction + NARROWEST
        energies = 2 * frequencies[:, None] * kernel
        slopes = np.diff(energies, axis=1, append=energies[:, -1:]) / spacing

        # A narrow peak is a root of the real part of the denominator, which is quadratic between two nodes.
        real = frequencies[:, None] ** 2 - nodes**2 - energies.real
        modes, at = np.nonzero(((real[:, :-1] > 0) != (real[:, 1:] > 0)) & (frequencies > 0)[:, None])
        slope, left = 2 * nodes[at] + slopes[modes, at].real, real[modes, at]
        root = np.where(left > 0, 1, -1) * np.sqrt((slope**2 + 4 * left).clip(min=1e-300))
        offsets = (root - slope) / 2
        peaks = nodes[at] + offsets
        widths = ((energies[modes, at] + offsets * slopes[modes, at]).imag + 2 * peaks * friction[modes]) / np.abs(root)
        steps = widths[:, None] * (0.3 * 1.5 ** np.arange(60))  # a ladder of knots on either side of each peak
        near = steps < 5 * spacing
        around = [(peaks[:, None] + sign * steps)[near] for sign in (-1, 1)]
        dense = int(1.3 * frequencies.max() / spacing) + 8
        knots = np.concatenate([nodes[:dense], nodes[:dense:-4], nodes[-1:], edges, peaks, *around])
        knots = np.unique(knots.clip(0, nodes[-1]))

        halves = np.diff(knots) / 2
        points = ((knots[:-1] + halves)[:, None] + halves[:, None] * np.array([-1, 1]) / np.sqrt(3)).ravel()
        at = (points / spacing).astype(int)
        found = energies[:, at] + (points - nodes[at]) * slopes[:, at]
        damping = found.imag + 2 * points * friction[:, None]
        distance = frequencies[:, None] ** 2 - points**2 - found.real
        values = 2 / np.pi * frequencies[:, None] * damping / (distance**2 + damping**2)
        return cls(points, halves.repeat(2), values, distance / damping)

    def at_points(self, values: Array, spacing: float) -> Array:
        """(..., points) from values (..., nodes) on the grid."""
        below, upper = np.divmod(self.points / spacing, 1)
        return values[..., below.astype(int)] * (1 - upper) + values[..., below.astype(int) + 1] * upper

    def sum_rules(self, frequencies: Array) -> Array:
        """(2, n) Ω ∫ χ''/ω dω and ∫ ωχ'' dω / Ω, which should both be 1."""
        inverse, direct = (self.values @ (self.weights * self.points**power) for power in (-1, 1))
        return np.where(frequencies > 0, [inverse * frequencies, direct * reciprocal_or_zero(frequencies)], 1.0)

    def overlaps(self, capacities: Array) -> Array:
        """(n, n) π ∫ χ''_s χ''_s' c dω in ps, for heat capacities (points,). Narrow peaks give c/2Γ on the diagonal."""
        return (self.values * (self.weights * capacities)) @ self.values.T / 2

    def binned(self, edges: Array) -> Array:
        """(n, bins) the mean of χ'' in each bin, so that a peak keeps its weight however narrow it is."""
        sums = np.pad(np.cumsum(self.values * self.weights, axis=1), ((0, 0), (1, 0)))
        return np.diff(sums[:, np.searchsorted(self.points, edges)], axis=1) / np.diff(edges)


def bin_edges(centres: Array) -> Array:
    """(bins + 1,) the edges around evenly spaced centres that start at 0."""
    return np.append(centres, centres[-1] + centres[1]) - centres[1] / 2
