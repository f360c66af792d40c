"""`mctheat kappa`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common, mpi
from aiida_mctheat.core.errors import warn

START_UP = 1.5
"""Seconds."""
GRID: dict[str, Any] = {"type": int, "nargs": 3, "metavar": "N N N"}
NUMBERS: dict[str, Any] = {"type": common.Separated(float), "metavar": "A,B"}


@click.command()
@click.argument("source", type=Path)
@click.option("--temperature", type=float, help="K. Required.")
@click.option("--mesh", **GRID, help="q-mesh of the primitive cell. Default: refined until κ settles.")
@click.option("--mesh-tolerance", type=float, help="Relative error to refine the mesh to. Default: 0.03.")
@click.option("--most-points", type=int, help="In the finest mesh to try.")
@click.option("--scattering", type=common.Separated(str), metavar="3ph,4ph,isotope", help="Default: all there can be.")
@click.option("--sigma", type=float, metavar="THZ", help="Fixed Gaussian smearing. Default: adaptive.")
@click.option("--smearing-scale", type=float, help="Factor on the adaptive widths. Default: 0.4.")
@click.option("--mc3", **GRID, help="Sampled points for triplets; the mesh gives the exact sum.")
@click.option("--mc4", **GRID, help="The same for each of the two free points of a quartet.")
@click.option("--tolerance", type=float, help="Relative error to sample to, without --mc3 or --mc4. Default: 0.01.")
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--classical/--quantum", default=None, help="Statistics. Default: quantum.")
@click.option("--masses", **NUMBERS, help="amu, for each atom or each element.")
@click.option("--mass-variances", **NUMBERS, help="Isotope g, likewise. Default: natural abundance.")
@click.option("--boundary-length", type=float, metavar="NM", help="Add boundary scattering with this mean free path.")
@click.option("--thickness", type=float, metavar="ANGSTROM", help="Of a sheet. Default: from van der Waals radii.")
@click.option("--rotational-invariance/--no-rotational-invariance", default=None, help="Of a sheet. Default: imposed.")
@click.option("--spectra/--no-spectra", default=None, help="Add the spectral functions and the non-Markovian κ.")
@click.option("--spectral-points", type=int, help="Most frequencies at which to store those. Default: 320.")
@click.option("--insight/--no-insight", default=None, help="Add Grüneisen parameters, size effects and relaxons.")
@click.option("--output", type=common.Target(), help="Write the whole result as HDF5.")
@click.option("--dry-run", is_flag=True, help="Print the time and memory to expect, and stop.")
@click.option("--max-memory", type=common.POSITIVE, metavar="GB", help="Memory of each node. Default: all there is.")
@click.option(
    "--checkpoint", type=Path, default=".", metavar="FOLDER", help="Where a long run saves its work. Default: here."
)
@click.option(
    "--checkpoint-interval", type=click.FloatRange(min=0), default=20.0, metavar="SECONDS", help="Default: 20."
)
@click.option("--no-checkpoint", is_flag=True, help="Save nothing, and resume nothing.")
@common.settings_option
@common.threads_option
@common.json_option
@common.error_option
def kappa(
    source: Path,
    output: Path | None,
    dry_run: bool,
    max_memory: float | None,
    checkpoint: Path,
    checkpoint_interval: float,
    no_checkpoint: bool,
    settings_file: Path | None,
    threads: int | None,
    json_file: Path | None,
    error_file: Path | None,
    **options: Any,
) -> None:
    """Compute κ from the force constants in SOURCE, whose format is detected. It also runs under mpirun."""
    with common.quick_imports():
        from aiida_mctheat.core.arrays import silent
        from aiida_mctheat.core.scattering.jit import announcing
        from aiida_mctheat.core.settings import KappaSettings
        from aiida_mctheat.core.transport.conductivity import compute_conductivity
        from aiida_mctheat.core.transport.forecast import forecast_conductivity
        from aiida_mctheat.formats.detect import read_force_constants
        from aiida_mctheat.formats.hdf5 import write_conductivity
        from aiida_mctheat.report.tables import forecast_text, kappa_table

    with common.reporting(error_file):
        communicator = mpi.world()
    speaks = not communicator or communicator.rank == 0
    progress = common.Bars() if speaks else silent
    notice = "Compiling the kernels for this CPU. It takes up to a minute, once."
    with (
        common.reporting(error_file, speaks) as warnings,
        mpi.failing_together(communicator),
        announcing(lambda: progress(notice, 0, 0)),
    ):
        settings = KappaSettings(**common.gather_settings(settings_file, options))
        common.keep_source(source, output, json_file)
        constants = read_force_constants(source)
        resources = {"threads": threads, "max_memory": max_memory, "communicator": communicator}
        if dry_run:
            forecast = forecast_conductivity(constants, settings, **resources)
            expected = {**asdict(forecast), "seconds": forecast.seconds + START_UP}
            if not settings.mesh:
                warn("this is the cost of the third mesh alone; the finer ones that may follow cost far more")
            if speaks:
                common.emit(expected, forecast_text(expected), json_file)
            return
        saving: dict[str, Any] = (
            {} if no_checkpoint else {"checkpoint": checkpoint, "checkpoint_interval": checkpoint_interval}
        )
        result = compute_conductivity(constants, settings, **resources, **saving, progress=progress)
        if speaks:
            summary = {**result.summary(), "warnings": warnings}
            try:
                if output:
                    write_conductivity(output, result, warnings)
            finally:
                common.emit({**summary, **result.by_mode()}, kappa_table(summary), json_file)
