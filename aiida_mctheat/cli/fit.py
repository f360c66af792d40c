"""The commands that write force constants: `mctheat fit` and `mctheat convert`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common, mpi
from aiida_mctheat.core import MctheatError, SettingsError, stage, warn
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.drivers import meter
from aiida_mctheat.formats import MODULES

METHOD = "Default: joint for small displacements, else the paper's successive. Orthogonal is nearer to dynamics."
FORMATS = click.Choice([name for names in MODULES.values() for name in names], case_sensitive=False)
FOLDERS = "hdf5 is one file of ours, and the others are folders."
format_option = click.option("--format", "-F", "format_", type=FORMATS, required=True, help=FOLDERS)


@click.command(cls=common.Command, settings=FitSettings)
@click.argument("source", type=Path)
@click.option("--cutoffs", type=common.Separated(float), metavar="R2[,R3[,R4]]", help="Å, for orders 2, 3 and 4.")
@common.list_option("--whole-supercell", kind=int, metavar="2,3", help="Orders to fit without their cutoffs.")
@click.option("--fixed-cutoffs/--no-fixed-cutoffs", default=None, help="Even if order 2 is seen to reach farther.")
@click.option("--output", type=common.Target(), required=True, help="The HDF5 file of force constants to write.")
@common.with_options(common.TRAJECTORY)
@click.option("--born", type=Path, metavar="FILE", help="Born charges and ε∞. Default: any in the source.")
@click.option("--no-born", is_flag=True, help="Ignore those in the source.")
@click.option("--method", type=click.Choice(["successive", "orthogonal", "joint"]), help=METHOD)
@click.option("--solver", type=click.Choice(["auto", "dense", "iterative"]), help="The last is for many unknowns.")
@click.option("--blocks", type=int, help="Also fit without each of so many blocks of frames, for the error of κ.")
@click.option("--shortened/--no-shortened", default=None, help="Also fit shorter ranges, for their errors in κ.")
@click.option("--weighted/--no-weighted", default=None, help="Let soft modes count as much as stiff ones.")
@click.option("--centred/--no-centred", default=None, help="Fit the fluctuations about each atom's mean force.")
@click.option("--rotational-invariance/--no-rotational-invariance", default=None, help="With Huang's conditions.")
@click.option("--stress-free/--no-stress-free", default=None, help="Take the crystal as relaxed, whatever it shows.")
@click.option("--labels", type=Path, multiple=True, metavar="FILE", help="A reference's, on some frames. Repeatable.")
@click.option("--trained", type=Path, metavar="FOLDER", help="The potential of SOURCE, which --labels then correct.")
@click.option("--extremes", type=click.IntRange(0), default=0, help="So many --labels are of the most extreme frames.")
@common.symmetry_option()
@common.job_options
def fit(source: Path, output: Path, structure: Path | None, born: Path | None, no_born: bool, **options: Any) -> None:
    """Fit force constants to the frames in SOURCE, a folder or a file whose format is detected."""
    from aiida_mctheat.core.ifc.fit import fit_force_constants
    from aiida_mctheat.core.ifc.origin import about_frames
    from aiida_mctheat.formats import detect, hdf5, inventory
    from aiida_mctheat.formats.born import read_born
    from aiida_mctheat.formats.structure import read_structure
    from aiida_mctheat.report.tables import fit_table

    if (ranks := mpi.launched_ranks()) > 1:
        raise MctheatError(f"the fit runs in one process, not in {ranks} MPI ranks: give it threads instead")
    elements, threads = options.pop("elements"), options.pop("threads")
    labels, trained, extremes = options.pop("labels"), options.pop("trained"), options.pop("extremes")
    if bool(labels) != bool(trained):
        raise SettingsError("give both --labels and --trained, or neither")
    if extremes and not labels:
        raise SettingsError("--extremes needs --labels and --trained")
    settings = FitSettings(**common.gather_settings(**options))
    common.keep_sources([source, *labels], output)
    if born and no_born:
        raise SettingsError("give either --born or --no-born")
    crystal = read_structure(structure).with_tolerance(settings.symmetry_tolerance) if structure else None
    with stage(progress := meter.progress, "reading the frames"):
        samples = detect.read_samples(source, crystal, elements, progress=progress)
    ours = hdf5.is_ours(source)
    if born or no_born:
        # The order of a trajectory's atoms says nothing of that of the charges.
        owner = crystal if born and detect.is_trajectory(source) else samples.supercell.unit
        samples = replace(samples, born=read_born(born, owner) if born else None)
    elif not (samples.born or ours) and (paths := inventory.born_files(source if source.is_dir() else source.parent)):
        warn(f"the Born charges in {paths[0].name} are not read: give them as --born, or say --no-born")
    differences, correction = None, dict[str, Any]()
    if trained:
        from aiida_mctheat.mlip.correction import correction_from_files

        with stage(progress, "comparing with the reference"):
            samples, differences, correction["correction"] = correction_from_files(samples, labels, trained, extremes)
    result = fit_force_constants(samples, settings, differences=differences, threads=threads, progress=progress)
    frames = about_frames(samples, hdf5.read_summary(source) if ours else {})
    summary = {**result.summary(), **correction, **frames, "warnings": common.all_warnings()}
    hdf5.write_force_constants(output, result.force_constants, summary)
    common.emit(summary, fit_table(summary))


def export(constants: Any, format_: str, output: Path) -> None:
    """Write force constants, over nothing that exists."""
    from aiida_mctheat.formats import folders, hdf5

    if output.is_file():
        raise SettingsError(f"{output} exists")
    if format_ == "hdf5":
        for text in constants.warnings:
            warn(text)
        hdf5.write_force_constants(output, constants)
    else:
        folders.export_force_constants(output, constants, format_)
    common.show(f"The force constants of {constants.crystal.chemical_formula} are in {output}")


@click.command(cls=common.Command)
@click.argument("source", type=Path)
@format_option
@click.option("--output", type=Path, required=True, help="A new file, or a new or an empty folder.")
def convert(source: Path, format_: str, output: Path) -> None:
    """Write the force constants in SOURCE, whose format is detected, for another code."""
    from aiida_mctheat.formats.detect import read_force_constants

    export(read_force_constants(source, progress=meter.progress), format_, output)
