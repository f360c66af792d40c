"""The entry point. Commands import what they need only when they run, to keep start-up short."""

import io
import os
import sys

import click

from aiida_mctheat import __version__
from aiida_mctheat.cli.campaign import campaign
from aiida_mctheat.cli.computers import doctor, info, setup
from aiida_mctheat.cli.convert import convert
from aiida_mctheat.cli.fit import fit
from aiida_mctheat.cli.heat import aemd, green_kubo
from aiida_mctheat.cli.jobs import born, fit_potential, label
from aiida_mctheat.cli.kappa import kappa
from aiida_mctheat.cli.report import report
from aiida_mctheat.cli.run import run, train


@click.group(
    commands=[
        run,
        train,
        fit,
        kappa,
        report,
        convert,
        aemd,
        green_kubo,
        campaign,
        setup,
        doctor,
        info,
        label,
        fit_potential,
        born,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(__version__, prog_name="mctheat")
@click.option("--expect-version", hidden=True, help="The version that prepared this job.")
def main(expect_version: str | None) -> None:
    """Lattice thermal conductivity by mode-coupling theory."""
    # OpenBLAS's idle threads otherwise spin for a while after each call, and after loading.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    if isinstance(sys.stdout, io.TextIOWrapper):  # in a locale without κ, the numbers still matter
        sys.stdout.reconfigure(errors="replace")
