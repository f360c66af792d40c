"""Cutoffs in the gaps between shells of neighbours, so that thermal expansion moves no shell across one."""

import bisect
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell, find_symmetry
from aiida_mctheat.core.ifc.basis import find_clusters

HELD = 0.999  # The longest cutoff over the reach of its supercell.
STEP = 1.1  # Least ratio between the outer shells of two successive cutoffs.


class Shells:
    """The shells of a crystal that a cutoff of up to `longest` Å can end on, with a bond for every atom."""

    def __init__(self, crystal: Crystal, longest: float) -> None:
        self._crystal, self._operations, self._longest = crystal, len(find_symmetry(crystal)), longest
        offsets = [crystal.neighbours(atom, 2 * longest)[2] for atom in range(len(crystal))]
        radii = np.unique(np.linalg.norm(np.concatenate(offsets), axis=1).round(4))[1:]
        usable = (radii[:-1] >= crystal.bond_lengths().max() - 1e-3) & (1.01 * radii[:-1] < longest)
        if not usable.any():
            raise SettingsError("the supercell is too small to hold the neighbours of every atom: enlarge it")
        self._inner: Array = radii[:-1][usable]
        self._outer: Array = radii[1:][usable]

    @classmethod
    def within(cls, supercell: Supercell) -> Self:
        """Those whose cutoffs a supercell holds."""
        return cls(supercell.unit, HELD * supercell.reach)

    def _middle(self, gap: int | np.integer) -> float:
        return round(float(min((self._inner[gap] + self._outer[gap]) / 2, self._longest)), 3)

    def parameters(self, order: int, cutoff: float) -> float:
        """About how many parameters an order has before the sum rules."""
        return len(find_clusters(self._crystal, order, cutoff)) * 3**order / (math.factorial(order) * self._operations)

    def near(self, order: int, wanted: float, most_parameters: int) -> float:
        """A cutoff near `wanted` Å, or a shorter one if that has too many parameters."""
        gaps, candidates = self._outer - self._inner, list[int]()
        while not candidates or candidates[-1]:
            near = np.flatnonzero((self._inner <= wanted) & (self._outer >= 0.93 * min(wanted, self._longest)))
            # The farthest gap that is wide enough, or else the widest.
            candidates.append(max(near.tolist(), key=lambda gap: (min(gaps[gap], 0.04 * wanted), gap), default=0))
            wanted = self._inner[candidates[-1]] - 1e-3

        def fits(gap: int) -> bool:
            return not gap or self.parameters(order, self._middle(gap)) <= most_parameters

        return self._middle(candidates[0 if fits(candidates[0]) else bisect.bisect_left(candidates, True, 1, key=fits)])

    def holding(self, distance: float) -> float:
        """The cutoff in Å just beyond a distance, or else the longest that there is."""
        return self._middle(max(0, int(np.searchsorted(self._inner, distance + 1e-3)) - 1))

    def longer(self, cutoff: float) -> float | None:
        """The next cutoff in Å, if there is one."""
        held = self._inner[self._inner <= cutoff].max(initial=0)
        beyond = np.flatnonzero(self._inner >= max(STEP * held, cutoff))
        return self._middle(beyond[0]) if len(beyond) else None

    def shorter(self, cutoff: float) -> float | None:
        """The previous cutoff in Å, if there is one."""
        within = np.flatnonzero(STEP * self._inner <= self._inner[self._inner <= cutoff].max(initial=0))
        return self._middle(within[-1]) if len(within) else None


def follow_strain(cutoffs: Sequence[float], before: Crystal, after: Supercell) -> list[float]:
    """Cutoffs in Å that hold the same pairs after a strain, as far as the supercell allows. One that does stays."""
    crystal, followed = after.unit, []
    for cutoff in cutoffs:
        pairs = find_clusters(before, 2, cutoff)
        farthest = float(np.linalg.norm(pairs.offsets(crystal)[:, 1], axis=1).max())
        same = farthest <= cutoff < HELD * after.reach and len(find_clusters(crystal, 2, cutoff)) == len(pairs)
        followed.append(cutoff if same else Shells.within(after).holding(farthest))
    return followed
