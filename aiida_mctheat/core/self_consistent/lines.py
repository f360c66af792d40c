"""The spectral functions of the partners, at the resolution of the bath, as they drive the motion."""

from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes
from aiida_mctheat.core.self_consistent.bath import Bath


class PartnerLines(NamedTuple):
    """The lines of the bath's modes."""

    functions: Array  # (nq, n, bins) χ'', 1/THz.
    powers: Array  # (nq, n, moving) the integral of χ'' √(n(n + 1)) over each bin, scaled as the occupations are.
    paths: Array  # (nq, n, 3, moving) the mean free displacements, Å.


def _shares(bath: Bath, frequencies: Array) -> Array:
    """(..., bins) each frequency, shared between the two bins around it."""
    return (1 - np.abs(frequencies[..., None] - bath.frequencies) / bath.spacing).clip(min=0)


def _resolved(bath: Bath, masses: Array) -> Array:
    """(..., moving) what each bin holds at the resolution of the bath. The first is half as wide as the others."""
    widths = 1 - (np.arange(bath.bins) == 0) / 2
    return (bath.smear(masses / widths) * widths)[..., : bath.moving]


def broad_lines(bath: Bath, kernels: Array, collective: Array) -> PartnerLines:
    """From Γ(ω) (nq, n, bins) in THz, and what partners lend to the mean free displacements, (nq, n, 3, bins)."""
    phonons, masses = bath.phonons, np.zeros((3, *kernels.shape))
    causal, knots = kramers_kronig(kernels) + 1j * kernels, bath.frequencies[: bath.moving]
    for iq, frequencies in enumerate(phonons.frequencies):
        shapes = Lineshapes.of(frequencies, bath.spacing, causal[iq], np.zeros(len(frequencies)), knots)
        power = shapes.values * bath.statistics.powers(shapes.points)
        masses[:, iq] = [shapes.values, power, power * shapes.values] * shapes.weights @ _shares(bath, shapes.points)
    powers, carried = _resolved(bath, masses[1:])
    # A mode's own part is 2Ω v Im G, whose mean over a narrow line is v/2Γ.
    own = phonons.velocities[..., None] / 2 * (carried * reciprocal_or_zero(powers))[:, :, None]
    return PartnerLines(bath.smear(masses[0], -1) / bath.spacing, powers, own + collective[..., : bath.moving])


def sharp_lines(bath: Bath) -> PartnerLines:
    """Lines with no width of their own, which carry no heat."""
    frequencies = bath.phonons.frequencies
    shares = _shares(bath, frequencies) * (frequencies > 0)[..., None]
    powers = _resolved(bath, shares) * bath.statistics.powers(frequencies)[..., None]
    return PartnerLines(bath.smear(shares, -1) / bath.spacing, powers, np.zeros((*frequencies.shape, 3, bath.moving)))
