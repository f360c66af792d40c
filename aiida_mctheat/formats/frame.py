"""One frame of a trajectory, as its readers hand it over."""

from typing import NamedTuple

from aiida_mctheat.core.arrays import Array


class Frame(NamedTuple):
    """Atoms in the same order in every frame.

    Attributes:
        where: the file and the place in it, for messages.
        cell: (3, 3) Å.
        positions, forces: (atoms, 3) Cartesian, in Å and eV/Å.
        kinds: (atoms,) atomic numbers, or minus the numbers of atom types whose elements the file does not name.
        masses: (atoms,) amu, if the file has them.
    """

    where: str
    cell: Array
    positions: Array
    forces: Array
    kinds: Array
    masses: Array | None = None
