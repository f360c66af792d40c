"""The commands that run a workflow and wait for it: `mctheat run`, `train`, `aemd` and `green-kubo`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.cli.options import FORCES, GENERAL, LOCAL, THEORY, TRAINING, workflow
from aiida_mctheat.core import MctheatError, SettingsError
from aiida_mctheat.core.files import filling, write_file
from aiida_mctheat.tools import stopping

export_option = click.option("--export", type=Path, metavar="FOLDER", help="Write the potential, labels and plots.")
dry_option = click.option("--dry-run", is_flag=True, help="Print the time and memory of each step, and stop.")
repeats_option = click.option("--repeats", type=int, help="Independent runs of each box. Default: the protocol's.")


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@common.with_options(GENERAL, FORCES, TRAINING, THEORY, LOCAL)
@click.option("--born", metavar="FILE|NODE", help="Born charges and ε∞, for a polar crystal.")
@export_option
@dry_option
@click.option("--plot", type=common.Target(), help="Save a plot of κ(T), as PNG, PDF or SVG.")
@click.option("--report", type=common.Target(), help="Write the report, as HTML.")
def run(structure: Path, plot: Path | None, report: Path | None, dry_run: bool, **options: Any) -> None:
    """Take the crystal in STRUCTURE through any training, sampling and the fit to its lattice κ, on this machine."""
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise SettingsError(f"the plot {plot} must end in .png, .pdf or .svg")
    common.keep_sources([structure], report)
    request = workflow(options, structure)
    if dry_run:
        return request.forecast(structure)
    node, profile = request.launch(structure)
    result, lines = _training(node.outputs.training) if "training" in node.outputs else ({}, [])
    for chain in sorted(node.called, key=lambda child: child.pk) if request.pressures else ():
        if "training" in chain.outputs:  # each pressure has a potential of its own
            own, table = _training(chain.outputs.training)
            pressure = chain.inputs.training.explore.parameters["pressure"]
            result.setdefault("trainings", []).append({**own["training"], "applied_pressure": pressure})
            lines += [f"The potential for {pressure:g} GPa", *table]
    temperatures, more = _temperatures(node, has_trained=bool(result))
    with _finishing(node, profile, {**result, **temperatures}, lines + more) as told:
        if request.export and "training" in result:
            told += _export(node.outputs.training, request.export)
        if plot and temperatures["results"]:
            told += _plot(node, temperatures["results"], plot)
        if report and temperatures["results"]:
            told += _report(node, report)


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@common.with_options(GENERAL, FORCES, TRAINING, LOCAL)
@export_option
@dry_option
def train(structure: Path, dry_run: bool, **options: Any) -> None:
    """Train a potential for the crystal in STRUCTURE on this machine, with provenance."""
    request = workflow({**options, "only_trains": True}, structure)
    if dry_run:
        return request.forecast(structure)
    node, profile = request.launch(structure)
    with _finishing(node, profile, *(_training(node.outputs) if node.is_finished_ok else ({}, []))) as told:
        if request.export and node.is_finished_ok:
            told += _export(node.outputs, request.export)


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@common.list_option("--lengths", kind=float, metavar="L1,L2", help="Å. Default: the protocol's.")
@repeats_option
@common.with_options(GENERAL, FORCES, LOCAL)
def aemd(structure: Path, lengths: list[float] | None, repeats: int | None, **options: Any) -> None:
    """Measure the lattice κ of the crystal in STRUCTURE by approach-to-equilibrium dynamics, on this machine."""
    _measure("aemd", structure, {"series.lengths": lengths, "series.repeats": repeats}, options)


@click.command("green-kubo", cls=common.Command)
@click.argument("structure", type=Path)
@repeats_option
@click.option("--parts", is_flag=True, help="Split κ by the harmonic heat current and the remainder.")
@common.with_options(GENERAL, FORCES, LOCAL)
def green_kubo(structure: Path, repeats: int | None, parts: bool, **options: Any) -> None:
    """Measure the lattice κ of the crystal in STRUCTURE from the heat flux of a pair potential, on this machine."""
    _measure("green_kubo", structure, {"run.parts": parts or None, "series.repeats": repeats}, options)


def _measure(method: str, structure: Path, settings: dict[str, Any], options: dict[str, Any]) -> None:
    given = {name: value for name, value in settings.items() if value is not None}
    request = workflow({**options, "assignments": {**options["assignments"], **given}}, structure)
    nodes, profile = request.measure(structure, method)

    from aiida_mctheat.report.tables import heat_table
    from aiida_mctheat.workflows.failures import why_failed

    results = [{"uuid": node.uuid, **node.outputs.results} for node in nodes if "results" in node.outputs]
    for result in results:
        for warning in result["warnings"]:
            click.echo(f"Warning: {result['temperature']:g} K, {warning}", err=True)
    numbers = " ".join(str(node.pk) for node in nodes)
    hint = f"To draw it beside a workflow's κ:  mctheat report --profile {profile} WORKFLOW {numbers}"
    summary = {"profile": profile, "results": results, "warnings": common.all_warnings()}
    common.emit(summary, "\n\n".join([*map(heat_table, results), hint]))
    if failed := [node for node in nodes if not node.is_finished_ok]:
        raise MctheatError(why_failed(failed[0]))


def _training(outputs: Any) -> tuple[dict[str, Any], list[str]]:
    from aiida_mctheat.report.tables import potential_table

    results = outputs.results.get_dict()
    for warning in results["warnings"]:
        click.echo(f"Warning: training, {warning}", err=True)
    return {"training": {**results, "potential": outputs.potential.uuid}}, [potential_table(results), ""]


def _export(outputs: Any, folder: Path) -> list[str]:
    with filling(folder) as made:
        outputs.potential.to_folder(made)
        (made / "training").mkdir()
        for node in (outputs.labels, outputs.parity_plot):
            node.base.repository.copy_tree(made / "training")
    return [f"The potential is in {folder}, and its labels and parity plots in {folder / 'training'}", ""]


def _plot(node: Any, results: list[dict[str, Any]], path: Path) -> list[str]:
    from aiida_mctheat.report import plots, series

    title = series.formula_text(results[0]) if node.label == results[0]["formula"] else node.label
    plots.save_kappa_plot(results, path, title)
    return [f"The plot of κ(T) is in {path}", ""]


def _report(node: Any, path: Path) -> list[str]:
    from aiida_mctheat.workflows.report import store_report

    with stopping.deferred():
        write_file(path, store_report([node])["report"].get_content("rb"))
    return [f"The report is in {path}", ""]


def _temperatures(node: Any, has_trained: bool) -> tuple[dict[str, Any], list[str]]:
    from aiida_mctheat.report import series, tables
    from aiida_mctheat.workflows.failures import why_failed
    from aiida_mctheat.workflows.origin import conditions_of
    from aiida_mctheat.workflows.temperature import TemperatureWorkChain

    results = node.outputs.results.get_list() if "results" in node.outputs else []
    for result in results:
        for warning in result["warnings"]:
            if not (has_trained and warning.startswith("training: ")):  # those have been told
                click.echo(f"Warning: {series.state_text(result)}, {warning}", err=True)
    failures = [
        {**conditions_of(child), "exit_status": child.exit_status, "message": why_failed(child), **_diagnosed(child)}
        for child in sorted(node.called_descendants, key=lambda child: child.pk)
        if child.process_label == TemperatureWorkChain.__name__ and not child.is_finished_ok
    ]
    lines = [tables.temperatures_table(results), ""] if results else []
    law = node.outputs.power_law.get_dict() if "power_law" in node.outputs else None
    if law and len(results) >= series.FEWEST_FOR_A_LAW:
        lines += [f"Lattice κ = {law['A']:.4g} / T^{law['C']:.3f}", ""]
    return {"results": results, "power_law": law, "failures": failures}, lines


def _diagnosed(chain: Any) -> dict[str, Any]:
    """The `diagnosis` of any instability that has ended a chain, and the file of its `distorted` structure."""
    from aiida_mctheat.workflows.failures import diagnosis_of

    if not (diagnosis := diagnosis_of(chain)):
        return {}
    path = common.write_distorted(diagnosis)
    return {"diagnosis": diagnosis, "distorted": path and str(path)}


@contextmanager
def _finishing(node: Any, profile: str, result: dict[str, Any], lines: list[str]) -> Iterator[list[str]]:
    """Print the result even if the block fails to write its files. It gets the `lines`, to add to them."""
    from aiida_mctheat.report.tables import timings_table
    from aiida_mctheat.tools.timings import timings_of
    from aiida_mctheat.workflows.failures import failure_of
    from aiida_mctheat.workflows.origin import INPUT_WARNINGS

    node.base.extras.set(INPUT_WARNINGS, warnings := common.all_warnings())
    result = {"uuid": node.uuid, "profile": profile, **result, "warnings": warnings}
    hints = [
        "To inspect the provenance:",
        f"  verdi -p {profile} process status {node.pk}    # every step",
        f"  verdi -p {profile} node show {node.pk}         # inputs and outputs",
        f"  verdi -p {profile} archive create --nodes {node.pk} -- kappa.aiida",
    ]
    try:
        yield lines
    finally:
        timings = timings_of(node)
        common.emit({**result, "timings": timings}, "\n".join([*lines, *hints, "", timings_table(timings)]))
    if not node.is_finished_ok:
        raise failure_of("", node)
