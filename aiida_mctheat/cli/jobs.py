"""The steps of sampling and training as commands. The jobs run them, in a folder with the files that they name."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from aiida_mctheat.cli import common
from aiida_mctheat.cli.options import moments_option
from aiida_mctheat.core import SettingsError, stage, warn
from aiida_mctheat.core.files import filling, write_file, writing
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.drivers import meter

JOB_FILES = "_aiidasubmit.sh", "_scheduler-std*.txt", "mctheat.out"  # What AiiDA keeps in a job's folder.
store_option = click.option("--store", type=Path, default="mctheat-labels", show_default=True, help="For each label.")


def _labeller(values: dict[str, Any], elements: list[str], store: Path, threads: int | None, *ours: Path) -> Any:
    from aiida_mctheat.forces.labelling import Labeller
    from aiida_mctheat.forces.licences import licence_warnings
    from aiida_mctheat.forces.source import parse_source

    source = parse_source(values)
    for text in licence_warnings(source):
        warn(text)
    skipped = [*ours, *filter(None, map(common.given, ("--settings", "--json", "--error-file")))]
    skipped += [path for pattern in JOB_FILES for path in Path().glob(pattern)]
    return Labeller(source, Path(), store, elements, threads or default_threads(), meter.progress, skipped)


@click.command(cls=common.Command)
@click.argument("frames", type=Path)
@click.option("--output", type=common.Target(), required=True, help="The labelled frames, as extended XYZ.")
@store_option
@common.job_options
def label(frames: Path, output: Path, store: Path, threads: int | None) -> None:
    """Label FRAMES (extended XYZ) by the reference in --settings. Run again, it computes only what is missing."""
    from aiida_mctheat.forces.labels import read_frames, to_text

    common.keep_sources([frames], output)
    values, cells = common.gather_settings(), read_frames(frames, labelled=False)
    elements = list(dict.fromkeys(symbol for atoms in cells for symbol in atoms.symbols))
    labeller = _labeller(values, elements, store, threads, frames, output)
    labelled, summary = labeller.batch(cells)
    write_file(output, to_text(labelled))
    message = f"{len(labelled)} of {len(cells)} frames are labelled; {labeller.reused} were so already"
    common.emit({**summary, "warnings": common.all_warnings()}, message)


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@click.option("--temperature", type=common.POSITIVE, required=True, help="K.")
@click.option("--forces", type=Path, required=True, metavar="FILE", help="The settings of their source, as JSON.")
@click.option("--output", type=common.Target(), required=True, help="The HDF5 file of frames to write.")
@click.option("--start", type=Path, metavar="FILE", help="The frames of another temperature, to start from.")
@click.option("--wanted", type=common.Target(), help="Compute no forces: write the next frames that need them here.")
@click.option("--labels", type=Path, multiple=True, metavar="FILE", help="With --wanted, those so far. Repeatable.")
@store_option
@common.job_options
def sample(structure: Path, temperature: float, forces: Path, output: Path, **options: Any) -> None:
    """Find the mean cell of STRUCTURE and frames about it, by the sampler in --settings."""
    from threadpoolctl import threadpool_limits

    from aiida_mctheat.core.transport.plausible import check_temperature
    from aiida_mctheat.forces.labelling import LabelsWanted, SuppliedLabels
    from aiida_mctheat.forces.labels import read_frames, to_text
    from aiida_mctheat.formats.hdf5 import read_samples, read_summary, write_samples
    from aiida_mctheat.formats.structure import read_structure
    from aiida_mctheat.protocols.cells import standard_crystal
    from aiida_mctheat.sampling.sampler import parse_sampler

    start, wanted, labels, threads = (options[name] for name in ("start", "wanted", "labels", "threads"))
    common.keep_sources([structure, start, *labels], output, wanted)
    check_temperature(temperature)
    if labels and not wanted:
        raise SettingsError("--labels needs --wanted, for the frames that they lack")
    sampler, crystal = parse_sampler(common.gather_settings()), standard_crystal(read_structure(structure))
    ours = filter(None, (structure, forces, output, start))
    labeller = _labeller(common.gather_settings(forces), crystal.elements, options["store"], threads, *ours)
    sampler.check(labeller.source)
    if wanted:
        known = [atoms for path in labels for atoms in read_frames(path, labelled=True)]
        labeller = SuppliedLabels(**vars(labeller), known=known)
    try:
        with threadpool_limits(limits=threads):
            samples, summary = sampler.run(crystal, temperature, labeller, read_samples(start) if start else None)
    except LabelsWanted as request:
        write_file(wanted, to_text(request.frames))
        return common.emit({"wanted": len(request.frames)}, f"{len(request.frames)} frames in {wanted} need labels")
    write_samples(output, samples, {**summary, "warnings": common.all_warnings()})
    message = f"{samples.frames} frames of {len(samples.supercell)} atoms are in {output}"
    return common.emit(read_summary(output), f"{message}, from {labeller.calls} force calls")


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@moments_option
@common.job_options
def born(structure: Path, moments: dict[str, Any], threads: int | None) -> None:
    """Compute the Born charges and ε∞ of STRUCTURE, with the Abinit reference in --settings."""
    from aiida_mctheat.forces.abinit import born_charges
    from aiida_mctheat.forces.source import parse_source
    from aiida_mctheat.formats.structure import read_structure

    crystal = read_structure(structure).with_moments(moments)
    with stage(meter.progress, "response"):
        result = born_charges(crystal, parse_source({"method": "abinit", **common.gather_settings()}), Path())
    tensors = zip(["ε∞", *crystal.symbols], [result["dielectric"], *result["born_charges"]], strict=True)
    table = "\n".join(f"{name}\n{np.round(tensor, 4) + 0.0}" for name, tensor in tensors)
    missed = f"Before they were made neutral, the charges missed by {result['neutrality_error']:.3f} e an atom"
    common.emit({**result, "warnings": common.all_warnings()}, f"{table}\n{missed}")


@click.command("fit-potential", cls=common.Command)
@click.argument("structure", type=Path)
@click.argument("labels", type=Path, nargs=-1)
@click.option("--batch", type=Path, help="More labels, on which the potential in --start is tested first.")
@click.option("--start", type=Path, help="The folder of an earlier potential, or of an MTP template.")
@click.option("--output", type=Path, required=True, help="The folder for the potential.")
@click.option("--parity", "parity_file", type=common.Target(), help="Write labels and predictions as NPZ.")
@common.job_options
def fit_potential(structure: Path, labels: tuple[Path, ...], batch: Path | None, output: Path, **options: Any) -> None:
    """Fit a potential to LABELS (extended XYZ), and relax STRUCTURE with it."""
    from threadpoolctl import threadpool_limits

    from aiida_mctheat.forces.labels import read_frames
    from aiida_mctheat.formats.structure import read_structure
    from aiida_mctheat.mlip.settings import PotentialSettings
    from aiida_mctheat.mlip.training import train
    from aiida_mctheat.protocols.cells import standard_crystal
    from aiida_mctheat.report.tables import potential_table

    settings = PotentialSettings(**common.gather_settings())
    known = [atoms for path in labels for atoms in read_frames(path, labelled=True)]
    new = read_frames(batch, labelled=True) if batch else []
    if not known and not new:
        raise SettingsError("there are no labels to fit")
    with filling(output) as made, threadpool_limits(limits=options["threads"]):
        crystal = standard_crystal(read_structure(structure))
        summary, pairs = train(crystal, known, new, settings, made, options["start"], meter.progress)
    if parity_file := options["parity_file"]:
        arrays: dict[str, Any] = pairs
        with writing(parity_file) as made, made.open("wb") as stream:
            np.savez_compressed(stream, **arrays)
    common.emit({**summary, "warnings": common.all_warnings()}, potential_table(summary))


@click.command(context_settings=common.HELP)
@click.option("-in", "-i", "script", type=Path, required=True, help="The input script.")
def lmp(script: Path) -> None:
    """LAMMPS from its wheel, which here also runs the pair styles `mtp`, in both its syntaxes, and `mlip`."""
    from aiida_mctheat.forces.lammps.driver import run_script

    raise SystemExit(not run_script(script))
