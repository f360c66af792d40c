"""Displacements and forces, read a few frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from aiida_mctheat.core import Array, MctheatError, NotCrystallineError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.layers import Layers
from aiida_mctheat.core.ifc.born import BornCharges

ROWS_IN_CHUNK = 4096  # Atoms, over all frames, that a reader hands over at once.


@dataclass(frozen=True, eq=False)
class Samples:
    """Frames of a supercell.

    Attributes:
        supercell: the sites from which the atoms are displaced.
        frames: their number.
        chunks: each call yields all the frames anew, as pairs of displacements (Å) and forces (eV/Å),
            both of shape (some frames, sites, 3).
        temperature: K, where known.
        born: the Born charges that came with the frames.
        thermal: false for a pattern of small displacements, as for finite differences.
        stress: (3, 3) the mean stress times the volume of an atom, in eV, where known. A relaxed cell has zeros.
        warnings: those of the sampling or of the reading, which a fit repeats.
        origin: how they came about, as far as that is known; see `core.ifc.origin`.
    """

    supercell: Supercell
    frames: int
    chunks: Callable[[], Iterator[tuple[Array, Array]]]
    temperature: float | None = None
    born: BornCharges | None = None
    thermal: bool = True
    stress: Array | None = None
    warnings: tuple[str, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_arrays(
        cls, supercell: Supercell, displacements: Array, forces: Array, temperature: float | None = None
    ) -> Self:
        """Samples from arrays in memory.

        Args:
            supercell: the sites, in the order of the arrays.
            displacements, forces: (frames, sites, 3) Cartesian, in Å and eV/Å.
            temperature: of the frames in K, if it is known.
        """
        if displacements.shape != forces.shape or forces.shape[1:] != (len(supercell), 3):
            given = f"displacements {displacements.shape} and forces {forces.shape}"
            raise MctheatError(f"{given} must both have the shape (frames, {len(supercell)}, 3)")
        parts = frame_slices(len(forces), len(supercell))
        return cls(supercell, len(forces), lambda: ((displacements[p], forces[p]) for p in parts), temperature)

    def checked_chunks(self) -> Iterator[tuple[Array, Array]]:
        """Yield what `chunks` yields, with an error at the first frame that is not a finite, crystalline one."""
        guard = SiteGuard(self.supercell)
        first = 1
        for displacements, forces in self.chunks():
            for number, (u, f) in enumerate(zip(displacements, forces, strict=True), start=first):
                if not (np.isfinite(u).all() and np.isfinite(f).all()):
                    raise MctheatError(f"frame {number} holds a position or a force that is NaN or infinite")
                guard.check(u, f"in frame {number}")
            first += len(forces)
            yield displacements, forces

    def checked_arrays(self) -> tuple[Array, Array]:
        """The displacements and the forces (frames, sites, 3) of all `checked_chunks`."""
        displacements, forces = zip(*self.checked_chunks(), strict=True)
        return np.concatenate(displacements), np.concatenate(forces)


def frame_slices(frames: int, sites: int) -> list[slice]:
    """Split the frames into chunks of bounded size."""
    step = max(1, ROWS_IN_CHUNK // sites)
    return [slice(start, min(start + step, frames)) for start in range(0, frames, step)]


class SlidingError(NotCrystallineError):
    """Layers or chains have moved as wholes."""


class SiteGuard:
    """Detects atoms that have left their sites, for which the theory does not hold."""

    def __init__(self, supercell: Supercell) -> None:
        self._supercell, self._normal = supercell, supercell.unit.normal
        self._symbols = supercell.crystal.symbols
        # A hop covers a bond or more. The floor spares the wide librations of short bonds.
        self._limits = np.maximum(0.75 * supercell.unit.bond_lengths(), 1.5)[supercell.atoms]

    def _distances(self, displacements: Array) -> Array:
        displacements = displacements - displacements.mean(axis=0)
        ripples = np.outer(displacements @ self._normal, self._normal)  # a sheet bends far, and stays whole
        return np.linalg.norm(displacements - 0.7 * ripples, axis=1)

    def strays(self, displacements: Array) -> Array:
        """(sites,) whether each atom has left its site, for displacements (sites, 3) in Å."""
        return self._distances(displacements) > self._limits

    def check(self, displacements: Array, where: str) -> None:
        """Raise `NotCrystallineError` for a hop in displacements (sites, 3) in Å, or `SlidingError` for a slide."""
        distances = self._distances(displacements)
        gone = distances > self._limits
        if not gone.any():
            return
        if layers := Layers.find(self._supercell):
            slides, within = layers.split(displacements)
            if (self._distances(within) <= self._limits).all():
                raise SlidingError(
                    f"whole {layers.kind} slide past each other, by up to {np.linalg.norm(slides, axis=1).max():.2f} Å "
                    f"{where}, while each stays intact. Hold them in the dynamics (md.tether=true), or widen the "
                    "supercell along them, since the barrier grows with their size"
                )
        worst = int(np.argmax(distances / self._limits))
        raise NotCrystallineError(
            f"the crystal has melted or atoms diffuse: {gone.sum()} of {len(gone)} atoms have left their sites "
            f"{where} (atom {worst + 1}, {self._symbols[worst]}, by {distances[worst]:.2f} Å)"
        )
