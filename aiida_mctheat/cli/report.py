"""`mctheat report`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.core.errors import FormatError, SettingsError, warn
from aiida_mctheat.tools import stopping


def _nodes_in(path: Path) -> tuple[list[str], str | None]:
    """The work chains that the JSON of `mctheat run`, `aemd` or `green-kubo` names, and their profile."""
    try:
        content = json.loads(path.read_bytes())
        return [run["uuid"] for run in ([content] if "uuid" in content else content["results"])], content["profile"]
    except (OSError, ValueError, KeyError, TypeError):
        raise FormatError(f"{path} names no work chain: from `mctheat kappa`, give the HDF5 file of --output") from None


def _of_files(paths: list[Path]) -> Any:
    from aiida_mctheat.formats.hdf5 import read_conductivity, read_summary
    from aiida_mctheat.report.study import Study

    return Study.of([read_conductivity(path) for path in paths], [read_summary(path) for path in paths])


def _of_nodes(sources: list[str], profile: str | None, store: bool) -> Any:
    identifiers: list[str] = []
    for source in sources:
        named, own = _nodes_in(Path(source)) if Path(source).is_file() else ([source], None)
        identifiers, profile = identifiers + named, profile or own
    from aiida_mctheat.tools import profiles
    from aiida_mctheat.workflows.report import gather, store_report, to_study

    profiles.open_profile(profile, create=False)
    nodes = [profiles.find_node(identifier) for identifier in identifiers]
    if store:
        with stopping.deferred():
            click.echo(f"The report is stored as node {store_report(nodes)['report'].pk}")
    return to_study(**gather(nodes))


@click.command(cls=common.Command)
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("--output", type=common.Target(), default="report.html", show_default=True, help="The page to write.")
@click.option("--csv", "folder", type=Path, metavar="FOLDER", help="Also write the tables there.")
@click.option("--title", help="Default: the node's label, or the formula.")
@click.option("--store", is_flag=True, help="Also keep the report of nodes in the profile, with its provenance.")
@common.profile_option
def report(
    sources: tuple[str, ...], output: Path, folder: Path | None, title: str | None, store: bool, profile: str | None
) -> None:
    """Write one HTML page of some results.

    Each SOURCE is a node, or the JSON of `mctheat run`, `aemd` or `green-kubo`. Or else all are HDF5 files that
    `mctheat kappa` has written.
    """
    from aiida_mctheat.report.export import csv_tables
    from aiida_mctheat.report.page import html_report

    for source in sources:
        common.keep_source(Path(source), output)
    files = [Path(source) for source in sources if Path(source).exists() and not source.lower().endswith(".json")]
    if files and (store or len(files) < len(sources)):
        raise SettingsError("HDF5 files can be reported neither together with nodes, nor with --store")
    if files and profile:
        warn("--profile has no effect on a report of HDF5 files")
    study = _of_files(files) if files else _of_nodes(list(sources), profile, store)
    study = replace(study, title=title or study.title)
    try:
        output.write_text(html_report(study), encoding="utf-8")
        if folder:
            for name, text in csv_tables(study).items():
                folder.mkdir(parents=True, exist_ok=True)
                (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise FormatError(f"{error.filename} cannot be written: {error.strerror}") from None
    click.echo(f"The report is in {output}" + (f", and its tables in {folder}" if folder else ""))
