"""`mctheat setup` and `mctheat doctor`, and `mctheat info`, which the doctor runs on the computer."""

import json
import platform
import posixpath
import shlex
from typing import Any

import click

from aiida_mctheat import __version__
from aiida_mctheat.cli import common, mpi
from aiida_mctheat.core import MctheatError


@click.command(cls=common.Command)
@click.argument("computer")
@click.option("--bin", "folder", default="", metavar="FOLDER", help="That of its Python. Default: its PATH.")
@click.option("--lammps", metavar="COMMAND", help="Another LAMMPS than that folder's, or flags: 'lmp -k on -sf kk'.")
@click.option("--prepend-text", default="", help="Shell lines to run first, such as `module load`.")
@click.option("--wallclock-limit", type=click.IntRange(min=0), help="The queue's, in s, for restarts. 0 removes it.")
@click.option("--parallel-env", metavar="NAME", help="SGE's parallel environment. Default: any.")
@common.profile_option
def setup(computer: str, folder: str, lammps: str | None, prepend_text: str, profile: str | None, **queue: Any) -> None:
    """Register the codes lmp and mctheat for an AiiDA COMPUTER, on which this package is installed."""
    from aiida_mctheat.calculations.flags import code_flags
    from aiida_mctheat.tools import computers, profiles

    profiles.open_profile(profile, create=False)
    found = profiles.find_computer(computer)
    computers.describe_queue(found, queue["wallclock_limit"], queue["parallel_env"])
    paths = {name: posixpath.join(folder, name) for name in ("lmp", "mctheat", "mctheat-lmp")}
    if lammps:  # `lmp` with flags is still that of the folder
        paths["lmp"] = posixpath.join(folder, lammps) if lammps.startswith("lmp -") else lammps
    for code in computers.register_codes(found, paths, prepend_text):
        click.echo(f"{code.full_label}  {code.filepath_executable} {shlex.join(code_flags(code))}".rstrip())


@click.command(cls=common.Command)
@click.argument("computer")
@click.option("--pair-style", "pair_styles", multiple=True, metavar="NAME", help="One that you need. Repeatable.")
@common.profile_option
@common.json_option
def doctor(computer: str, pair_styles: tuple[str, ...], profile: str | None) -> None:
    """Check the executables, their versions, LAMMPS' styles and MPI on a COMPUTER that `mctheat setup` has seen."""
    from tabulate import tabulate

    from aiida_mctheat.tools import computers, profiles

    profiles.open_profile(profile, create=False)
    lammps, mctheat = (profiles.find_code(name, computer) for name in ("lmp", "mctheat"))
    findings = list(computers.examine(lammps, mctheat, [style.split()[0] for style in pair_styles if style.strip()]))
    common.emit({"findings": [each._asdict() for each in findings]}, tabulate(findings, tablefmt="plain"))
    if failed := [each.subject for each in findings if each.state == "FAIL"]:
        raise MctheatError(f"{computer} fails in: {'; '.join(failed)}")


@click.command(cls=common.Command, hidden=True)
def info() -> None:
    """Load the numerics, and print the versions and the number of MPI ranks as JSON."""
    communicator = mpi.world()
    import aiida_mctheat.api  # noqa: F401

    if not communicator or communicator.rank == 0:
        ranks = communicator.size if communicator else 1
        click.echo(json.dumps({"version": __version__, "python": platform.python_version(), "ranks": ranks}))
