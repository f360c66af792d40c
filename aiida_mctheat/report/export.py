"""The tables of a study as CSV."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from aiida_mctheat.core.analysis.curves import accumulated_kappa, spectral_kappa
from aiida_mctheat.core.harmonic.bands import BandPath, dispersion
from aiida_mctheat.core.spectra.path import path_spectrum
from aiida_mctheat.core.transport.result import Conductivity, unmeasured
from aiida_mctheat.report.contents import Contents, mean_of
from aiida_mctheat.report.series import formula_text, known_error, pressure_of
from aiida_mctheat.report.tables import ANHARMONIC, COMPONENTS, DETAILS, NON_MARKOVIAN, PARTS, quoted_deviation

Rows = Iterable[Mapping[str, Any]]
RELAXON_UNITS = {"lifetime": "_ps", "velocity": "_A_per_ps", "mean_free_path": "_A", "frequency": "_THz"}


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " | ".join(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would take it for a formula
    return f"{value:.8g}" if isinstance(value, float | np.floating) else value


def csv_text(rows: Rows) -> str:
    """A table whose columns are the keys of all the rows. A list of texts goes into one cell."""
    rows, stream = list(rows), io.StringIO()
    writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return stream.getvalue()


def kappa_row(summary: dict[str, Any]) -> dict[str, Any]:
    """The numbers of one temperature. κ is in W/m/K, its parts are means over the axes, and errors are relative.

    Those of the principal values are in W/m/K.
    """
    spread = summary.get("experiment_spread")
    return {
        "temperature_K": summary["temperature"],
        "kappa_mean": summary["kappa_mean"],
        **{f"kappa_{name}": summary["kappa"][a][b] for name, (a, b) in COMPONENTS.items()},
        **{key: mean_of(summary, key) for key in (*PARTS, *ANHARMONIC, *DETAILS, *NON_MARKOVIAN) if key in summary},
        "total_error": known_error(summary),
        "unmeasured": " ".join(unmeasured(summary["error_budget"])),
        **{f"error_{name}": error for name, error in sorted(summary["error_budget"].items())},
        "volume_A3": abs(np.linalg.det(summary["cell"])),
        "sigma_anh": summary.get("sigma_anh"),
        "unexplained": summary.get("unexplained"),
        **{f"expected_deviation_{end}": quoted_deviation(summary).get(end) for end in ("low", "high")},
        "pressure_GPa": pressure_of(summary),
        **{f"kappa_principal_{i}": value for i, value in enumerate(summary.get("kappa_principal", ()), start=1)},
        **{f"kappa_principal_{i}_error": each for i, each in enumerate(summary.get("kappa_principal_error") or (), 1)},
        **{f"experiment_spread_{end}": spread[end] for end in ("low", "high") if spread},
    }


def _columns(result: Conductivity) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name of each table of a result, and its columns, which broadcast together."""
    insight, branches = result.insight, 1 + np.arange(result.frequencies.shape[1])
    modes = {
        **{f"q{axis + 1}": result.qpoints[:, axis, None] for axis in range(3)},
        "weight": result.weights[:, None],
        "branch": branches,
        "frequency_THz": result.frequencies,
        "speed_A_per_ps": np.linalg.norm(result.velocities, axis=-1),
        "mean_free_path_A": np.linalg.norm(result.mean_free_displacements, axis=-1),
        **{f"gamma_{name}_THz": widths for name, widths in sorted(result.widths.items())},
        **{f"gamma_{name}_normal_THz": widths for name, widths in sorted(result.normal_widths.items())},
        **{f"kappa_{name}": result.mean(values) for name, values in result.mode_parts.items()},
        **({} if not insight or insight.gruneisen is None else {"gruneisen": insight.gruneisen}),
    }
    yield "modes", modes
    path = BandPath.through(result.crystal)
    along = {"distance_per_A": path.distances[:, None]}
    yield "dispersion", {**along, "branch": branches, "frequency_THz": dispersion(result.harmonic, path.qpoints)}
    for name, x, curves in (
        ("spectral_kappa", "frequency_THz", spectral_kappa(result)),
        ("accumulation", "mean_free_path_nm", accumulated_kappa(result)),
    ):
        yield name, {x: curves.x, **{f"kappa_{part}": values for part, values in curves.parts.items()}}
    sizes = {f"n{axis + 1}": result.meshes[:, axis] for axis in range(3)}
    yield "meshes", {**sizes, "kappa_mean": result.mean(result.kappa_by_mesh)}
    if insight:
        yield "size", {"size_nm": insight.sizes, "kappa_mean": result.mean(insight.kappa_by_size)}
        yield "relaxons", {name + RELAXON_UNITS.get(name, ""): each for name, each in sorted(insight.relaxons.items())}
    if result.spectra:
        frequencies, values = path_spectrum(result, path)
        yield "spectral_function", {**along, "frequency_THz": frequencies, "value_per_THz": values}


def csv_tables(study: Contents) -> dict[str, str]:
    """The text of each table, by the name of its file."""
    tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for result, summary, about in zip(study.results, study.summaries, study.conditions(), strict=True):
        tables["kappa"].append(kappa_row(summary) | about | {"warnings": summary["warnings"]})
        others = {key: value for key, value in about.items() if key != "temperature_K"}
        for name, columns in _columns(result):
            columns = {"temperature_K": result.settings.temperature, **columns}
            arrays = (array.ravel().tolist() for array in np.broadcast_arrays(*columns.values()))
            tables[name] += [dict(zip(columns, row, strict=True)) | others for row in zip(*arrays, strict=True)]
    for run in study.dynamics:
        errors = run.get("error_by_length") or [None] * len(run.get("lengths", ()))
        boxes = zip(run.get("lengths", ()), run.get("kappa_by_length", ()), errors, strict=True)
        for length, kappa, error in (*boxes, (np.inf, run["kappa"], run["kappa_error"])):
            row = {"method": run["method"], "temperature_K": run["temperature"], "length_A": length}
            row |= {"kappa": kappa, "error": error, "crystal": formula_text(run), "warnings": run["warnings"]}
            tables["dynamics"].append(row)
    return {f"{name}.csv": csv_text(rows) for name, rows in tables.items() if rows}
