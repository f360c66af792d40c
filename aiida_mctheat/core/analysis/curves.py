"""Spectral and accumulated κ, dκ/dν = Σ κ_qs δ(ν − ν_qs) and κ(Λ) = Σ κ_qs θ(Λ − |F_qs|), as means over the axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array
from aiida_mctheat.core.transport.result import Conductivity


class Curves(NamedTuple):
    """Abscissae (points,), and (points,) for each of the `Conductivity.mode_parts`."""

    x: Array
    parts: dict[str, Array]


def _carried(result: Conductivity, direction: ArrayLike | None) -> dict[str, Array]:
    if direction is None:
        return {name: result.mean(modes).ravel() for name, modes in result.mode_parts.items()}
    axis = np.divide(direction, np.linalg.norm(np.asarray(direction, float)))
    return {name: (modes @ axis @ axis).ravel() for name, modes in result.mode_parts.items()}


def spectral_kappa(result: Conductivity, points: int = 300, direction: ArrayLike | None = None) -> Curves:
    """κ by frequency. Each mode is a Gaussian as wide as the mesh is coarse.

    Args:
        result, points: the conductivity, and the number of frequencies.
        direction: (3,) Cartesian, along which to take κ. By default it is the mean over the axes.

    Returns:
        The frequencies `x` in THz, and dκ/dν in W/m/K/THz for each of the `parts`.
    """
    top = result.frequencies.max()
    x, width = np.linspace(0, 1.1 * top, points), top / (4 * max(result.settings.mesh or (1,)) + 8)
    shapes = np.exp(-(((x[:, None] - result.frequencies.ravel()) / width) ** 2) / 2)
    shapes /= np.trapezoid(shapes, x, axis=0)
    return Curves(x, {name: shapes @ values for name, values in _carried(result, direction).items()})


def accumulated_kappa(result: Conductivity, points: int = 200, direction: ArrayLike | None = None) -> Curves:
    """κ of the modes whose mean free path is under each length. The parts end on those of the result.

    A mode's coherent κ counts at its coherence length, and its other parts at the length of its mean free displacement.

    Args:
        result, points: the conductivity, and the number of lengths.
        direction: (3,) Cartesian, along which to take κ. By default it is the mean over the axes.

    Returns:
        The lengths `x` in nm, and κ in W/m/K for each of the `parts`.
    """
    carried, free = _carried(result, direction), np.linalg.norm(result.mean_free_displacements, axis=-1)
    lengths = {name: (result.coherence_lengths if name == "coherent" else free).ravel() / 10 for name in carried}
    every, heat = (np.concatenate(list(parts.values())) for parts in (lengths, carried))
    shortest = np.quantile(every, 0.002, weights=np.abs(heat) + 1e-300, method="inverted_cdf")
    x = np.geomspace(max(shortest / 2, 1e-4), max(2 * every.max(), 1e-3), points)
    return Curves(x, {name: (lengths[name] <= x[:, None]) @ values for name, values in carried.items()})


def size_law(lengths: Array, kappas: Sequence[float], paths: Sequence[float]) -> Array:
    """κ(L) for terms with these bulk values and mean free paths, in the unit of the lengths."""
    return np.asarray(kappas) @ (1 / (1 + (2 * np.pi * np.asarray(paths)[:, None] / lengths) ** 2))


def power_law(temperatures: Array, kappas: Array) -> dict[str, float] | None:
    """Fit κ = A/T^C, by least squares in the logarithms.

    Args:
        temperatures, kappas: (count,) in K and in W/m/K.

    Returns:
        `A` in W/m/K × K^C, and `C`. None for a single temperature, or if a κ is not positive.
    """
    if len(set(temperatures)) < 2 or not (np.asarray(kappas) > 0).all():
        return None
    slope, intercept = np.polyfit(np.log(temperatures), np.log(kappas), 1)
    return {"A": float(np.exp(intercept)), "C": float(-slope)}
