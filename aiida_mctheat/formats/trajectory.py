"""Samples from a trajectory with forces, in any format that ASE reads."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.matching import ideal_crystal, match_frame
from aiida_mctheat.core.crystal.sheets import roomy_height, upright
from aiida_mctheat.core.crystal.supercell import unwrap
from aiida_mctheat.core.crystal.symmetry import primitive, space_group
from aiida_mctheat.core.errors import FormatError, MctheatError, warn
from aiida_mctheat.core.ifc.samples import Samples, frame_slices
from aiida_mctheat.formats import extxyz, lammps_dump, vasprun
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.structure import ase_format, atomic_number, from_atoms, read_structure, read_with_ase
from aiida_mctheat.formats.text import blaming


def _of_atoms(atoms: Any, where: str) -> Frame:
    forces = atoms.arrays.get("forces", atoms.calc.results.get("forces") if atoms.calc else None)
    if forces is None:
        raise FormatError(f"{where}: it has no forces")
    with blaming(where):
        return Frame(where, from_atoms(atoms).cell, atoms.positions, forces, atoms.numbers, atoms.arrays.get("masses"))


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield the frames of a trajectory, which must keep its atoms and its cell."""
    format = ase_format(path)
    if reader := {"lammps-dump-text": lammps_dump, "vasp-xml": vasprun}.get(format):
        frames = reader.read_frames(path)
    else:
        images = extxyz.read_atoms(path) if format == "extxyz" else read_with_ase(path, format, slice(None))
        frames = (_of_atoms(atoms, f"{path}, frame {number}") for number, atoms in enumerate(images, start=1))
    first = next(frames, None)
    if not first:
        raise FormatError(f"{path} holds no frame")
    with blaming(first.where):
        periodic = _bare(first).periodic
    for frame in itertools.chain([first], frames):
        if not np.array_equal(frame.kinds, first.kinds):
            raise FormatError(f"{frame.where}: the atoms, or their order, are not those of the first frame")
        if (change := np.abs(frame.cell - first.cell)[periodic].max()) > 1e-3:
            raise FormatError(f"{frame.where}: the cell has changed by {change:.2g} Å, and the fit needs a fixed one")
        yield frame._replace(cell=first.cell)


def _fractional(frame: Frame) -> Array:
    return frame.positions @ np.linalg.inv(frame.cell)


def _bare(frame: Frame) -> Crystal:
    return Crystal.of(frame.cell, _fractional(frame), np.ones(len(frame.kinds)))


def _numbers(kinds: Array, crystal: Crystal | None, elements: Sequence[str] | None) -> Array:
    """The atomic numbers, where a dump has only types. A swap of two elements often fits the sites just as well."""
    if (kinds > 0).all():
        return kinds
    types, counts = np.unique(-kinds, return_counts=True)
    if elements:
        if len(elements) < types.max():
            raise MctheatError(f"it has the atom type {types.max()}, and only {len(elements)} elements are given")
        return np.array([atomic_number(name) for name in elements])[-kinds - 1]
    if crystal:
        numbers, shares = np.unique(crystal.numbers, return_counts=True)
        if len(numbers) == 1:
            return np.full(len(kinds), numbers[0])
        if len(set(shares)) == len(numbers) == len(types):
            return numbers[np.argsort(shares)][np.argsort(np.argsort(counts))][np.searchsorted(types, -kinds)]
    raise MctheatError("it does not say which element each atom type is: give them in their order (--elements)")


def _upright(frame: Frame, height: float) -> Frame:
    sheet = upright(_bare(frame), height)[0]
    return frame._replace(cell=sheet.cell, positions=sheet.cartesian)


def read_samples(
    path: Path, crystal: Crystal | None = None, elements: Sequence[str] | None = None, beside: Path | None = None
) -> Samples:
    """Open a trajectory. It is read once here, to count and check it, and again whenever its frames are used.

    Args:
        crystal: any cell of the ideal crystal, whose axes the samples take. Without it, it is found in the frames.
        elements: those of the atom types of a dump that names none.
        beside: a structure file that may be that of the ideal crystal.
    """
    first = next(read_frames(path))
    crystal = read_structure(beside) if beside else crystal
    # A sheet's frames and its structure need not have the same vacuum.
    height = roomy_height(crystal or _bare(first)) if _bare(first).is_sheet else None
    crystal = crystal and upright(crystal, height)[0]

    def read() -> Iterator[Frame]:
        return (_upright(frame, height) if height else frame for frame in read_frames(path))

    frames = read()
    first = next(frames)
    start = _fractional(first)
    count, sums, squares = 1, np.zeros(start.shape), 0.0
    for frame in frames:
        moves = unwrap(_fractional(frame) - start)
        count, sums, squares = count + 1, sums + moves, squares + float(((moves @ first.cell) ** 2).mean())
    with blaming(path):
        mean = Crystal.of(first.cell, start + sums / count, _numbers(first.kinds, crystal, elements))
        mean = mean if first.masses is None else replace(mean, masses=first.masses)
        if beside and crystal and len(primitive(crystal)[0]) == len(mean):
            warn(f"{beside} repeats no smaller cell, so it is taken for a thermal frame and not used")
            crystal = None
        if not crystal:
            variance = max(squares / count - float(((sums / count @ first.cell) ** 2).mean()), 0.0)
            crystal = _find_crystal(replace(mean, positions=start), mean, np.sqrt(variance / count))
            warn(f"no structure is given, and the frames show {space_group(crystal)} with {len(crystal)} atoms a cell")
        # The first frame tells an atom that has hopped later from one that never fitted.
        supercell = match_frame(primitive(crystal)[0], replace(mean, positions=start))
    turn = np.linalg.solve(first.cell, supercell.crystal.cell)

    def chunks() -> Iterator[tuple[Array, Array]]:
        frames = read()
        for part in frame_slices(count, len(supercell)):
            some = list(itertools.islice(frames, part.stop - part.start))
            if len(some) < part.stop - part.start:
                raise FormatError(f"{path} has become shorter since it was opened")
            positions, forces = np.array([_fractional(frame) for frame in some]), np.array([f.forces for f in some])
            yield supercell.displacements(positions), forces @ turn

    return Samples(supercell, count, chunks)


def _find_crystal(first: Crystal, mean: Crystal, noise: float) -> Crystal:
    """That of the first frame if the run starts on the sites, or else that of the mean."""
    small = primitive(first)[0]
    return small if len(small) < len(first) else ideal_crystal(mean, noise)
