"""Force constants of a supercell, as phonopy and phono3py keep them: in HDF5, or in the text of `FORCE_CONSTANTS`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.formats.hdf5 import load, open_hdf5
from aiida_mctheat.formats.joining import check_site_order
from aiida_mctheat.formats.lines import blaming, open_lines
from aiida_mctheat.formats.writing import rows_text

DATASETS = {2: "force_constants", 3: "fc3", 4: "fc4"}
Stored: TypeAlias = Array | h5py.Dataset
Rows = tuple[Array, Array]
"""One site (atoms,) of each atom of the unit cell, and their constants (atoms, sites, ..., 3, ...)."""


def _one_each(first: Array, values: Stored, supercell: Supercell, path: Path) -> Rows:
    """One site and its row for each atom, of the rows of the sites `first`, which may be those of a larger cell."""
    inside = first.ndim == 1 and first.dtype.kind in "iu" and 0 <= first.min() <= first.max() < len(supercell)
    if not inside or len(set(supercell.atoms[first])) < len(supercell.unit):
        raise FormatError(f"{path}: its rows, {first[:20]}, are not those of the atoms of the primitive cell")
    rows = np.sort(np.unique(supercell.atoms[first], return_index=True)[1])
    first, values = first[rows], values[rows]
    check_site_order(supercell, first, values, path)
    return first, values


def take_rows(values: Stored, order: int, supercell: Supercell, path: Path, first: Array | None = None) -> Rows:
    """Those of a full or a compact array, which may start on the sites `first`."""
    sites, atoms = len(supercell), len(supercell.unit)
    if values.shape[1:] == (sites,) * (order - 1) + (3,) * order and len(values) == sites:
        first = np.arange(sites)
    first = supercell.first_sites if first is None else np.atleast_1d(first)
    if values.shape != (len(first),) + (sites,) * (order - 1) + (3,) * order:
        raise FormatError(f"{path} has the shape {values.shape}, but the supercell has {sites} atoms, the cell {atoms}")
    require_memory(24.0 * atoms * np.prod(values.shape[1:], dtype=float), str(path), "use a smaller supercell")
    return _one_each(first, values, supercell, path)


def read_hdf5(path: Path, order: int, supercell: Supercell) -> tuple[Array, Array, str | None]:
    """`take_rows` of a file, and its unit if it states one."""
    with open_hdf5(path) as file, blaming(path):
        name = next((name for name in (DATASETS[order], f"fc{order}") if name in file), None)
        if not name:
            raise FormatError(f"{path} has no dataset '{DATASETS[order]}'")
        unit = np.ravel(load(file["physical_unit"]))[0].decode() if "physical_unit" in file else None
        first = load(file["p2s_map"]) if "p2s_map" in file else None
        return *take_rows(file[name], order, supercell, path, first), unit


def read_text(path: Path, supercell: Supercell) -> Rows:
    """As `take_rows`, for a full or a compact `FORCE_CONSTANTS`. Only one row of blocks is held at a time."""
    sites = len(supercell)
    rows: dict[int, Array] = {}
    with open_lines(path) as lines:
        head = lines.take(1, "the header")
        shape = head.integers(2 if len(head.leading_numbers(0)) == 2 else 1, "the number of atoms", 1, 2**62)[0]
        if shape[-1] != sites or shape[0] > sites:
            raise head.error(0, f"the force constants are for {shape[-1]} atoms, but the supercell has {sites}")
        for row in range(shape[0]):
            block = lines.take(4 * sites, f"row {row + 1} of {shape[0]}")
            pairs = block.fields(4, 0, 1).integers(2, "a pair of atoms", 1, sites) - 1
            site = row if shape[0] == sites else int(pairs[0, 0])
            if (wrong := (pairs != np.column_stack([np.full(sites, site), np.arange(sites)])).any(axis=1)).any():
                raise block.error(4 * int(wrong.argmax()), f"expected the pair {site + 1} {wrong.argmax() + 1}")
            values = block.fields(4, 1, 4).numbers(3, "a row of a tensor").reshape(sites, 3, 3)
            if shape[0] < sites or site in supercell.first_sites:
                rows[site] = values
        lines.expect_end("the last pair that it announces")
    return _one_each(np.array(list(rows)), np.array(list(rows.values())), supercell, path)


def full_text(supercell: Supercell, compact: Array) -> Iterator[str]:
    """The text of a full `FORCE_CONSTANTS`, from the rows (atoms, sites, 3, 3) of the first sites."""
    rows = zip(supercell.first_sites, compact, strict=True)
    blocks = {supercell.atoms[site]: (site, list(map(rows_text, row))) for site, row in rows}
    yield f"{len(supercell)} {len(supercell)}\n"
    for site, (atom, cell) in enumerate(zip(supercell.atoms, supercell.cells, strict=True)):
        origin, texts = blocks[atom]
        partners = supercell.index(supercell.atoms, supercell.cells - cell + supercell.cells[origin])
        yield from (f"{site + 1} {other + 1}\n{texts[partner]}" for other, partner in enumerate(partners))


def phonopy_supercell(cell: Crystal | Supercell, repeats: Array) -> Supercell:
    """Repeat a cell by (3,) integers in phonopy's order: each site with all its copies, the first axis fastest."""
    block = cell if isinstance(cell, Supercell) else Supercell.build(cell, np.eye(3))
    shifts = np.indices(tuple(repeats[::-1])).reshape(3, -1).T[:, ::-1] @ block.matrix
    cells = (block.cells[:, None] + shifts).reshape(-1, 3)
    return Supercell(block.unit, repeats[:, None] * block.matrix, block.atoms.repeat(len(shifts)), cells)
