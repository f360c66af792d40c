"""`mctheat campaign submit` and `mctheat campaign status`."""

import shlex
import time
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.cli.options import FORCES, GENERAL, THEORY, TRAINING, workflow
from aiida_mctheat.core import MctheatError, SettingsError, warn
from aiida_mctheat.core.files import write_file
from aiida_mctheat.drivers import meter
from aiida_mctheat.tools import stopping

PAUSE = 4.0  # Seconds between two looks at a campaign.


@click.group()
def campaign() -> None:
    """Take many crystals through the workflow, with the AiiDA daemon."""


def _progress(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {state}" for state, count in counts.items())


@campaign.command(cls=common.Command)
@click.argument("name")
@click.argument("structures", metavar="FOLDER|GROUP")
@click.option("--max-concurrent", type=click.IntRange(min=1), default=10, show_default=True, help="Workflows at once.")
@click.option("--wait", is_flag=True, help="Stay, and submit more as workflows end, until all have.")
@click.option("--retry-failed", is_flag=True, help="Submit the crystals whose workflows have failed again.")
@common.with_options(GENERAL, FORCES, TRAINING, THEORY)
def submit(name: str, structures: str, max_concurrent: int, wait: bool, retry_failed: bool, **options: Any) -> None:
    """Submit the structures of a folder or of a group that the campaign NAME lacks. Run it again for more."""
    request = workflow(options)
    from aiida.engine import get_daemon_client
    from aiida.manage import get_manager

    from aiida_mctheat.cli.workflow import describe_types
    from aiida_mctheat.data import to_crystal, to_structure
    from aiida_mctheat.pipeline.plan import check_temperatures
    from aiida_mctheat.protocols.cells import describe
    from aiida_mctheat.tools import profiles
    from aiida_mctheat.tools.campaign import Campaign, crystals_in

    check_temperatures(request.temperatures)
    profile = profiles.open_profile(request.profile, create=False)
    if not (entries := crystals_in(structures)):
        raise SettingsError(f"{structures} is neither a folder nor a group with structures in it")
    if not get_manager().get_broker():
        raise MctheatError(f"the profile {profile!r} has no broker, so it can have no daemon")
    if not get_daemon_client().is_daemon_running:
        raise MctheatError(f"the daemon is not running: start it with `verdi -p {profile} daemon start`")
    sources = request.sources()
    codes = request.codes(sources, profile)
    profiles.pace_polling(codes[1], profiles.POLL_CAMPAIGN)
    with stopping.deferred():
        group = Campaign.open(name, create=True)
        if retry_failed:
            group.release_failed()

    def build(key: str) -> Any:
        try:
            structure, born = entries[key][1]()
            crystal = to_crystal(structure).with_tolerance(request.symmetry_tolerance)
            moments = {element: each for element, each in request.moments.items() if element in crystal.elements}
            crystal = crystal.with_moments(moments)
            meter.say(f"{key}: {'; '.join([describe(crystal), *describe_types(crystal, sources)])}")
            structure = to_structure(crystal) if request.symmetry_tolerance or moments else structure
            return request.at_pressures(request.builder(structure, codes, sources, born=born))
        except MctheatError as error:
            warn(f"{key} is not submitted: {error}")
            raise

    ending = f"to end them, find them with `verdi -p {profile} process list -G {shlex.quote(name)}` and kill them"
    stopping.advise(f"The submitted workflows go on in the daemon. To resume, run the same command again; {ending}.")
    wanted, shown = {key: source for key, (source, _) in entries.items()}, None
    while True:
        with stopping.deferred():  # a workflow outside the group would be submitted again
            for key in group.advance(wanted, build, max_concurrent, stopping.requested):
                meter.say(f"Submitted {key}")
        state = group.status(brief=True)
        waiting = any(each["state"] == "waiting" and each["name"] in entries for each in state["crystals"])
        if not (wait and (state["counts"]["running"] or waiting)):
            break
        if state["counts"] != shown:
            meter.say(f"{time.strftime('%H:%M:%S')}  {_progress(shown := state['counts'])}")
        time.sleep(PAUSE)
    state = group.status()
    common.emit({"profile": profile, **state}, _progress(state["counts"]))


@campaign.command(cls=common.Command)
@click.argument("name")
@click.option("--csv", "table", type=common.Target(), help="Write a row for each crystal and temperature.")
@common.profile_option
@common.json_option
def status(name: str, table: Path | None, profile: str | None) -> None:
    """Show the progress of the campaign NAME, its failures by cause, and its κ."""
    from aiida_mctheat.core.crystal.formulas import chemical_formula
    from aiida_mctheat.report import export, tables
    from aiida_mctheat.tools import profiles
    from aiida_mctheat.tools.campaign import Campaign

    profiles.open_profile(profile, create=False)
    state = Campaign.open(name).status()
    rows = []
    for crystal in state["crystals"]:
        for result in crystal["results"]:
            about = {"name": crystal["name"], "formula": result["formula"], "space_group": result["space_group"]}
            row = {**about, **export.kappa_row(result), "warnings": len(result["warnings"]), "uuid": crystal["uuid"]}
            texts = " | ".join(result["warnings"])
            rows.append({**row, "chemical_formula": chemical_formula(result["formula"]), "warning_texts": texts})
    if table:
        write_file(table, export.csv_text(rows))
    common.emit(state, f"{_progress(state['counts'])}\n\n{tables.campaign_table(state['crystals'])}".strip())
