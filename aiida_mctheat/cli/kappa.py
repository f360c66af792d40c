"""`mctheat kappa`."""

import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common, mpi
from aiida_mctheat.core.errors import NoSolutionError, warn

START_UP = 1.5
"""Seconds."""
INTERVAL = 20.0
"""Seconds between two checkpoints."""
GRID: dict[str, Any] = {"type": int, "nargs": 3, "metavar": "N N N"}
NUMBERS: dict[str, Any] = {"kind": str, "metavar": "A=1,B=2"}


@click.command(cls=common.Command)
@click.argument("source", type=Path)
@click.option("--temperature", type=float, multiple=True, help="K. Required. Repeatable.")
@common.list_option("--temperatures", kind=float, metavar="T1,T2", help="K, in place of --temperature.")
@click.option("--mesh", **GRID, help="q-mesh of the primitive cell. Default: refined until κ settles.")
@click.option("--mesh-tolerance", type=float, help="Relative error to refine the mesh to. Default: 0.03.")
@click.option("--most-points", type=int, help="In the finest mesh to try.")
@common.list_option("--scattering", kind=str, metavar="3ph,4ph,isotope", help="Default: all there can be.")
@click.option("--sigma", type=float, metavar="THZ", help="Fixed Gaussian smearing. Default: adaptive.")
@click.option("--smearing-scale", type=float, help="Factor on the adaptive widths. Default: 0.4.")
@click.option("--mc3", **GRID, help="Sampled points for triplets; the mesh gives the exact sum.")
@click.option("--mc4", **GRID, help="The same for each of the two free points of a quartet.")
@click.option("--tolerance", type=float, help="Relative error to sample to, without --mc3 or --mc4. Default: 0.01.")
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--classical/--quantum", default=None, help="Statistics. Default: quantum.")
@common.list_option("--masses", **NUMBERS, help="amu, by element; or plain numbers, for each atom or element.")
@common.list_option("--mass-variances", **NUMBERS, help="Isotope g, likewise. Default: natural abundance.")
@click.option("--boundary-length", type=float, metavar="NM", help="Add boundary scattering with this mean free path.")
@click.option("--thickness", type=float, metavar="ANGSTROM", help="Of a sheet. Default: from van der Waals radii.")
@click.option("--rotational-invariance/--no-rotational-invariance", default=None, help="Of a sheet. Default: imposed.")
@common.symmetry_option
@click.option("--spectra/--no-spectra", default=None, help="Add the spectral functions and the non-Markovian κ.")
@click.option("--spectral-points", type=int, help="Most frequencies at which to store those. Default: 320.")
@click.option("--insight/--no-insight", default=None, help="Add Grüneisen parameters, size effects and relaxons.")
@click.option(
    "--output",
    type=common.Target(),
    help="Write the whole result as HDF5. Several temperatures add theirs to the name.",
)
@click.option("--dry-run", is_flag=True, help="Print the time and memory to expect, and stop.")
@click.option("--max-memory", type=common.POSITIVE, metavar="GB", help="Memory of each node. Default: all there is.")
@click.option(
    "--checkpoint", type=Path, default=".", metavar="FOLDER", help="Where a long run saves its work. Default: here."
)
@click.option(
    "--checkpoint-interval", type=click.FloatRange(min=0), default=INTERVAL, metavar="SECONDS", help="Default: 20."
)
@click.option("--no-checkpoint", is_flag=True, help="Save nothing, and resume nothing.")
@common.settings_option
@common.threads_option
@common.json_option
@common.error_option
def kappa(
    source: Path,
    temperature: tuple[float, ...],
    temperatures: list[float] | None,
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
    """Compute the lattice κ from the force constants in SOURCE, whose format is detected. It also runs under mpirun."""
    with common.quick_imports():
        from aiida_mctheat.core.arrays import silent, stage
        from aiida_mctheat.core.ifc.quality import review_fit
        from aiida_mctheat.core.scattering.checkpoint import kept_to_the_end
        from aiida_mctheat.core.scattering.jit import announcing
        from aiida_mctheat.core.settings import KappaSettings
        from aiida_mctheat.core.transport.conductivity import compute_conductivity
        from aiida_mctheat.core.transport.forecast import forecast_conductivity
        from aiida_mctheat.formats.detect import read_force_constants
        from aiida_mctheat.formats.hdf5 import is_ours, read_summary, write_conductivity
        from aiida_mctheat.report.tables import forecast_text

    with common.reporting(error_file, speaks=False):
        communicator = mpi.world()
    speaks = not communicator or communicator.rank == 0
    progress = common.Bars() if speaks else silent
    notice = "Compiling the kernels for this CPU. It takes up to a minute, once."
    with (
        common.reporting(error_file, speaks) as warnings,
        mpi.failing_together(communicator),
        announcing(lambda: progress(notice, 0, 0)),
    ):
        values, wanted = common.gather_settings(settings_file, options), [*temperature, *(temperatures or ())]
        runs = [KappaSettings(**{**values, "temperature": each}) for each in dict.fromkeys(wanted)]
        runs, several = runs or [KappaSettings(**values)], len(runs) > 1 or bool(temperatures)
        outputs = [
            output.with_stem(f"{output.stem}-{run.temperature:.10g}K") if output and len(runs) > 1 else output
            for run in runs
        ]
        common.keep_source(source, *outputs, json_file)
        if no_checkpoint and (checkpoint != Path() or checkpoint_interval != INTERVAL):
            warn("--checkpoint and --checkpoint-interval have no effect with --no-checkpoint")
        started = time.perf_counter()
        with stage(progress, "reading the force constants"):
            constants = read_force_constants(source, progress=progress)
        reading = time.perf_counter() - started
        if is_ours(source):
            review_fit(read_summary(source))
        resources: dict[str, Any] = {"threads": threads, "max_memory": max_memory, "communicator": communicator}
        if dry_run:
            with stage(progress, "timing a few q-points"):
                forecasts = [forecast_conductivity(constants, settings, **resources) for settings in runs]
            expected = asdict(max(forecasts, key=lambda forecast: forecast.memory))
            expected["seconds"] = START_UP + reading + sum(forecast.seconds for forecast in forecasts)
            if not runs[0].mesh:
                warn("this is the cost of the first three meshes; the finer ones that may follow cost far more")
            if speaks:
                common.emit(expected, forecast_text(expected), json_file)
            return
        if not no_checkpoint:
            resources |= {"checkpoint": checkpoint, "checkpoint_interval": checkpoint_interval}

        results, failures, shared = list[dict[str, Any]](), list[str](), len(warnings)
        with kept_to_the_end(), ExitStack() as last:
            last.callback(lambda: speaks and _show(results, several, json_file))  # whatever ends the loop
            for settings, target in zip(runs, outputs, strict=True):
                del warnings[shared:]
                if several:
                    progress(f"{settings.temperature:g} K", 0, 0)
                try:
                    result = compute_conductivity(constants, settings, **resources, progress=progress)
                except NoSolutionError as error:  # another temperature may have one
                    failures.append(f"at {settings.temperature:g} K, {error}" if several else str(error))
                    continue
                results.append({**result.summary(), "warnings": list(warnings), **result.by_mode()})
                if target and speaks:
                    write_conductivity(target, result, warnings)
        if failures:
            raise NoSolutionError("; ".join(failures))


def _show(results: list[dict[str, Any]], several: bool, json_file: Path | None) -> None:
    from aiida_mctheat.report.tables import kappa_table

    if results:
        common.emit({"results": results} if several else results[0], "\n\n".join(map(kappa_table, results)), json_file)
