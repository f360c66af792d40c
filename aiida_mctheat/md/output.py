"""Read what our LAMMPS scripts write, and tell why a run failed."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import MctheatError, MissingElementError, NotCrystallineError
from aiida_mctheat.md.script import MEANS

HEADER_LINES = 9
BLOW_UP = re.compile(
    r"Lost atoms|Non-numeric|Out of range atoms|tilted box too far|Neighbor list overflow|Too many neighbor bins"
    r"|Box bounds are invalid|Domain too large|fix-id overheated",
    re.IGNORECASE,
)


class UnstableDynamicsError(MctheatError):
    """Atoms were lost, or the energy ran away."""

    cause = "UNSTABLE_DYNAMICS"


class LammpsError(MctheatError):
    """LAMMPS refused its input."""

    cause = "LAMMPS_FAILED"


class IncompleteOutputError(MctheatError):
    """A job ended before it had written everything."""

    cause = "INCOMPLETE_OUTPUT"


def check_log(log: str) -> None:
    """Raise the error that LAMMPS' standard output shows, if any."""
    advice = "shorten the time step, or check that the potential suits this crystal and temperature"
    error = re.search(r"^ERROR.*", log, re.MULTILINE)
    message = re.sub(r"\s*\([\w./]+:\d+\)$", "", error[0]) if error else ""
    if "fix-id overheated" in message:
        raise UnstableDynamicsError(f"the dynamics blew up, and the temperature ran away: {advice}")
    if BLOW_UP.search(message):
        raise UnstableDynamicsError(f"the dynamics blew up ({message}): {advice}")
    if re.search(r"^\s*\d+\s.*\b(nan|inf)\b", log, re.MULTILINE):
        raise UnstableDynamicsError(f"the energy or the pressure became NaN: {advice}")
    if "fix-id swollen" in message:
        raise NotCrystallineError("the crystal has melted or evaporated: its volume doubled")
    if re.search(r"Unrecognized fix style '(gjf|press/langevin)'", message):
        raise LammpsError(f"{message}. LAMMPS must be of 22 July 2025 or later, with the EXTRA-FIX package")
    if re.search(r"is missing an entry|No matching element|Element \S+ not found|not in potential file", message):
        raise MissingElementError(f"the potential's file lacks an element of the structure ({message})")
    if re.search(r"Unrecognized pair style '(mtp|mlip)'", message):
        raise LammpsError(f"{message}. Without that style, run a Moment Tensor Potential with `mctheat-lmp`")
    if message:
        raise LammpsError(f"LAMMPS stopped with {message}")
    if "Total wall time" not in log:
        raise IncompleteOutputError("LAMMPS ended before the last step: the job was killed or ran out of time")


def read_means(path: Path, frames: int) -> dict[str, Array]:
    """For each of `MEANS`, (frames,) its mean over each interval."""
    table = _table([line for line in _lines(path) if not line.startswith("#")], (frames, 1 + len(MEANS)), path)
    return dict(zip(MEANS, table[:, 1:].T, strict=True))


def read_frames(path: Path, frames: int, atoms: int, columns: int) -> Iterator[Array]:
    """Yield (atoms, columns) for each frame of a dump, without the identifiers."""
    lines = _lines(path)
    for _ in range(frames):
        frame = [next(lines, "") for _ in range(HEADER_LINES + atoms)]
        yield _table(frame[HEADER_LINES:], (atoms, 1 + columns), path)[:, 1:]


def read_trajectory(path: Path, atoms: int) -> Iterator[tuple[Array, Array]]:
    """Yield the box (3, 3) and fractional positions (atoms, 3) of a dump, until it ends or goes wrong."""
    lines = _lines(path)
    while (frame := [next(lines, "") for _ in range(HEADER_LINES + atoms)])[0]:
        try:
            (x0, x1, xy), (y0, y1, xz), (z0, z1, yz) = _table(frame[5:8], (3, 3), path)
            positions = _table(frame[HEADER_LINES:], (atoms, 4), path)[:, 1:]
        except MctheatError:
            return
        # The bounds are those of the box's shadow on each axis.
        lengths = x1 - x0 - np.ptp([0, xy, xz, xy + xz]), y1 - y0 - abs(yz), z1 - z0
        yield np.diag(lengths) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), positions


def _lines(path: Path) -> Iterator[str]:
    if not path.is_file():
        raise IncompleteOutputError(f"LAMMPS did not write {path.name}")
    with path.open() as stream:
        yield from stream


def _table(lines: list[str], shape: tuple[int, int], path: Path) -> Array:
    try:
        if not (lines and lines[-1].endswith("\n")):
            raise ValueError
        table = np.loadtxt(lines).reshape(shape)
    except ValueError:
        raise IncompleteOutputError(f"{path.name} is truncated") from None
    if not np.isfinite(table).all():
        raise UnstableDynamicsError(f"{path.name} holds NaN: shorten the time step, or check the potential")
    return table
