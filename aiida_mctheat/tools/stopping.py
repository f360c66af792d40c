"""Stop a command cleanly on Ctrl-C, SIGTERM or a closed terminal.

The handler unwinds the main thread with `Stopped`. But Python runs no handler while that thread is in a kernel or in an
MPI call, so a second thread hears the signal too, saves the work, and ends the process if the first has not.
"""

import contextlib
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
GRACE = 1.0  # Seconds for the main thread to unwind, and for the other MPI ranks to save.
PATIENCE = 15.0  # Seconds after which one more signal ends even a `deferred` block.
RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID"


class Stopped(BaseException):
    """A signal has asked the command to end."""


@dataclass
class _State:
    number: int = 0
    since: float = 0.0
    deferring: int = 0
    unwinding: bool = False
    advice: str = ""
    is_job: bool = False
    ranks: int = 1
    ending: threading.Lock = field(default_factory=threading.Lock)

    def note(self, number: int) -> None:
        if not self.number:
            self.number, self.since = number, time.monotonic()

    @property
    def by_scheduler(self) -> bool:
        return self.is_job and self.number == signal.SIGTERM


_state = _State()


def requested() -> bool:
    """Whether a signal has come."""
    return bool(_state.number)


def advise(text: str) -> None:
    """Set what the last message says about going on."""
    _state.advice = text


def _unwind_if_asked() -> None:
    if requested() and not _state.deferring:
        _state.unwinding = True
        raise Stopped


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Let a block end before the command stops. A long one should look at `requested`."""
    _unwind_if_asked()
    _state.deferring += 1
    try:
        yield
    finally:
        _state.deferring -= 1
    _unwind_if_asked()


def _end_children() -> None:
    import psutil

    for child in psutil.Process().children(recursive=True):  # they compute, and have nothing to save
        with contextlib.suppress(psutil.Error):
            child.kill()


def _save() -> list[Path]:
    module = sys.modules.get("aiida_mctheat.core.runtime.checkpoint")
    return list(getattr(module, "save_all", list)())  # it may be only half imported


def _finish() -> NoReturn:
    with _state.ending:
        try:
            _save()
            if _state.ranks > 1:  # the launcher kills every rank as soon as one has ended
                time.sleep(GRACE)
            advice = _state.advice
            if folders := _save():
                advice = f"The finished q-points are saved in {folders[-1]}. To resume, run the same command again."
            rank = next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), "0")
            if _state.ranks == 1 or rank == "0":
                text = f"Stopped by {signal.Signals(_state.number).name}. {advice}".strip()
                os.write(2, f"\n{text}\n".encode(errors="replace"))
        finally:
            try:
                _end_children()
            finally:
                os._exit(128 + _state.number)


def _handle(number: int, _: object) -> None:
    _state.note(number)
    if _state.deferring or _state.unwinding:
        return
    _state.unwinding = True
    sys.unraisablehook = lambda _: None  # `Stopped` may land in a destructor or a callback
    if _state.by_scheduler:
        # Its children are dying too. Neither blame them, nor wipe the marks by which the next job sees the death.
        time.sleep(GRACE)
        return
    _end_children()  # now, while their own children can still be found
    raise Stopped


def _listen(pipe: int) -> None:
    while not requested() or _state.deferring:
        heard = select.select([pipe], [], [], 0.1 if requested() else None)[0]
        if heard and (number := os.read(pipe, 1)[0]) in SIGNALS:
            _state.note(number)
            if time.monotonic() > _state.since + PATIENCE:
                advise("It was not given the time to end its jobs: see `verdi process list`.")
                break
    if not _state.by_scheduler:
        _save()
        time.sleep(GRACE)
    _finish()


def _release() -> None:
    signal.set_wakeup_fd(-1)
    for number in SIGNALS:
        if signal.getsignal(number) is _handle:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def guard(is_job: bool, ranks: int) -> Iterator[None]:
    """Around a whole program: after a signal it ends with one message, and a status of 128 and the signal's number."""
    _state.is_job, _state.ranks = is_job, ranks
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    threading.Thread(target=_listen, args=(reader,), daemon=True).start()
    os.register_at_fork(after_in_child=_release)  # a signal to a forked worker is not one to us
    try:
        signal.set_wakeup_fd(writer)
        for number in SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, _handle)
        yield
    finally:
        _state.unwinding = True
        if requested():  # whatever the libraries have made of `Stopped` on its way
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            _finish()
        _release()
