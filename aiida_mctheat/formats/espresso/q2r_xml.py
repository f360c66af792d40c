"""The XML that `q2r.x` writes from dynamical matrices in XML. Its masses are in amu, and its matrices by columns."""

from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc import Dipoles
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.text import MOST_ATOMS, Block
from aiida_mctheat.formats.xml_stream import read_elements


def read_tables(path: Path) -> tuple[Crystal, Dipoles | None, Array]:
    """The crystal, any dipole term, and the constants (atoms, atoms, cells along c, b and a, 3, 3) in Ry/bohr²."""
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
    crystal = Crystal(
        cell * length,
        np.array([row(f"ATOM.{atom}").numbers(3, "a position")[0] for atom in atoms]) @ np.linalg.inv(cell),
        np.array([row(f"TYPE_NAME.{kind}").labels(atomic_number)[0] for kind in kinds]),
        np.array([row(f"MASS.{kind}").numbers(1, "a mass")[0, 0] for kind in kinds]),
    )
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
