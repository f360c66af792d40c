"""Read what our LAMMPS scripts write, and tell why a run failed."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import bounded_box
from aiida_mctheat.core.errors import MctheatError, MissingElementError, NotCrystallineError, TooLargeError
from aiida_mctheat.md.resume import segments

HEADER_LINES = 9
BLOW_UP = re.compile(
    r"Lost atoms|Non-numeric|Out of range atoms|tilted box too far|Neighbor list overflow|Too many neighbor bins"
    r"|Box bounds are invalid|Domain too large|fix-id overheated|(bond|hbond)chk failed",
    re.IGNORECASE,
)


class UnstableDynamicsError(MctheatError):
    """Atoms were lost, or the energy ran away."""

    cause = "UNSTABLE_DYNAMICS"


class LammpsError(MctheatError):
    """LAMMPS refused its input."""

    cause = "LAMMPS_FAILED"


class IncompleteOutputError(MctheatError):
    """A job's files are missing or cut short."""

    cause = "INCOMPLETE_OUTPUT"


class InterruptedJobError(IncompleteOutputError):
    """A job was killed."""

    cause = "INTERRUPTED"


class OutOfTimeError(MctheatError):
    """A job has used up its wall time."""

    cause = "OUT_OF_TIME"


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
    if "Unrecognized fix style 'pimd/langevin'" in message:
        raise LammpsError(f"{message}. Path integrals need LAMMPS' REPLICA package")
    if re.search(r"is missing an entry|No matching element|Element \S+ not found|not in potential file", message):
        raise MissingElementError(f"the potential's file lacks an element of the structure ({message})")
    if "element to type mappings" in message:
        raise LammpsError(f"{message}. End the pair_coeff line with the elements, as in '* * Si.sw Si'")
    if re.search(r"Unrecognized pair style '(mtp|mlip)'", message):
        raise LammpsError(f"{message}. Without that style, run a Moment Tensor Potential with `mctheat-lmp`")
    if re.search(r"pair_style mtp only accepts 1 argument|Only \"pair_coeff \* \*|MTP must have exact 1", message):
        raise LammpsError(f"{message}. This revision takes the file in pair_style: 'mtp FILE', or model.pair_style=mtp")
    if "Incorrect args for pair coefficients" in message and "pair_mtp" in (error[0] if error else ""):
        raise LammpsError(
            f"{message}. This revision takes the file and each type's species in pair_coeff: '* * FILE 0 1', "
            "or model.pair_style=mtp_coeff"
        )
    if re.search(r"requires \w+ units|metal units|units real", message):
        raise LammpsError(f"{message}. All parts of a potential must work in one system of units, 'metal' or 'real'")
    if "Failed to allocate" in message or "Failed to reallocate" in message:
        raise TooLargeError(f"LAMMPS ran out of memory ({message})")
    if message:
        raise LammpsError(f"LAMMPS stopped with {message}")
    if "Wall time limit reached" in log:
        raise OutOfTimeError("LAMMPS stopped at the end of its wall time")
    if "Total wall time" not in log:
        raise InterruptedJobError("LAMMPS ended before the last step: the job was killed")


def read_series(folder: Path, name: str, steps: range, columns: int) -> Array:
    """(len(steps), columns) the rows that `fix ave/time` wrote at these steps."""
    rows: dict[int, str] = {}
    for path, end in segments(folder, name):
        with path.open(errors="replace") as stream:
            for line in stream:
                word = line.partition(" ")[0]
                if word.isdigit() and line.endswith("\n") and (step := int(word)) <= end and step in steps:
                    rows.setdefault(step, line)
    if len(rows) < len(steps):
        raise IncompleteOutputError(f"LAMMPS' {name} are truncated: {len(rows)} of {len(steps)} are there")
    return _table([rows[step] for step in steps], (len(steps), 1 + columns), name)[:, 1:]


def _dumped(folder: Path, name: str, atoms: int) -> Iterator[tuple[int, list[str]]]:
    """The step and the lines of each whole frame."""
    for path, end in segments(folder, name):
        with path.open(errors="replace") as stream:
            while len(frame := list(itertools.islice(stream, HEADER_LINES + atoms))) == HEADER_LINES + atoms:
                if not (frame[1].strip().isdigit() and frame[-1].endswith("\n") and int(frame[1]) <= end):
                    break
                yield int(frame[1]), frame


def read_frames(folder: Path, name: str, steps: range, atoms: int, columns: int) -> Iterator[Array]:
    """Yield (atoms, columns) for the frame of each of these steps, without the identifiers."""
    frames = (frame for step, frame in _dumped(folder, name, atoms) if step in steps)
    for done, step in enumerate(steps):
        frame = next(frames, None)
        if not frame or int(frame[1]) != step:
            raise IncompleteOutputError(f"LAMMPS' {name} are truncated: they end after {done} of {len(steps)}")
        yield _table(frame[HEADER_LINES:], (atoms, 1 + columns), name)[:, 1:]


def read_trajectory(folder: Path, name: str, atoms: int) -> Iterator[tuple[Array, Array]]:
    """Yield the box (3, 3) and fractional positions (atoms, 3) of a dump, until it ends or goes wrong."""
    for _, frame in _dumped(folder, name, atoms):
        try:
            yield bounded_box(_table(frame[5:8], (3, 3), name)), _table(frame[HEADER_LINES:], (atoms, 4), name)[:, 1:]
        except MctheatError:
            return


def _table(lines: list[str], shape: tuple[int, int], name: str) -> Array:
    try:
        table = np.loadtxt(lines).reshape(shape)
    except ValueError:
        raise IncompleteOutputError(f"LAMMPS' {name} are truncated") from None
    if not np.isfinite(table).all():
        raise UnstableDynamicsError(f"LAMMPS' {name} hold NaN: shorten the time step, or check the potential")
    return table
