"""Read what our LAMMPS scripts write."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import bounded_box
from aiida_mctheat.core.errors import IncompleteOutputError, MctheatError
from aiida_mctheat.forces.lammps.log import UnstableDynamicsError
from aiida_mctheat.sampling.dynamics.resume import segments

HEADER_LINES = 9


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
