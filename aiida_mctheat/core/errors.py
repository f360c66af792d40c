"""Failures that a user can act on. Each `cause` is also an exit code, `ERROR_<CAUSE>`, of the AiiDA jobs."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class MctheatError(Exception):
    """Bad input, or physics that the method cannot treat."""

    cause = "INVALID_INPUT"
    diagnosis: dict[str, Any] | None = None  # For an instability, JSON values: see `core.crystal.distortion`.


class SettingsError(MctheatError):
    """A setting is unknown, out of range or at odds with the input."""

    cause = "INVALID_SETTINGS"


class MissingElementError(SettingsError):
    """The potential does not cover an element."""

    cause = "MISSING_ELEMENT"


class MissingExecutableError(MctheatError):
    """A program cannot be found."""

    cause = "MISSING_EXECUTABLE"


class VersionMismatchError(MctheatError):
    """The package on a computer is not of the workstation's version."""

    cause = "VERSION_MISMATCH"


class FormatError(MctheatError):
    """A file is missing, truncated or inconsistent."""

    cause = "INVALID_FILE"


class CutoffError(MctheatError):
    """A cutoff is too long for the supercell, or holds no neighbour."""

    cause = "INVALID_CUTOFF"


class TooFewFramesError(MctheatError):
    """The frames do not determine the force constants."""

    cause = "TOO_FEW_FRAMES"


class NotCrystallineError(MctheatError):
    """Atoms have left their sites."""

    cause = "NOT_CRYSTALLINE"


class ImaginaryModesError(MctheatError):
    """The second-order force constants are unstable."""

    cause = "IMAGINARY_MODES"


class NoSolutionError(MctheatError):
    """The scattering does not bound κ."""

    cause = "NO_SOLUTION"


class TooLargeError(MctheatError):
    """The job does not fit in memory."""

    cause = "OUT_OF_MEMORY"


class IncompleteOutputError(MctheatError):
    """A job's files are missing or cut short."""

    cause = "INCOMPLETE_OUTPUT"


class InterruptedJobError(IncompleteOutputError):
    """A job was killed."""

    cause = "INTERRUPTED"


class OutOfTimeError(MctheatError):
    """A job has used up its wall time."""

    cause = "OUT_OF_TIME"


def prefixed(words: str, error: MctheatError) -> MctheatError:
    """The same error, with some words before its message."""
    error.args = (f"{words}{error}",)
    return error


class MctheatWarning(UserWarning):
    """The result stands, with a reservation."""


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Issue an `MctheatWarning`."""
    for said in _collectors.get():
        if message not in said:
            said.append(message)
    warnings.warn(message, MctheatWarning, stacklevel=2)


@contextmanager
def collected(inherited: Iterable[str] = ()) -> Iterator[list[str]]:
    """Repeat the warnings of a step's input, and list them with those of the block, for its result to keep.

    Python's filters decide only which warnings are shown. Those of other threads are not listed.
    """
    said: list[str] = []
    token = _collectors.set((*_collectors.get(), said))
    try:
        for message in inherited:
            warn(message)
        yield said
    finally:
        _collectors.reset(token)


@contextmanager
def unheard() -> Iterator[None]:
    """Neither show nor collect the warnings of a block, which are not about the result."""
    token = _collectors.set(())
    try:
        with warnings.catch_warnings(action="ignore", category=MctheatWarning):
            yield
    finally:
        _collectors.reset(token)
