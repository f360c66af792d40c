"""What the elements' symbols, masses and radii tell a reader."""

import re

import numpy as np
from ase.data import atomic_masses, atomic_numbers, covalent_radii, vdw_radii

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal import Crystal, shortest_vector

NOBLE_GASES = [2, 10, 18, 36, 54]
NATURAL = np.array([number for number in range(1, 93) if number not in (43, 61, 84, 85, 86, 87, 88, 89)])
"""The elements that have a standard atomic weight."""


def atomic_number(label: str) -> int:
    """That of an element's symbol in any letter case, perhaps with a suffix as in `Si1` or `Ga_d`."""
    symbol = re.match("[A-Za-z]*", label.strip())[0].capitalize()  # type: ignore[index]
    if not atomic_numbers.get(symbol):
        raise MctheatError(f"{label.strip()[:30]!r} is not an element")
    return int(atomic_numbers[symbol])


def number_of_mass(mass: float) -> int | None:
    """The element whose standard weight is `mass` amu, if any. The tolerance is under half the gap from Ar to Ca."""
    near = NATURAL[np.abs(atomic_masses[NATURAL] - mass) < 0.06]
    return int(near[0]) if len(near) == 1 else None


def bond_ratios(crystal: Crystal) -> Array:
    """(atoms,) each atom's least ratio of a distance to the sum of two radii. In real crystals it is near 1."""
    radii = covalent_radii.copy()
    radii[NOBLE_GASES] = 0.9 * vdw_radii[NOBLE_GASES]
    radii, reach = radii[crystal.numbers], 1.001 * shortest_vector(crystal.cell)
    ratios = np.empty(len(crystal))
    for atom in range(len(crystal)):
        others, _, vectors = crystal.neighbours(atom, reach)
        ratios[atom] = np.partition(np.linalg.norm(vectors, axis=1) / (radii[atom] + radii[others]), 1)[1]
    return ratios
