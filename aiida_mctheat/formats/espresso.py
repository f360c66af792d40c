"""The second order of Quantum ESPRESSO's `q2r.x`, in Rydberg units, from which it has taken any dipole term."""

import re
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.errors import FormatError, MctheatError, warn
from aiida_mctheat.core.ifc import Dipoles, ForceConstants
from aiida_mctheat.core.ifc.periodic import from_supercell
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.elements import atomic_number, number_of_mass
from aiida_mctheat.formats.record import Format, Rank, Reader, named
from aiida_mctheat.formats.text import MOST_ATOMS, Block, Lines, blaming, list_files, listing, open_lines, plain_name

NAMES = r".*\.(fc|ifc2?)"
AMU = 911.444243
"""In its unit of mass."""


def _lattice(ibrav: int, b: float, c: float, cosine: float) -> Array | None:
    """The vectors of its common Bravais lattices, in units of a."""
    x, y, z = np.sqrt(np.clip([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3], 0, None))
    rows = {
        1: np.eye(3),
        2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
        3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
        -3: np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
        4: np.array([[1, 0, 0], [-0.5, np.sqrt(3) / 2, 0], [0, 0, c]]),
        5: np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]]),
        6: np.diag([1, 1, c]),
        7: np.array([[1, -1, c], [1, 1, c], [-1, -1, c]]) / 2,
        8: np.diag([1, b, c]),
    }
    return rows.get(ibrav)


def _read_species(block: Block) -> tuple[Array, Array]:
    """The atomic numbers and the masses in amu, both (species,). A label may be blank, or any name."""
    numbers, masses = np.zeros(len(block.lines), dtype=int), np.zeros(len(block.lines))
    for index, (line, text) in enumerate(block.lines):
        if not (fields := re.match(r"""\s*\d+\s*(['"].*?['"]|\S+\s)(.*)""", text)):
            raise block.error(index, "expected the number, the label and the mass of a species")
        label = fields[1].strip("'\" \t")
        masses[index] = Block(block.path, [(line, fields[2])]).numbers(1, "a mass")[0, 0] / AMU
        try:
            numbers[index] = atomic_number(label)
        except MctheatError:
            weight = f"its mass, {masses[index]:.3f} amu,"
            if not (number := number_of_mass(masses[index])):
                raise block.error(index, f"neither the label {label!r} nor {weight} is an element's") from None
            numbers[index] = number
            symbol = chemical_symbols[number]
            warn(f"species {index + 1} of {block.path.name} names no element, and {weight} says {symbol}")
    return numbers, masses


def _read_crystal(lines: Lines, known: Crystal | None) -> tuple[Crystal, float]:
    """The crystal, and its unit of length in Å."""
    head = lines.take(1, "the header")
    # Its fixed columns let a long number touch the one before.
    head = Block(head.path, [(head.lines[0][0], re.sub(r"(?<=\d)(?=-\d)", " ", head.lines[0][1]))])
    kinds, atoms, ibrav = head.columns(9, range(3)).integers(3, "the counts and ibrav", -20, MOST_ATOMS)[0]
    a, b, c, cosine = head.numbers(9, "the counts, ibrav and celldm")[0, 3:7]
    if not (0 < kinds <= atoms and a > 0):
        raise head.error(0, "the counts and celldm(1) must be positive")
    cell = _lattice(ibrav, b, c, cosine) if ibrav else lines.take(3, "the lattice").numbers(3, "a lattice vector")
    if cell is None:
        if not known:
            raise head.error(0, f"ibrav = {ibrav} needs a CONTROL file for its lattice")
        cell = known.cell / (a * BOHR)
    numbers, masses = _read_species(lines.take(kinds, "the species"))
    sites = lines.take(atoms, "the atoms")
    which = sites.columns(5, [1]).integers(1, "an atom's species", 1, kinds)[:, 0] - 1
    positions = sites.numbers(5, "an atom")[:, 2:] @ np.linalg.inv(cell)
    return Crystal(cell * a * BOHR, positions, numbers[which], masses[which]), a * BOHR


def _read_dipoles(lines: Lines, atoms: int, length: float) -> Dipoles | None:
    head = lines.take(1, "the polar flag")
    flag, *rest = head.words(0)
    if flag.lstrip(".")[:1].upper() not in ("T", "F"):
        raise head.error(0, "expected T or F for the Born charges")
    if "T" not in flag.upper():
        return None
    alpha = head.columns(2, [1]).numbers(1, "the Ewald parameter")[0, 0] if rest else 1.0
    if not alpha > 0:
        raise head.error(0, "the Ewald parameter must be positive")
    dielectric = lines.take(3, "the dielectric tensor").numbers(3, "a row of the dielectric tensor")
    charges = lines.take(4 * atoms, "the Born charges").fields(4, 1, 4).numbers(3, "a row of a Born charge")
    return Dipoles(charges.reshape(-1, 3, 3), dielectric, float(np.sqrt(alpha) * 2 * np.pi / length))


def read_force_constants(path: Path, known: Crystal | None = None) -> ForceConstants:
    """Read a file, or the one in a folder. The `known` crystal supplies a lattice that it names by a rare `ibrav`."""
    if path.is_dir():
        files = [file for file in list_files(path) if re.fullmatch(NAMES, plain_name(file))]
        if len(files) != 1:
            raise FormatError(f"{path} has the force constants {listing(file.name for file in files)}: name the file")
        path = files[0]
    with open_lines(path) as lines, blaming(path):
        crystal, length = _read_crystal(lines, known)
        atoms, dipoles = len(crystal), _read_dipoles(lines, len(crystal), length)
        repeats = lines.take(1, "the mesh").integers(3, "the mesh", 1, 100)[0]
        count, found = int(repeats.prod()), {}
        for _ in range(9 * atoms**2):
            head = lines.take(1, "the force constants")
            key = tuple(head.integers(4, "two axes and two atoms", 1, max(3, atoms))[0] - 1)
            if key in found or max(key[:2]) > 2 or max(key[2:]) >= atoms:
                raise head.error(0, "these axes and atoms do not exist, or have come before")
            block = lines.take(count, "the force constants")
            table = block.numbers(4, "a cell and a value")
            expected = np.indices(tuple(repeats[::-1])).reshape(3, -1).T[:, ::-1]
            if (wrong := (table[:, :3] != expected + 1).any(axis=1)).any():
                raise block.error(int(wrong.argmax()), f"expected the cell {expected[wrong.argmax()] + 1}")
            found[key] = table[:, 3]
        lines.expect_end("its last force constant")

        # Its first atom is in the cell R and its second at the origin.
        supercell = Supercell(crystal, np.diag(repeats), np.arange(atoms).repeat(count), np.tile(-expected, (atoms, 1)))
        values = np.zeros((atoms, atoms, count, 3, 3))
        for (a, b, i, j), column in found.items():
            values[i, j, :, a, b] = column * HARTREE / 2 / BOHR**2
        return ForceConstants(
            crystal, {2: from_supercell(supercell, supercell.first_sites, values.reshape(atoms, -1, 3, 3))}, dipoles
        )


FORMAT = Format(constants=Reader(read_force_constants, {Rank.GUESS: named(NAMES)}))
