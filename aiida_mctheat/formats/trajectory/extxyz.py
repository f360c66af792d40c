"""Extended XYZ, a frame at a time. ASE reads the keys of each frame; its own reader indexes the whole file first."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, Lines, blaming, open_lines

FORCES = "forces", "force", "ref_forces", "dft_forces"


def _read_table(head: Block, properties: str, lines: Lines, count: int) -> Atoms:
    """The atoms of a frame, without their cell."""
    fields = re.findall(r"([^:]+):[rils]:(\d{1,3})(?::|$)", properties.lower())
    starts = [0, *itertools.accumulate(int(size) for _, size in fields)]
    spans = {name: range(*ends) for (name, _), ends in zip(fields, itertools.pairwise(starts), strict=True)}
    if "pos" not in spans or not {"species", "z"} & set(spans):
        raise head.error(0, f"the properties {properties[:60]!r} lack the species or the positions")
    table = lines.take(count, f"the {count} atoms of a frame")

    def take(name: str) -> Block:
        return table.columns(starts[-1], spans[name])

    if "species" in spans:
        numbers = take("species").labels(atomic_number)
    else:
        numbers = take("z").integers(1, "an atomic number", 1, 118)[:, 0]
    atoms = Atoms(numbers, take("pos").numbers(3, "a position"))
    if "masses" in spans:
        atoms.set_masses(take("masses").numbers(1, "a mass")[:, 0])
    if name := next((name for name in ("initial_magmoms", "magmoms") if name in spans), None):
        moments = take(name).numbers(len(spans[name]), "a moment")
        atoms.arrays["initial_magmoms"] = moments[:, 0] if moments.shape[1] == 1 else moments
    alike = [name for name in spans if name.endswith(("force", "forces"))]
    if name := next((name for name in FORCES if name in spans), alike[0] if len(alike) == 1 else None):
        atoms.new_array("forces", take(name).numbers(3, "a force"))
    return atoms


def read_atoms(path: Path) -> Iterator[Atoms]:
    """Yield each frame as `ase.Atoms`, with any forces as the array `forces`."""
    from ase.io.extxyz import key_val_str_to_dict

    with open_lines(path) as lines:
        while (start := lines.up_to(1)).lines:
            count = int(start.integers(1, "the number of atoms", 1, MOST_ATOMS)[0, 0])
            head = lines.take(1, "a frame")
            if "lattice" not in head.lines[0][1].lower():
                raise head.error(0, "the frame has no Lattice, so it is not periodic")
            with blaming(f"{path}, line {head.lines[0][0]}"):
                text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", head.lines[0][1])
                keys = {key.lower(): value for key, value in key_val_str_to_dict(text).items()}
                # ASE transposes the matrix under the key's usual spelling alone.
                cell = np.array(keys["lattice"], dtype=float)
                cell = cell.T if cell.ndim == 2 else cell.reshape(3, 3)
                periodic = np.broadcast_to(np.array(keys.get("pbc", True), dtype=bool), 3)
                info = {"symmetry_tolerance": float(keys["symmetry_tolerance"])} if "symmetry_tolerance" in keys else {}
            atoms = _read_table(head, str(keys.get("properties", "species:S:1:pos:R:3")), lines, count)
            atoms.cell, atoms.pbc = cell, periodic
            atoms.info.update(info)
            yield atoms
