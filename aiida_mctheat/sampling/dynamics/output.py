"""Read what our LAMMPS scripts write."""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from aiida_mctheat.core import Array, IncompleteOutputError, MctheatError
from aiida_mctheat.core.crystal.cell import bounded_box
from aiida_mctheat.forces.lammps.log import UnstableDynamicsError
from aiida_mctheat.sampling.dynamics.resume import segments

HEADER_LINES = 9
BINARY = ".bin"  # The suffix that makes a dump binary.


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


def _at_steps(frames: Iterator[tuple[int, Any]], steps: range, name: str) -> Iterator[Any]:
    """Of some frames with their steps, those of all the wanted `steps`."""
    frames = (pair for pair in frames if pair[0] in steps)
    for done, step in enumerate(steps):
        found, frame = next(frames, (None, None))
        if found != step:
            raise IncompleteOutputError(f"LAMMPS' {name} are truncated: they end after {done} of {len(steps)}")
        yield frame


def read_frames(folder: Path, name: str, steps: range, atoms: int, columns: int) -> Iterator[Array]:
    """Yield (atoms, columns) for the frame of each of these steps, without the identifiers."""
    for frame in _at_steps(_dumped(folder, name, atoms), steps, name):
        yield _table(frame[HEADER_LINES:], (atoms, 1 + columns), name)[:, 1:]


def _binary_frame(stream: BinaryIO) -> tuple[int, bytes]:
    """The step and the numbers of the next frame. Raises `struct.error` at the end of the file."""

    def take(layout: str) -> Any:
        return struct.unpack(f"={layout}", stream.read(struct.calcsize(f"={layout}")))

    step, _, triclinic = take(f"{-take('q')[0] + 8}xqqi")  # after the format's name, byte order and revision
    units = take(f"{24 + 8 * (9 if triclinic else 6) + 4}xi")[0]  # after the box and the number of columns
    has_time = take(f"{units}x?")[0]
    names = take(f"{8 * has_time}xi")[0]
    return step, b"".join(take(f"{8 * take('i')[0]}s")[0] for _ in range(take(f"{names}xi")[0]))


def read_binary_frames(folder: Path, name: str, steps: range, atoms: int, columns: int) -> Iterator[Array]:
    """Yield (atoms, columns) for the frame of each of these steps, from a binary dump."""

    def dumped() -> Iterator[tuple[int, bytes]]:
        for path, end in segments(folder, name, BINARY):
            with path.open("rb") as stream, contextlib.suppress(struct.error):
                while (frame := _binary_frame(stream))[0] <= end and len(frame[1]) == 8 * atoms * columns:
                    yield frame

    for numbers in _at_steps(dumped(), steps, f"records of {name}"):
        yield _table(numbers, (atoms, columns), f"records of {name}")


def read_trajectory(folder: Path, name: str, atoms: int) -> Iterator[tuple[Array, Array]]:
    """Yield the box (3, 3) and fractional positions (atoms, 3) of a dump, until it ends or goes wrong."""
    for _, frame in _dumped(folder, name, atoms):
        try:
            yield bounded_box(_table(frame[5:8], (3, 3), name)), _table(frame[HEADER_LINES:], (atoms, 4), name)[:, 1:]
        except MctheatError:
            return


def _table(lines: list[str] | bytes, shape: tuple[int, int], name: str) -> Array:
    try:
        table = (np.frombuffer(lines) if isinstance(lines, bytes) else np.loadtxt(lines)).reshape(shape)
    except ValueError:
        raise IncompleteOutputError(f"LAMMPS' {name} are truncated") from None
    if not np.isfinite(table).all():
        raise UnstableDynamicsError(f"LAMMPS' {name} hold NaN: shorten the time step, or check the potential")
    return table
