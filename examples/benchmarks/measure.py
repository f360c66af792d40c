"""Run programs and measure them."""

import json
import os
import subprocess
import sysconfig
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

MCTHEAT = Path(sysconfig.get_path("scripts"), "mctheat")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class Cost(NamedTuple):
    """Seconds and peak GB."""

    cpu: float
    wall: float
    memory: float


def run(command: Sequence[Any], folder: Path, environment: dict[str, str] | None = None) -> Cost:
    """Run a program in a folder, with its output in `log` there."""
    folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    with (folder / "log").open("w") as log:
        variables = {**os.environ, **(environment or {})}
        child = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=log, stderr=log, env=variables)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed: see {folder / 'log'}")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)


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
