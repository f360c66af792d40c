"""What a command is doing, on standard error, so that it is never silent for long."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click

COMPILING = "Compiling the kernels for this CPU. It takes up to half a minute, once."
REDRAW = 0.2  # Seconds between two drawings on a terminal.
DELAY = 1.0  # Seconds of silence before the first.
LOG_INTERVAL = 5.0  # Seconds of silence before a line in a log.


class _Meter:
    """The present stage, which a thread shows: a long call of a library would leave no one else to."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._drawn = False
        self.start()
        self.shown = False
        self.describe: Callable[[], str] | None = None  # Gives the line, in place of the stage.

    def start(self) -> None:
        self._spoken = self._born = time.monotonic()
        self._stage = "working", 0, 1, self._born

    def update(self, stage: str, done: int, total: int) -> None:
        if not total:
            self.say(stage)
        elif done >= total:
            self._stage = "working", 0, 1, self._born
        else:
            self._stage = stage, done, total, self._stage[3] if done else time.monotonic()

    def say(self, text: str) -> None:
        with self._lock:
            self.clear()
            click.echo(text, err=True)
            self._spoken = time.monotonic()

    def clear(self) -> None:
        with self._lock:
            if self._drawn:
                click.echo("\r\x1b[K", err=True, nl=False, color=True)
            self._drawn, self._spoken = False, time.monotonic()

    def tick(self) -> None:
        terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        with self._lock:
            if not self.shown or time.monotonic() - self._spoken < (DELAY if terminal else LOG_INTERVAL):
                return
            if terminal:
                line = self._line("{bar}")[: shutil.get_terminal_size().columns - 1]
                click.echo(f"\r{line}\x1b[K\r", err=True, nl=False, color=True)
                self._drawn = True
            else:
                self.say(self._line(""))

    def _line(self, bar: str) -> str:
        from tqdm import tqdm

        if describe := self.describe:
            return describe()
        stage, done, total, start = self._stage
        layout = "{desc} [{elapsed}]"
        if total > 1:
            layout = "{desc:<10}{percentage:3.0f}%|" + bar + "| {n}/{total} [{elapsed}<{remaining}]"
        return tqdm.format_meter(done, total, time.monotonic() - start, 70, stage, bar_format=layout.replace("||", ""))


_meter = _Meter()
say, clear, progress = _meter.say, _meter.clear, _meter.update


@contextmanager
def describing(describe: Callable[[], str]) -> Iterator[None]:
    """Show the lines of this function within the context."""
    _meter.describe = describe
    try:
        yield
    finally:
        _meter.describe = None
        _meter.clear()


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Show the progress within this context, or leave that to another."""
    before, over = _meter.shown, threading.Event()

    def keep_showing() -> None:
        while not over.wait(REDRAW):
            with suppress(OSError):  # the terminal may have closed
                _meter.tick()

    if not before:
        _meter.start()
    _meter.shown = shown
    _meter.clear()
    if shown and not before:
        threading.Thread(target=keep_showing, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        _meter.shown = before
        _meter.clear()
