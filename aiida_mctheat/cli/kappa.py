"""`mctheat kappa`."""

from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common

GRID: dict[str, Any] = {"type": int, "nargs": 3, "metavar": "N N N"}
NUMBERS: dict[str, Any] = {"type": common.Separated(float), "metavar": "A,B"}


@click.command()
@click.argument("source", type=Path)
@click.option("--temperature", type=float, help="K. Required.")
@click.option("--mesh", **GRID, help="q-mesh of the primitive cell. Default: from the cell.")
@click.option("--scattering", type=common.Separated(str), metavar="3ph,4ph,isotope", help="Default: all there can be.")
@click.option("--sigma", type=float, metavar="THZ", help="Fixed Gaussian smearing. Default: adaptive.")
@click.option("--mc3", **GRID, help="Sampled points for triplets; the mesh gives the exact sum.")
@click.option("--mc4", **GRID, help="The same for each of the two free points of a quartet.")
@click.option("--tolerance", type=float, help="Relative error to sample to, without --mc3 or --mc4. Default: 0.01.")
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--classical/--quantum", default=None, help="Statistics. Default: quantum.")
@click.option("--masses", **NUMBERS, help="amu, for each atom or each element.")
@click.option("--mass-variances", **NUMBERS, help="Isotope g, likewise. Default: natural abundance.")
@click.option("--boundary-length", type=float, metavar="NM", help="Add boundary scattering with this mean free path.")
@click.option("--output", type=common.Target(), help="Write the whole result as HDF5.")
@common.settings_option
@common.threads_option
@common.json_option
@common.error_option
def kappa(
    source: Path,
    output: Path | None,
    settings_file: Path | None,
    threads: int | None,
    json_file: Path | None,
    error_file: Path | None,
    **options: Any,
) -> None:
    """Compute κ from the force constants in SOURCE: a folder in TDEP's format, or the file of `mctheat fit`."""
    from aiida_mctheat.core.settings import KappaSettings
    from aiida_mctheat.core.transport.conductivity import compute_conductivity
    from aiida_mctheat.formats.detect import read_force_constants
    from aiida_mctheat.formats.hdf5 import write_conductivity
    from aiida_mctheat.report.tables import kappa_table

    with common.reporting(error_file) as warnings:
        settings = KappaSettings(**common.gather_settings(settings_file, options))
        common.keep_source(source, output, json_file)
        result = compute_conductivity(read_force_constants(source), settings, threads=threads, progress=common.Bars())
        summary = {**result.summary(), "warnings": warnings}
        common.emit({**summary, **result.by_mode()}, kappa_table(summary), json_file)
        if output:
            write_conductivity(output, result, warnings)
