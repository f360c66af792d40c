"""A study as one HTML page, which needs no network and has no script. The same study gives the same bytes."""

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes

from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report import modes, plots
from aiida_mctheat.report.study import Study, mean_of
from aiida_mctheat.report.tables import (
    LATTICE_ONLY,
    METHODS,
    SOURCES,
    deviations_text,
    left_out_text,
    masses_text,
    parts_of,
    potential_table,
)

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1d1d1f;
       background: #fff; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0 } img { width: 100% } figcaption, .note { font-size: 0.85rem; color: #555 }
.wide, pre { overflow-x: auto } table { border-collapse: collapse; margin: 0.7rem 0 }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #e3e3e3; text-align: left; vertical-align: top }
.warnings { background: #fff6dd; border-left: 4px solid #e0a800; padding: 0.5rem 1rem 0.5rem 2rem }
summary { cursor: pointer; font-weight: 600; margin: 0.8rem 0 }
"""


def _figure(axes: Axes, caption: str) -> str:
    image, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure
    with matplotlib.rc_context({"svg.hashsalt": "mctheat"}):
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def _figures(figures: Iterable[tuple[Axes, str]]) -> str:
    return f'<div class="figures">{"".join(_figure(*figure) for figure in figures)}</div>'


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "–" if value is None else value if isinstance(value, str) else json.dumps(value, sort_keys=True)


def _table(rows: Iterable[Sequence[Any]], headers: Sequence[str] = ()) -> str:
    lines = ([("th", headers)] if headers else []) + [("td", row) for row in rows]
    cells = ("".join(f"<{tag}>{escape(_text(value))}</{tag}>" for value in row) for tag, row in lines)
    return f'<div class="wide"><table>{"".join(f"<tr>{row}</tr>" for row in cells)}</table></div>'


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _warnings(study: Study) -> Iterator[str]:
    places: dict[str, list[str]] = {}
    for summary in (*study.summaries, *study.dynamics):
        for text in summary["warnings"]:
            places.setdefault(text, []).append(
                f"{METHODS.get(summary.get('method', ''), '')} {summary['temperature']:g} K".strip()
            )
    items = [*study.failures, *(f"{', '.join(where)}: {text}" for text, where in places.items())]
    items += [f"Training: {text}" for text in (study.training or {}).get("warnings", ())]
    if items:
        yield f'<h2>Warnings</h2><ul class="warnings">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>'


def _conductivity(study: Study) -> Iterator[str]:
    summaries = study.summaries
    yield "<h2>Lattice thermal conductivity</h2>"
    keys = {**parts_of(summaries), "kappa_nonmarkovian": "non-Markovian total"}
    rows = []
    for row in summaries:
        kappa = [*np.diagonal(row["kappa"]).round(10) + 0.0, f"{row['total_error']:.1%}"]
        kappa += [mean_of(row, key) for key in keys]
        rows.append([row["temperature"], *kappa, row.get("sigma_anh"), row.get("unexplained")])
    yield _table(rows, ["T (K)", "κ xx", "κ yy", "κ zz", "±", *keys.values(), "σ anh", "unexplained"])
    counted = [name for name in SOURCES if all(row["error_budget"].get(name) is not None for row in summaries)]
    sources = "; ".join(SOURCES[name] for name in counted)
    yield _note(f"In W/m/K; the parts are means over the axes. The error is that of {sources}.")
    yield _note(left_out_text(summaries))
    yield from map(_note, deviations_text(summaries).splitlines())
    yield _note(f"{LATTICE_ONLY} It is for these {masses_text(summaries[0]['atoms'])}.")
    figures = [
        (plots.plot_kappa(summaries, study.dynamics), f"Lattice κ against temperature. {left_out_text(summaries)}"),
        (plots.plot_parts(summaries), "The parts of κ."),
    ]
    if len({(result.crystal.formula, len(result.crystal)) for result in study.results}) == 1:
        figures.append((plots.plot_dispersions(study.results), "Dispersions against temperature."))
        if not np.allclose([row["cell"] for row in summaries], summaries[0]["cell"], atol=1e-8):
            figures.append((plots.plot_expansion(summaries), "Thermal expansion, with its mean coefficient."))
    if all(row.get("sigma_anh") for row in summaries):
        figures.append((plots.plot_anharmonicity(summaries), "The share of the forces that is not harmonic."))
    yield _figures(figures)


def _mode_figures(result: Conductivity) -> Iterator[tuple[Axes, str]]:
    if result.spectra:
        yield modes.plot_spectral_function(result), "The spectral function, summed over the branches."
        yield modes.plot_kernel(result), "The frequency-dependent width and shift of one mode of the highest branch."
    yield modes.plot_lifetimes(result), "The lifetime that each process alone would give."
    if any(result.widths[name].any() for name in result.normal_widths):
        yield modes.plot_umklapp(result), "Normal processes conserve crystal momentum, and Umklapp ones do not."
    yield modes.plot_spectral_kappa(result), "The frequencies that carry the heat."
    yield modes.plot_accumulation(result), "κ of the modes with a shorter mean free path."
    if result.insight and len(result.insight.sizes):
        yield modes.plot_size(result), "κ with diffuse boundaries."
        yield modes.plot_relaxons(result), "The eigenvectors of the scattering matrix that carry the heat."
    if result.insight and result.insight.gruneisen is not None:
        yield modes.plot_gruneisen(result), "Grüneisen parameters."


def _modes(study: Study) -> Iterator[str]:
    """Those of the lowest and the highest temperature, and of the nearest to 300 K."""
    usual = min(study.results, key=lambda result: abs(result.settings.temperature - 300))
    yield "<h2>Modes</h2>"
    for result in dict.fromkeys([study.results[0], usual, study.results[-1]]):
        title = f"<summary>{result.settings.temperature:g} K</summary>"
        yield f"<details{' open' if result is usual else ''}>{title}{_figures(_mode_figures(result))}</details>"
    if not (usual.spectra and usual.insight):
        yield _note("The settings 'spectra' and 'insight' add spectral functions, size effects and more.")


def _convergence(study: Study) -> Iterator[str]:
    yield "<h2>Convergence</h2>"
    figures = [(plots.plot_errors(study.summaries), "The errors that have been measured.")]
    if any(len(result.meshes) > 1 for result in study.results):
        figures.append((plots.plot_meshes(study.results), "κ against the mesh."))
    yield _figures(figures)
    trials = [
        [row["temperature"], trial["frames"], trial["cutoffs"], trial["kappa_mean"]]
        for row in study.summaries
        for trial in row.get("trials", ())
    ]
    if trials:
        yield _table(trials, ["T (K)", "frames", "cutoffs (Å)", "κ on the trial mesh"])
    else:
        yield _note("The cutoffs were not varied, which the option --converge of mctheat run does.")


def _dynamics(study: Study) -> Iterator[str]:
    def beside(run: dict[str, Any]) -> Conductivity | None:
        return next((result for result in study.results if result.settings.temperature == run["temperature"]), None)

    def theory(run: dict[str, Any]) -> float | None:
        result, direction = beside(run), np.array(run.get("direction", ()))
        if not result:
            return None
        return float(direction @ result.kappa @ direction if len(direction) else result.mean(result.kappa))

    yield "<h2>Molecular dynamics</h2>"
    rows = [
        [METHODS[run["method"]], run["temperature"], run["kappa"], run["kappa_error"], run["runs"], theory(run)]
        for run in study.dynamics
    ]
    yield _table(rows, ["method", "T (K)", "lattice κ (W/m/K)", "±", "runs", "mode coupling"])
    yield _note("The dynamics is classical and has no isotopes: it tests a κ with those settings.")
    yield _figures(
        (plots.plot_aemd(run, beside(run)), "κ against the length of the box.")
        for run in study.dynamics
        if "lengths" in run
    )


def html_report(study: Study) -> str:
    """The page."""
    parts = [f"<h1>{escape(study.title)}</h1>", *_warnings(study)]
    with matplotlib.style.context("default"):
        parts += [*_conductivity(study), *_modes(study), *_convergence(study)] if study.results else []
        parts += _dynamics(study) if study.dynamics else []
        if study.training and study.parity:
            quantities = [name for name in ("energy", "forces", "stress") if len(study.parity[f"training_{name}"])]
            parts += [f"<h2>Potential</h2><pre>{escape(potential_table(study.training))}</pre>"]
            captions = {name: f"The {name} against the reference." for name in quantities}
            parts.append(_figures((plots.plot_parity(study.parity, name), text) for name, text in captions.items()))
    parts.append("<h2>Methods</h2>")
    for name, values in study.methods.items():
        given = {key: value for key, value in values.items() if value is not None}
        rows = ([key, json.dumps(value) if isinstance(value, float) else value] for key, value in given.items())
        parts.append(f"<h3>{escape(name)}</h3>{_table(rows)}")
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{escape(study.title)}</title><style>{STYLE}</style>"
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *parts, "</body></html>", ""])
