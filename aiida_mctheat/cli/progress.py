"""Show what the jobs of a workflow are doing: a live line on a terminal, and a line now and then in a log."""

import contextlib
import logging
import os
import re
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from aiida.common.links import LinkType
from aiida.common.log import AIIDA_LOGGER

from aiida_mctheat.calculations.md import RunCalculation
from aiida_mctheat.cli.cancelling import runs_here
from aiida_mctheat.md.resume import PROGRESS_FILE

LIVE_PAUSE = 1.0
LOG_PAUSE = 8.0
"""Seconds between two lines."""
MOST_SHOWN = 4
CLEAR = "\r\x1b[K"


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


@dataclass
class _Entry:
    title: str
    state: str = "starting"
    file: Path | None = None
    due: float = 0.0
    """When to ask the database about it again."""

    @classmethod
    def of(cls, node: Any) -> Self:
        link = (node.caller or node).base.links.get_incoming(link_type=(LinkType.CALL_WORK, LinkType.CALL_CALC)).first()
        step = link.link_label.replace("_", " ") if link and link.link_label != "CALL" else node.process_label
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


class Board(logging.Filter):
    """A context that writes from a thread of its own, so that it goes on while a large result is being stored."""

    def __init__(self) -> None:
        super().__init__()
        self._entries: dict[int, _Entry] = {}
        self._start = time.monotonic()
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, daemon=True)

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

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # the terminal may have closed
            sys.stderr.write(text)
            sys.stderr.flush()

    def _keep_writing(self) -> None:
        while not self._closed.wait(LIVE_PAUSE if self._live else LOG_PAUSE):
            if self._live:
                with contextlib.suppress(OSError):
                    self._write(CLEAR + self.line()[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1])
            else:
                self._write(f"{time.strftime('%H:%M:%S')}  {self.line()}\n")

    def filter(self, record: logging.LogRecord) -> bool:
        """Make way for a report."""
        if self._live:
            self._write(CLEAR)
        return True

    @staticmethod
    def _handlers() -> list[logging.Handler]:
        return [handler for handler in AIIDA_LOGGER.handlers if isinstance(handler, logging.StreamHandler)]

    def __enter__(self) -> Self:
        for handler in self._handlers():
            handler.addFilter(self)
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._closed.set()
        self._thread.join()
        for handler in self._handlers():
            handler.removeFilter(self)
        if self._live:
            self._write(CLEAR)
