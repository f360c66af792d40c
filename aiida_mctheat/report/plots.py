"""Figures of a whole study. Its `summaries` are those of a `Study`, or the `results` of a workflow."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_mctheat.core.analysis.curves import power_law, size_law
from aiida_mctheat.core.analysis.grating import grating_kappa
from aiida_mctheat.core.files import writing
from aiida_mctheat.core.harmonic.bands import BandPath, dispersion
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report import series
from aiida_mctheat.report.contents import mean_of
from aiida_mctheat.report.tables import UNKNOWN, error_name, parts_of

Summaries = Sequence[dict[str, Any]]
KAPPA = "Lattice thermal conductivity (W/m/K)"
MEASURED = [(grey, marker) for grey in ("0", "0.45", "0.7") for marker in "os"]


def new_axes(axes: Axes | None) -> Axes:
    """Return the given `axes`, or for None those of a new figure."""
    return axes or Figure(figsize=(5, 3.6), layout="constrained").subplots()


def labelled(axes: Axes, legend: bool = True, **properties: Any) -> Axes:
    """Set `properties` of `axes` as `Axes.set` does, draw any `legend`, and return the axes."""
    axes.set(**properties)
    if axes.get_xscale() == "log" and (ends := axes.get_xlim())[1] < 100 * ends[0]:  # minor labels would collide
        axes.set_xlim(10 ** np.floor(np.log10(ends[0])), 10 ** np.ceil(np.log10(ends[1])))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    if legend:
        axes.legend(frameon=False, fontsize="small")
    return axes


def label_path(axes: Axes, path: BandPath) -> None:
    """Mark the corners of a `path` through the Brillouin zone on `axes` of frequencies."""
    axes.set_xticks(list(path.labels), list(path.labels.values()))
    axes.set(xlim=(0, max(path.labels)), ylabel="Frequency (THz)")
    axes.grid(axis="x", color="0.6", linewidth=0.5)


def _against_temperature(summaries: Summaries, axes: Axes) -> Iterator[tuple[str, list[dict[str, Any]], np.ndarray]]:
    """The label, the results and the temperatures of each curve. Unlike crystals never share one."""
    axes.set_xlabel("Temperature (K)")
    for label, rows in series.curves(summaries).items():
        yield label, rows, np.array([row["temperature"] for row in rows])


def _joined(*labels: str) -> str:
    return ": ".join(filter(None, labels))


def _means(rows: Summaries, key: str) -> np.ndarray:
    return np.array([mean_of(row, key) for row in rows])


def _colours(count: int) -> np.ndarray:
    return colormaps["plasma"](np.linspace(0.05, 0.8, count))


def _bars(errors: Sequence[float | None]) -> np.ndarray | None:
    """Errors as Matplotlib takes them. One that is not known gets no bar, since one of no length claims precision."""
    return np.array([error or np.nan for error in errors]) if any(errors) else None


def _draw_axes(axes: Axes, x: np.ndarray, rows: Summaries, name: str, line: str = "", **style: Any) -> None:
    """κ along each of the crystal's distinct axes, with all its known errors."""
    points: dict[str, list[tuple[float, float, float | None]]] = {}
    for place, row in zip(x, rows, strict=True):
        for direction in (own := series.directions(row)):
            points.setdefault(direction.name if len(own) > 1 else "", []).append(
                (place, direction.kappa, direction.error)
            )
    for (direction_name, values), marker in zip(points.items(), itertools.cycle("os^")):
        places, kappas, errors = zip(*values, strict=True)
        label = _joined(_plain(name), direction_name) or "κ"
        axes.errorbar(places, kappas, _bars(errors), fmt=marker + line, capsize=3, label=label, **style)


def _plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for mathematics."""
    return text.replace("$", r"\$").lstrip("_")


def _draw_measured(axes: Axes, points: Summaries, against: str) -> None:
    groups: dict[str, list[list[float]]] = {}
    several = len({point.get("formula") for point in points}) > 1
    for point in points:
        held = f"{point['pressure']:g} GPa" if against == "temperature" and point.get("pressure") else ""
        held = f"{point['temperature']:g} K" if against == "pressure" else held
        label = ", ".join(filter(None, [point.get("formula") if several else "", point.get("label"), held]))
        groups.setdefault(label, []).append([point.get(key) or 0 for key in (against, "kappa", "error")])
    for (label, values), (colour, marker) in zip(groups.items(), itertools.cycle(MEASURED)):
        x, y, errors = np.transpose(values)
        style: dict[str, Any] = {"fmt": marker, "color": colour, "fillstyle": "none", "markersize": 5, "zorder": 1}
        axes.errorbar(x, y, _bars(errors.tolist()), label=_joined("measured", _plain(label)), **style)


def _scaled(axes: Axes) -> Axes:
    """From zero, unless κ spans too much for that."""
    if axes.dataLim.y1 > 30 * axes.dataLim.y0 > 0:
        return labelled(axes, ylabel=KAPPA, yscale="log")
    return labelled(axes, ylabel=KAPPA, ylim=(0, 1.25 * axes.dataLim.y1 or 1))


def plot_kappa(
    summaries: Summaries, dynamics: Summaries = (), axes: Axes | None = None, measured: Summaries = ()
) -> Axes:
    """Draw κ(T) of `summaries` along each distinct axis with its errors, on `axes` or new ones, and return those.

    A curve of three or more temperatures gets the fit A/T^C. `dynamics` are the `results` of AEMD or Green–Kubo. Each
    `measured` point has a `temperature` (K) and a `kappa` (W/m/K), and any `error`, `pressure`, `formula` and `label`.
    """
    axes = new_axes(axes)
    for index, (name, rows, temperatures) in enumerate(_against_temperature(summaries, axes)):
        _draw_axes(axes, temperatures, rows, name, **({"color": f"C{index}"} if name else {}))
        law = power_law(temperatures, np.array([row["kappa_mean"] for row in rows]))
        if law and len(rows) >= series.FEWEST_FOR_A_LAW:
            between, colour = np.linspace(temperatures[0], temperatures[-1]), f"C{index}" if name else "0.5"
            label = f"mean ∝ $T^{{{-law['C']:.2f}}}$"
            axes.plot(between, law["A"] / between ** law["C"], color=colour, zorder=0, label=label)
    if summaries and all("kappa_nonmarkovian" in row for row in summaries):
        temperatures = np.array([row["temperature"] for row in summaries])
        axes.plot(temperatures, _means(summaries, "kappa_nonmarkovian"), "kx", label="mean, non-Markovian")
    several = len({row.get("formula") for row in (*summaries, *dynamics)}) > 1
    kinds = dict.fromkeys((run["method"], run.get("formula")) for run in dynamics)
    for (method, formula), marker in zip(kinds, itertools.cycle("DvPX<>")):
        runs = [run for run in dynamics if (run["method"], run.get("formula")) == (method, formula)]
        at, values, errors = np.transpose([(run["temperature"], run["kappa"], run["kappa_error"] or 0) for run in runs])
        label = _joined(series.formula_text(runs[0]) * several, series.METHODS[method])
        bars = _bars(errors.tolist())
        axes.errorbar(at, values, bars, fmt=marker, color="C3", fillstyle="none", capsize=3, label=label)
    _draw_measured(axes, measured, "temperature")
    return _scaled(axes)


def plot_pressure(summaries: Summaries, axes: Axes | None = None, measured: Summaries = ()) -> Axes:
    """As `plot_kappa`, but κ(P) at each temperature, with the `measured` points that are within 3% of one."""
    axes = new_axes(axes)
    for index, (name, rows) in enumerate(series.curves(summaries, "pressure").items()):
        pressures = np.array([series.pressure_of(row) or 0 for row in rows])
        _draw_axes(axes, pressures, rows, name, "-", **({"color": f"C{index}"} if name else {}))
    temperatures = np.array([row["temperature"] for row in summaries])
    near = [each for each in measured if abs(each["temperature"] / temperatures - 1).min() < 0.03]
    _draw_measured(axes, near, "pressure")
    axes.set_xlabel("Pressure (GPa)")
    return _scaled(axes)


def plot_parts(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """Draw the parts of the mean κ of `summaries` against temperature, on `axes` or new ones, and return those."""
    axes = new_axes(axes)
    for (name, rows, temperatures), marker in zip(_against_temperature(summaries, axes), itertools.cycle("os^Dv")):
        for index, (key, label) in enumerate(parts_of(rows).items()):
            label = _joined(_plain(name), label)
            axes.plot(temperatures, _means(rows, key), f"{marker}-", color=f"C{index}", label=label)
            if all(f"{key}_nonmarkovian" in row for row in rows):
                values = _means(rows, f"{key}_nonmarkovian")
                axes.plot(temperatures, values, "x--", color=f"C{index}", label=f"{label}, non-Markovian" * (not name))
    return labelled(axes, ylabel=KAPPA)


def plot_expansion(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """Draw the principal strains of `summaries` from the coldest cell, on `axes` or new ones, and return those."""
    axes = new_axes(axes)
    for name, rows, temperatures in _against_temperature(summaries, axes):
        stretches = [np.linalg.svd(np.linalg.solve(rows[0]["cell"], row["cell"]), compute_uv=False) for row in rows]
        for column in np.unique(100 * (np.array(stretches) - 1).round(9), axis=1).T:
            slope = np.polyfit(temperatures, column, 1)[0] if len(set(temperatures)) > 1 else 0.0
            axes.plot(temperatures, column, "o-", label=_joined(_plain(name), f"{1e4 * slope:.3g} × 10⁻⁶/K"))
    return labelled(axes, ylabel="Linear expansion (%)")


def plot_anharmonicity(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """Draw σ_anh of `summaries` against temperature, on `axes` or new ones, and return those."""
    axes = new_axes(axes)
    for name, rows, temperatures in _against_temperature(summaries, axes):
        axes.plot(temperatures, [row["sigma_anh"] for row in rows], "o-", label=_plain(name))
    return labelled(axes, legend=bool(name), ylabel=r"$\sigma_\mathrm{anh}$", ylim=(0, 1.15 * axes.dataLim.y1))


def _styles(results: Sequence[Conductivity], labels: Sequence[str]) -> Iterator[tuple[Conductivity, np.ndarray, str]]:
    labels = labels or [f"{result.settings.temperature:g} K" for result in results]
    return zip(results, _colours(len(results)), labels, strict=True)


def plot_dispersions(results: Sequence[Conductivity], axes: Axes | None = None, labels: Sequence[str] = ()) -> Axes:
    """Draw the branches of `results` along the path of the first, on `axes` or new ones, and return those.

    `labels` name the results, by default by their temperatures.
    """
    axes, path = new_axes(axes), BandPath.through(results[0].crystal)
    breaks = np.searchsorted(path.distances, list(path.labels))
    for result, colour, label in _styles(results, labels):
        bands = np.insert(dispersion(result.harmonic, path.qpoints), breaks, np.nan, axis=0)
        axes.plot(np.insert(path.distances, breaks, np.nan), bands, color=colour, linewidth=0.9)[0].set_label(label)
    label_path(axes, path)
    axes.set_ylim(bottom=min(0.0, axes.dataLim.y0))
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def plot_meshes(results: Sequence[Conductivity], axes: Axes | None = None, labels: Sequence[str] = ()) -> Axes:
    """As `plot_dispersions`, but the mean κ on each mesh that was tried, relative to that on the last."""
    axes = new_axes(axes)
    for result, colour, label in _styles(results, labels):
        kappas = result.mean(result.kappa_by_mesh)
        axes.plot(result.meshes.prod(axis=1), kappas / kappas[-1], "o-", color=colour, label=label)
    return labelled(axes, xscale="log", xlabel="Points of the mesh", ylabel="κ over its last value")


def plot_errors(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """Draw the error budgets of `summaries`, with a word for an unknown error, on `axes` or new ones; return those."""
    axes = new_axes(axes)
    names = list(dict.fromkeys(name for row in summaries for name in row["error_budget"]))
    for index, (row, colour) in enumerate(zip(summaries, _colours(len(summaries)), strict=True)):
        errors = 100 * np.array([row["error_budget"].get(name) for name in names], float)
        places, known = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(summaries) - 0.5), np.isfinite(errors)
        axes.bar(places[known], errors[known], 0.8 / len(summaries), color=colour, label=series.state_text(row))
        for place in places[~known]:
            style: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "small"}
            axes.text(place, 0.02, UNKNOWN, color=colour, transform=axes.get_xaxis_transform(), **style)
    axes.set_xticks(range(len(names)), [error_name(name).replace(" of ", "\nof ") for name in names])
    axes.margins(y=0.3)
    return labelled(axes, ylabel="Error of κ (%)", ylim=(0, None), xlim=(-0.6, max(len(names), 3) - 0.4))


def plot_aemd(run: dict[str, Any], result: Conductivity | None = None, axes: Axes | None = None) -> Axes:
    """Draw κ(L) of a `run` of AEMD, its limit and what any `result` predicts, on `axes` or new ones; return those."""
    axes, lengths = new_axes(axes), np.array(run["lengths"])
    between = np.geomspace(lengths[0] / 1.5, 20 * lengths[-1])
    kappas, errors = run["kappa_by_length"], run["error_by_length"]
    axes.errorbar(lengths / 10, kappas, errors, fmt="D", color="C3", capsize=3, label="AEMD")
    terms = ([term[key] for term in run["terms"]] for key in ("kappa", "path"))
    axes.plot(between / 10, size_law(between, *terms), "--", color="C3", label="AEMD, extrapolated")
    if result:
        axes.plot(between / 10, grating_kappa(result, np.array(run["direction"]), between), label="mode coupling")
    axes.set_title(f"{run['temperature']:g} K")
    return labelled(axes, xscale="log", xlabel="Length of the box (nm)", ylabel=KAPPA, ylim=(0, None))


def plot_series(summaries: Summaries, axes: Axes | None = None) -> Axes:
    """As `plot_kappa` of `summaries` on `axes`, or as `plot_pressure` if only the pressure varies."""
    by_pressure = len({row["temperature"] for row in summaries}) == 1 < len(set(map(series.pressure_of, summaries)))
    return (plot_pressure if by_pressure else plot_kappa)(summaries, axes=axes)


def save_kappa_plot(summaries: Summaries, path: Path, title: str) -> None:
    """Write `plot_series` of `summaries` under a `title` to a `path`, whose suffix gives the format."""
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    plot_series(summaries, figure.subplots()).set_title(title, parse_math=False)
    with writing(path) as made:
        figure.savefig(made, dpi=150)


def plot_parity(pairs: Mapping[str, np.ndarray], quantity: str, axes: Axes | None = None) -> Axes:
    """Draw predictions against labels, on `axes` or new ones, and return those.

    `pairs` are the `parity` arrays of a training, and the `quantity` is `energy`, `forces` or `stress`.
    """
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
    axes.set(xlabel=f"Reference ({unit})", ylabel=f"Potential ({unit})", title=quantity.capitalize())
    return axes


def save_parity_plot(pairs: Mapping[str, np.ndarray], stream: BinaryIO) -> None:
    """Write the three figures of `plot_parity` for `pairs` side by side to a `stream`, as PNG."""
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for quantity, axes in zip(("energy", "forces", "stress"), figure.subplots(1, 3), strict=True):
        plot_parity(pairs, quantity, axes)
    figure.savefig(stream, format="png", dpi=130)
