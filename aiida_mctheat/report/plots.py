"""Figures of a whole study. Each draws on the axes that it is given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_mctheat.core.analysis.curves import power_law, size_law
from aiida_mctheat.core.analysis.grating import grating_kappa
from aiida_mctheat.core.harmonic.bands import BandPath, dispersion
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report.study import mean_of
from aiida_mctheat.report.tables import METHODS, parts_of

Summaries = Sequence[dict[str, Any]]
KAPPA = "Lattice thermal conductivity (W/m/K)"


def new_axes(axes: Axes | None) -> Axes:
    """These axes, or those of a new figure."""
    return axes or Figure(figsize=(5, 3.6), layout="constrained").subplots()


def labelled(axes: Axes, legend: bool = True, **properties: Any) -> Axes:
    """The axes, with these properties and any legend."""
    axes.set(**properties)
    if legend:
        axes.legend(frameon=False, fontsize="small")
    return axes


def label_path(axes: Axes, path: BandPath) -> None:
    """Mark the corners of a path."""
    axes.set_xticks(list(path.labels), list(path.labels.values()))
    axes.set(xlim=(0, max(path.labels)), ylabel="Frequency (THz)")
    axes.grid(axis="x", color="0.6", linewidth=0.5)


def _by_temperature(summaries: Summaries, axes: Axes) -> tuple[list[dict[str, Any]], np.ndarray]:
    axes.set_xlabel("Temperature (K)")
    rows = sorted(summaries, key=lambda summary: summary["temperature"])
    return rows, np.array([row["temperature"] for row in rows])


def _means(rows: Summaries, key: str) -> np.ndarray:
    return np.array([mean_of(row, key) for row in rows])


def _colours(count: int) -> Any:
    return colormaps["plasma"](np.linspace(0.05, 0.8, count))


def plot_kappa(summaries: Summaries, dynamics: Summaries = (), axes: Axes | None = None) -> Axes:
    """κ(T) along each distinct axis with all its known errors, the fit A/T^C, and κ from any molecular dynamics."""
    axes = new_axes(axes)
    rows, temperatures = _by_temperature(summaries, axes)
    kappa = np.array([np.diagonal(row["kappa"]) for row in rows]).reshape(-1, 3).T
    for axis in range(3):
        alike = [other for other in range(3) if np.allclose(kappa[axis], kappa[other], rtol=1e-4)]
        if alike[0] == axis and kappa[axis].round(10).any():
            label = " = ".join(rf"$\kappa_{{{2 * 'xyz'[other]}}}$" for other in alike)
            errors = np.abs(kappa[axis]) * [row["total_error"] for row in rows]
            axes.errorbar(temperatures, kappa[axis], errors, fmt="os^"[axis], capsize=3, label=label)
    if law := power_law(temperatures, np.array([row["kappa_mean"] for row in rows])):
        between = np.linspace(temperatures[0], temperatures[-1])
        label = f"mean ∝ $T^{{{-law['C']:.2f}}}$"
        axes.plot(between, law["A"] / between ** law["C"], color="0.5", zorder=0, label=label)
    if rows and all("kappa_nonmarkovian" in row for row in rows):
        axes.plot(temperatures, _means(rows, "kappa_nonmarkovian"), "kx", label="mean, non-Markovian")
    for marker, (method, label) in zip("Dv", METHODS.items(), strict=True):
        if runs := [
            (run["temperature"], run["kappa"], run["kappa_error"] or 0) for run in dynamics if run["method"] == method
        ]:
            at, values, errors = np.transpose(runs)
            axes.errorbar(at, values, errors, fmt=marker, color="C3", fillstyle="none", capsize=3, label=label)
    return labelled(axes, ylabel=KAPPA, ylim=(0, 1.25 * axes.dataLim.y1 or 1))


def plot_parts(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """The parts of the mean κ against temperature."""
    axes = new_axes(axes)
    rows, temperatures = _by_temperature(summaries, axes)
    for index, (key, label) in enumerate(parts_of(rows).items()):
        axes.plot(temperatures, _means(rows, key), "o-", color=f"C{index}", label=label)
        if all(f"{key}_nonmarkovian" in row for row in rows):
            values = _means(rows, f"{key}_nonmarkovian")
            axes.plot(temperatures, values, "x--", color=f"C{index}", label=f"{label}, non-Markovian")
    return labelled(axes, ylabel=KAPPA)


def plot_expansion(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """The principal strains of the mean cell against temperature, from the lowest."""
    axes = new_axes(axes)
    rows, temperatures = _by_temperature(summaries, axes)
    strains = np.array([np.linalg.svd(np.linalg.solve(rows[0]["cell"], row["cell"]), compute_uv=False) for row in rows])
    for column in np.unique(100 * (strains - 1).round(9), axis=1).T:
        slope = np.polyfit(temperatures, column, 1)[0] if len(set(temperatures)) > 1 else 0.0
        axes.plot(temperatures, column, "o-", label=f"{1e4 * slope:.3g} × 10⁻⁶/K")
    return labelled(axes, ylabel="Linear expansion (%)")


def plot_anharmonicity(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """σ_anh against temperature."""
    axes = new_axes(axes)
    rows, temperatures = _by_temperature(summaries, axes)
    values = [row["sigma_anh"] for row in rows]
    axes.plot(temperatures, values, "o-")
    return labelled(axes, legend=False, ylabel=r"$\sigma_\mathrm{anh}$", ylim=(0, 1.15 * max(values)))


def plot_dispersions(results: Sequence[Conductivity], axes: Axes | None = None) -> Axes:
    """The branches at each temperature, along the path of the first crystal."""
    axes, path = new_axes(axes), BandPath.through(results[0].crystal)
    breaks = np.searchsorted(path.distances, list(path.labels))
    for result, colour in zip(results, _colours(len(results)), strict=True):
        bands = np.insert(dispersion(result.harmonic, path.qpoints), breaks, np.nan, axis=0)
        lines = axes.plot(np.insert(path.distances, breaks, np.nan), bands, color=colour, linewidth=0.9)
        lines[0].set_label(f"{result.settings.temperature:g} K")
    label_path(axes, path)
    axes.set_ylim(bottom=min(0.0, axes.dataLim.y0))
    axes.legend(frameon=False, fontsize="small", ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def plot_meshes(results: Sequence[Conductivity], axes: Axes | None = None) -> Axes:
    """The mean κ on each mesh that was tried, relative to the last."""
    axes = new_axes(axes)
    for result, colour in zip(results, _colours(len(results)), strict=True):
        kappas, label = result.mean(result.kappa_by_mesh), f"{result.settings.temperature:g} K"
        axes.plot(result.meshes.prod(axis=1), kappas / kappas[-1], "o-", color=colour, label=label)
    return labelled(axes, xscale="log", xlabel="Points of the mesh", ylabel="κ over its last value")


def plot_errors(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """The error budget at each temperature."""
    axes = new_axes(axes)
    names = list(dict.fromkeys(name for row in summaries for name in row["error_budget"]))
    for index, (row, colour) in enumerate(zip(summaries, _colours(len(summaries)), strict=True)):
        errors = [100 * (row["error_budget"].get(name) or 0) for name in names]
        places = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(summaries) - 0.5)
        axes.bar(places, errors, 0.8 / len(summaries), color=colour, label=f"{row['temperature']:g} K")
    axes.set_xticks(range(len(names)), [name.replace("md", "frames").replace("_", " ") for name in names])
    axes.set(ylabel="Error of κ (%)", xlim=(-0.6, max(len(names), 3) - 0.4))
    axes.margins(y=0.3)
    return labelled(
        axes,
    )


def plot_aemd(run: dict[str, Any], result: Conductivity | None = None, axes: Axes | None = None) -> Axes:
    """κ(L) of AEMD and its extrapolation, beside what a conductivity predicts for the same boxes."""
    axes, lengths = new_axes(axes), np.array(run["lengths"])
    between = np.geomspace(lengths[0] / 1.5, 20 * lengths[-1])
    axes.errorbar(
        lengths / 10, run["kappa_by_length"], run["error_by_length"], fmt="D", color="C3", capsize=3, label="AEMD"
    )
    terms = ([term[key] for term in run["terms"]] for key in ("kappa", "path"))
    axes.plot(between / 10, size_law(between, *terms), "--", color="C3", label="AEMD, extrapolated")
    if result:
        axes.plot(between / 10, grating_kappa(result, np.array(run["direction"]), between), label="mode coupling")
    axes.set_title(f"{run['temperature']:g} K")
    return labelled(axes, xscale="log", xlabel="Length of the box (nm)", ylabel=KAPPA, ylim=(0, None))


def save_kappa_plot(summaries: Summaries, path: Path, title: str) -> None:
    """Write the figure of `plot_kappa`, in the format of the path's suffix."""
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    plot_kappa(summaries, axes=figure.subplots()).set_title(title, parse_math=False)
    figure.savefig(path, dpi=150)


def plot_parity(pairs: Mapping[str, np.ndarray], quantity: str, axes: Axes | None = None) -> Axes:
    """Predictions against labels for `energy`, `forces` or `stress`, from the `parity` arrays of a training."""
    axes = new_axes(axes)
    unit = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}[quantity]
    for group, label in (("training", "fitted"), ("batch", "last batch, unseen")):
        values = pairs.get(f"{group}_{quantity}", np.zeros((0, 2)))
        if len(values):
            error = np.sqrt(np.mean(np.diff(values) ** 2))
            axes.plot(*values.T, ".", markersize=3, rasterized=True, label=f"{label}: rms {error:.2g}")
            axes.legend(frameon=False, fontsize="small")
    centre = sum(axes.get_xlim()) / 2
    axes.axline((centre, centre), slope=1, color="0.6", linewidth=0.7, zorder=0)
    return labelled(
        axes, legend=False, xlabel=f"Reference ({unit})", ylabel=f"Potential ({unit})", title=quantity.capitalize()
    )


def save_parity_plot(pairs: Mapping[str, np.ndarray], stream: BinaryIO) -> None:
    """Write the three figures of `plot_parity` side by side, as PNG."""
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for quantity, axes in zip(("energy", "forces", "stress"), figure.subplots(1, 3), strict=True):
        plot_parity(pairs, quantity, axes)
    figure.savefig(stream, format="png", dpi=130)
