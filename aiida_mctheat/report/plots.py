"""Figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def plot_kappa(results: list[dict[str, Any]], axes: Axes | None = None) -> Axes:
    """κ(T) along each distinct axis, with its sampling error, from summaries that hold the temperature and κ."""
    axes = axes or Figure(figsize=(5, 3.6), layout="constrained").subplots()
    results = sorted(results, key=lambda result: result["temperature"])
    temperatures = [result["temperature"] for result in results]
    kappa, errors = (np.array([np.diagonal(result[key]) for result in results]).T for key in ("kappa", "kappa_error"))
    for axis in range(3):
        alike = [other for other in range(3) if np.allclose(kappa[axis], kappa[other], rtol=1e-4)]
        if alike[0] == axis:
            label = " = ".join(rf"$\kappa_{{{2 * 'xyz'[other]}}}$" for other in alike)
            axes.errorbar(temperatures, kappa[axis], errors[axis], marker="os^"[axis], capsize=3, label=label)
    axes.set(xlabel="Temperature (K)", ylabel="Thermal conductivity (W/m/K)", ylim=(0, 1.15 * (kappa + errors).max()))
    axes.legend(frameon=False)
    return axes


def save_kappa_plot(results: list[dict[str, Any]], path: Path, title: str) -> None:
    """Write the figure of `plot_kappa`, in the format of the path's suffix."""
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    plot_kappa(results, figure.subplots()).set_title(title)
    figure.savefig(path, dpi=150)


def plot_parity(pairs: Mapping[str, np.ndarray], quantity: str, axes: Axes) -> Axes:
    """Predictions against labels for `energy`, `forces` or `stress`, from the `parity` arrays of a training."""
    unit = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}[quantity]
    for group, label in (("training", "fitted"), ("batch", "last batch, unseen")):
        values = pairs.get(f"{group}_{quantity}", np.zeros((0, 2)))
        if len(values):
            error = np.sqrt(np.mean(np.diff(values) ** 2))
            axes.plot(*values.T, ".", markersize=3, rasterized=True, label=f"{label}: rms {error:.2g}")
            axes.legend(frameon=False, fontsize="small")
    centre = sum(axes.get_xlim()) / 2
    axes.axline((centre, centre), slope=1, color="0.6", linewidth=0.7, zorder=0)
    axes.set(xlabel=f"Reference ({unit})", ylabel=f"Potential ({unit})", title=quantity.capitalize())
    return axes


def save_parity_plot(pairs: Mapping[str, np.ndarray], stream: BinaryIO) -> None:
    """Write the three figures of `plot_parity` side by side, as PNG."""
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for quantity, axes in zip(("energy", "forces", "stress"), figure.subplots(1, 3), strict=True):
        plot_parity(pairs, quantity, axes)
    figure.savefig(stream, format="png", dpi=130)
