"""`mctheat run`."""

import json
import warnings
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.core.errors import MctheatError, SettingsError


def _assignments(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE words as a dictionary. A value is JSON, a list with commas, or else text."""

    def parse(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return [parse(part) for part in text.split(",") if part] if "," in text else text

    if wrong := [word for word in words if "=" not in word]:
        raise click.BadParameter(f"{wrong[0]!r} is not of the form NAME=VALUE")
    return {name: parse(text) for name, text in (word.split("=", 1) for word in words)}


@click.command()
@click.argument("structure", type=Path)
@click.option("--temperatures", type=common.Separated(float), required=True, metavar="T1,T2", help="K.")
@click.option("--protocol", type=click.Choice(["fast", "balanced", "stringent"]), default="balanced", show_default=True)
@click.option("--pair-style", required=True, help="What follows LAMMPS' pair_style.")
@click.option(
    "--pair-coeff", multiple=True, required=True, help="What follows pair_coeff; files are staged. Repeatable."
)
@click.option("--lammps-command", "commands", multiple=True, help="A further line, such as kspace_style. Repeatable.")
@click.option("--charge", "charges", multiple=True, callback=_assignments, metavar="ELEMENT=Q", help="Repeatable.")
@click.option("--potential-file", "files", type=Path, multiple=True, help="A file that only another file names.")
@click.option(
    "--set",
    "assignments",
    multiple=True,
    callback=_assignments,
    metavar="STEP.NAME=VALUE",
    help="Override a setting of md, npt, nvt, fit or kappa, as in kappa.mesh=20,20,20. Repeatable.",
)
@click.option("--lammps", default="lmp", show_default=True, help="The LAMMPS executable.")
@click.option("--profile", help="An existing AiiDA profile. Default: our own, 'mctheat'.")
@click.option("--plot", type=common.Target(), help="Save a plot of κ(T), as PNG, PDF or SVG.")
@common.settings_option
@common.threads_option
@common.json_option
def run(
    structure: Path,
    temperatures: list[float],
    protocol: str,
    assignments: dict[str, Any],
    lammps: str,
    profile: str | None,
    plot: Path | None,
    settings_file: Path | None,
    threads: int | None,
    json_file: Path | None,
    **potential: Any,
) -> None:
    """Take the crystal in STRUCTURE through NPT, NVT, the fit and κ on this machine, with full provenance."""
    from aiida_mctheat.core.machine import default_threads
    from aiida_mctheat.formats.structure import read_structure
    from aiida_mctheat.protocols import choose_settings

    with common.reporting():
        common.keep_source(structure, json_file, plot)
        if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise SettingsError(f"the plot {plot} must end in .png, .pdf or .svg")
        crystal = read_structure(structure)
        overrides = _overrides(common.gather_settings(settings_file, {}), assignments)
        choose_settings(crystal, protocol, overrides)  # refuse bad settings before anything is set up

        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")  # we say so ourselves
        from aiida.engine import run_get_node

        from aiida_mctheat.cli import local
        from aiida_mctheat.data.potential import PotentialData
        from aiida_mctheat.data.structure import to_structure
        from aiida_mctheat.workflows.conductivity import ConductivityWorkChain

        executables = (
            local.find_executable(lammps, "install the package lammps[mpi], or give a path with --lammps"),
            local.find_executable("mctheat", "install aiida-mctheat with pip"),
        )
        profile = local.open_profile(profile)
        lammps_code, mctheat_code = (local.local_code(executable, profile) for executable in executables)
        builder: Any = ConductivityWorkChain.get_builder_from_protocol(
            lammps_code,
            mctheat_code,
            to_structure(crystal),
            PotentialData.from_lammps(**potential),
            temperatures,
            protocol,
            overrides,
        )
        cores = threads or default_threads()
        builder.max_concurrent = side_by_side = min(cores, len(temperatures))
        resources = {"num_machines": 1, "num_mpiprocs_per_machine": 1, "num_cores_per_mpiproc": cores // side_by_side}
        for step in ("fit", "kappa"):
            builder[step].metadata.options.resources = resources
        builder.metadata.label = crystal.formula
        local.show_progress()
        _report(run_get_node(builder)[1], profile, plot, json_file)


def _overrides(settings: dict[str, Any], assignments: dict[str, Any]) -> dict[str, Any]:
    for key, value in assignments.items():
        step, _, name = key.partition(".")
        if not name or not isinstance(settings.setdefault(step, {}), dict):
            raise SettingsError(f"unknown setting {key!r}: write STEP.NAME, as in kappa.mesh")
        listed = name in ("cutoffs", "scattering", "masses", "mass_variances") and not isinstance(value, list)
        settings[step][name] = [value] if listed else value
    return settings


def _report(node: Any, profile: str, plot: Path | None, json_file: Path | None) -> None:
    from aiida_mctheat.report.tables import temperatures_table
    from aiida_mctheat.workflows.temperature import TemperatureWorkChain, why_failed

    results = node.outputs.results.get_list() if "results" in node.outputs else []
    for result in results:
        for warning in result["warnings"]:
            click.echo(f"Warning: {result['temperature']:g} K, {warning}", err=True)
    failures = [
        {"temperature": child.inputs.temperature.value, "exit_status": child.exit_status, "message": why_failed(child)}
        for child in node.called
        if child.process_label == TemperatureWorkChain.__name__ and not child.is_finished_ok
    ]
    lines = [temperatures_table(results), ""] if results else []
    if plot and results:
        from aiida_mctheat.report.plots import save_kappa_plot

        save_kappa_plot(results, plot, node.label)
        lines += [f"The plot of κ(T) is in {plot}", ""]
    lines += [
        "To inspect the provenance:",
        f"  verdi -p {profile} process status {node.pk}    # every step",
        f"  verdi -p {profile} node show {node.pk}         # inputs and outputs",
        f"  verdi -p {profile} archive create --nodes {node.pk} -- kappa.aiida",
    ]
    common.emit(
        {"uuid": node.uuid, "profile": profile, "results": results, "failures": failures}, "\n".join(lines), json_file
    )
    if not node.is_finished_ok:
        raise MctheatError(why_failed(node))
