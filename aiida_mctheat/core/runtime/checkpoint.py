"""Rows of the scattering matrix, saved as they are finished.

A row depends only on the inputs, its mesh, its number, its strata and its round. So a run that is started
again takes the same path, finds its rows here, and ends on the same numbers, whatever its threads and ranks.
"""

import contextlib
import hashlib
import shutil
import threading
import time
import uuid
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat import __version__
from aiida_mctheat.core import Array, warn

UNREADABLE = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
_open: "weakref.WeakSet[Checkpoint]" = weakref.WeakSet()
_postponed: "list[list[Checkpoint]]" = []


def fingerprint(text: str, arrays: list[Array]) -> str:
    """A name for all that the rows depend on."""
    digest = hashlib.sha256(f"{__version__} {text}".encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def save_all() -> list[Path]:
    """Save the rows of every run in this process now, from any thread. Returns the folders that hold some."""
    return [folder for checkpoint in list(_open) if (folder := checkpoint.save())]


@contextlib.contextmanager
def kept_to_the_end() -> Iterator[None]:
    """Remove no checkpoint until the block has ended, so that to stop it loses none of the runs that it has made."""
    finished: list[Checkpoint] = []
    _postponed.append(finished)
    try:
        yield
    finally:
        _postponed.pop()
    for checkpoint in finished:
        checkpoint.remove()


class Checkpoint:
    """A folder of rows, made in `parent` once `interval` seconds have passed. With no parent, nothing is saved."""

    def __init__(self, parent: Path | None, name: str, interval: float) -> None:
        self._folder = Path(parent, f"mctheat-checkpoint-{name}") if parent else None
        self._interval = interval
        self._saved = time.monotonic()
        self._waiting: dict[str, Array] = {}
        self._files: dict[Path, set[str]] = {}
        self._writable = True
        self._lock = threading.Lock()
        _open.add(self)
        for path in self._folder.glob("*.npz") if self._folder else ():
            with contextlib.suppress(*UNREADABLE), np.load(path) as archive:
                self._files[path] = {name.partition(".")[0] for name in archive.files}

    def load(self, keys: set[str], kind: Any) -> dict[str, Any]:
        """Those of the rows that are saved, as named tuples of a `kind`. A damaged file's are summed again."""
        rows = {}
        for path, held in self._files.items():
            if held & keys:
                with contextlib.suppress(*UNREADABLE), np.load(path) as archive:
                    for key in held & keys:
                        rows[key] = kind(*(archive[f"{key}.{field}"] for field in kind._fields))
        return rows

    def add(self, key: str, row: Any) -> None:
        """Note a finished row, and save those noted if it is time."""
        if not (self._folder and self._writable):
            return
        with self._lock:
            self._waiting.update({f"{key}.{field}": array for field, array in row._asdict().items()})
        if time.monotonic() - self._saved >= self._interval:
            self.save()

    def save(self) -> Path | None:
        """Save the rows that are noted. Returns the folder, if it holds any."""
        with self._lock:
            if self._folder and self._waiting:
                self._write(self._folder)
                self._waiting, self._saved = {}, time.monotonic()
            return self._folder if self._folder and any(self._folder.glob("*.npz")) else None

    def _write(self, folder: Path) -> None:
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                np.savez(stream, **self._waiting)  # type: ignore[arg-type]
            partial.rename(partial.with_suffix(".npz"))
        except OSError as error:
            warn(f"no checkpoint can be written in {folder.parent} ({error.strerror}); the run goes on without")
            self._writable = False
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

    def remove(self) -> None:
        """Delete the folder."""
        if _postponed:
            _postponed[-1].append(self)
            return
        with self._lock:
            self._waiting = {}
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)
