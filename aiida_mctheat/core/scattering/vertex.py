"""The matrix elements Ψ of order 3 or 4, by projecting one leg at a time.

Since the wavevectors sum to a reciprocal lattice vector, the phase of a cluster is Σ q·R over all its sites but the
one at the origin. Each projection sums over one such site, and leaves force constants of one order less.
"""

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core import units
from aiida_mctheat.core.arrays import Array, row_keys
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.harmonic.smearing import Smearing
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc.constants import Clusters, Term, site_table
from aiida_mctheat.core.scattering.kernels.contraction import contract_first_leg
from aiida_mctheat.core.scattering.kernels.lanes import REGISTER_BYTES, aligned_zeros
from aiida_mctheat.core.scattering.kernels.rates import Modes, Scratch, make_scratch, sum_branches
from aiida_mctheat.core.scattering.kernels.spectrum import Histogram, fill_histogram

SQUARES_IN_CACHE = 4096
"""Registers' worth of |Ψ|² to hold at once. It bounds how many branches of the first leg go together."""


class Leg(NamedTuple):
    """How to sum over the last site of some clusters.

    A group is the clusters that leave the same shorter cluster and end on the same atom.

    Attributes:
        groups: (shorter clusters + 1,) the first group of each shorter cluster.
        atoms, members: (groups,) the atom of each group, and (groups + 1,) its first member.
        sources, cells: (clusters,) the cluster that each member is, and (clusters, 3) its last site's phase index.
    """

    groups: Array
    atoms: Array
    members: Array
    sources: Array
    cells: Array


class Pairs(NamedTuple):
    """Pairs of sites, grouped by their atoms.

    Attributes:
        atoms, members: (groups, 2) the moving atom and the one at the origin, and (groups + 1,) the first pair.
        cells: (pairs, 3) the phase index of the moving site.
    """

    atoms: Array
    members: Array
    cells: Array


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


def _padded(size: int, dtype: Any) -> int:
    lanes = REGISTER_BYTES // np.dtype(dtype).itemsize
    return -(-size // lanes) * lanes


def sample_cost(term: Term, branches: int) -> float:
    """Floating-point operations in the Fourier sum and the projections of one triplet or quartet."""
    clusters = term.clusters
    pairs = len(np.unique(row_keys(site_table(clusters.atoms[:, :2], clusters.cells[:, :2]))))
    return 8.0 * branches ** (clusters.order - 2) * (9 * pairs + 2 * branches**3)


class Vertex:
    """Scattering rates of one order on a mesh.

    The first leg is projected in double precision, because the acoustic sum rule cancels most of it at small q.
    The others are projected in `dtype`.
    """

    def __init__(self, term: Term, phonons: Phonons, statistics: Statistics, smearing: Smearing, dtype: Any) -> None:
        self.order = order = term.clusters.order
        self._mesh = mesh = phonons.mesh
        self._size = n = phonons.branches
        self._threads = threading.local()
        self._leading = min(n, max(3, SQUARES_IN_CACHE // n**2))

        reach = int(np.abs(term.clusters.cells).max())
        self._first, left = _shorten(term.clusters, reach)
        self._second, left = _shorten(left, reach) if order == 4 else (self._first, left)
        members = _starts(row_keys(left.atoms))
        self._pairs = Pairs(np.ascontiguousarray(left.atoms[members[:-1], ::-1]), members, left.cells[:, 1] + reach)

        rest = 3 ** (order - 1)
        self._constants = aligned_zeros((len(term.values), 3, 2, _padded(rest, float)), float)
        self._constants[:, :, 0, :rest] = term.values.transpose(0, *range(order, 0, -1)).reshape(-1, 3, rest)

        frequencies = phonons.frequencies
        scales = np.sqrt(reciprocal_or_zero(frequencies))[:, None] / np.sqrt(phonons.crystal.masses).repeat(3)[:, None]
        vectors = (phonons.vectors * scales[mesh.row]).view(float).reshape(len(mesh), n, n, 2)
        self._own_vectors = vectors[mesh.irreducible]
        traits = np.stack(
            [frequencies, statistics.occupations(frequencies), smearing.variances(phonons, order)], axis=1
        )
        turns = np.arange(mesh.shape.max())[:, None] * np.arange(-reach, reach + 1) / mesh.shape[:, None, None]
        self._modes = Modes(
            vectors.astype(dtype, copy=False),
            traits.astype(dtype)[mesh.row],
            mesh.coordinates,
            np.exp(2j * np.pi * turns),
            statistics.quantum,
            8.0 if np.dtype(dtype) == np.float64 else 5.0,
        )

        strength = (units.EV / units.ANGSTROM**order) ** 2 / (units.AMU * units.THZ) ** order / units.THZ**2
        populations = (units.HBAR * statistics.thermal / len(mesh)) ** (order - 2)
        self.prefactor = math.sqrt(math.pi / 2) * strength * populations / (2**order * math.factorial(order - 1))
        """Turns a sum of `rates` over the mesh into a half width in THz."""

    def _project(self, row: int) -> tuple[list[tuple[int, Array, Array]], Scratch]:
        """Project the first leg. For each few of its branches: the first of them, the constants and their traits."""
        modes, n, point = self._modes, self._size, self._mesh.irreducible[row]
        dtype = modes.vectors.dtype
        projected = aligned_zeros((len(self._first.groups) - 1, n, 2, self._constants.shape[3]), float)
        coordinates = modes.coordinates[point]
        contract_first_leg(self._constants, self._first, modes.phases, coordinates, self._own_vectors[row], projected)
        axes = 3 ** (self.order - 3)
        projected = projected[..., : 9 * axes].reshape(-1, n, 2, axes, 9).transpose(0, 3, 2, 1, 4)

        rest = _padded(9 * self._leading, dtype)
        parts = []
        for start in range(0, n, self._leading):
            some = projected[:, :, :, start : start + self._leading]
            part = aligned_zeros((*some.shape[:3], rest), dtype)
            part[..., : 9 * some.shape[3]] = some.reshape(*some.shape[:3], -1)
            parts.append((start, part, modes.traits[point, :, start : start + self._leading].copy()))
        if not hasattr(self._threads, "scratch"):
            self._threads.scratch = make_scratch(modes, len(self._pairs.cells), self._leading, rest, self.order == 4)
        return parts, self._threads.scratch

    def rates(self, row: int) -> Callable[[Array], Array]:
        """Project the first leg on an irreducible point, and return the function that does the rest.

        That takes partners (samples, order − 1) and gives the rates (samples, order − 1, n, n): by partner, by branch
        of the first leg and by branch of that partner, summed over the other partners' branches.
        """
        modes, n, dtype = self._modes, self._size, self._modes.vectors.dtype
        parts, scratch = self._project(row)

        def evaluate(points: Array) -> Array:
            rates = np.empty((*points.shape, n, n), dtype)
            for start, part, own in parts:
                sum_branches(part, self._second, self._pairs, modes, own, points, scratch, start, rates)
            return rates

        return evaluate

    def histogram(
        self, row: int, samples: Iterable[tuple[Array, Array]], spacing: float, nodes: int, edges: Array
    ) -> Array:
        """(classes, n, nodes) the weights whose density is Γ(ω) in THz, for batches of partners and their weights.

        The nodes are `spacing` THz apart, and `edges` part the classes of the partners' variance.
        """
        modes, dtype = self._modes, self._modes.vectors.dtype
        parts, scratch = self._project(row)
        lanes, room = _padded(1, dtype), _padded(self._leading, dtype)
        space = aligned_zeros((8, lanes), dtype), aligned_zeros((lanes, room), dtype)
        counts = [aligned_zeros((len(edges) + 1, nodes, room), dtype) for _ in parts]
        for points, weights in samples:
            weights = (weights * (self.prefactor * math.sqrt(2 * math.pi))).astype(dtype)
            for (_, part, own), target in zip(parts, counts, strict=True):
                histogram = Histogram(target, edges, 1 / spacing, *space)
                fill_histogram(
                    part, self._second, self._pairs, modes, own.shape[1], points, weights, scratch, histogram
                )
        used = [target[..., : own.shape[1]].swapaxes(1, 2) for (_, _, own), target in zip(parts, counts, strict=True)]
        return np.concatenate(used, axis=1)
