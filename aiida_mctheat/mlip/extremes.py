"""The frames in which a bond is farthest from its mean length. A trained potential has seen few like them."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc import Samples

BOND = 1.2
"""A neighbour is bonded if it lies within so many times the distance of the nearest."""


def _bonds(supercell: Supercell) -> tuple[Array, Array, Array]:
    """Of each bond of the unit cell: the sites (bonds, copies) at its two ends, and its vector (bonds, 3) in Å."""
    unit, starts, ends, vectors = supercell.unit, [], [], []
    for atom, shortest in enumerate(unit.bond_lengths()):
        sites = np.flatnonzero(supercell.atoms == atom)
        for partner, cell, vector in zip(*unit.neighbours(atom, BOND * shortest), strict=True):
            if vector.any():
                starts.append(sites)
                ends.append(supercell.index(np.full(len(sites), partner), supercell.cells[sites] + cell))
                vectors.append(vector)
    return np.array(starts), np.array(ends), np.array(vectors)


def most_extreme_first(samples: Samples) -> Array:
    """(frames,) their numbers, by the largest deviation of a bond's length in units of that bond's own spread."""
    starts, ends, vectors = _bonds(samples.supercell)
    parts = []
    for displacements, _ in samples.chunks():
        lengths = np.linalg.norm(displacements[:, ends] - displacements[:, starts] + vectors[:, None], axis=-1)
        parts.append([lengths.min(axis=2), lengths.max(axis=2), lengths.mean(axis=2), (lengths**2).mean(axis=2)])
    shortest, longest, means, squares = np.concatenate(parts, axis=1)
    mean = means.mean(axis=0)
    spread = np.sqrt((squares.mean(axis=0) - mean**2).clip(min=1e-20))
    scores = (np.maximum(longest - mean, mean - shortest) / spread).max(axis=1)
    return np.argsort(-scores, kind="stable")
