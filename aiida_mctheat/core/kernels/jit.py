"""How the kernels are compiled, and where the machine code is kept.

Numba's own cache sits beside the sources, notices a change only in the file of the function itself, and numbers its
files in a way that two CPU types can race on. Ours is one folder for each combination of sources and CPU.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

CPU_FEATURES = numba.config.CPU_FEATURES
if CPU_FEATURES is None:
    CPU_FEATURES = llvmlite.binding.get_host_cpu_features().flatten()

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _scratch_copy(folder: Path) -> Path | None:
    """A cache for this process alone, since Numba reads only from one that it can write to. None on a full disk."""
    try:
        scratch = Path(tempfile.mkdtemp(prefix="aiida-mctheat-"))
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        if os.access(folder, os.R_OK):
            shutil.copytree(folder, scratch, copy_function=shutil.copyfile, dirs_exist_ok=True)
            for made in (scratch, *scratch.iterdir()):
                made.chmod(0o700)
    except OSError:
        return None
    return scratch


def _cache_folder() -> Path | None:
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    checked = bool(numba.config.BOUNDSCHECK)  # Numba would load unchecked code in its place, and the reverse
    digest = hashlib.sha256(f"{CPU_FEATURES} {numba.__version__} {sys.version} {checked}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "aiida-mctheat" / f"{cpu}-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _scratch_copy(folder)
    return folder


CACHE_FOLDER = _cache_folder()


def is_shared(folder: Path) -> bool:
    """Whether other processes use a cache, which is then no `_scratch_copy`."""
    return folder.parent.name == "aiida-mctheat"


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that Numba needs to compile, which takes a third of a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            loaded = self._load_overload(signature, context)
        except Exception:  # a file that another node is writing, or has damaged: compile instead
            return None
        # Two processes that compile different precisions at once can both claim one file name.
        return loaded if loaded and tuple(loaded.signature.args) == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk: the next run compiles again
            super().save_overload(signature, compiled)


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled, because the cache lacks it."""

    class Listener(event.Listener):
        waiting = True

        def on_start(self, _: Any) -> None:
            if self.waiting:
                self.waiting = False
                announce()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, so that threads run it side by side."""
    dispatcher = numba.njit(function, fastmath={"reassoc", "contract"}, **_OPTIONS)
    if CACHE_FOLDER is None:
        return dispatcher
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(CACHE_FOLDER)
    try:
        with suppress(RuntimeError):  # Numba could not make its own folder
            dispatcher.enable_caching()
            if hasattr(FunctionCache, "_load_overload") and hasattr(dispatcher, "_cache"):
                dispatcher._cache = _QuickCache(function)
    finally:
        numba.config.CACHE_DIR = usual
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It may not allocate, and so counts no references."""
    return numba.njit(function, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """A `helper` that is merged into its callers, so that its values stay in registers."""
    return numba.njit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
