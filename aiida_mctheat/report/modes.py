"""Figures of the modes at one temperature."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.analysis.confinement import Confinement
from aiida_mctheat.core.analysis.curves import Curves, accumulated_kappa, spectral_kappa
from aiida_mctheat.core.harmonic.bands import BandPath
from aiida_mctheat.core.spectra.path import path_spectrum
from aiida_mctheat.core.transport.result import Conductivity, Insight
from aiida_mctheat.report.plots import KAPPA, label_path, labelled, new_axes
from aiida_mctheat.report.series import PROCESSES, Direction, directions
from aiida_mctheat.report.tables import ANHARMONIC, PARTS

DASHES = "--", ":", "-."
DOTS: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3, "rasterized": True}


def _insight(result: Conductivity) -> Insight:
    if not result.insight:
        raise SettingsError("this figure needs a result with the setting 'insight'")
    return result.insight


def _lifetimes(result: Conductivity, widths: dict[str, np.ndarray], axes: Axes | None) -> Axes:
    axes, total = new_axes(axes), sum(result.widths.values())
    for label, values in widths.items():
        seen = values > 1e-4 * total
        if seen.any():
            axes.plot(result.frequencies[seen], 1 / (4 * np.pi * values[seen]), label=label, **DOTS)
    axes.set(yscale="log", xlabel="Frequency (THz)", ylabel="Lifetime (ps)")
    axes.legend(frameon=False, markerscale=3)
    return axes


def plot_lifetimes(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw the lifetimes that each process alone gives a `result`, on `axes` or new ones, and return those."""
    names = sorted(result.widths, key=lambda name: (name == "boundary", name))
    return _lifetimes(result, {PROCESSES.get(name, name): result.widths[name] for name in names}, axes)


def plot_umklapp(result: Conductivity, axes: Axes | None = None) -> Axes:
    """As `plot_lifetimes`, but of normal and of Umklapp processes, each of three and four phonons together."""
    normal = np.sum(list(result.normal_widths.values()), axis=0)
    both = np.sum([result.widths[name] for name in result.normal_widths], axis=0)
    return _lifetimes(result, {"normal": normal, "Umklapp": both - normal}, axes)


def plot_gruneisen(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw the Grüneisen parameters of a `result` and their thermal mean, on `axes` or new ones, and return those."""
    axes, values, active = new_axes(axes), _insight(result).gruneisen, result.frequencies > 0
    if values is None:
        raise SettingsError("Grüneisen parameters need three-phonon scattering")
    mean = np.average(values, weights=result.heat_capacities * result.weights[:, None] + 1e-300)
    axes.plot(result.frequencies[active], values[active], **DOTS)
    axes.axhline(mean, color="0.4", linewidth=0.8, label=f"mean {mean:.2f}")
    return labelled(axes, xlabel="Frequency (THz)", ylabel="Grüneisen parameter")


def _directions(result: Conductivity) -> list[Direction]:
    """Those of an anisotropic crystal, and none for any other."""
    own = directions(result.summary())
    return own if len(own) > 1 else []


def _parts(find: Callable[..., Curves], result: Conductivity, axes: Axes | None, **labels: Any) -> Axes:
    axes, curves = new_axes(axes), find(result)
    for name, values in curves.parts.items():
        axes.plot(curves.x, values, label=(PARTS | ANHARMONIC)[f"kappa_{name}"])
    axes.plot(curves.x, sum(curves.parts.values()), color="k", linewidth=1, label="total")
    for direction, dashes in zip(_directions(result), DASHES, strict=False):
        curves, label = find(result, direction=direction.axis), f"total {direction.name}"
        axes.plot(curves.x, sum(curves.parts.values()), dashes, color="k", linewidth=1, label=label)
    return labelled(axes, **labels)


def plot_spectral_kappa(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw κ of a `result` and its parts by frequency, on `axes` or new ones, and return those."""
    return _parts(spectral_kappa, result, axes, xlabel="Frequency (THz)", ylabel="Spectral lattice κ (W/m/K/THz)")


def plot_accumulation(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw κ of a `result` accumulated over the mean free path, on `axes` or new ones, and return those."""
    labels = {"xscale": "log", "xlabel": "Mean free path (nm)", "ylabel": "Accumulated lattice κ (W/m/K)"}
    return _parts(accumulated_kappa, result, axes, **labels)


def plot_size(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw κ of a `result` against the mean free path of its boundaries, on `axes` or new ones, and return those."""
    axes, insight, own = new_axes(axes), _insight(result), _directions(result)
    axes.plot(insight.sizes, result.mean(insight.kappa_by_size), "o-", label="mean")
    for direction, dashes in zip(own, DASHES, strict=False):
        axes.plot(insight.sizes, insight.kappa_by_size @ direction.axis @ direction.axis, dashes, label=direction.name)
    return labelled(axes, bool(own), xscale="log", xlabel="Size of the sample (nm)", ylabel=KAPPA, ylim=(0, None))


def plot_confinement(result: Conductivity, axes: Axes | None = None) -> Axes:
    """As `plot_size`, but for films normal to z and for wires along x, with diffuse walls."""
    sample, sizes, axes = Confinement.of(result), np.geomspace(1, 1e5, 41), new_axes(axes)
    axes.plot(sizes, sample.in_plane(sizes), label="film, in the plane")
    axes.plot(sizes, sample.cross_plane(sizes), "--", label="film, across")
    axes.plot(sizes, sample.wire(sizes), ":", label="wire")
    return labelled(axes, xscale="log", xlabel="Thickness or diameter (nm)", ylabel=KAPPA, ylim=(0, None))


def plot_relaxons(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw the shares of κ and the lifetimes of the relaxons of a `result`, on `axes` or new ones, and return those."""
    axes, relaxons = new_axes(axes), _insight(result).relaxons
    lifetimes, shares = relaxons["lifetime"], 100 * relaxons["share"]
    axes.vlines(lifetimes, 0, shares, color="0.6", linewidth=0.8)
    for single, label, fill in ((True, "one relaxon", "full"), (False, "several", "none")):
        chosen = (relaxons["spread"] < 0.01) == single
        axes.plot(lifetimes[chosen], shares[chosen], "o", color="C0", fillstyle=fill, label=label)
    return labelled(axes, xscale="log", xlabel="Lifetime (ps)", ylabel="Share of κ (%)", ylim=(0, None))


def plot_spectral_function(result: Conductivity, axes: Axes | None = None) -> Axes:
    """Draw χ'' of a `result` along seekpath's path, summed over branches, on `axes` or new ones, and return those."""
    axes, path = new_axes(axes), BandPath.through(result.crystal)
    frequencies, values = path_spectrum(result, path)
    top = float(np.quantile(values, 0.998))
    style: dict[str, Any] = {"norm": LogNorm(top / 1e3, top), "cmap": "magma", "rasterized": True}
    image = axes.pcolormesh(path.distances, frequencies, values.T.clip(min=1e-9), **style)
    axes.figure.colorbar(image, ax=axes, label="Spectral function (1/THz)")
    label_path(axes, path)
    return axes


def plot_kernel(result: Conductivity, row: int | None = None, branch: int = -1, axes: Axes | None = None) -> Axes:
    """Draw Γ(ω) by process and Δ(ω) of one mode of a `result`, on `axes` or new ones, and return those.

    `row` indexes its irreducible points and `branch` its branches: by default the highest at the lowest symmetry.
    """
    axes, spectra = new_axes(axes), result.spectra
    if not spectra:
        raise SettingsError("this figure needs a result with the setting 'spectra'")
    row = int(result.weights.argmax()) if row is None else row
    for name, widths in spectra.widths.items():
        axes.plot(spectra.frequencies, widths[row, branch], label=f"Γ, {PROCESSES.get(name, name)}")
    axes.plot(spectra.frequencies, spectra.shifts[row, branch], color="k", linewidth=1, label="Δ")
    axes.axvline(result.frequencies[row, branch], color="0.6", linewidth=0.8, linestyle=":", label="the mode")
    return labelled(axes, xlabel="Frequency (THz)", ylabel="Width and shift (THz)")
