"""Extended XYZ, a frame at a time. ASE reads the keys of each frame; its own reader indexes the whole file first."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, blaming, open_lines

FORCES = "forces", "force", "ref_forces", "dft_forces"


def _columns(head: Block, properties: str) -> tuple[dict[str, int], int]:
    """The first column of each property, and the number of columns."""
    fields = re.findall(r"([^:]+):[rils]:(\d{1,3})(?::|$)", properties.lower())
    starts = np.cumsum([0, *(int(size) for _, size in fields)])
    found = {name: int(start) for (name, _), start in zip(fields, starts, strict=False)}
    if "pos" not in found or not {"species", "z"} & set(found):
        raise head.error(0, f"the properties {properties[:60]!r} lack the species or the positions")
    return found, int(starts[-1])


def _forces_name(starts: dict[str, int]) -> str | None:
    """The property with the forces: the first of `FORCES`, or else the only one whose name ends like them."""
    others = [name for name in starts if name.endswith(("force", "forces"))]
    return next((name for name in FORCES if name in starts), others[0] if len(others) == 1 else None)


def _vectors(table: Block, width: int, start: int, what: str) -> Array:
    return table.columns(width, range(start, start + 3)).numbers(3, what)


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
            starts, width = _columns(head, str(keys.get("properties", "species:S:1:pos:R:3")))
            table = lines.take(count, f"the {count} atoms of a frame")
            if "species" in starts:
                numbers = table.columns(width, [starts["species"]]).labels(atomic_number)
            else:
                numbers = table.columns(width, [starts["z"]]).integers(1, "an atomic number", 1, 118)[:, 0]
            atoms = Atoms(numbers, _vectors(table, width, starts["pos"], "a position"), cell=cell, pbc=periodic)
            atoms.info.update(info)
            if "masses" in starts:
                atoms.set_masses(table.columns(width, [starts["masses"]]).numbers(1, "a mass")[:, 0])
            for name in ("magmoms", "initial_magmoms"):  # the later goes first
                if name in starts:
                    stop = min([start for start in starts.values() if start > starts[name]], default=width)
                    moments = table.columns(width, range(starts[name], stop)).numbers(stop - starts[name], "a moment")
                    atoms.arrays["initial_magmoms"] = moments[:, 0] if moments.shape[1] == 1 else moments
            if column := _forces_name(starts):
                atoms.new_array("forces", _vectors(table, width, starts[column], "a force"))
            yield atoms
