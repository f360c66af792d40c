"""What the jobs of a workflow are doing."""

import os
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from aiida.common.links import LinkType

from aiida_mctheat.calculations.md import RunCalculation
from aiida_mctheat.sampling.dynamics.resume import PROGRESS_FILE
from aiida_mctheat.tools.cancelling import runs_here

LIVE_PAUSE, LOG_PAUSE = 1.0, 8.0  # Seconds between two looks at a job on this machine, and on another.
MOST_SHOWN = 4


def last_line(path: Path) -> str:
    """The last line of progress in a job's file, without any bar."""
    try:
        with path.open("rb") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - 2000))
            lines = stream.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    line = next((each for each in reversed(lines) if each.strip() and not each.startswith("Warning")), "")
    return " ".join("".join(filter(str.isprintable, re.sub(r"\|.*\||\x1b\[\w*", " ", line))).split())[:70]


def step_link(job: Any) -> Any:
    """The call of the work chain around a job, if its label names a step."""
    link = (job.caller or job).base.links.get_incoming(link_type=(LinkType.CALL_WORK, LinkType.CALL_CALC)).first()
    return link if link and link.link_label != "CALL" else None


@dataclass
class _Entry:
    title: str
    state: str = "starting"
    file: Path | None = None
    due: float = 0.0  # When to ask the database about it again.

    @classmethod
    def of(cls, node: Any) -> Self:
        link = step_link(node)
        step = link.link_label.replace("_", " ") if link else node.process_label
        owner = next((each for each in (node, link and link.node) if each and "temperature" in each.inputs), None)
        return cls(f"{owner.inputs.temperature.value:g} K {step}" if owner else step)

    def refresh(self, job: Any) -> None:
        node, here = job.node, runs_here(job.node.computer)
        state = node.get_scheduler_state()
        self.due = time.monotonic() + (LIVE_PAUSE if here or not state else LOG_PAUSE)
        if not state:
            return
        self.state = state.value if here else f"{state.value} on {node.computer.label}"
        reason = getattr(node.get_last_job_info(), "annotation", None)
        if state.value.startswith("queued") and reason not in (None, "", "None"):
            self.state += f" ({reason})"
        if node.computer.transport_type == "core.local":  # another's files would cost a connection
            name = PROGRESS_FILE if isinstance(job, RunCalculation) else node.get_option("scheduler_stderr")
            self.file = Path(node.get_remote_workdir(), name)
        if here:
            self.state, self.due = "running", float("inf")

    def __str__(self) -> str:
        return f"{self.title}: {(self.file and last_line(self.file)) or self.state}"


class Board:
    """The jobs that are under way, as a line that any thread may ask for."""

    def __init__(self) -> None:
        self._entries: dict[int, _Entry] = {}
        self._start = time.monotonic()

    def look(self, jobs: list[Any]) -> None:
        """Take note of the jobs that have not ended. Only the runner's thread may use the database."""
        entries = {job.pid: self._entries.get(job.pid) or _Entry.of(job.node) for job in jobs}
        for job in jobs:
            if time.monotonic() >= entries[job.pid].due:
                entries[job.pid].refresh(job)
        self._entries = entries

    def line(self) -> str:
        """The time so far, and the jobs."""
        entries, seconds = list(self._entries.values()), round(time.monotonic() - self._start)
        parts = [str(entry) for entry in entries[:MOST_SHOWN]] or ["between jobs"]
        if len(entries) > MOST_SHOWN:
            parts.append(f"{len(entries) - MOST_SHOWN} more")
        return f"[{seconds // 3600}:{seconds // 60 % 60:02d}:{seconds % 60:02d}] {'; '.join(parts)}"
