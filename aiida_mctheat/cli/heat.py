"""`mctheat aemd` and `mctheat green-kubo`."""

from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.cli.options import FORCES, GENERAL, LOCAL, workflow
from aiida_mctheat.core import MctheatError


def _measure(method: str, structure: Path, series: dict[str, Any], options: dict[str, Any]) -> None:
    given = {f"series.{name}": value for name, value in series.items() if value is not None}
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
    common.emit(
        {"profile": profile, "results": results, "warnings": common.all_warnings()},
        "\n\n".join([*map(heat_table, results), hint]),
    )
    if failed := [node for node in nodes if not node.is_finished_ok]:
        raise MctheatError(why_failed(failed[0]))


repeats_option = click.option("--repeats", type=int, help="Independent runs of each box. Default: the protocol's.")


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@common.list_option("--lengths", kind=float, metavar="L1,L2", help="Å. Default: the protocol's.")
@repeats_option
@common.with_options(GENERAL, FORCES, LOCAL)
def aemd(structure: Path, lengths: list[float] | None, repeats: int | None, **options: Any) -> None:
    """Measure the lattice κ of the crystal in STRUCTURE by approach-to-equilibrium dynamics, on this machine."""
    _measure("aemd", structure, {"lengths": lengths, "repeats": repeats}, options)


@click.command("green-kubo", cls=common.Command)
@click.argument("structure", type=Path)
@repeats_option
@click.option("--parts", is_flag=True, help="Split κ by the harmonic heat current and the remainder.")
@common.with_options(GENERAL, FORCES, LOCAL)
def green_kubo(structure: Path, repeats: int | None, parts: bool, **options: Any) -> None:
    """Measure the lattice κ of the crystal in STRUCTURE from the heat flux of a pair potential, on this machine."""
    if parts:
        options["assignments"] = {**options["assignments"], "run.parts": True}
    _measure("green_kubo", structure, {"repeats": repeats}, options)
