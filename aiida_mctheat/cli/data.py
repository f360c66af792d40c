"""Import and export of nodes, as `verdi data mctheat.*`."""

import shutil
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.params import arguments, options, types
from aiida.cmdline.utils.decorators import with_dbenv

from aiida_mctheat.cli import common, fit
from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.files import writing


def _datum(name: str) -> Any:
    return arguments.DATUM(type=types.DataParamType(sub_classes=(f"aiida.data:mctheat.{name}",)))


def _store(node: Any, source: Path, group: Any) -> None:
    node.label = source.resolve().name
    node.store()
    if group:
        group.add_nodes(node)
    common.show(f"Stored {type(node).__name__}<{node.pk}> {node.uuid}")


@click.group("mctheat.force_constants")
def force_constants() -> None:
    """Import and export force constants."""


@force_constants.command("import", cls=common.Command)
@click.argument("source", type=Path)
@options.GROUP()
@with_dbenv()
def import_constants(source: Path, group: Any) -> None:
    """Store the force constants in SOURCE, whose format is detected."""
    from aiida_mctheat.data import ForceConstantsData

    _store(ForceConstantsData.from_source(source), source, group)


@force_constants.command("export", cls=common.Command)
@_datum("force_constants")
@fit.format_option
@click.option("--output", "-o", type=Path, required=True, help="A new file, or a new or an empty folder.")
@with_dbenv()
def export_constants(datum: Any, format_: str, output: Path) -> None:
    """Write the force constants of a node."""
    if format_ == "hdf5":
        _copy(datum, output)
    else:
        fit.export(datum.get_force_constants(), format_, output)


def _copy(datum: Any, output: Path) -> None:
    if output.exists() or not output.parent.is_dir():
        raise SettingsError(f"{output} exists, or its folder does not")
    with writing(output) as made, datum.as_path() as path:
        shutil.copyfile(path, made)


@click.group("mctheat.samples")
def samples() -> None:
    """Import and export displacements and forces."""


@samples.command("import", cls=common.Command)
@click.argument("source", type=Path)
@common.with_options(common.TRAJECTORY)
@options.GROUP()
@with_dbenv()
def import_samples(source: Path, structure: Path | None, elements: list[str] | None, group: Any) -> None:
    """Store the frames in SOURCE, whose format is detected."""
    from aiida_mctheat.data import SamplesData
    from aiida_mctheat.formats.structure import read_structure

    crystal = read_structure(structure) if structure else None
    _store(SamplesData.from_source(source, crystal, elements), source, group)


@samples.command("export", cls=common.Command)
@_datum("samples")
@click.option("--output", "-o", type=Path, required=True, help="A new HDF5 file.")
@with_dbenv()
def export_samples(datum: Any, output: Path) -> None:
    """Write the frames of a node."""
    _copy(datum, output)


@click.group("mctheat.born")
def born() -> None:
    """Import Born charges."""


@born.command("import", cls=common.Command)
@click.argument("source", type=Path)
@click.option("--structure", type=Path, required=True, metavar="FILE", help="The crystal that they belong to.")
@options.GROUP()
@with_dbenv()
def import_born(source: Path, structure: Path, group: Any) -> None:
    """Store the Born charges and ε∞ in SOURCE."""
    from aiida_mctheat.data import BornData
    from aiida_mctheat.formats.born import read_born
    from aiida_mctheat.formats.structure import read_structure

    _store(BornData.from_born(read_born(source, read_structure(structure))), source, group)
