"""Progress of a reader, most of whose time goes by within libraries that report none."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from aiida_mctheat.core.arrays import Progress, silent

FIRST_PAUSE = 3.0
"""Seconds before the first message. Later pauses grow to `LONGEST_PAUSE`."""
LONGEST_PAUSE = 10.0


@contextmanager
def heartbeat(progress: Progress, task: str) -> Iterator[Progress]:
    """Send messages to `progress`, from another thread, while a task lasts. A quick one sends none.

    Yields the function by which the task tells its stage, of which the messages quote the latest.
    """
    if progress is silent:
        yield silent
        return
    state, start, over = "", time.monotonic(), threading.Event()

    def note(stage: str, done: int, total: int) -> None:
        nonlocal state
        state = f": {stage}, {done} of {total}" if total else f": {stage}"

    def speak() -> None:
        pause = FIRST_PAUSE
        while not over.wait(pause):
            progress(f"{task}{state} ({time.monotonic() - start:.0f} s)", 0, 0)
            pause = min(1.5 * pause, LONGEST_PAUSE)

    thread = threading.Thread(target=speak, daemon=True)
    thread.start()
    try:
        yield note
    finally:
        over.set()
        thread.join()
