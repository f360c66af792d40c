"""The entry point. Commands import what they need only when they run, to keep start-up short."""

import atexit
import gc
import io
import os
import sys
import threading
from typing import Any

import click

from aiida_mctheat import __version__
from aiida_mctheat.cli import campaign, common, computers, fit, jobs, kappa, mpi, results, run
from aiida_mctheat.tools import stopping

COMMANDS = [campaign.campaign, run.run, run.train, fit.fit, kappa.kappa, fit.convert, results.report, results.export]
COMMANDS += [results.size, run.aemd, run.green_kubo, computers.setup, computers.doctor, computers.info]
COMMANDS += [jobs.sample, jobs.label, jobs.fit_potential, jobs.born]
WORKFLOWS = "run", "train", "aemd", "green-kubo"
RESUMING = {  # What a command that is stopped says, until it knows better.
    "label": "The finished labels are in the store. To resume, run the same command again.",
    "kappa": "Nothing new was saved. To resume, run the same command again.",
    **dict.fromkeys(WORKFLOWS, "No job had started. To resume, run the same command with --cache."),
}


class _Program(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Only the program handles signals. `main.main` leaves them to whoever embeds it."""
        if threading.current_thread() is not threading.main_thread() or not kwargs.get("standalone_mode", True):
            return super().__call__(*args, **kwargs)
        atexit.register(gc.freeze)  # or it would sweep all the libraries at exit
        if set(sys.argv[1:2]) & set(WORKFLOWS):  # they hold no large arrays, and AiiDA makes very many small objects
            gc.set_threshold(50_000)
        with stopping.guard(is_job="--expect-version" in sys.argv, ranks=mpi.launched_ranks()):
            return super().__call__(*args, **kwargs)


@click.group(cls=_Program, commands=COMMANDS, context_settings={**common.HELP, "max_content_width": 120})
@click.version_option(__version__, prog_name="mctheat")
@click.option("--expect-version", hidden=True, help="The version that prepared this job.")
def main(expect_version: str | None) -> None:
    """Lattice thermal conductivity by mode-coupling theory."""
    command = click.get_current_context().invoked_subcommand or ""
    stopping.advise(RESUMING.get(command, "To start again, run the same command."))
    # OpenBLAS's idle threads otherwise spin for a while after each call, and after loading.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    if isinstance(sys.stdout, io.TextIOWrapper):  # in a locale without κ, the numbers still matter
        sys.stdout.reconfigure(errors="replace")
