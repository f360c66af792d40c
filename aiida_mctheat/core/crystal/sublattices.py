"""The supercells that have a crystal's whole point group. Any other gives κ a symmetry that is too low."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.symmetry import conventional_matrix, find_symmetry

CENTRINGS = np.array(
    [
        [[6, 0, 0], [0, 6, 0], [0, 0, 6]],  # P
        [[3, 3, 0], [-3, 3, 0], [0, 0, 6]],  # C
        [[4, 2, 0], [-2, 2, 0], [0, 0, 6]],  # √3 × √3 of a hexagonal cell with 120°
        [[2, 2, 0], [-2, 4, 0], [0, 0, 6]],  # and with 60°
        [[6, 0, 0], [0, 3, 3], [0, -3, 3]],  # A
        [[3, 0, -3], [0, 6, 0], [3, 0, 3]],  # B
        [[-3, 3, 3], [3, -3, 3], [3, 3, -3]],  # I
        [[0, 3, 3], [3, 0, 3], [3, 3, 0]],  # F
        [[4, 2, 2], [-2, 2, 2], [-2, -4, 2]],  # R, obverse
        [[2, 4, 2], [-4, -2, 2], [2, -2, 2]],  # R, reverse
    ]
)
"""The primitive vectors of each kind of lattice, in sixths of its conventional ones."""
LONGEST_EDGE = 2.5  # Of a conventional cell, over the shortest vector of its lattice. Close packing has √6 along c.
PLAIN_PREFERRED = 1.5  # The factor in atoms that a plain multiple of a small cell may cost more than a centred one.
SMALL_CELL = 10  # Atoms.
NEAR = 0.06  # The distance in each reduced coordinate, within which a wavevector counts as a simple fraction.


class Supercells(NamedTuple):
    """Some supercells of a primitive crystal."""

    matrices: Array  # (supercells, 3, 3) integers, as for `Supercell`.
    sites: Array  # (supercells,) their atoms.
    distances: Array  # (supercells,) Å between the nearest periodic images.
    is_plain: Array  # (supercells,) whether each repeats the primitive or the conventional cell along its axes.


def symmetric_supercells(crystal: Crystal, distance: float) -> Supercells:
    """All that are compact enough to matter, up to some whose images are `distance` Å apart."""
    periodic, parts = crystal.periodic, []
    bases = [reduced_basis(crystal.cell, periodic)]
    if not crystal.is_sheet:
        bases.insert(0, conventional_matrix(crystal))
    for base in bases:
        edges = np.linalg.norm(base @ crystal.cell, axis=1)
        # Some centrings need every second or third multiple, and equal ones along unequal edges.
        most = np.maximum(np.ceil(LONGEST_EDGE * distance / edges) + 1, np.ceil(distance / edges.min()))
        repeats = np.indices(np.where(periodic, most, 1).astype(int).tolist()).reshape(3, -1).T + 1
        parts.append(CENTRINGS[:, None] @ (repeats[:, :, None] * base))
    sixths = np.concatenate(parts, axis=1)
    kinds, places = np.nonzero(~(sixths % 6).any(axis=(2, 3)))
    matrices, symmetry = sixths[kinds, places] // 6, find_symmetry(crystal)
    for rotation in symmetry.rotations[symmetry.generators()]:
        turned = matrices @ rotation.T @ np.linalg.inv(matrices)
        kept = np.abs(turned - turned.round()).max(axis=(1, 2)) < 1e-6
        matrices, kinds = matrices[kept], kinds[kept]
    steps = integer_box(3 * periodic)
    steps = steps[: len(steps) // 2]
    vectors = matrices @ crystal.cell
    products = (steps[:, :, None] * steps[:, None]).reshape(-1, 9)
    squares = (vectors @ vectors.swapaxes(1, 2)).reshape(-1, 9) @ products.T
    sites = len(crystal) * np.abs(np.linalg.det(matrices)).round().astype(int)
    return Supercells(matrices, sites, np.sqrt(squares.min(axis=1)), kinds == 0)


def smallest_supercell(crystal: Crystal, distance: float) -> Array:
    """The (3, 3) matrix of that with the fewest atoms whose images are `distance` Å apart."""
    found = symmetric_supercells(crystal, distance)
    costs = found.sites * np.where(found.is_plain, 1, PLAIN_PREFERRED if len(crystal) <= SMALL_CELL else 1.001)
    return found.matrices[np.where(found.distances >= distance, costs, np.inf).argmin()]


def widest_supercell(crystal: Crystal, sites: float, holding: Array | None = None) -> Array | None:
    """The (3, 3) matrix of that whose images are farthest apart, among those of at most so many atoms.

    It is periodic in any reduced wavevector that it is to be `holding`. None if there is no such supercell.
    """
    cells = sites / len(crystal)
    if crystal.is_sheet:
        bound = np.sqrt(cells * crystal.filled_volume(1.0) * 2 / np.sqrt(3))
    else:
        bound = np.cbrt(cells * crystal.volume * np.sqrt(2))  # that of the closest packing
    found = symmetric_supercells(crystal, float(bound))
    allowed = found.sites <= sites
    if holding is not None:
        allowed &= holds(found.matrices, holding)
    if not allowed.any():
        return None
    # Of nearly equal widths, the cheapest.
    merits = np.log(found.distances) - 0.1 * np.log(found.sites) + 1e-6 * found.is_plain
    return found.matrices[np.where(allowed, merits.round(8), -np.inf).argmax()]


def holds(matrices: Array, wavevector: Array) -> Array:
    """(...) whether the supercells of some matrices (..., 3, 3) are periodic in a reduced wavevector (3,)."""
    turns = matrices @ wavevector
    return np.abs(turns - turns.round()).max(axis=-1) < 1e-6


def simple_fraction(wavevector: ArrayLike) -> Array | None:
    """(3,) the reduced wavevector with a period of at most four cells that is near another, if any."""
    given = np.asarray(wavevector, float)
    near = (np.rint(given * period) / period for period in range(1, 5))
    return next((each + 0.0 for each in near if np.abs(each - given).max() <= NEAR), None)
