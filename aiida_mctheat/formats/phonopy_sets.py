"""The displacement–force sets of phonopy and phono3py: within a YAML file, or in `FORCE_SETS` and `FORCES_FC*`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.formats.phonopy_yaml import PhonopyYaml
from aiida_mctheat.formats.text import LARGEST_COUNT, Block, blaming, find_file, open_lines

Cell = tuple[list[tuple[int, Any]], Any, bool]
"""The displaced atoms, numbered from 1, with their displacements; any forces; whether it was computed."""


def _listed(entries: list[dict[str, Any]]) -> Iterator[Cell]:
    """Cells with one or two displaced atoms, in the order of their files."""
    singles = [[(entry["atom"], entry["displacement"])] for entry in entries]
    for moves, entry in zip(singles, entries, strict=True):
        yield moves, entry.get("forces"), True
    for moves, entry in zip(singles, entries, strict=True):
        for pair in entry.get("paired_with", ()):
            for move in pair.get("displacements") or [pair["displacement"]]:
                yield [*moves, (pair["atom"], move)], pair.get("forces"), pair.get("included", True)


def _displacements(moves: list[tuple[int, Any]], sites: int) -> Array:
    result = np.zeros((sites, 3))
    for atom, move in moves:
        if not 1 <= atom <= sites:
            raise ValueError(f"atom {atom} is displaced, and the supercell has {sites}")
        result[atom - 1] += np.array(move, dtype=float).reshape(3)
    return result


def read_force_file(path: Path, sites: int) -> tuple[Array | None, Array]:
    """Any displacements, and the forces, both (cells, sites, 3), in the file's units."""
    with open_lines(path) as lines:
        first = lines.take(1, "the forces")
        columns = len(first.leading_numbers(0))
        if columns == 1:  # counts, and then for each cell its atom, its displacement and its forces
            first.integers(1, "the number of atoms in the supercell", sites, sites)
            cells = lines.integer("the number of displacements", 1, LARGEST_COUNT)
            block = lines.take(cells * (sites + 2), f"the {cells} cells")
            lines.expect_end(f"the {cells} cells that it announces")
            atoms = block.fields(sites + 2, 0, 1).integers(1, "the displaced atom", 1, sites)[:, 0]
            moves = block.fields(sites + 2, 1, 2).numbers(3, "a displacement")
            forces = block.fields(sites + 2, 2, sites + 2).numbers(3, "a force").reshape(cells, sites, 3)
            return np.array([_displacements([move], sites) for move in zip(atoms, moves, strict=True)]), forces
        block = Block(path, first.lines + lines.up_to(LARGEST_COUNT * 10).lines)
        if len(block.lines) % sites:
            lines.take(1, f"a cell of {sites} atoms")
    table = block.numbers(6 if columns == 6 else 3, "a force").reshape(-1, sites, 6 if columns == 6 else 3)
    return table[..., :3] if columns == 6 else None, table[..., -3:]


def read_set(file: PhonopyYaml, order: int) -> tuple[Array, Array] | None:
    """The displacements (Å) and the forces (eV/Å), both (cells, sites, 3), in the supercell of an order, if known."""
    content, sites = file.content, len(file.supercell(order))
    apart = order == 2 and file.has_phonon_supercell
    keys = ["phonon_dataset", "phonon_displacements"] if apart else ["dataset", "displacement_pairs", "displacements"]
    section = next((content[key] for key in keys if key in content), None)
    # The file that a finished run leaves has neither the displacements nor the units of their forces.
    earlier = find_file(file.path.parent, "phono3py_disp.yaml" if file.is_phono3py else "phonopy_disp.yaml")
    if section is None and earlier and earlier != file.path:
        other = PhonopyYaml.load(earlier)
        ours, theirs = (each.supercell(order).crystal for each in (file, other))
        if len(theirs) != sites or not np.allclose(ours.cartesian, theirs.cartesian, atol=1e-3):
            raise FormatError(f"{earlier} and {file.path.name} have different supercells: name the file to read")
        return read_set(other, order)
    displacements = forces = None
    with blaming(f"{file.path}, displacements"):
        if isinstance(section, dict):
            displacements, forces = (np.array(section.get(key, ()), float) for key in ("displacements", "forces"))
            computed = np.ones(len(displacements), dtype=bool)
        elif section:
            cells = list(_listed(section))
            displacements = np.array([_displacements(moves, sites) for moves, _, _ in cells])
            computed = np.array([done for _, _, done in cells], dtype=bool)
            if all(found is not None for _, found, done in cells if done):
                forces = np.array([found if done else np.zeros((sites, 3)) for _, found, done in cells], dtype=float)
    source = file.path
    if forces is None or not forces.size:
        path = find_file(
            file.path.parent, "FORCES_FC2" if apart else "FORCES_FC3" if file.is_phono3py else "FORCE_SETS"
        )
        if not path:
            return None
        source, (own, forces) = path, read_force_file(path, sites)
        if own is not None:
            displacements, computed = own, np.ones(len(own), dtype=bool)
    if displacements is None or not displacements.shape == forces.shape == (len(computed), sites, 3):
        count = 0 if displacements is None else len(displacements)
        raise FormatError(
            f"{source} has forces for {len(forces)} cells, and {file.path.name} has {count} of {sites} atoms"
        )
    if not (np.isfinite(displacements).all() and np.isfinite(forces).all()):
        raise FormatError(f"{file.path}: a displacement or a force is missing, NaN or infinite")
    return displacements[computed] * file.unit("length"), forces[computed] * file.unit("force")
