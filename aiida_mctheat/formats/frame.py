"""One frame of a trajectory, as its readers hand it over."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array


class Frame(NamedTuple):
    """Atoms in the same order in every frame."""

    where: str  # The file and the place in it, for messages.
    cell: Array  # (3, 3) Å.
    positions: Array  # (atoms, 3) Cartesian, Å.
    forces: Array  # (atoms, 3) eV/Å.
    kinds: Array  # (atoms,) atomic numbers, or minus the numbers of atom types whose elements the file does not name.
    masses: Array | None = None  # (atoms,) amu.
    converged: bool = True  # Said of the electrons.
    learned: bool = False  # Whether the forces are those of a DFT code's machine-learned force field.


def is_thermal(displacements: Iterable[Array]) -> bool:
    """Whether frames (sites, 3) in Å can be an ensemble. Those that move a few atoms, or all by one length, are not."""
    for moves in displacements:
        lengths = np.linalg.norm(moves - moves.mean(axis=0), axis=1)
        apart = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
        if np.median(apart) > max(0.02 * apart.max(), 2e-5) and lengths.std() > 0.25 * lengths.mean():
            return True
    return False
