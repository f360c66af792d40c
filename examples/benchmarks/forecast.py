"""Set a workflow's forecast beside its run: `python forecast.py ARGUMENTS OF mctheat run`."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import psutil
from measure import MCTHEAT


def watch(command: list[Any], folder: Path) -> dict[str, float]:
    """Run a command, and return the peak bytes of the processes that work in each subfolder of `folder`."""
    peaks: dict[str, float] = defaultdict(float)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None:
            now: dict[str, float] = defaultdict(float)
            for process in psutil.process_iter():
                with contextlib.suppress(psutil.Error):
                    if (place := Path(process.cwd())).is_relative_to(folder):
                        for parent in (place, *place.parents):
                            now[str(parent)] += process.memory_info().rss
            peaks.update({place: max(size, peaks[place]) for place, size in now.items()})
            time.sleep(0.1)
    if child.returncode:
        raise SystemExit("the run failed")
    return peaks


def main() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["AIIDA_PATH"] = scratch
        command = [MCTHEAT, "run", *sys.argv[1:], "--threads", "1"]
        told = json.loads(subprocess.check_output([*command, "--dry-run", "--json", "-"]))
        peaks = watch(command, Path(scratch))

        from aiida import load_profile, orm

        load_profile("mctheat")
        jobs = defaultdict(list)
        for (job,) in orm.QueryBuilder().append(orm.CalcJobNode).all():
            label = job.caller.base.links.get_incoming(orm.WorkChainNode).one().link_label
            name = "model" if label.startswith("fit_round") else label.partition("_")[0]
            jobs[name].append(((job.mtime - job.ctime).total_seconds(), peaks[job.get_remote_workdir()]))
    print("| Step | Jobs | Forecast | Time of a job | Forecast | Memory | Forecast |")
    for step in told["steps"]:
        if found := jobs[step["step"]]:
            seconds, memory = zip(*found, strict=True)
            print(
                f"| `{step['step']}` | {len(found)} | {step['jobs']} | {sum(seconds) / len(found):.0f} s | "
                f"{step['seconds']:.0f} s | {max(memory) / 1e9:.2f} GB | {step['memory'] / 1e9:.2f} GB |"
            )


if __name__ == "__main__":
    main()
