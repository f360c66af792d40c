"""The second order of Quantum ESPRESSO's `q2r.x`, in Rydberg units, from which it has taken any dipole term."""

import re
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from aiida_mctheat.core import Array, FormatError, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc import Dipoles, ForceConstants
from aiida_mctheat.core.ifc.periodic import from_supercell
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.bravais import bravais_lattice
from aiida_mctheat.formats.elements import atomic_number, number_of_mass
from aiida_mctheat.formats.inventory import Inventory, laid_out
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, Lines, blaming, open_lines, spaced
from aiida_mctheat.formats.record import Format, Rank, Reader
from aiida_mctheat.formats.text import beginning, require_file
from aiida_mctheat.formats.xml_stream import read_elements

USUAL = "espresso.ifc2"
AMU = 911.444243  # In its units of mass.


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
    head = Block(lines.path, [(number, spaced(text)) for number, text in lines.take(1, "the header").lines])
    kinds, atoms, ibrav = head.columns(9, range(3)).integers(3, "the counts and ibrav", -20, MOST_ATOMS)[0]
    celldm = head.numbers(9, "the counts, ibrav and celldm")[0, 3:]
    length = celldm[0] * BOHR
    if not (0 < kinds <= atoms and length > 0):
        raise head.error(0, "the counts and celldm(1) must be positive")
    if known and ibrav == -13:  # its vectors have changed between versions
        cell = known.cell / length
    else:
        cell = bravais_lattice(ibrav, celldm) if ibrav else lines.take(3, "the lattice").numbers(3, "a lattice vector")
    numbers, masses = _read_species(lines.take(kinds, "the species"))
    sites = lines.take(atoms, "the atoms")
    which = sites.columns(5, [1]).integers(1, "an atom's species", 1, kinds)[:, 0] - 1
    positions = sites.numbers(5, "an atom")[:, 2:] @ np.linalg.inv(cell)
    return Crystal(cell * length, positions, numbers[which], masses[which]), length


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


def _read_text(path: Path, known: Crystal | None) -> tuple[Crystal, Dipoles | None, Array]:
    """The crystal, any dipole term, and the constants (atoms, atoms, cells along c, b and a, 3, 3) in Ry/bohr²."""
    with open_lines(path) as lines:
        crystal, length = _read_crystal(lines, known)
        atoms, dipoles = len(crystal), _read_dipoles(lines, len(crystal), length)
        shape = tuple(lines.take(1, "the mesh").integers(3, "the mesh", 1, 100)[0, ::-1])
        expected, found = np.indices(shape).reshape(3, -1).T[:, ::-1] + 1, {}
        for _ in range(9 * atoms**2):
            head = lines.take(1, "the force constants")
            key = tuple(head.integers(4, "two axes and two atoms", 1, max(3, atoms))[0] - 1)
            if key in found or max(key[:2]) > 2 or max(key[2:]) >= atoms:
                raise head.error(0, "these axes and atoms do not exist, or have come before")
            block = lines.take(len(expected), "the force constants")
            # With `write_lr`, the dipole term follows.
            table = block.numbers(5 if len(block.leading_numbers(0)) == 5 else 4, "a cell and a value")
            if (wrong := (table[:, :3] != expected).any(axis=1)).any():
                raise block.error(int(wrong.argmax()), f"expected the cell {expected[wrong.argmax()]}")
            found[key] = table[:, 3]
        lines.expect_end("its last force constant")
    values = np.zeros((atoms, atoms, *shape, 3, 3))
    for (a, b, i, j), column in found.items():
        values[i, j, ..., a, b] = column.reshape(shape)
    return crystal, dipoles, values


def _read_xml(path: Path) -> tuple[Crystal, Dipoles | None, Array]:
    """As `_read_text`, for the XML, whose masses are in amu and whose matrices go by columns."""
    found, blocks = {}, {}
    for element in read_elements(path):
        if element.names[-1] == "IFC":
            blocks[element.names[-2]] = element
        elif not element.names[-1].startswith(("s_s1", "IFC")):
            found[element.names[-1]] = element

    def row(tag: str) -> Block:
        element = found.get(tag) or blocks[tag]
        return Block(path, [(element.line, " ".join(element.attributes.get("TAU", element.text).split()))])

    def matrix(tag: str) -> Array:
        return row(tag).numbers(9, tag).reshape(3, 3).T

    atoms = range(1, row("NUMBER_OF_ATOMS").integers(1, "the number of atoms", 1, MOST_ATOMS)[0, 0] + 1)
    length, cell = row("CELL_DIMENSIONS").numbers(6, "celldm")[0, 0] * BOHR, matrix("AT").T
    kinds = [int(found[f"ATOM.{atom}"].attributes["INDEX"]) for atom in atoms]
    positions = np.array([row(f"ATOM.{atom}").numbers(3, "a position")[0] for atom in atoms]) @ np.linalg.inv(cell)
    numbers = np.array([row(f"TYPE_NAME.{kind}").labels(atomic_number)[0] for kind in kinds])
    masses = np.array([row(f"MASS.{kind}").numbers(1, "a mass")[0, 0] for kind in kinds])
    crystal = Crystal(cell * length, positions, numbers, masses)
    dipoles = None
    if "Z_AT_.1" in found:
        alpha = row("alpha_ewald").numbers(1, "the Ewald parameter")[0, 0] if "alpha_ewald" in found else 1.0
        charges = np.array([matrix(f"Z_AT_.{atom}") for atom in atoms])
        dipoles = Dipoles(charges, matrix("EPSILON"), float(np.sqrt(alpha) * 2 * np.pi / length))
    shape = len(atoms), len(atoms), *row("MESH_NQ1_NQ2_NQ3").integers(3, "the mesh", 1, 100)[0, ::-1]
    if len(blocks) != np.prod(shape):
        raise FormatError(f"{path} has {len(blocks)} blocks of force constants, and its mesh needs {np.prod(shape)}")
    tags = (f"s_s1_m1_m2_m3.{i + 1}.{j + 1}.{a + 1}.{b + 1}.{c + 1}" for i, j, c, b, a in np.ndindex(shape))
    return crystal, dipoles, np.array([matrix(tag) for tag in tags]).reshape(*shape, 3, 3)


def read_file(path: Path, known: Crystal | None = None) -> ForceConstants:
    """Read its text or its XML. The `known` crystal supplies the lattice where `ibrav` leaves it open."""
    with blaming(path):
        is_xml = beginning(path).lstrip().startswith("<")
        crystal, dipoles, values = _read_xml(path) if is_xml else _read_text(path, known)
        atoms, shape = len(crystal), values.shape[2:5]
        # Its first atom is in the cell R and its second at the origin.
        cells = -np.indices(shape).reshape(3, -1).T[:, ::-1]
        sites = np.arange(atoms).repeat(len(cells)), np.tile(cells, (atoms, 1))
        supercell = Supercell(crystal, np.diag(shape[::-1]), *sites)
        values = values.reshape(atoms, -1, 3, 3) * HARTREE / 2 / BOHR**2
        return ForceConstants(crystal, {2: from_supercell(supercell, supercell.first_sites, values)}, dipoles)


def read_force_constants(_: Path, files: Inventory) -> ForceConstants:
    """Read the named file, or the one in the folder."""
    return read_file(files.take_any(["q2r"], 2, USUAL) or require_file(files.folder, USUAL))


FORMAT = Format(constants=Reader(read_force_constants, {Rank.OUTPUTS: laid_out("q2r")}))
