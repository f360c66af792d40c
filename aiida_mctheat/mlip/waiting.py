"""Progress for a step that has no parts to count."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from aiida_mctheat.core.arrays import Progress

FIRST_NOTICE, LATER_NOTICES = 3.0, 30.0
"""Seconds."""


@contextmanager
def notices(progress: Progress, text: str) -> Iterator[threading.Event]:
    """Say now and then what a step is doing, if it lasts. Setting the event ends that early."""
    done, start = threading.Event(), time.monotonic()

    def speak() -> None:
        pause = FIRST_NOTICE
        while not done.wait(pause):
            progress(f"{text} ({time.monotonic() - start:.0f} s so far)", 0, 0)
            pause = LATER_NOTICES

    thread = threading.Thread(target=speak, daemon=True)
    thread.start()
    try:
        yield done
    finally:
        done.set()
        thread.join()
