"""Ψ₁₂₃ = Σ Ψ_ijk Π ε exp(i q·R)/√(MΩ), and likewise at order 4, by projecting one leg at a time (Castellano et al.).

Since the wavevectors sum to a reciprocal lattice vector, the phase of a cluster is Σ q·R over all its sites but the
one at the origin. Each projection sums over one such site, and leaves force constants of one order less.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from aiida_mctheat.core import Array, row_keys
from aiida_mctheat.core.harmonic import Phonons
from aiida_mctheat.core.ifc import Clusters, Term
from aiida_mctheat.core.ifc.constants import site_table
from aiida_mctheat.core.kernels.contraction import contract_first_leg
from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES, aligned_zeros
from aiida_mctheat.core.scattering.memory import MOST_UNFOLDED

SQUARES_IN_CACHE = 4096  # Registers of |Ψ|² to hold at once, which bounds the first leg's branches that go together.


class Leg(NamedTuple):
    """How to sum over the last site of some clusters. The members of a group leave one shorter cluster."""

    groups: Array  # (shorter clusters + 1,) the first group of each.
    atoms: Array  # (groups,) the atom on which each group ends.
    members: Array  # (groups + 1,) the first member of each group.
    sources: Array  # (clusters,) the cluster that each member is.
    cells: Array  # (clusters, 3) the phase index of its last site.


class Pairs(NamedTuple):
    """Pairs of sites, grouped by their atoms."""

    atoms: Array  # (groups, 2) the moving one, and the one at the origin.
    members: Array  # (groups + 1,) the first pair of each group.
    cells: Array  # (pairs, 3) the phase index of the moving site.


def _starts(keys: Array) -> Array:
    """Where each run of equal keys starts, and where the last one ends."""
    return np.concatenate([[0], np.flatnonzero(np.diff(keys)) + 1, [len(keys)]])


def _shorten(clusters: Clusters, reach: int) -> tuple[Leg, Clusters]:
    shorter = row_keys(site_table(clusters.atoms[:, :-1], clusters.cells[:, :-1]))
    order = np.lexsort((clusters.atoms[:, -1], shorter))
    last = clusters.atoms[order, -1]
    members = _starts(row_keys(np.column_stack([shorter[order], last])))
    groups = _starts(shorter[order][members[:-1]])
    kept = order[members[groups[:-1]]]
    leg = Leg(groups, last[members[:-1]], members, order, clusters.cells[order, -1] + reach)
    return leg, Clusters(clusters.atoms[kept, :-1], clusters.cells[kept, :-1])


def padded(size: int, dtype: DTypeLike) -> int:
    """A size rounded up to whole registers."""
    lanes = REGISTER_BYTES // np.dtype(dtype).itemsize
    return -(-size // lanes) * lanes


def sample_cost(term: Term, branches: int, own: int) -> float:
    """Floating-point operations in the Fourier sum and the projections of one sample, for `own` first branches."""
    clusters = term.clusters
    pairs = len(np.unique(row_keys(site_table(clusters.atoms[:, :2], clusters.cells[:, :2]))))
    return 8.0 * own * branches ** (clusters.order - 3) * (9 * pairs + 2 * branches**3)


class Vertex:
    """All that |Ψ|² of one order takes on a mesh, which is the same at every temperature.

    The first leg has the lowest `branches`, `leading` at a time. It is projected in double precision, because the
    acoustic sum rule cancels most of it at small q, and the others in `dtype`. `second` sums over a quartet's second
    phonon, and leaves `pairs`. `vectors`, `places` and `phases` are as in `Modes`. Too many vectors are not held.
    """

    def __init__(self, term: Term, phonons: Phonons, dtype: DTypeLike, branches: int) -> None:
        self.order = order = term.clusters.order
        self._mesh, n = phonons.mesh, phonons.branches
        self.branches, self.leading = branches, min(branches, max(3, SQUARES_IN_CACHE // n**2))

        reach = int(np.abs(term.clusters.cells).max())
        self._first, left = _shorten(term.clusters, reach)
        self.second, left = _shorten(left, reach) if order == 4 else (self._first, left)
        members = _starts(row_keys(left.atoms))
        self.pairs = Pairs(np.ascontiguousarray(left.atoms[members[:-1], ::-1]), members, left.cells[:, 1] + reach)

        values = term.values.transpose(0, *range(order, 0, -1)).reshape(len(term.values), 3, -1)
        self._constants = np.ascontiguousarray(values[np.append(self._first.sources, 0)], float)

        mesh, partners = phonons.mesh, phonons.partners
        vectors, self._partners = partners.scaled_vectors(), partners
        self._own_vectors = vectors[mesh.rows, :, :branches].copy().view(float).reshape(-1, n, branches, 2)
        self._irreducible = vectors.astype(np.result_type(dtype, 1j), copy=False)
        self.vectors, self.places = self.unfolded(np.arange(len(mesh) if len(mesh) * n**2 <= MOST_UNFOLDED else 0))
        turns = np.arange(mesh.shape.max())[:, None] * np.arange(-reach, reach + 1) / mesh.shape[:, None, None]
        self.phases = np.exp(2j * np.pi * turns)

    def unfolded(self, points: Array) -> tuple[Array, Array]:
        """`vectors` and `places` for some points alone."""
        wanted, places = np.unique(points), np.zeros(len(self._mesh), np.int32)
        places[wanted] = np.arange(len(wanted))
        vectors = self._partners.unfold(self._irreducible, self._irreducible.dtype, wanted)
        return vectors.view(vectors.real.dtype).reshape(*vectors.shape, 2), places

    def project(self, iq: int) -> dict[int, Array]:
        """The force constants with the first leg projected on a q-point, by the first of each few of its branches."""
        n, dtype, coordinates = self.branches, self.vectors.dtype, self._mesh.coordinates[self._mesh.irreducible[iq]]
        projected = aligned_zeros((len(self._first.groups) - 1, n, 2, padded(self._constants.shape[2], float)), float)
        contract_first_leg(self._constants, self._first, self.phases, coordinates, self._own_vectors[iq], projected)
        axes = 3 ** (self.order - 3)
        projected = projected[..., : 9 * axes].reshape(-1, n, 2, axes, 9).transpose(0, 3, 2, 1, 4)
        parts = {}
        for start in range(0, n, self.leading):
            some = projected[:, :, :, start : start + self.leading]
            parts[start] = aligned_zeros((*some.shape[:3], padded(9 * self.leading, dtype)), dtype)
            parts[start][..., : 9 * some.shape[3]] = some.reshape(*some.shape[:3], -1)
        return parts
