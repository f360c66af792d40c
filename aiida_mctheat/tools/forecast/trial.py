"""Run a program for a short while, and measure it."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from aiida_mctheat.core.errors import MctheatError

PATIENCE = 60.0
"""Seconds."""


class TooSlowError(MctheatError):
    """A trial has not ended in the time that a forecast may take."""


class Trial(NamedTuple):
    """A program's status, its output and errors, its wall time in seconds, and the peak bytes with its children."""

    status: int
    output: str
    seconds: float
    memory: float


def run_trial(command: Sequence[str], folder: Path) -> Trial:
    """Run a command on one thread. Raises `TooSlowError` if it lasts beyond `PATIENCE`."""
    environment, start, memory = {**os.environ, "OMP_NUM_THREADS": "1"}, time.perf_counter(), 0
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        child = psutil.Popen(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        while child.poll() is None:
            family = [child]
            with contextlib.suppress(psutil.Error):  # any of them may just have ended
                family += child.children(recursive=True)
                memory = max(memory, sum(member.memory_info().rss for member in family))
            if time.perf_counter() - start > PATIENCE:
                for member in family:
                    with contextlib.suppress(psutil.Error):
                        member.kill()
                child.wait()
                raise TooSlowError(f"a trial did not end in {PATIENCE:g} s")
            time.sleep(0.03)
        log.seek(0)
        return Trial(child.returncode, log.read(), time.perf_counter() - start, float(memory))
