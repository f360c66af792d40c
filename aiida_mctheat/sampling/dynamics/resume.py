"""LAMMPS runs that go on across jobs.

A run counts its steps from the start of the first job, and saves its state at the ends of intervals. Each job names
its files after its first step. A job that finds a state goes on from it, and what earlier jobs wrote after that state
is ignored.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.sampling.dynamics.settings import RunSettings

STATE_FILES = "state*.restart"
RECORD_FILES = "*.from-*"
SAVE_FILE = "save.lmp"
PROGRESS_FILE = "progress.txt"  # It names the step of the last save.
SAVES = 50  # At most so many in a run.
LEAST_STEPS = 250  # Between two saves, each of which costs about two steps.


def state_file(tag: str = "") -> str:
    """The name of the saved state."""
    return f"state{tag}.restart"


def record_file(name: str) -> str:
    """What a script calls a file of records."""
    return f"{name}.from-$(step)"


def segments(folder: Path, name: str, suffix: str = "") -> Iterator[tuple[Path, float]]:
    """The files of one kind of record in their order, each with the last step for which it stands."""
    starts = sorted(int(path.name.removesuffix(suffix).rpartition("-")[2]) for path in folder.glob(f"{name}.from-*"))
    for start, end in zip(starts, [*starts[1:], math.inf], strict=False):
        yield folder / f"{name}.from-{start}{suffix}", end


def seeds(settings: RunSettings, temperature: float, *kind: int) -> list[str]:
    """Three seeds as a script writes them. They differ between temperatures, kinds of run, and the jobs of a run."""
    rng = np.random.default_rng([settings.seed, *kind, round(1000 * temperature)])
    return [f"$({seed}+step%99999989)" for seed in rng.integers(1, 800_000_000, 3)]


def save_script(settings: RunSettings, tag: str = "") -> str:
    """The text of `SAVE_FILE`. The renaming keeps a job that is killed from spoiling the state."""
    state = state_file(tag)
    save = f'"write_restart {state}.partial" "shell mv {state}.partial {state}"'
    tell = f"\"print 'step $(step) of {settings.steps[-1]}' file {PROGRESS_FILE} screen no\""
    return f'if "$(step%{settings.stride}) == 0" then {save} {tell}\n'


def run_until(step: int, settings: RunSettings) -> str:
    """The command that runs on to a step, and saves on the way."""
    intervals = max(math.ceil(LEAST_STEPS / settings.stride), settings.steps[-1] // settings.stride // SAVES)
    return f'run {step} upto post no every {intervals * settings.stride} "include {SAVE_FILE}"'
