"""The modes on which the force is projected: every member of each star, which all measure the same linewidth.

The nodes of a finer mesh lie between the points of the supercell. A node's own eigenvector is then applied at the 27
points around it, with the phases of the atoms' positions, and the power is interpolated. That is quadratic in q, as
the power is for a long wave.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from aiida_mctheat.core import Array, integer_box
from aiida_mctheat.core.crystal import Mesh
from aiida_mctheat.core.harmonic import Phonons


class Batch(NamedTuple):
    """Projections of the force on members of some stars."""

    owners: Array  # (count,) their irreducible points, in rising order.
    points: Array  # (count,) of the supercell.
    weights: Array  # (count,) of each in the mean of its owner.
    rotations: Array  # (count, 3, 3) from the owner to the member of the star.
    vectors: Array  # (count, n, n) `scaled_vectors` as rows.


@dataclass(frozen=True, eq=False)
class Targets:
    """The `members` of the stars of some `bands`, with their `vectors` as rows, seen from a `supercell`."""

    bands: Phonons
    supercell: Mesh
    members: Array
    vectors: Array

    @classmethod
    def of(cls, bands: Phonons, supercell: Mesh, dtype: np.dtype) -> Self:
        mesh = bands.mesh
        members = np.flatnonzero(np.isin(mesh.uniform.star, mesh.rows))
        members = members[np.argsort(mesh.star[members], kind="stable")]
        vectors = bands.unfold(bands.scaled_vectors(), dtype, members).swapaxes(1, 2)
        return cls(bands, supercell, members, np.ascontiguousarray(vectors))

    def batches(self) -> Iterator[Batch]:
        mesh, shape = self.bands.mesh, self.supercell.shape
        offsets = integer_box((shape > 1) & (mesh.shape != shape).any())
        step = max(1, 2**18 // (len(offsets) * self.bands.branches**2))  # it bounds the elements of the eigenvectors
        for start in range(0, len(self.members), step):
            members, vectors = self.members[start : start + step], self.vectors[start : start + step]
            owners = mesh.star[members]
            # Ties go toward Γ on both sides of it, so that −q has the opposite points.
            places = (mesh.coordinates[members] - mesh.shape * (2 * mesh.coordinates[members] > mesh.shape)) * shape
            nearest = np.sign(places) * ((2 * np.abs(places) + mesh.shape - 1) // (2 * mesh.shape))
            x = (places / mesh.shape - nearest)[:, None]
            weights = np.where(offsets == 0, 1 - x**2, x * (x + offsets) / 2).prod(axis=2)
            member, offset = np.nonzero(weights)
            if len(offsets) > 1:
                phases = np.exp(2j * np.pi * ((offsets - x)[member, offset] / shape) @ self.bands.crystal.positions.T)
                vectors = vectors[member] * phases.repeat(3, axis=1).astype(vectors.dtype)[:, None]
            points = self.supercell.index(nearest[member] + offsets[offset])
            shares = weights[member, offset] / mesh.multiplicities[owners[member]]
            yield Batch(owners[member], points, shares, mesh.rotations[mesh.operation[members[member]]], vectors)


def add_to_owners(totals: Array, batch: Batch, values: Array) -> None:
    """Add weighted values (count, ...) to the totals (nq, ...) of their irreducible points."""
    owners, labels = np.unique(batch.owners, return_inverse=True)
    totals[owners] += np.tensordot((labels == np.arange(len(owners))[:, None]) * batch.weights, values, axes=1)
