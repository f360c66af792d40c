"""Plain-text tables of the summaries of fits, conductivities and workflows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from aiida_mctheat.core.ifc.origin import reference_of
from aiida_mctheat.core.ifc.stress import tension_text
from aiida_mctheat.core.transport.result import unmeasured
from aiida_mctheat.report.contents import mean_of
from aiida_mctheat.report.origin import dispersion_text, listed
from aiida_mctheat.report.series import directions, known_error, pressure_of, scattering_of, state_text

COMPONENTS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "yz": (1, 2), "xz": (0, 2), "xy": (0, 1)}
PARTS = {"kappa_sma": "single-mode", "kappa_collective": "collective", "kappa_coherent": "coherent"}
ANHARMONIC = {"kappa_anharmonic": "anharmonic current"}
DETAILS = {
    "kappa_cross": "anharmonic: cross term",
    "kappa_remainder": "anharmonic: own term",
    "kappa_one_shot": "total of sharp lines",
}
SOURCES = {
    "sampling": "the scattering samples",
    "md": "the number of frames",
    "mesh": "the mesh",
    "lines": "the resolution of the self-consistent lines",
    "potential": "the correction of the trained potential",
    "supercell": "the size of the supercell",
    "cutoff_2": "the cutoff of order 2, which the supercell limits",
    "cutoff_3": "the cutoff of order 3",
    "cutoff_4": "the cutoff of order 4",
}
LEFT_OUT = {**SOURCES, "md": "the noise of the fit", "cutoffs": "the cutoffs"}
LATTICE_ONLY = "This is the conductivity of the lattice. In a metal, the electrons carry further heat."
BEYOND = "only the errors of the forces and of the theory"
DEVIATION_SCOPE = "The theory's deviation is not in the ±."
UNKNOWN = "unknown"
CURRENTS = {"harmonic": "harmonic", "remainder": "remainder", "cross": "cross term"}
NON_MARKOVIAN = {
    "kappa_sma_nonmarkovian": "non-Markovian single-mode",
    "kappa_coherent_nonmarkovian": "non-Markovian coherent",
    "kappa_nonmarkovian": "non-Markovian total",
}


def parts_of(summaries: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """The keys and the labels of the parts that add up to κ in all of some summaries."""
    return PARTS | {key: label for key, label in ANHARMONIC.items() if all(key in each for each in summaries)}


def quoted_deviation(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `expected_deviation` if it was measured for this case, which an older release did not check; else empty."""
    known = summary.get("expected_deviation") or {}
    return known if known.get("unmeasured") == [] else {}


def _span(summary: Mapping[str, Any]) -> str:
    known = quoted_deviation(summary)
    return f"{known['low']:+.0%} to {known['high']:+.0%}" if known else "unmeasured"


def _deviation_text(summary: Mapping[str, Any]) -> str:
    known = summary["expected_deviation"]
    start = f"σ_anh is {known['sigma_anh']:.2f}."
    if not quoted_deviation(summary):
        cases = listed(known.get("unmeasured", ["this case"]))
        return f"{start} How far this theory is from molecular dynamics is unmeasured for {cases}."
    first, last = known["tested"]
    beyond = "" if known["covered"] else ", and none is as anharmonic as this one"
    start += f" In crystals of σ_anh {first:.2f} to {last:.2f},"
    return f"{start} this theory has differed from molecular dynamics by {_span(summary)}{beyond}."


def _spread_text(spread: Mapping[str, Any]) -> str:
    cell = "at its own cell" if spread["cell"] == "relaxed" else "at the measured cell"
    case = f"{spread['model']} {'with' if spread['dispersion'] else 'without'} D3, {cell} and with the default theory"
    return (
        f"Against experiment on {spread['crystals']} crystals at 300 K, the model {case}, is off by "
        f"{spread['score']:.0%} on average. Two in three lie within {spread['low']:+.0%} to {spread['high']:+.0%}. "
        "That is not in the ±, and no other model has been scored."
    )


def _spread_texts(summaries: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(_spread_text(spread) for each in summaries if (spread := each.get("experiment_spread"))))


def deviations_text(summaries: Sequence[Mapping[str, Any]]) -> str:
    """How far cases like these have been from molecular dynamics and from experiment, or why that is not known."""
    lines = [f"{state_text(each)}: {_deviation_text(each)}" for each in summaries if each.get("expected_deviation")]
    if lines:
        lines.append(DEVIATION_SCOPE)
    return "\n".join([*lines, *_spread_texts(summaries)])


def _plus_minus(summary: Mapping[str, Any]) -> str:
    """The error of the mean κ, W/m/K."""
    error = known_error(summary)
    return f"{error * summary['kappa_mean']:.2g}" if error else UNKNOWN


def principal_text(summary: Mapping[str, Any]) -> str:
    """κ along each of the distinct axes of an anisotropic crystal, with its error; nothing for any other."""
    if len(own := directions(summary)) < 2:
        return ""
    return ", ".join(
        f"{each.kappa:#.4g} ± {format(each.error, '.2g') if each.error else UNKNOWN} {each.name}" for each in own
    )


def fit_table(summary: dict[str, Any]) -> str:
    """The residual and the held-out error by order."""
    count, cutoffs = len(summary["unknowns"]), summary["settings"]["cutoffs"]
    whole = summary["settings"].get("whole_supercell", ())
    columns = {
        "order": range(2, 2 + count),
        "cutoff (Å)": ["whole" if order in whole else f"{cutoff:.5g}" for order, cutoff in enumerate(cutoffs, 2)],
        "unknowns": summary["unknowns"],
        "residual (eV/Å)": summary["residual_rms"],
        "held out (eV/Å)": summary["heldout_rms"] or [None] * count,
    }
    head = f"{summary['space_group']}, {summary['frames']} frames, rms force {summary['force_rms']:.4g} eV/Å"
    table = tabulate(columns, headers="keys", floatfmt=".5g", missingval="-")
    share = summary.get("unexplained")
    left = "" if share is None else f", and the higher orders leave {share:.1%} of the anharmonic force unexplained"
    return f"{head}\n\n{table}\n\nσ_anh = {summary['sigma_anh']:.4f}{left}"


def masses_text(atoms: list[dict[str, Any]]) -> str:
    """The masses and any variances by element, or by atom for an element whose atoms differ."""

    def by_element(key: str, layout: str) -> str:
        parts = []
        for element in dict.fromkeys(atom["element"] for atom in atoms):
            values = {index: atom[key] for index, atom in enumerate(atoms, start=1) if atom["element"] == element}
            if len(set(values.values())) == 1:
                parts.append(f"{element} {min(values.values()):{layout}}")
            else:
                parts += [f"{element} (atom {index}) {value:{layout}}" for index, value in values.items()]
        return ", ".join(parts)

    text = f"masses in amu: {by_element('mass', 'g')}"
    if any(atom["mass_variance"] for atom in atoms):
        text += f"; mass variances: {by_element('mass_variance', '.3g')}"
    return text


def kappa_table(summary: dict[str, Any]) -> str:
    """The parts of κ by component."""
    settings = summary["settings"]
    processes = scattering_of(settings)
    smearing = f"σ = {settings['sigma']:g} THz" if settings["sigma"] else "adaptive smearing"
    if settings.get("integration") == "tetrahedron":
        smearing = f"tetrahedra, and {smearing} for 4ph" if "4ph" in processes else "tetrahedra"
    if "kappa_one_shot" in summary:
        smearing = "self-consistent lines"
    head = f"{summary['temperature']:g} K, {'classical' if settings['classical'] else 'quantum'} statistics, "
    head += f"mesh {'×'.join(map(str, summary['mesh']))}, {' + '.join(processes)}, {smearing}"
    largest = np.abs(summary["kappa"]).max()
    digits = int(np.clip(4 - np.floor(np.log10(largest or 1)), 0, 12))
    tensors = {**summary, "error": summary["total_error"] * np.abs(summary["kappa"])}
    rows = [
        [label, *(round(tensors[key][a][b], digits) + 0.0 for a, b in COMPONENTS.values())]
        for key, label in {**parts_of([summary]), "kappa": "total", "error": "±", **DETAILS, **NON_MARKOVIAN}.items()
        if key in tensors
    ]
    rows = [["±", *[None] * len(COMPONENTS)] if row[0] == "±" and not known_error(summary) else row for row in rows]
    if in_time := [name for name, engine in summary.get("engines", {}).items() if engine == "time-domain"]:
        head += f", {' and '.join(in_time)} in the time domain"
    head += f", composition {settings['composition']}" if settings.get("composition") else ""
    head += f", thickness {settings['thickness']:g} Å" if settings["thickness"] else ""
    table = tabulate(rows, headers=["lattice κ (W/m/K)", *COMPONENTS], floatfmt=f".{digits}f", missingval=UNKNOWN)
    principal = principal_text(summary)
    errors = f"Errors: {budget_text(summary['error_budget'])}. {left_out_text([summary])}"
    parts = (
        f"{head}\n{masses_text(summary['atoms'])}",
        table,
        principal and f"Along the crystal's axes: {principal}",
        errors,
        deviations_text([summary]),
        LATTICE_ONLY,
    )
    return "\n\n".join(filter(None, parts))


def left_out_text(summaries: Sequence[Mapping[str, Any]], subject: str = "The ±") -> str:
    """The sentences that name what the error of some conductivities does not cover."""
    names = [LEFT_OUT[name] for summary in summaries for name in unmeasured(summary["error_budget"])]
    text = f"{subject} is one standard error, and leaves out {listed(names or [BEYOND])}."
    if any("mesh" not in summary["error_budget"] for summary in summaries):
        text += "\nThe mesh was given, so κ is the plain sum on it, and its distance from the limit is unchecked."
    return text


def error_name(source: str) -> str:
    """A key of the error budget, for a heading."""
    return "frames" if source == "md" else source.replace("_", " of order ")


def budget_text(budget: dict[str, float | None]) -> str:
    """The relative errors by source."""
    return ", ".join(f"{name} {UNKNOWN if error is None else format(error, '.1%')}" for name, error in budget.items())


def _rough(value: float) -> str:
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def _duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{_rough(seconds / size)} {unit}"


def forecast_text(forecast: dict[str, Any]) -> str:
    """What a run is expected to take."""
    ranks = forecast["ranks"]
    lines = [
        f"mesh    {'×'.join(map(str, forecast['mesh']))}",
        *(f"{name:<7} {count:.2g} samples" for name, count in forecast["samples"].items()),
        f"time    about {_duration(forecast['seconds'])} on {ranks * forecast['threads']} threads",
        f"memory  about {_rough(forecast['memory'] / 1e9)} GB" + (f" in each of {ranks} ranks" if ranks > 1 else ""),
    ]
    return "\n".join(lines)


def steps_table(forecast: dict[str, Any]) -> str:
    """What each step of a workflow is expected to take."""
    rows = []
    for step in forecast["steps"]:
        memory = step["memory"] and f"{_rough(step['memory'] / 1e9)} GB"
        rows.append([step["step"], step["jobs"], step["seconds"] and _duration(step["seconds"]), memory, step["size"]])
    table = tabulate(rows, ["step", "jobs", "time of each", "memory", "size"], missingval="?")
    bound = "about" if all(step["seconds"] for step in forecast["steps"]) else "over"
    total = f"{bound} {_duration(forecast['seconds'])}"
    return f"{table}\n\nOne job after another, at this machine's speed: {total}. No job has been run."


def timings_table(rows: list[dict[str, Any]]) -> str:
    """What each step of a workflow has taken."""
    cells = [[row["step"], row["jobs"] or "", row["cpu"], row["wall"]] for row in rows]
    return tabulate(cells, ["step", "jobs", "CPU (s)", "wall (s)"], floatfmt=".1f", missingval="?")


def potential_table(summary: dict[str, Any]) -> str:
    """The errors of a trained potential, and its lattice beside the reference's."""
    units = {"energy": (1e3, "meV/atom"), "forces": (1e3, "meV/Å"), "stress": (1, "GPa")}
    sets = {"training_errors": f"{summary['cells']} cells, fitted", "batch_errors": "last batch, unseen"}
    rows = [
        [label, *(summary[key].get(f"{name}_rmse", np.nan) * scale for name, (scale, _) in units.items())]
        for key, label in sets.items()
        if key in summary
    ]
    errors = tabulate(rows, ["rms error", *(f"{name} ({unit})" for name, (_, unit) in units.items())], floatfmt=".3g")
    rows = [[name, *found["constants"], found["volume"]] for name, found in sorted(summary["lattice"].items())]
    headers = ["relaxed", "a (Å)", "b", "c", "α (°)", "β", "γ", "Å³/atom"]
    return f"{errors}\n\n{tabulate(rows, headers, floatfmt=['', *['.4f'] * 3, *['.2f'] * 3, '.3f'])}"


def _forces_text(result: dict[str, Any]) -> str:
    parts = []
    if result.get("force_calls"):
        parts.append(f"{result['force_calls']} calls by the {result['sampler']} sampler")
    origin = result.get("origin", {})
    if "sites" in origin:
        parts.append(f"{origin['sites']} atoms")
    if (source := reference_of(origin)).get("method") in ("model", "ase"):
        parts.append(dispersion_text(source))
    if correction := result.get("correction"):
        parts.append(f"corrected by the reference on {correction['frames']} frames")
    if result.get("cell_fixed") and result["pressure"] is not None:
        parts.append(f"the {origin.get('cell', 'fixed')} cell is at a pressure of {result['pressure']:.2f} GPa")
    if result.get("cell_fixed") and result.get("tension"):
        parts.append(f"the fixed cell is under a tension of {tension_text(result['tension'])}")
    return ", ".join(parts)


def _with_pressures(results: list[Any], rows: list[Any], headers: list[str], formats: list[str], at: int) -> str:
    """A table with a row for each result. If any is under pressure, the column `at` is inserted for that."""
    if any(map(pressure_of, results)):
        rows = [[*row[:at], pressure_of(result), *row[at:]] for row, result in zip(rows, results, strict=True)]
        headers, formats = [*headers[:at], "P (GPa)", *headers[at:]], [*formats[:at], "g", *formats[at:]]
    return tabulate(rows, headers, floatfmt=formats, missingval="-", disable_numparse=list(range(at - 1)))


def temperatures_table(results: list[dict[str, Any]]) -> str:
    """κ against temperature, with all its known errors together. That and the parts are means over the axes."""
    parts = parts_of(results)
    if "kappa_one_shot" in results[0]:
        parts["kappa_one_shot"] = "sharp lines"
    elif "kappa_nonmarkovian" in results[0]:
        parts["kappa_nonmarkovian"] = "non-Markovian"
    rows = []
    for result in results:
        state = abs(np.linalg.det(result["cell"])), result["sigma_anh"], result.get("unexplained")
        kappa = *np.diagonal(result["kappa"]).round(10), _plus_minus(result)
        rows.append([result["temperature"], *state, *kappa, *(mean_of(result, key) for key in parts)])
    headers = ["T (K)", "V (Å³)", "σ_anh", "unexplained", "κ_xx", "κ_yy", "κ_zz", "±", *parts.values()]
    formats = ["g", ".3f", ".3f", ".0%", *["#.4g"] * 3, ".2g", *[".4g"] * len(parts)]
    budgets = "".join(f"\n{state_text(result)}: {budget_text(result['error_budget'])}" for result in results)
    table = _with_pressures(results, rows, headers, formats, 1)
    composition = f" of {results[0]['composition']}" if results[0].get("composition") else ""
    lines = [f"Lattice κ{composition} in W/m/K, with {masses_text(results[0]['atoms'])}", table]
    if principal := [f"\n{state_text(result)}: {text}" for result in results if (text := principal_text(result))]:
        lines.append("Along the crystal's axes" + "".join(principal))
    lines.append(f"Errors{budgets}\n{left_out_text(results)}")
    if notes := [f"\n{state_text(result)}: {text}" for result in results if (text := _forces_text(result))]:
        lines.append("Forces" + "".join(notes))
    return "\n\n".join(filter(None, [*lines, deviations_text(results), LATTICE_ONLY]))


def heat_table(result: dict[str, Any]) -> str:
    """κ from molecular dynamics at one temperature, after any κ(L)."""
    error = f" ± {UNKNOWN}" if result["kappa_error"] is None else f" ± {result['kappa_error']:.2g}"
    line = f"{result['temperature']:g} K: lattice κ = {result['kappa']:.4g}{error} W/m/K from {result['runs']} runs"
    if parts := result.get("parts"):
        rows = [[text, parts[name]["kappa"], parts[name]["kappa_error"]] for name, text in CURRENTS.items()]
        headers = [f"heat current, at σ_anh {result['sigma_anh']:.2f}", "κ (W/m/K)", "±"]
        return f"{tabulate(rows, headers, floatfmt=['', '.4g', '.2g'])}\n\n{line}"
    if "lengths" not in result:
        return line
    errors = result["error_by_length"] or [UNKNOWN] * len(result["lengths"])
    columns = {"L (Å)": result["lengths"], "lattice κ(L)": result["kappa_by_length"], "±": errors}
    return f"{tabulate(columns, headers='keys', floatfmt=['.0f', '.4g', '.2g'])}\n\n{line}"


def campaign_table(crystals: list[dict[str, Any]]) -> str:
    """The κ of a campaign's crystals, and their failures by cause."""
    rows = []
    for crystal in crystals:
        for row in crystal["results"]:
            state, kappa = (crystal["name"], row["temperature"]), (row["kappa_mean"], _plus_minus(row))
            rows.append([*state, *kappa, row["sigma_anh"], _span(row), len(row["warnings"])])
    headers = ["crystal", "T (K)", "lattice κ (W/m/K)", "±", "σ_anh", "theory's deviation", "warnings"]
    results, parts = [row for crystal in crystals for row in crystal["results"]], []
    if rows:
        parts += [_with_pressures(results, rows, headers, ["", "g", ".4g", ".2g", ".3f"], 2), left_out_text(results)]
        parts.append(f"{DEVIATION_SCOPE} It is the range that it has had from dynamics in like cases.")
        parts += _spread_texts(results)
    causes: dict[str, list[str]] = {}
    for crystal in crystals:
        for failure in crystal["failures"]:
            causes.setdefault(failure["cause"], []).append(f"  {crystal['name']}: {failure['message']}")
    parts += ["\n".join([f"{cause} ({len(lines)})", *lines]) for cause, lines in sorted(causes.items())]
    return "\n\n".join(parts)
