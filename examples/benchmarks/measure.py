"""Run programs and measure them."""

import json
import os
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

MCTHEAT = Path(sysconfig.get_path("scripts"), "mctheat")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# A child's peak memory is at least its parent's, so a small process starts it.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)
"""


class Cost(NamedTuple):
    """Seconds and peak GB."""

    cpu: float
    wall: float
    memory: float


def run(command: Sequence[Any], folder: Path, environment: dict[str, str] | None = None) -> Cost:
    """Run a program in a folder, with its output in `log` there."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "log").open("w") as log:
        words, variables = [sys.executable, "-Sc", LAUNCHER, *map(str, command)], {**os.environ, **(environment or {})}
        done = subprocess.run(words, cwd=folder, stdout=subprocess.PIPE, stderr=log, env=variables, check=False)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed: see {folder / 'log'}")
    return Cost(*map(float, done.stdout.split()))


def run_peer(command: Sequence[Any], folder: Path) -> Cost:
    """Run a peer on one thread, unless an interrupted benchmark has left its result in the folder."""
    record = folder / "cost.json"
    if not record.exists():
        record.write_text(json.dumps(run(command, folder, ONE_THREAD)))
    return Cost(*json.loads(record.read_text()))


def mctheat(words: Sequence[Any], folder: Path, threads: int, **environment: str) -> tuple[Cost, dict[str, Any]]:
    """Run one of our commands, and return its JSON too."""
    cost = run([MCTHEAT, *words, "--threads", threads, "--json", "result.json"], folder, environment)
    return cost, json.loads((folder / "result.json").read_text())


def relative_error(result: dict[str, Any]) -> float:
    """The stated sampling error of κ_xx, over κ_xx."""
    return float(result["kappa_error"][0][0] / result["kappa"][0][0])
