"""The steps of training as commands. The AiiDA jobs run them, in a folder that holds the files they name."""

from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common

JOB_FILES = "_aiidasubmit.sh", "_scheduler-std*.txt", "mctheat.out"
"""What AiiDA keeps in a job's folder."""


@click.command(cls=common.Command)
@click.argument("frames", type=Path)
@click.option("--output", type=common.Target(), required=True, help="The labelled frames, as extended XYZ.")
@click.option("--store", type=Path, default="mctheat-labels", show_default=True, help="Where each label is kept.")
@common.settings_option
@common.threads_option
@common.json_option
@common.error_option
def label(
    frames: Path,
    output: Path,
    store: Path,
    settings_file: Path | None,
    threads: int | None,
    json_file: Path | None,
    error_file: Path | None,
) -> None:
    """Label FRAMES (extended XYZ) by the reference in --settings. Run again, it computes only what is missing."""
    with common.reporting(error_file) as warnings:
        from aiida_mctheat.core.machine import default_threads
        from aiida_mctheat.mlip.frames import read_frames, to_text
        from aiida_mctheat.mlip.labelling import label_frames
        from aiida_mctheat.mlip.settings import parse_reference

        common.keep_source(frames, output, json_file)
        reference = parse_reference(common.gather_settings(settings_file, {}))
        cells = read_frames(frames, labelled=False)
        ours = [path for path in (frames, output, settings_file, json_file, error_file) if path]
        ours += [path for pattern in JOB_FILES for path in Path().glob(pattern)]
        labelled, summary = label_frames(
            cells, reference, Path(), store, threads or default_threads(), progress=common.Bars(), skipped=ours
        )
        output.write_text(to_text(labelled))
        message = f"{len(labelled)} of {len(cells)} frames are labelled; {summary['reused']} were so already"
        common.emit({**summary, "warnings": warnings}, message, json_file)


@click.command(cls=common.Command)
@click.argument("structure", type=Path)
@common.settings_option
@click.option("--threads", type=int, hidden=True, expose_value=False)
@common.json_option
@common.error_option
def born(structure: Path, settings_file: Path | None, json_file: Path | None, error_file: Path | None) -> None:
    """Compute the Born charges and ε∞ of STRUCTURE, with the Abinit reference in --settings."""
    with common.reporting(error_file) as warnings:
        import numpy as np

        from aiida_mctheat.formats.structure import read_structure
        from aiida_mctheat.mlip.born import born_charges
        from aiida_mctheat.mlip.settings import parse_reference

        crystal = read_structure(structure)
        reference = parse_reference({"method": "abinit", **common.gather_settings(settings_file, {})})
        progress = common.Bars()
        progress("response", 0, 1)
        result = born_charges(crystal, reference, Path())
        progress("response", 1, 1)
        tensors = zip(["ε∞", *crystal.symbols], [result["dielectric"], *result["born_charges"]], strict=True)
        table = "\n".join(f"{name}\n{np.round(tensor, 4) + 0.0}" for name, tensor in tensors)
        common.emit({**result, "warnings": warnings}, table, json_file)


@click.command("fit-potential", cls=common.Command)
@click.argument("structure", type=Path)
@click.argument("labels", type=Path, nargs=-1)
@click.option("--batch", type=Path, help="More labels, on which the potential in --start is tested first.")
@click.option("--start", type=Path, help="The folder of an earlier potential, or of an MTP template.")
@click.option("--output", type=Path, required=True, help="The folder for the potential.")
@click.option("--parity", "parity_file", type=common.Target(), help="Write labels and predictions as NPZ.")
@common.settings_option
@common.threads_option
@common.json_option
@common.error_option
def fit_potential(
    structure: Path,
    labels: tuple[Path, ...],
    batch: Path | None,
    start: Path | None,
    output: Path,
    parity_file: Path | None,
    settings_file: Path | None,
    threads: int | None,
    json_file: Path | None,
    error_file: Path | None,
) -> None:
    """Fit a potential to LABELS (extended XYZ), and relax STRUCTURE with it."""
    with common.reporting(error_file) as warnings:
        import numpy as np
        from threadpoolctl import threadpool_limits

        from aiida_mctheat.core.errors import SettingsError
        from aiida_mctheat.formats.structure import read_structure
        from aiida_mctheat.md.potential import Potential
        from aiida_mctheat.mlip.frames import read_frames
        from aiida_mctheat.mlip.settings import PotentialSettings
        from aiida_mctheat.mlip.training import train
        from aiida_mctheat.protocols import standard_crystal
        from aiida_mctheat.report.tables import potential_table

        settings = PotentialSettings(**common.gather_settings(settings_file, {}))
        known = [atoms for path in labels for atoms in read_frames(path, labelled=True)]
        new = read_frames(batch, labelled=True) if batch else []
        if not known and not new:
            raise SettingsError("there are no labels to fit")
        previous = Potential.load(start) if start else None
        output.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(limits=threads):
            crystal = standard_crystal(read_structure(structure))
            summary, pairs = train(crystal, known, new, settings, output, previous, start, progress=common.Bars())
        Potential(**summary["potential"]).save(output)
        if parity_file:
            arrays: dict[str, Any] = pairs
            with parity_file.open("wb") as stream:
                np.savez_compressed(stream, **arrays)
        common.emit({**summary, "warnings": warnings}, potential_table(summary), json_file)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("-in", "-i", "script", type=Path, required=True, help="The input script.")
def lmp(script: Path) -> None:
    """LAMMPS from its wheel, which here also runs the pair styles `mtp`, in both its syntaxes, and `mlip`."""
    from aiida_mctheat.mlip.driver import run_script

    raise SystemExit(not run_script(script))
