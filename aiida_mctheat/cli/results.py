"""The commands that take finished results: `mctheat report`, `mctheat export` and `mctheat size`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.core import FormatError, SettingsError, warn
from aiida_mctheat.core.files import write_file, write_files
from aiida_mctheat.tools import stopping

SOURCES = (
    "Each SOURCE is a node, or the JSON of `mctheat run`, `aemd` or `green-kubo`. Or else all are HDF5 files that "
    "`mctheat kappa` or a study has written."
)
VECTOR: dict[str, Any] = {"type": float, "nargs": 3, "metavar": "X Y Z"}
sources_argument = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")


def _nodes_in(path: Path) -> tuple[list[str], str | None]:
    """The work chains that the JSON of `mctheat run`, `aemd` or `green-kubo` names, and their profile."""
    try:
        content = json.loads(path.read_bytes())
        return [run["uuid"] for run in ([content] if "uuid" in content else content["results"])], content["profile"]
    except (OSError, ValueError, KeyError, TypeError):
        raise FormatError(f"{path} names no work chain: from `mctheat kappa`, give the HDF5 file of --output") from None


def _of_files(paths: list[Path]) -> Any:
    from aiida_mctheat.formats.hdf5 import read_conductivity, read_summary
    from aiida_mctheat.report.contents import Contents

    results: list[Any] = []
    summaries = []
    for path in paths:
        summary = read_summary(path)
        if "summaries" in summary:
            from aiida_mctheat.drivers.study import Study

            study = Study.load(path)
            if len(paths) == 1:
                return study
            results += study.results
            summaries += study.summaries
        else:
            results.append(read_conductivity(path))
            summaries.append(summary)
    return Contents.of(results, summaries)


def _of_nodes(sources: Sequence[str], profile: str | None, store: bool, measured: Sequence[Any] = ()) -> Any:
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
            common.show(f"The report is stored as node {store_report(nodes, measured)['report'].pk}")
    return to_study(**gather(nodes))


def _study(sources: Sequence[str], profile: str | None, target: Path | None, store: bool = False, **more: Any) -> Any:
    common.keep_sources(map(Path, sources), target)
    files = [Path(source) for source in sources if Path(source).exists() and not source.lower().endswith(".json")]
    if files and (store or len(files) < len(sources)):
        raise SettingsError("HDF5 files can be reported neither together with nodes, nor with --store")
    if files and profile:
        warn("--profile has no effect on a report of HDF5 files")
    study = _of_files(files) if files else _of_nodes(sources, profile, store, **more)
    for text in [*study.failures, *study.warnings()]:
        warn(text)
    return study


@click.command(cls=common.Command, help=f"Write one HTML page of some results.\n\n{SOURCES}")
@sources_argument
@click.option("--output", type=common.Target(), default="report.html", show_default=True, help="The page to write.")
@click.option("--csv", "folder", type=Path, metavar="FOLDER", help="Also write the tables there.")
@click.option("--measured", type=Path, multiple=True, metavar="FILE", help="A CSV of measured κ to draw. Repeatable.")
@click.option("--title", help="Default: the node's label, or the formula.")
@click.option("--store", is_flag=True, help="Also keep the report of nodes in the profile, with its provenance.")
@common.profile_option
def report(sources: Sequence[str], output: Path, folder: Path | None, profile: str | None, **options: Any) -> None:
    """Write one HTML page of some results."""
    from aiida_mctheat.formats.measurements import read_measurements
    from aiida_mctheat.report.export import csv_tables
    from aiida_mctheat.report.page import html_report

    common.keep_sources(options["measured"], output)
    measured = [row for path in options["measured"] for row in read_measurements(path)]
    study = _study(sources, profile, output, store=options["store"], measured=measured)
    study = replace(study, title=options["title"] or study.title, measured=measured)
    write_file(output, html_report(study))
    if folder:
        write_files(folder, csv_tables(study))
    common.show(f"The report is in {output}" + (f", and its tables in {folder}" if folder else ""))


@click.command(cls=common.Command, help=f"Write the tables of some results, or their modes for phono3py.\n\n{SOURCES}")
@sources_argument
@click.option("--format", "-F", "format_", type=click.Choice(["csv", "phono3py"]), default="csv", show_default=True)
@click.option("--output", type=Path, required=True, metavar="FOLDER", help="For phono3py, a new or an empty one.")
@common.profile_option
def export(sources: Sequence[str], format_: str, output: Path, profile: str | None) -> None:
    """Write the tables of some results, or their modes for phono3py."""
    from aiida_mctheat.formats.folders import export_modes
    from aiida_mctheat.report.export import csv_tables

    study = _study(sources, profile, None)
    if format_ == "csv":
        write_files(output, csv_tables(study))
        return common.show(f"The tables are in {output}")
    if not study.results:
        raise SettingsError("these sources hold no κ of phonons, and so no modes")
    for result, name in zip(study.results, study.names(), strict=True):
        export_modes(folder := output / name if study.results[1:] else output, result)
        common.show(f"The modes at {result.settings.temperature:g} K are in {folder}")


@click.command(cls=common.Command, help=f"Compute κ of films and wires from that of the bulk crystal.\n\n{SOURCES}")
@sources_argument
@common.list_option("--film", kind=float, metavar="NM1,NM2", help="Thicknesses, for κ in and across the plane.")
@common.list_option("--wire", kind=float, metavar="NM1,NM2", help="Diameters of round wires.")
@common.list_option("--specularity", kind=float, metavar="P1,P2", help="The share that a wall mirrors. Default: 0.")
@click.option("--direction", **VECTOR, help="Of the wire, and of the heat in the film's plane. Default: x, if it can.")
@click.option("--normal", **VECTOR, default=(0, 0, 1), help="Of the film, in the Cartesian axes of κ. Default: z.")
@click.option("--csv", "table", type=common.Target(), help="Write a row for each result.")
@common.json_option
@common.profile_option
def size(sources: Sequence[str], table: Path | None, profile: str | None, **shapes: Any) -> None:
    """Compute κ of films and wires from that of the bulk crystal."""
    from aiida_mctheat.report.export import csv_text
    from aiida_mctheat.report.sizes import size_rows, size_table

    if not (shapes["film"] or shapes["wire"]):
        raise SettingsError("give the thicknesses of --film, or the diameters of --wire")
    study = _study(sources, profile, table)
    if not study.results:
        raise SettingsError("these sources hold no κ of phonons, from which that of a film or a wire follows")
    rows = [
        {**about, **row, "warnings": list(result.warnings)}
        for result, about in zip(study.results, study.conditions(), strict=True)
        for row in size_rows(result, **shapes)
    ]
    if table:
        write_file(table, csv_text(rows))
    common.emit({"results": rows, "warnings": common.all_warnings()}, size_table(rows))
