"""Samples from a trajectory with forces, in any format that ASE reads, or from a folder of DFT outputs."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_mctheat.core import Array, FormatError, MctheatError, Progress, silent, warn
from aiida_mctheat.core.crystal import Crystal, primitive, roomy_height, space_group, upright
from aiida_mctheat.core.crystal.matching import ideal_crystal, match_frame
from aiida_mctheat.core.crystal.supercell import unwrap
from aiida_mctheat.core.ifc import Samples, frame_slices
from aiida_mctheat.formats.abinit import abo
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.frame import Frame, is_thermal
from aiida_mctheat.formats.lines import blaming
from aiida_mctheat.formats.phonopy.yaml import PhonopyYaml
from aiida_mctheat.formats.record import Clue, Format, Rank, Reader, named
from aiida_mctheat.formats.structure import STRUCTURES, ase_format, read_structure, read_with_ase
from aiida_mctheat.formats.text import find_file, list_files, listing, only_file, plain_name
from aiida_mctheat.formats.trajectory import dft_codes, dft_outputs, extxyz, lammps_dump
from aiida_mctheat.formats.vasp import outcar, vasprun

READERS = {"lammps-dump-text": lammps_dump, "vasp-xml": vasprun, "vasp-out": outcar, "abinit-out": abo}


def _of_atoms(atoms: Atoms, where: str) -> Frame:
    forces = atoms.arrays.get("forces", atoms.calc.results.get("forces") if atoms.calc else None)
    if forces is None:
        raise FormatError(f"{where}: it has no forces")
    with blaming(where):
        cell = Crystal.from_atoms(atoms).cell
    return Frame(where, cell, atoms.positions, forces, atoms.numbers, atoms.arrays.get("masses"))


def _file_frames(path: Path) -> Iterator[Frame]:
    format = ase_format(path)
    converged = dft_codes.check_finished(path, format)
    if format in READERS:
        frames = READERS[format].read_frames(path)
    else:
        images = extxyz.read_atoms(path) if format == "extxyz" else read_with_ase(path, format, slice(None))
        frames = (_of_atoms(atoms, f"{path}, frame {number}") for number, atoms in enumerate(images, start=1))
    try:
        first = next(frames)
    except (StopIteration, FormatError) as error:
        if converged and isinstance(error, FormatError):
            raise
        raise FormatError(f"{path} holds no frame" if converged else f"{path} has not converged") from None
    for frame in itertools.chain([first], frames):
        yield frame if converged else frame._replace(converged=False)


def _check_outputs(paths: list[Path], progress: Progress) -> dict[Path, Frame]:
    """Refuse all the outputs that are unfit at once. Returns the frames of those that have one, to be read no more."""
    singles, faults, sizes = {}, [], {}
    for done, path in enumerate(paths):
        progress("outputs", done, len(paths))
        try:
            frames = list(itertools.islice(_file_frames(path), 2))
        except FormatError as error:
            faults.append(str(error))
            continue
        sizes[path] = len(frames[0].kinds)
        if len(frames) == 1:
            singles[path] = frames[0]
    progress("outputs", len(paths), len(paths))
    # If none has converged, the tolerance may be out of reach, which a warning leaves to the user.
    if any(frame.converged for frame in singles.values()):
        faults += [f"{path} has not converged" for path, frame in singles.items() if not frame.converged]
    for usual, _ in Counter(sizes.values()).most_common(1):
        faults += [f"{path} has {size} atoms and most have {usual}" for path, size in sizes.items() if size != usual]
    if faults:
        unfit = f"{len(faults)} of the {len(paths)} outputs"
        raise FormatError(f"{unfit} cannot be used, so run them again or move them away: {listing(faults, 10)}")
    return singles


def read_frames(*paths: Path, known: dict[Path, Frame] | None = None) -> Iterator[Frame]:
    """Yield the frames of some files, which must keep their atoms and their cell. `known` ones are not read again."""
    frames = (frame for path in paths for frame in ([known[path]] if known and path in known else _file_frames(path)))
    first = next(frames)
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
        if elements:
            warn("the frames name their elements, so those given are not used")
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
            numbers = numbers[np.argsort(shares)][np.argsort(np.argsort(counts))]
            told = (f"{kind} is {chemical_symbols[number]}" for kind, number in zip(types, numbers, strict=True))
            warn(f"the atom types are told by how many atoms each has: {', '.join(told)}")
            return numbers[np.searchsorted(types, -kinds)]
    raise MctheatError("it does not say which element each atom type is: give them in their order (--elements)")


def _structure_in(folder: Path) -> tuple[Path, Crystal] | None:
    """The ideal crystal among the files of a folder, of which phonopy's displaced `POSCAR-001` are none."""
    paths = [path for path in list_files(folder) if re.fullmatch(STRUCTURES, plain_name(path))]
    if len(paths) != 1:
        for name in ("phono3py_disp.yaml", "phonopy_disp.yaml"):
            if path := find_file(folder, name):
                return path, PhonopyYaml.load(path).unit
        if path := find_file(folder, "SPOSCAR"):
            return path, read_structure(path)
        paths = [path for path in paths if not re.fullmatch(r"poscar[-_.]?\d+|.*[-_]\d+\.\w+", plain_name(path))]
    path = only_file(paths, f"{folder} has more than one structure,", "name the ideal one (--structure)")
    return (path, read_structure(path)) if path else None


def read_samples(
    path: Path, crystal: Crystal | None = None, elements: Sequence[str] | None = None, progress: Progress = silent
) -> Samples:
    """Open a trajectory or a folder. It is read here, to count and check it, and again whenever its frames are used.

    The samples take the axes of `crystal`. The arguments are those of `detect.read_samples`.
    """
    paths, beside = dft_outputs.find_outputs(path) if path.is_dir() else [path], None
    if not paths:
        raise FormatError(f"{path} has no file with forces")
    known = _check_outputs(paths, progress) if len(paths) > 1 else {}
    first = next(read_frames(*paths, known=known))
    if path.is_dir() and not crystal:
        beside, crystal = _structure_in(path) or (None, None)
    # A sheet's frames and its structure need not have the same vacuum.
    height = roomy_height(crystal or _bare(first)) if _bare(first).is_sheet else None
    crystal = crystal and upright(crystal, height)[0]

    def read() -> Iterator[Frame]:
        for frame in read_frames(*paths, known=known):
            sheet = upright(_bare(frame), height)[0] if height else None
            yield frame._replace(cell=sheet.cell, positions=sheet.cartesian) if sheet else frame

    frames = read()
    first = next(frames)
    start = _fractional(first)
    count, sums, squares = 1, np.zeros(start.shape), 0.0
    unconverged = [] if first.converged else [first.where]
    learned = int(first.learned)
    for frame in frames:
        learned += frame.learned
        if not frame.converged:
            unconverged.append(frame.where)
        moves = unwrap(_fractional(frame) - start)
        count, sums, squares = count + 1, sums + moves, squares + float(((moves @ first.cell) ** 2).mean())
    if unconverged:
        warn(f"the electrons may not have converged in {len(unconverged)} of {count} frames: {listing(unconverged, 3)}")
    if learned:
        warn(
            f"{learned} of the {count} frames have the forces of VASP's machine-learned force field, not of DFT: "
            "all are used, and no stated error covers that of the force field"
        )
    with blaming(path):
        mean = Crystal.of(first.cell, start + sums / count, _numbers(first.kinds, crystal, elements))
        mean = mean if first.masses is None else replace(mean, masses=first.masses)
        opening = replace(mean, positions=start)
        if beside and crystal and len(primitive(crystal)[0]) == len(mean):
            warn(f"{beside} repeats no smaller cell, so it is taken for a thermal frame and not used")
            crystal = None
        if not crystal:
            variance = max(squares / count - float(((sums / count @ first.cell) ** 2).mean()), 0.0)
            crystal = primitive(opening)[0]
            if len(crystal) == len(opening):  # the first frame is not on the sites
                crystal = _under_pattern(opening) or ideal_crystal(mean, np.sqrt(variance / count))
            warn(f"no structure is given, and the frames show {space_group(crystal)} with {len(crystal)} atoms a cell")
        # The first frame tells an atom that has hopped later from one that never fitted.
        supercell = match_frame(primitive(crystal)[0], opening)
    turn = np.linalg.solve(first.cell, supercell.crystal.cell)

    def chunks() -> Iterator[tuple[Array, Array]]:
        frames = read()
        for part in frame_slices(count, len(supercell)):
            some = list(itertools.islice(frames, part.stop - part.start))
            if len(some) < part.stop - part.start:
                raise FormatError(f"{path} has become shorter since it was opened")
            positions, forces = np.array([_fractional(frame) for frame in some]), np.array([f.forces for f in some])
            yield supercell.displacements(positions), forces @ turn

    thermal = is_thermal(supercell.displacements(_fractional(frame)[None])[0] for frame in read())
    return Samples(supercell, count, chunks, thermal=thermal)


def _under_pattern(frame: Crystal) -> Crystal | None:
    """The primitive cell on whose sites all but a few atoms of a frame lie exactly, if there is one."""
    try:
        small = primitive(frame, 0.12)[0]  # the most Å by which a pattern is taken to move an atom
        supercell = match_frame(small, frame)
    except MctheatError:
        return None
    moves = supercell.displacements(frame.positions[None])[0]
    shifts = np.array([np.median(moves[supercell.atoms == atom], axis=0) for atom in range(len(small))])
    moved = np.linalg.norm(moves - shifts[supercell.atoms], axis=1) > 1e-4
    if supercell.copies < 3 or moved.mean() > 0.25:
        return None
    return replace(small, positions=small.positions + shifts @ np.linalg.inv(small.cell))


_CLUES: dict[Rank, Clue] = {Rank.NAME: named(dft_outputs.TRAJECTORIES), Rank.GUESS: Path.is_file}
_CLUES[Rank.OUTPUTS] = lambda source: source.is_dir() and dft_outputs.find_outputs(source)
FORMAT = Format(Reader(read_samples, _CLUES))
