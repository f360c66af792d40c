"""Force constants over a whole supercell from any displacements, by least squares with symfc."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, FormatError, Progress, warn
from aiida_mctheat.core.crystal import Supercell, find_symmetry, symmetrise
from aiida_mctheat.core.ifc.periodic import from_supercell, to_supercell
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.formats.lines import blaming
from aiida_mctheat.formats.phonopy.constants import Rows
from aiida_mctheat.formats.phonopy.sets import ForceSet

REMEDY = "run `mctheat fit` on it, with cutoffs"


def fit_supercell(
    source: Path, supercell: Supercell, cells: ForceSet, order: int, progress: Progress, kinds: Array | None = None
) -> dict[int, Rows]:
    """The constants of each order up to one, for the supercell of a primitive cell. All is in eV and Å.

    `kinds` (atoms,) are numbers that tell unlike atoms of the cell apart, by default the atomic ones.
    """
    displacements, forces, *_ = cells
    try:
        from symfc import Symfc
        from symfc.utils.utils import SymfcAtoms
    except ImportError:
        raise FormatError(
            f"{source} comes with forces, and no force constants of order {order}: {REMEDY}, or install "
            "aiida-mctheat[phonopy] to fit over the whole supercell as phono3py does"
        ) from None
    what = f"order {order} over the whole supercell of {source}"
    # symfc seeks the symmetry within 1e-5 Å.
    ideal, orders = replace(supercell, unit=symmetrise(supercell.unit)).crystal, list(range(2, order + 1))
    fewest = 3**order * len(supercell.unit) * (len(ideal) - 1) ** (order - 1)
    fewest //= (6 if order == 3 else 2) * len(find_symmetry(supercell.unit))
    _check_frames(what, forces, fewest)
    require_memory(3 * 8.0 * fewest**2, what, REMEDY)
    with blaming(f"{source}, displacements"):
        numbers = ideal.numbers if kinds is None else kinds[supercell.atoms] + 1
        fit: Any = Symfc(SymfcAtoms(numbers, ideal.positions, ideal.cell))
        fit.forces = forces
        progress("symfc", 0, 2)
        try:
            fit.compute_basis_set(orders=orders)
        except AssertionError:  # it finds no basis vector
            raise FormatError(f"{what} is zero by symmetry: use a larger supercell") from None
        unknowns = sum(fit.basis_set[each].blocked_basis_set.shape[1] for each in orders)
        _check_frames(what, forces, unknowns)
        progress("symfc", 1, 2)
        if not (values := _solve(fit, displacements, orders)):
            raise FormatError(f"the displacements do not determine {what}: {REMEDY}")
    progress("symfc", 2, 2)
    first = np.array(fit.p2s_map)
    if len(first) != len(supercell.unit):
        raise FormatError(f"{source}: the unit cell is not primitive, so {REMEDY}")
    # A fit succeeds with the atoms in any order, and only its residual tells a wrong one.
    whole = to_supercell(from_supercell(supercell, first, values[2]), supercell, np.arange(len(supercell)))
    left = np.linalg.norm(forces + np.tensordot(displacements, whole, axes=([1, 2], [1, 3]))) / np.linalg.norm(forces)
    if left > 0.6:
        doubt = "are the displacements too large, or the atoms not in the order of the supercell?"
        warn(f"order 2 leaves {left:.0%} of the forces in {source.name}: {doubt}")
    return {each: (first, values[each]) for each in orders}


def _solve(fit: Any, displacements: Array, orders: list[int]) -> dict[int, Array] | None:
    """The constants by order, or None if the frames leave some of them free."""

    def solve(scale: float) -> dict[int, Array]:
        fit.displacements = scale * displacements
        fit.solve(orders=orders, is_compact_fc=True)
        return {order: fit.force_constants[order] * scale ** (order - 1) for order in orders}

    rows = displacements.reshape(len(displacements), -1)
    generic = rows.all() and np.linalg.matrix_rank(rows, rtol=1e-4) >= min(len(rows), rows.shape[1] - 3)
    try:
        values = solve(1.0)
        # symfc fills free constants with its rounding errors, which another unit of length changes.
        again = values if generic else solve(1.1)
    except np.linalg.LinAlgError:
        return None
    agree = all(np.abs(again[k] - values[k]).max() <= 1e-4 * np.abs(values[k]).max() + 1e-6 for k in orders)
    return values if agree else None


def _check_frames(what: str, forces: Array, unknowns: int) -> None:
    if (equations := len(forces) * (forces[0].size - 3)) < unknowns:
        given = f"{len(forces)} frames give {equations} equations"
        raise FormatError(f"{what} has at least {unknowns} unknowns, and {given}: {REMEDY}")
