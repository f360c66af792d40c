"""A study as one HTML page, which needs no network and has no script. The same study gives the same bytes."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import matplotlib.style
import numpy as np
from ase.geometry import cell_to_cellpar

from aiida_mctheat.core import SettingsError, warn
from aiida_mctheat.core.crystal import conventional_matrix
from aiida_mctheat.core.transport.composition import is_alloy
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report import captioned, methods, plots, series, tables
from aiida_mctheat.report.contents import Contents, mean_of
from aiida_mctheat.report.markup import document, element, figures, folded, items, note, table

Markup = Iterator[str]


def _section(title: str, study: Contents, write: Callable[[str, Contents], Iterable[str]]) -> Markup:
    """What `write` gives for each case, under the case's name if there are several."""
    yield element("h2", title)
    for name, case in (cases := study.cases()).items():
        yield element("h3", name) if len(cases) > 1 else ""
        yield from write(name, case)


def _by_state(study: Contents, headers: list[str], rows: list[list[Any]]) -> str:
    """A table with a row for each result, which starts with its temperature and any pressure."""
    states = [[summary["temperature"], series.pressure_of(summary)] for summary in study.summaries]
    count = 2 if any(pressure for _, pressure in states) else 1
    rows = [[*state[:count], *row] for state, row in zip(states, rows, strict=True)]
    return table(rows, ["T (K)", "P (GPa)"][:count] + headers)


def _usual(study: Contents) -> int:
    """The result that is nearest to ambient conditions."""
    distances = [(abs(series.pressure_of(row) or 0), abs(row["temperature"] - 300)) for row in study.summaries]
    return distances.index(min(distances))


def _percent(error: float | None) -> str:
    return tables.UNKNOWN if error is None else f"{error:.1%}"


def _computed(name: str, study: Contents) -> Markup:
    rows, usual = study.summaries, study.summaries[_usual(study)]
    error = (series.known_error(usual) or 0) * usual["kappa_mean"]
    digits = int(np.clip(1 - np.floor(np.log10(error or usual["kappa_mean"] / 100 or 1)), 0, 12))
    kappa = f"{usual['kappa_mean']:.{digits}f}" + (f" ± {error:.{digits}f}" if error else "")
    lead = f"At {series.state_text(usual)}, the lattice κ of {name} is {kappa} W/m/K, as a mean over the axes."
    if principal := tables.principal_text(usual):
        lead += f" It is {principal}."
    yield element("p", lead + " It comes with warnings, which are listed below." * bool(usual["warnings"]))
    yield table(methods.facts(study))
    yield element("h4", "Lattice")
    cells = []
    for crystal in (result.crystal for result in study.results):
        lattice = cell_to_cellpar(crystal.cell if crystal.is_sheet else conventional_matrix(crystal) @ crystal.cell)
        cells.append(list(map(format, [*lattice, crystal.volume / len(crystal)], [".4f"] * 3 + [".2f"] * 3 + [".3f"])))
    yield _by_state(study, ["a (Å)", "b (Å)", "c (Å)", "α (°)", "β (°)", "γ (°)", "Å³ an atom"], cells)
    yield element("h4", "Error budget")
    names = list(dict.fromkeys(source for row in rows for source in row["error_budget"]))
    errors = [[*map(row["error_budget"].get, names), series.known_error(row)] for row in rows]
    cells = [list(map(_percent, row)) for row in errors]
    yield _by_state(study, [*map(tables.error_name, names), "total"], cells)
    sources, left_out = "; ".join(tables.SOURCES.get(source, source) for source in names), tables.left_out_text(rows)
    yield note(f"These are the relative errors of κ due to {sources}. They add in squares. {left_out}")
    yield from map(note, tables.deviations_text(rows).splitlines())


def _values(name: str, study: Contents) -> Markup:
    keys = tables.parts_of(study.summaries)
    keys |= {"kappa_nonmarkovian": "non-Markovian total"} if study.results[0].spectra else {}
    rows = []
    for row in study.summaries:
        kappa, parts = np.diagonal(row["kappa"]).round(10) + 0.0, (mean_of(row, key) for key in keys)
        shares = (row.get(key) and f"{row[key]:.2f}" for key in ("sigma_anh", "unexplained"))
        rows.append([*kappa, _percent(series.known_error(row)), *parts, *shares])
    yield _by_state(study, ["κ xx", "κ yy", "κ zz", "±", *keys.values(), "σ anh", "unexplained"], rows)
    if any(principal := [tables.principal_text(row) for row in study.summaries]):
        yield _by_state(study, ["κ along the crystal's axes"], [[text] for text in principal])


def _conductivity(study: Contents) -> Markup:
    yield from _section("Lattice thermal conductivity", study, _values)
    yield note(
        "κ is in W/m/K, and its parts are means over the axes. σ anh is the share of the forces that is not harmonic, "
        "which is estimated from the force constants unless there are frames of that temperature. The fit leaves the "
        f"given share of its anharmonic forces unexplained. {tables.LATTICE_ONLY}"
    )
    own = (figure for name, case in study.cases().items() for figure in captioned.of_case(name, case))
    yield figures([*captioned.of_kappa(study), *own])


def _modes(name: str, study: Contents) -> Markup:
    """Those of the first and the last result, and of the nearest to ambient conditions."""
    usual = _usual(study)
    for index in sorted({0, usual, len(study.results) - 1}):
        state = series.state_text(study.summaries[index])
        yield folded(state, figures(captioned.of_modes(f"{name} at {state}", study.results[index])), index == usual)
    if not (study.results[usual].spectra and study.results[usual].insight):
        yield note("The settings 'spectra' and 'insight' add spectral functions, size effects and more.")


def _convergence(name: str, study: Contents) -> Markup:
    yield figures(captioned.of_convergence(name, study))
    for row in study.summaries:
        yield from (note(f"At {series.state_text(row)}, {step}.") for step in row.get("growth", ()))
    tried = [(series.state_text(row), trial) for row in study.summaries for trial in row.get("trials", ())]
    trials = [[state, trial["frames"], trial["cutoffs"], trial["kappa_mean"]] for state, trial in tried]
    if trials:
        yield table(trials, ["at", "frames", "cutoffs (Å)", "κ on the trial mesh"])
    elif not any("cutoff_3" in row["error_budget"] for row in study.summaries):
        yield note("The cutoffs were not varied. The option --converge of mctheat run does that.")


def _beside(study: Contents, run: dict[str, Any]) -> Conductivity | None:
    """The one result of the same crystal and temperature as a run of dynamics, if any."""
    alike = []
    for result, row in zip(study.results, study.summaries, strict=True):
        same = (row["formula"], row["temperature"]) == (run["formula"], run["temperature"])
        if same and not series.pressure_of(row) and not is_alloy(series.composition_of(row)):
            alike.append(result)
    return alike[0] if len(alike) == 1 else None


def _dynamics(study: Contents) -> Markup:
    rows, drawn = [], []
    for run in study.dynamics:
        result, direction, theory = _beside(study, run), np.array(run.get("direction", ())), None
        if result:
            theory = float(direction @ result.kappa @ direction if len(direction) else result.mean(result.kappa))
        formula, numbers = series.formula_text(run), map(run.get, ("temperature", "kappa", "kappa_error", "runs"))
        rows.append([formula, series.METHODS[run["method"]], *numbers, theory])
        if "lengths" in run:
            text = f"Lattice thermal conductivity of {formula} at {run['temperature']:g} K by molecular dynamics of "
            text += "the approach to equilibrium (AEMD), against the length of the box. Bars are standard errors, "
            text += "and the dashed line is the fit that gives the bulk value."
            theirs = " The solid line is what the force constants of this report predict for the same boxes."
            drawn.append((plots.plot_aemd(run, result), text + theirs * bool(result)))
    yield element("h2", "Molecular dynamics")
    yield table(rows, ["crystal", "method", "T (K)", "lattice κ (W/m/K)", "±", "runs", "mode coupling"])
    yield note("The dynamics is classical and has no isotopes: it tests a κ with those settings.")
    yield figures(drawn)


def _potential(training: dict[str, Any], parity: dict[str, Any], alone: bool) -> Markup:
    yield element("h2", "Potential") + element("pre", tables.potential_table(training))
    yield "" if alone else note("Of the potentials behind these results, this is the one that was trained last.")
    caption = (
        "The {} by the trained potential against those by its reference method, on the cells that it was fitted to and "
        "on any that it had not seen. The line marks equality, and the legend gives the root-mean-square errors."
    )
    plurals = {"energy": "energies", "forces": "force components", "stress": "stress components"}
    known = [name for name in plurals if len(parity[f"training_{name}"])]
    yield figures((plots.plot_parity(parity, name), caption.format(plurals[name])) for name in known)


def _methods(study: Contents) -> Markup:
    cite = methods.Citations()
    yield from _section("Methods", study, lambda name, case: [element("p", methods.paragraph(case, cite), "methods")])
    if cite.cited:
        yield items("ol", [methods.WORKS[name] for name in cite.cited], "references")
        also = "Please also cite the authors of any potential, model, pseudopotential or Born charges that you gave."
        yield note(also)
    for name, values in study.methods.items():
        given = {key: value for key, value in values.items() if value is not None}
        rows = ([key, json.dumps(value) if isinstance(value, float) else value] for key, value in given.items())
        yield folded(name, table(rows))


def html_report(study: Contents) -> str:
    """The page."""
    formulas = {summary["formula"] for summary in study.summaries}
    if len(formulas) > 1 and not all(point["formula"] for point in study.measured):
        raise SettingsError("the report has several crystals, so the measurements need the column 'formula'")
    if study.measured and not (study.results and series.measurements_of(study.summaries, study.measured)):
        warn("none of the measurements is of a crystal whose κ is in the report, so none is drawn")
    parts = [element("h1", study.title), *(_section("What was computed", study, _computed) if study.results else ())]
    if texts := [*study.failures, *study.warnings()]:
        parts.append(element("h2", "Warnings") + items("ul", texts, "warnings"))
    with matplotlib.style.context("default"):
        if study.results:
            parts += [*_conductivity(study), *_section("Modes", study, _modes)]
            parts += _section("Convergence", study, _convergence)
        parts += _dynamics(study) if study.dynamics else ()
        alone = len(series.curves(study.summaries)) < 2
        parts += _potential(study.training, study.parity, alone) if study.training and study.parity else ()
    return document(study.title, filter(None, [*parts, *_methods(study)]))
