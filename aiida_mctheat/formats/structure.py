"""Crystal structures, in any format that ASE reads."""

import io
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from aiida_mctheat.core.crystal.cell import LEAST_VACUUM, Crystal
from aiida_mctheat.core.crystal.sheets import VACUUM
from aiida_mctheat.core.errors import FormatError, MctheatError
from aiida_mctheat.formats.text import MOST_ATOMS, Block, blaming, open_binary, open_lines, open_text, plain_name


def atomic_number(label: str) -> int:
    """That of an element's symbol in any letter case, perhaps with a suffix as in `Si1` or `Ga_d`."""
    symbol = re.match("[A-Za-z]*", label.strip())[0].capitalize()  # type: ignore[index]
    if not atomic_numbers.get(symbol):
        raise MctheatError(f"{label.strip()[:30]!r} is not an element")
    return int(atomic_numbers[symbol])


def from_atoms(atoms: Any) -> Crystal:
    """The crystal of an `ase.Atoms`, with its masses. One that is periodic in two directions is given a vacuum."""
    if atoms.pbc.sum() < 2 or np.linalg.matrix_rank(atoms.cell[atoms.pbc]) < atoms.pbc.sum():
        raise MctheatError("the structure must have a cell that is periodic in three directions, or in two")
    occupancies = atoms.info.get("occupancy", {}).values()
    if any(abs(share - 1) > 1e-3 for site in occupancies for share in site.values()):
        raise MctheatError("the structure has partly occupied sites; only ordered crystals can be treated")
    cell = np.array(atoms.cell)
    if not atoms.pbc.all():
        axis = int(atoms.pbc.argmin())
        normal = np.cross(cell[axis - 2], cell[axis - 1])
        normal /= np.linalg.norm(normal)
        if abs(cell[axis] @ normal) < (extent := np.ptp(atoms.positions @ normal)) + LEAST_VACUUM:
            cell[axis] = (extent + VACUUM) * normal
    sites = atoms.positions @ np.linalg.inv(cell), atoms.numbers.astype(int), atoms.get_masses()
    return Crystal(cell, *sites, symmetry_tolerance=atoms.info.get("symmetry_tolerance"))


def to_atoms(crystal: Crystal) -> Any:
    """The `ase.Atoms` of a crystal."""
    from ase import Atoms

    info = {"symmetry_tolerance": crystal.symmetry_tolerance} if crystal.symmetry_tolerance else {}
    return Atoms(crystal.numbers, crystal.cartesian, masses=crystal.masses, cell=crystal.cell, pbc=True, info=info)


def ase_format(path: Path) -> str:
    """ASE's name for the format of a file, which may be compressed."""
    from ase.io.formats import UnknownFileTypeError, filetype

    name = plain_name(path)
    if re.search("poscar|contcar", name) and not name.endswith((".cif", "xyz")):
        return "vasp"
    with open_text(path) as stream:
        start = stream.read(2000)
    if not start:
        raise FormatError(f"{path} is empty")
    if re.search(r"(?im)^\s*ITEM:\s+(TIMESTEP|UNITS|TIME)\b", start):
        return "lammps-dump-text"
    if "<modeling>" in start:
        return "vasp-xml"
    for arguments in ((str(path), True, False), (name, False, False), (name.upper(), False, False)):
        try:
            return str(filetype(*arguments))
        except (UnknownFileTypeError, ValueError):
            continue
    raise FormatError(f"{path} is in no format that is known")


def read_with_ase(path: Path, format: str, index: Any) -> Iterator[Any]:
    """Yield the `ase.Atoms` at some indices of a file."""
    import ase.io
    from ase.io.formats import ioformats

    done, kind = 0, ioformats.get(format)
    try:
        with open_binary(path) if kind and kind.isbinary and format != "cif" else open_text(path) as stream:
            source = io.StringIO(stream.read()) if format == "cif" else stream if kind and kind.acceptsfd else path
            for atoms in ase.io.iread(source, index, format=format, do_not_split_by_at_sign=True):
                yield atoms
                done += 1
    except FormatError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        where = f" after {done} frames" * bool(done)
        raise FormatError(f"{path} cannot be read as {format}{where} ({str(error) or 'it is malformed'})") from None


def read_structure(path: Path | str, format: str | None = None) -> Crystal:
    """Read the last structure in a file. `format` is ASE's name for it, and is detected if left out."""
    from aiida_mctheat.formats import extxyz

    path = Path(path)
    format = format or ase_format(path)
    with blaming(path):
        if format == "vasp":
            return _read_poscar(path)
        last = deque(extxyz.read_atoms(path) if format == "extxyz" else read_with_ase(path, format, slice(-1, None)), 1)
        if not last:
            raise FormatError(f"{path} holds no structure")
        return from_atoms(last[0])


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
        names = counts = lines.take(1, "the elements")
        if names.leading_numbers(0):  # VASP 4 has them in its title, if anywhere
            with open_text(path) as stream:
                names = Block(path, [(1, stream.readline())])
        else:
            counts = lines.take(1, "the numbers of atoms")
        sizes = counts.integers(max(1, len(counts.leading_numbers(0))), "the numbers of atoms", 1, MOST_ATOMS)[0]
        words = names.words(0)
        if len(words) < len(sizes) or (len(words) > len(sizes) and names.lines[0][0] > 1):
            raise names.error(0, f"expected the names of {len(sizes)} elements")
        with blaming(f"{path}, line {names.lines[0][0]}"):
            numbers = [atomic_number(word) for word in words[: len(sizes)]]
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
    to_atoms(crystal).write(path, format="vasp", direct=True)
