"""Notice that the command was started by an MPI launcher, and end all its ranks cleanly."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from aiida_mctheat.core import MctheatError
from aiida_mctheat.core.runtime.machine import keep_ase_serial

SIZE_VARIABLES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
PATIENCE = 30.0  # Seconds that a failed rank waits for the others to fail alike, before it aborts them.


def launched_ranks() -> int:
    """The number of copies of this process that a launcher has started."""
    return next((int(value) for name in SIZE_VARIABLES if (value := os.environ.get(name, "")).isdigit()), 1)


def world() -> Any:
    """The mpi4py communicator of all ranks, or None for a single process."""
    ranks = launched_ranks()
    if ranks < 2:
        return None
    keep_ase_serial()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise MctheatError(f"{ranks} MPI ranks need mpi4py ({cause}): install aiida-mctheat[mpi]") from None
    if MPI.COMM_WORLD.size != ranks:
        cause = "they belong to different MPI libraries"
        raise MctheatError(f"the launcher started {ranks} ranks, but mpi4py sees {MPI.COMM_WORLD.size}: {cause}")
    return MPI.COMM_WORLD


@contextmanager
def failing_together(communicator: Any) -> Iterator[None]:
    """Let only the first rank report an error that all meet, and leave none waiting for one that fails alone."""
    if not communicator:
        yield
        return
    failed = communicator.Dup()
    try:
        yield
    except Exception as error:
        everyone, deadline = failed.Ibarrier(), time.monotonic() + PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                click.echo(f"Error: on rank {communicator.rank}, {type(error).__name__}: {error}", err=True)
                communicator.Abort(1)
            time.sleep(0.05)
        if communicator.rank:
            raise SystemExit(1) from None
        raise
