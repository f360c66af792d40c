"""`mctheat kappa`."""

import gc
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.core import NoSolutionError, silent, stage, warn
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, KappaSettings
from aiida_mctheat.drivers import meter

START_UP = 1.5  # Seconds.
INTEGRATION = "For three phonons and isotopes. Default: Gaussians with --mesh or a smearing option, else tetrahedra."
GRID: dict[str, Any] = {"type": int, "nargs": 3, "metavar": "N N N"}
NUMBERS: dict[str, Any] = {"kind": str, "metavar": "A=1,B=2"}


@click.command(cls=common.Command, settings=KappaSettings, parallel=True)
@click.argument("source", type=Path)
@click.option("--temperature", type=float, multiple=True, help="K. Required. Repeatable.")
@common.temperatures_option("K, in place of --temperature.")
@click.option("--mesh", **GRID, help="Take the plain sum on this q-mesh. Default: the limit of fine meshes.")
@click.option("--mesh-tolerance", type=float, help="Relative error to refine the mesh to.")
@click.option("--most-points", type=int, help="In the finest mesh to try.")
@common.list_option("--scattering", kind=str, metavar="3ph,4ph,isotope", help="Default: all there can be.")
@click.option("--engine", type=click.Choice(["auto", "sampled", "time-domain"]), help="The last is for large cells.")
@click.option("--integration", type=click.Choice(["gaussian", "tetrahedron"]), help=INTEGRATION)
@click.option("--sigma", type=float, metavar="THZ", help="Fixed Gaussian smearing. Default: adaptive.")
@click.option("--smearing-scale", type=float, help="Factor on the adaptive widths.")
@click.option("--mc3", **GRID, help="Sampled points for triplets; the mesh gives the exact sum.")
@click.option("--mc4", **GRID, help="The same for each of the two free points of a quartet.")
@click.option("--tolerance", type=float, help="Relative error to sample to, without --mc3 or --mc4.")
@click.option("--seed", type=int, help="Of the samples.")
@click.option("--classical/--quantum", default=None, help="Statistics.")
@common.list_option("--masses", **NUMBERS, help="amu, by element; or plain numbers, for each atom or element.")
@common.list_option("--mass-variances", **NUMBERS, help="Isotope g, likewise. Default: natural abundance.")
@click.option("--composition", metavar="FORMULA", help="Isotopes or an alloy, as in 28Si, 11BAs or Si0.5Ge0.5.")
@click.option("--boundary-length", type=float, metavar="NM", help="Add boundary scattering with this mean free path.")
@click.option("--thickness", type=float, metavar="ANGSTROM", help="Of a sheet. Default: from van der Waals radii.")
@click.option("--rotational-invariance/--no-rotational-invariance", default=None, help="Of a sheet.")
@click.option("--stress-free/--no-stress-free", default=None, help="Take a sheet as relaxed, whatever it shows.")
@common.symmetry_option()
@click.option("--self-consistent/--one-shot", default=None, help="Give the partners their own spectral functions.")
@click.option("--anharmonic-current/--harmonic-current", default=None, help="Add its heat. Implies --self-consistent.")
@click.option("--interference/--no-interference", default=None, help="Of the two orders, in self-consistent lines.")
@click.option("--line-mesh", **GRID, help="Of the partners of self-consistent lines.")
@click.option("--spectra/--no-spectra", default=None, help="Add the spectral functions and the non-Markovian κ.")
@click.option("--spectral-points", type=int, help="Most frequencies at which to store those.")
@click.option("--insight/--no-insight", default=None, help="Add Grüneisen parameters, size effects and relaxons.")
@click.option("--output", type=common.Target(), help="Write it all as HDF5. Several temperatures add to the name.")
@click.option("--dry-run", is_flag=True, help="Print the time and memory to expect, and stop.")
@click.option("--max-memory", type=common.POSITIVE, metavar="GB", help="Memory of each node. Default: all there is.")
@click.option("--checkpoint", type=Path, metavar="FOLDER", help="Where a long run saves its work. Default: here.")
@click.option("--checkpoint-interval", type=click.FloatRange(min=0), help=f"Seconds. Default: {CHECKPOINT_INTERVAL:g}.")
@click.option("--no-checkpoint", is_flag=True, help="Save nothing, and resume nothing.")
@common.job_options
def kappa(
    source: Path, output: Path | None, dry_run: bool, checkpoint: Path | None, no_checkpoint: bool, **options: Any
) -> None:
    """Compute the lattice κ from the force constants in SOURCE, whose format is detected. It also runs under mpirun."""
    gc.disable()  # it would sweep the libraries again and again, as they load and at exit
    try:
        from aiida_mctheat.core.conductivity import each_conductivity
        from aiida_mctheat.core.forecast import forecast_conductivity
        from aiida_mctheat.core.kernels.jit import announcing
        from aiida_mctheat.core.runtime.checkpoint import kept_to_the_end
        from aiida_mctheat.formats.detect import read_force_constants
        from aiida_mctheat.formats.hdf5 import write_conductivity
        from aiida_mctheat.report.origin import ranges_of
        from aiida_mctheat.report.tables import forecast_text, kappa_table
    finally:
        gc.freeze()
        gc.enable()

    resources = {name: options.pop(name) for name in ("threads", "max_memory", "communicator")}
    single, listed, interval = (options.pop(name) for name in ("temperature", "temperatures", "checkpoint_interval"))
    speaks = not resources["communicator"] or resources["communicator"].rank == 0
    progress = meter.progress if speaks else silent
    with announcing(lambda: progress(meter.COMPILING, 0, 0)):
        values, wanted = common.gather_settings(**options), [*single, *(listed or ())]
        runs = [KappaSettings(**{**values, "temperature": each}) for each in dict.fromkeys(wanted)]
        runs, several = runs or [KappaSettings(**values)], len(runs) > 1 or bool(listed)
        targets = {run.temperature: output for run in runs}
        if output and len(runs) > 1:
            targets = {each: output.with_stem(f"{output.stem}-{each:.10g}K") for each in targets}
        common.keep_sources([source], *targets.values())
        if no_checkpoint and (checkpoint or interval is not None):
            warn("--checkpoint and --checkpoint-interval have no effect with --no-checkpoint")
        started = time.perf_counter()
        with stage(progress, "reading the force constants"):
            constants = read_force_constants(source, progress=progress)
        reading = time.perf_counter() - started
        for text in constants.warnings:  # a dry run also tells them
            warn(text)
        if dry_run:
            with stage(progress, "timing a few q-points"):
                expected = asdict(forecast_conductivity(constants, runs[0], **resources, temperatures=len(runs)))
            expected["seconds"] += START_UP + reading
            if not runs[0].mesh:
                warn("this is the cost of the first three meshes; the finer ones that may follow cost far more")
            if speaks:
                common.emit(expected, forecast_text(expected))
            return
        if not no_checkpoint:
            interval = CHECKPOINT_INTERVAL if interval is None else interval
            resources |= {"checkpoint": checkpoint or Path(), "checkpoint_interval": interval}

        results, failures = dict[float, dict[str, Any]](), list[str]()
        with kept_to_the_end():
            about_input = common.all_warnings()
            ended = each_conductivity(constants, runs[0], list(targets), **resources, progress=progress)
            try:
                for temperature, result in ended:
                    if isinstance(result, NoSolutionError):  # another temperature may have one
                        failures.append(f"at {temperature:g} K, {result}" if several else str(result))
                        continue
                    result = replace(result, warnings=tuple(dict.fromkeys([*about_input, *result.warnings])))
                    results[temperature] = {**result.summary(), **result.by_mode()}
                    if (target := targets[temperature]) and speaks:
                        write_conductivity(target, result, origin=None if result.origin else ranges_of(constants))
            finally:  # whatever ends the loop
                done = [results[each] for each in targets if each in results]
                if speaks and done:
                    common.emit({"results": done} if several else done[0], "\n\n".join(map(kappa_table, done)))
        if failures:
            raise NoSolutionError("; ".join(failures))
