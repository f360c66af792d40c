"""ALAMODE's own files, in bohr and Ry: the XML of its force constants, and the supercell in that or in its input."""

import itertools
import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError, row_keys, warn
from aiida_mctheat.core.crystal import Crystal, Supercell, primitive
from aiida_mctheat.core.ifc import Clusters, Term
from aiida_mctheat.core.ifc.constants import average_orderings, site_table
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.lines import LARGEST_COUNT, Block, Line, blaming, open_lines
from aiida_mctheat.formats.text import beginning
from aiida_mctheat.formats.xml_stream import read_elements

IMAGES = np.array([(0, 0, 0), *filter(any, itertools.product((-1, 0, 1), repeat=3))])
"""The 27 supercells in which it places a site, in its order."""
Groups = dict[str, list[Line]]


def is_constants(path: Path) -> bool:
    """Whether a file is its XML, whichever of its programs wrote it."""
    start = re.sub(r"(?s)<!--.*?-->", "", beginning(path))
    return bool(re.match(r"(?s)\s*(<[?!][^>]*>\s*)*<Data\b.*<Structure\b", start))


def is_input(path: Path) -> bool:
    """Whether a file is an input of `alm` that has a supercell. A script that writes one is none."""
    if not re.match(r"(\s*#(?!!).*\n)*\s*&\w", beginning(path)):
        return False
    return {"&interaction", "&position"} <= set(re.findall(r"(?m)^\s*(&\w+)", beginning(path, 10**6).lower()))


def _gather(path: Path) -> Groups:
    """The numbers of the file as lines, by their tag or, for force constants, by their order."""
    found: Groups = defaultdict(list)
    for element in read_elements(path):
        (*_, parent, tag), keys, text = ("", *element.names), element.attributes, element.text
        if parent == "HARMONIC" or parent.startswith("ANHARM"):
            found[tag].append((element.line, f"{' '.join(keys[key] for key in sorted(keys))} {text}"))
        elif parent == "LatticeVector":
            found["lattice"].append((element.line, text))
        elif tag == "pos":
            found["positions"].append((element.line, text))
            found["elements"].append((element.line, keys.get("element", "")))
        elif tag == "FilenameOfQE":
            found[tag].append((element.line, text))
        elif tag == "map":
            found["map"].append((element.line, f"{keys.get('tran')} {keys.get('atom')} {text}"))
    if len(found["lattice"]) != 3 or not found["positions"]:
        raise FormatError(f"{path} lacks the lattice or the positions of its supercell")
    return found


def _crystal(path: Path, found: Groups) -> Crystal:
    cell, positions = (Block(path, found[name]).numbers(3, "a vector") for name in ("lattice", "positions"))
    return Crystal.of(cell * BOHR, positions, Block(path, found["elements"]).labels(atomic_number))


def _input_supercell(path: Path) -> Crystal:
    groups: Groups = defaultdict(list)
    with open_lines(path) as lines:
        block, name = lines.up_to(LARGEST_COUNT), ""
    for index, line in enumerate(block.lines):
        if (word := block.words(index)[0].lower())[0] in "&/":
            name = word[1:]
        else:
            groups[name].append(line)
    general = ";".join(text.partition("#")[0] for _, text in groups["general"])
    names = re.search(r"(?i)\bKD\s*=([^;]*)", general)
    if not names or len(groups["cell"]) != 4 or not groups["position"]:
        raise FormatError(f"{path} needs KD, four lines of &cell, and &position")
    numbers = np.array([atomic_number(word) for word in names[1].split()])
    scale = Block(path, groups["cell"][:1]).numbers(1, "the scale")[0, 0] * BOHR
    cell, sites = Block(path, groups["cell"][1:]).numbers(3, "a lattice vector"), Block(path, groups["position"])
    kinds = sites.columns(4, [0]).integers(1, "an atom's kind", 1, len(numbers))[:, 0] - 1
    return Crystal.of(scale * cell, sites.numbers(4, "an atom")[:, 1:], numbers[kinds])


def read_supercell(path: Path) -> Crystal:
    """The supercell in an XML file or in an input of `alm`."""
    return _crystal(path, _gather(path)) if is_constants(path) else _input_supercell(path)


def _match(path: Path, large: Crystal, mapping: Block) -> tuple[Supercell, Array]:
    """The supercell on ALAMODE's primitive cell, and the site (atoms,) on which each atom's constants start."""
    if len(mapping.lines) != len(large):
        raise FormatError(f"{path}: its translations do not list each of the {len(large)} atoms")
    copies, atoms, sites = (mapping.integers(3, "a translation and two atoms", 1, len(large)) - 1).T
    first = sites[copies == 0][np.argsort(atoms[copies == 0])]
    # Its cell may be larger than the primitive one, as for an antiferromagnet.
    cell = primitive(replace(large, mass_variances=atoms[np.argsort(sites)]))[0].cell
    unit = large.with_atoms(first, cell, large.cartesian[first] @ np.linalg.inv(cell) % 1)
    return Supercell.match(unit, large), first


def _term(block: Block, order: int, supercell: Supercell, first: Array) -> Term:
    """A line is an atom of the cell and an axis; a site, an axis and an image for each other index; and a value."""
    table = block.numbers(3 * order, "the indices and the value of a constant")
    indices = np.insert(np.rint(table[:, :-1]).astype(int) - 1, 2, 0, axis=1).reshape(-1, order, 3)
    limits = np.array([[len(first), 3, 1], *[[len(supercell), 3, len(IMAGES)]] * (order - 1)])
    if (wrong := ((indices < 0) | (indices >= limits)).any(axis=(1, 2))).any():
        raise block.error(int(wrong.argmax()), "this atom, axis or cell does not exist")
    sites, axes, images = np.moveaxis(indices, 2, 0)
    sites[:, 0] = first[sites[:, 0]]
    # Of the orderings of all indices but the first, only one is listed.
    later = 3 * sites[:, 1:] + axes[:, 1:]
    repeats = np.tril(later[:, :, None] == later[:, None]).sum(axis=2).prod(axis=1)
    values = table[:, -1] * math.factorial(order - 1) / repeats * HARTREE / 2 / BOHR**order
    atoms, cells = supercell.atoms[sites], supercell.cells[sites] + IMAGES[images] @ supercell.matrix
    _, kept, labels = np.unique(row_keys(site_table(atoms, cells)), return_index=True, return_inverse=True)
    size = 3 * 8.0 * len(kept) * 3**order * math.factorial(order)
    require_memory(size, f"order {order} of {block.path}", "fit it with a shorter cutoff")
    tensors = np.zeros((len(kept), *[3] * order))
    np.add.at(tensors, (labels, *axes.T), values)
    term = average_orderings(Term(Clusters(atoms[kept], cells[kept] - cells[kept, :1]), tensors))
    return replace(term, period=supercell.matrix)


def read_terms(path: Path) -> tuple[Supercell, dict[int, Term]]:
    """The supercell of an XML file, and its orders from 2 to 4 in eV and Å."""
    found = _gather(path)
    if not found["FC2"]:
        raise FormatError(f"{path} has no harmonic force constants")
    if found["FilenameOfQE"]:
        warn(f"{path.name} is from qe2alm, which drops the dipole term: for a polar crystal, give the file of q2r.x")
    if higher := [tag[2:] for tag in found if re.fullmatch(r"FC[5-9]", tag)]:
        warn(f"{path.name} goes up to order {max(higher)}, and only the orders up to 4 are used")
    with blaming(path):
        supercell, first = _match(path, _crystal(path, found), Block(path, found["map"]))
        orders = [order for order in (2, 3, 4) if found[f"FC{order}"]]
        return supercell, {k: _term(Block(path, found[f"FC{k}"]), k, supercell, first) for k in orders}
