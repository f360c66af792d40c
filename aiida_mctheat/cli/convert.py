"""`mctheat convert`."""

from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.drivers import meter
from aiida_mctheat.formats import MODULES

format_option = click.option(
    "--format",
    "-F",
    "format_",
    type=click.Choice([name for names in MODULES.values() for name in names], case_sensitive=False),
    required=True,
    help="hdf5 is one file of ours, and the others are folders.",
)


def export(constants: Any, format_: str, output: Path) -> None:
    """Write force constants, over nothing that exists."""
    from aiida_mctheat.core.errors import SettingsError, warn
    from aiida_mctheat.formats.folders import export_force_constants
    from aiida_mctheat.formats.hdf5 import write_force_constants

    if output.is_file():
        raise SettingsError(f"{output} exists")
    if format_ == "hdf5":
        for text in constants.warnings:
            warn(text)
        write_force_constants(output, constants)
    else:
        export_force_constants(output, constants, format_)
    common.show(f"The force constants of {constants.crystal.chemical_formula} are in {output}")


@click.command(cls=common.Command)
@click.argument("source", type=Path)
@format_option
@click.option("--output", type=Path, required=True, help="A new file, or a new or an empty folder.")
def convert(source: Path, format_: str, output: Path) -> None:
    """Write the force constants in SOURCE, whose format is detected, for another code."""
    from aiida_mctheat.formats.detect import read_force_constants

    export(read_force_constants(source, progress=meter.progress), format_, output)
