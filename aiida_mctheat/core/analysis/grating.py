"""What AEMD would measure, by the Boltzmann equation of a temperature grating with one lifetime for each mode.

A mode with the rate r and the velocity v along a grating of wavenumber k has the temperature g:

    ∂g/∂t + i k v g = r (θ − g)        Σ c r (θ − g) = 0        T = Σ c g / Σ c
"""

import numpy as np
from scipy import optimize

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import find_symmetry
from aiida_mctheat.core.transport.result import Conductivity

SQUARES = np.array([1.0, 9.0, 25.0])
"""Of the harmonics of a square wave that are followed. The others hardly move the fitted decay time."""


def _transform(heats: Array, rates: Array, streaming: Array, damping: float) -> float:
    """∫ T exp(−st) dt in ps, for T(0) = 1 and s = `damping`, from each mode's share of the heat, r and (kv)²."""
    shares = heats / ((damping + rates) ** 2 + streaming)
    stays = shares * (damping + rates)
    leaves = shares * (damping * (damping + rates) + streaming)
    return float((stays @ rates) ** 2 / (leaves @ rates) + stays.sum())


def grating_kappa(result: Conductivity, direction: Array, periods: Array) -> Array:
    """The κ that AEMD finds in boxes of finite length.

    The decay is fitted as AEMD's is. All lifetimes are scaled by one factor to take in the collective part, and the
    coherent part diffuses with any anharmonic current's own, so a long box has the whole κ.

    Args:
        result: the conductivity of the bulk crystal.
        direction, periods: (3,) a Cartesian unit vector along the boxes, and (count,) their lengths in Å.

    Returns:
        (count,) W/m/K.
    """
    turned = find_symmetry(result.crystal).cartesian.swapaxes(1, 2) @ direction
    turned, counts = np.unique(turned.round(9) + 0.0, axis=0, return_counts=True)
    diffusing = result.kappa_coherent + np.sum(result.mode_kappas.get("remainder", np.zeros((1, 1, 3, 3))), axis=(0, 1))
    whole, sma, coherent = (direction @ part @ direction for part in (result.kappa, result.kappa_sma, diffusing))
    if not min(sma, whole - coherent) > 0:
        return np.full(len(periods), whole)
    linewidths = np.sum(list(result.widths.values()), axis=0)
    active = result.heat_capacities * linewidths > 0
    heats = np.outer((result.weights[:, None] * result.heat_capacities)[active], counts).ravel()
    heats = heats / heats.sum()
    rates = np.repeat(4 * np.pi * linewidths[active], len(counts)) * sma / (whole - coherent)
    speeds = ((result.velocities[active] @ turned.T) ** 2).ravel()
    capacity = (whole - coherent) / (heats @ (speeds / rates))

    def misfit(logarithm: float, period: float) -> float:
        """Minus the overlap of the decay with the heat equation's for this ln κ, normalised."""
        waves = (2 * np.pi / period) ** 2 * SQUARES
        decays = np.exp(logarithm) / capacity * waves
        overlap = sum(
            _transform(heats, rates, wave * speeds, decay + coherent / capacity * wave) / (first * second)
            for wave, first in zip(waves, SQUARES, strict=True)
            for decay, second in zip(decays, SQUARES, strict=True)
        )
        return -overlap * np.sqrt(decays[0])

    bounds = np.log(whole) + np.array([-14.0, 1.0])
    return np.exp([optimize.minimize_scalar(misfit, bounds=bounds, args=(period,)).x for period in periods])
