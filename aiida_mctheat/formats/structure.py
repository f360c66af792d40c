"""Crystal structures, in any format that ASE reads."""

import contextlib
import re
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_mctheat.core import Array, FormatError, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import is_magnetic
from aiida_mctheat.formats.elements import atomic_number, number_of_mass
from aiida_mctheat.formats.lines import MOST_ATOMS, blaming, open_lines
from aiida_mctheat.formats.text import beginning, find_file, open_binary, open_text, plain_name
from aiida_mctheat.formats.trajectory.dft_codes import code_of

T = TypeVar("T")
STRUCTURES = r"poscar.*|.*\.(cif|vasp|poscar)|infile\.ucposcar"
"""The names of the files that are taken for the structure of the frames beside them."""
_ROW = r"(?:[ \t]*[-+.\d][-+.\deEdD]*(?![^\s#!])){3}.*\n\s*"
_VASP = rf"\A.*\n\s*[-+.\d].*\n\s*(?:{_ROW}){{3}}(?:[a-z].*\n\s*)?\d.*\n\s*"
SIGNATURES = {
    "cif": r"^[ \t]*_(?:cell[._]length|atom_site[._])",
    "extxyz": r"\A\s*\d+\s*\n.*\blattice\s*=",
    "espresso-in": r"^[ \t]*&system\b",
    "espresso-xml": r"<qes:espresso\b",
    "aims": r"^[ \t]*lattice_vector\s",
    "castep-cell": r"^[ \t]*%block\s+lattice_(?:cart|abc)",
    "lammps-data": r"\sxlo\s+xhi\b",
    "xsf": r"^[ \t]*PRIMVEC\b",
    "vasp-xdatcar": rf"{_VASP}direct configuration",
    "vasp": rf"{_VASP}[sdck]",
    "abinit-in": r'^[^#!\n]*\b(?:znucl\b|structure[ =]+"\w+:)',
}
"""What tells a format in its text, in any letter case, by ASE's name if it has one. They go before a file's name."""


def ase_format(path: Path) -> str:
    """ASE's name for the format of a file, which may be compressed."""
    from ase.io.formats import UnknownFileTypeError, filetype

    name = plain_name(path)
    with open_text(path) as stream:
        if not stream.read(1):
            raise FormatError(f"{path} is empty")
    if code := code_of(path):
        return code
    for size in (4000, 200_000):  # a CIF may start with pages of free text
        start = beginning(path, size)
        if found := next((key for key, text in SIGNATURES.items() if re.search(f"(?im){text}", start)), None):
            return found
    if name.endswith((".cif", ".mcif")):
        return "cif"
    if re.search("poscar|contcar", name) and not name.endswith("xyz"):
        return "vasp"
    for arguments in ((str(path), True, False), (name, False, False), (name.upper(), False, False)):
        with contextlib.suppress(UnknownFileTypeError, ValueError):
            return str(filetype(*arguments))
    raise FormatError(f"{path} is in no format that is known")


def read_with_ase(path: Path, format: str, index: slice) -> Iterator[Atoms]:
    """Yield the `ase.Atoms` at some indices of a file."""
    import ase.io
    from ase.io.formats import ioformats

    warnings.filterwarnings("ignore", "FHI-aims IO is moving|.*CASTEP (keywords|binary|input)")
    done, kind = 0, ioformats.get(format)
    try:
        with open_binary(path) if kind and kind.isbinary else open_text(path) as stream:
            source = stream if kind and kind.acceptsfd else path
            for atoms in ase.io.iread(source, index, format=format, do_not_split_by_at_sign=True):
                yield atoms
                done += 1
    except FormatError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        where = f" after {done} frames" if done else ""
        raise FormatError(f"{path} cannot be read as {format}{where} ({str(error) or 'it is malformed'})") from None


def _split_block(path: Path) -> tuple[Path, str | None]:
    """The file and the block of `FILE@BLOCK`. A file that has this very name goes first."""
    text = str(path)
    for mark in re.finditer("@", "" if path.exists() else text):
        if Path(text[: mark.start()]).is_file():
            return Path(text[: mark.start()]), text[mark.end() :]
    return path, None


def read_structure(path: Path | str, format: str | None = None) -> Crystal:
    """Read the last structure in a file.

    Args:
        path: perhaps compressed. Of a CIF with several structures, `FILE@NAME` or `FILE@2` chooses one.
        format: ASE's name for it. It is detected if left out.

    Returns:
        The cell as the file has it, in Å, with any masses in amu and magnetic moments in μ_B.
    """
    from aiida_mctheat.formats.abinit import abi, abo
    from aiida_mctheat.formats.alamode import alm
    from aiida_mctheat.formats.cif.structure import read_cif
    from aiida_mctheat.formats.espresso import pw_input, pw_output
    from aiida_mctheat.formats.trajectory import extxyz
    from aiida_mctheat.formats.vasp import outcar, vasprun

    path, block = _split_block(Path(path))
    with blaming(path):
        if not format and not block and (alm.is_constants(path) or alm.is_input(path)):
            return alm.read_supercell(path)
        format = format or ase_format(path)
        if format == "cif":
            return read_cif(path, block)
        if block is not None:
            raise FormatError(f"{path} is no CIF, so '@{block}' cannot choose a block of it")
        own = {
            "vasp": _read_poscar,
            "vasp-xml": vasprun.read_structure,
            "espresso-in": pw_input.read_structure,
            "espresso-out": pw_output.read_structure,
            "espresso-xml": pw_output.read_xml,
            "abinit-in": abi.read_structure,
            "abinit-out": abo.read_structure,
        }
        if format in own:
            return own[format](path)
        if format == "vasp-out":
            frame = _last(path, outcar.read_frames(path))
            return Crystal.of(frame.cell, frame.positions @ np.linalg.inv(frame.cell), frame.kinds)
        if format == "extxyz":
            return Crystal.from_atoms(_last(path, extxyz.read_atoms(path)))
        atoms = _last(path, read_with_ase(path, format, slice(-1, None)))
        if format.startswith("lammps-"):
            _check_atom_types(path, atoms)
        # Those that a run has found, or else started from. ASE's readers give zeros where a file says nothing.
        moments = atoms.calc.results.get("magmoms") if atoms.calc else None, atoms.arrays.get("initial_magmoms")
        return replace(Crystal.from_atoms(atoms), magnetic_moments=next(filter(is_magnetic, moments), None))


def _last(path: Path, frames: Iterator[T]) -> T:
    if not (last := deque(frames, 1)):
        raise FormatError(f"{path} holds no structure")
    return last[0]


def _check_atom_types(path: Path, atoms: Atoms) -> None:
    """ASE takes the number of a type for an atomic number if it has nothing else, and any mass for the nearest."""
    with open_text(path) as stream:
        marks = {line.strip().lower() for line in stream if re.match(r"(?i)\s*(masses|item: atoms)", line)}
    if any("element" in mark.split() for mark in marks):
        return
    pairs = dict(zip(atoms.get_masses().tolist(), atoms.numbers.tolist(), strict=True))
    if not any("mass" in mark for mark in marks) or any(number_of_mass(m) != number for m, number in pairs.items()):
        raise MctheatError("it has atom types, and no masses that tell their elements: convert it to a POSCAR")
    told = ", ".join(f"{mass:.3f} amu is {chemical_symbols[number]}" for mass, number in pairs.items())
    warn(f"the elements in {path.name} are told by their masses: {told}")


def _unnamed_elements(path: Path, sizes: Array) -> list[int]:
    """Those of a POSCAR of VASP 4, for its counts (kinds,): from the POTCAR beside it, or else from its title."""
    if potcar := find_file(path.parent, "POTCAR"):
        with open_text(potcar) as stream:
            words = [found[1] for line in stream if (found := re.match(r"\s*TITEL\s*=\s*\S+\s+(\S+)", line))]
    if not potcar or len(words) != len(sizes):
        potcar, words = None, re.split("[#!]", beginning(path).partition("\n")[0])[0].split()
    numbers: list[int] = []
    with contextlib.suppress(MctheatError):
        for word in words:
            numbers.append(atomic_number(word))
    # The numbers of a formula such as "O3 Sr1 Ti1" show whether it is in the order of the counts.
    amounts = [int(found[1]) for word in words[: len(sizes)] if (found := re.fullmatch(r"[A-Za-z]+(\d+)", word))]
    shuffled = len(amounts) == len(sizes) and not np.array_equal(np.array(amounts) * sizes[0], sizes * amounts[0])
    if len(numbers) != len(sizes) or shuffled:
        raise FormatError(
            f"{path}, line 1: expected the names of {len(sizes)} elements in the order of their counts, "
            "here or on a line above the counts"
        )
    told = ", ".join(f"{size} {chemical_symbols[number]}" for size, number in zip(sizes, numbers, strict=True))
    warn(f"{path.name} has no line of elements, so they are taken from {'POTCAR' if potcar else 'its title'}: {told}")
    return numbers


def _read_poscar(path: Path) -> Crystal:
    """ASE's reader takes neither blank lines nor Fortran's exponents, and does not name the line of an error."""
    with open_lines(path, skip=1) as lines:
        head = lines.take(1, "the scale")
        scale = head.numbers(3 if len(head.leading_numbers(0)) == 3 else 1, "the scale")[0]
        cell = lines.take(3, "the lattice").numbers(3, "a lattice vector")
        if not scale.all() or (len(scale) == 3 and scale.min() < 0):
            raise head.error(0, "the scale must be positive, or minus a volume")
        if scale[0] < 0:
            scale = (-scale / abs(np.linalg.det(cell))) ** (1 / 3)
        names = lines.take(1, "the elements")
        counts = names if names.leading_numbers(0) else lines.take(1, "the numbers of atoms")
        sizes = counts.integers(max(1, len(counts.leading_numbers(0))), "the numbers of atoms", 1, MOST_ATOMS)[0]
        if counts is names:
            numbers = _unnamed_elements(path, sizes)
        elif len(names.words(0)) != len(sizes):
            raise names.error(0, f"expected the names of {len(sizes)} elements")
        else:
            with blaming(f"{path}, line {names.lines[0][0]}"):
                numbers = [atomic_number(word) for word in names.words(0)]
        kind = lines.take(1, "the kind of coordinates")
        if kind.words(0)[0][0] in "sS":
            kind = lines.take(1, "the kind of coordinates")
        if kind.words(0)[0][0] not in "dDcCkK":
            raise kind.error(0, "expected 'Direct' or 'Cartesian'")
        positions = lines.take(int(sizes.sum()), f"the {sizes.sum()} positions").numbers(3, "a position")
    positions = positions if kind.words(0)[0][0] in "dD" else positions @ np.linalg.inv(cell)
    return Crystal.of(cell * scale, positions, np.repeat(numbers, sizes))


def write_poscar(path: Path, crystal: Crystal) -> None:
    """Write a crystal with its atoms in their order."""
    crystal.to_atoms().write(path, format="vasp", direct=True)
