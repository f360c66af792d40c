"""The force constants of any order that obey Ψ(gc) = R_g ⊗ … ⊗ R_g Ψ(c), for each operation and permutation g."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal, Symmetry
from aiida_mctheat.core.ifc.constants import ClusterIndex, Clusters, Term

SLACK = 1e-6  # Å added to a cutoff, so that rounding cannot split a shell that lies on it.


@dataclass(frozen=True, eq=False)
class Orbit:
    """Clusters that symmetry relates."""

    members: Array  # (members,) indices of the clusters.
    invariant: Array  # (3^order, parameters) the tensor of the first member for each parameter.
    turns: Array  # (operations, 3^order, 3^order) what the operations do to a tensor. All orbits share them.
    operations: Array  # (members,) the one that leads to each member.
    shuffles: Array  # (members, 3^order) the permutation that goes with it.
    columns: slice  # Where these parameters stand among those of the order.

    def tensors(self, chosen: Array | slice = slice(None), parameters: Array | None = None) -> Array:
        """(members, 3^order, parameters) of the `chosen` members, or (members, 3^order) for given `parameters`."""
        used, operations = np.unique(self.operations[chosen], return_inverse=True)
        turned = self.turns[used] @ (self.invariant if parameters is None else self.invariant @ parameters)
        return turned[operations[:, None], self.shuffles[chosen]]


@dataclass(frozen=True, eq=False)
class Basis:
    """All symmetric force constants of one order within a cutoff."""

    clusters: Clusters
    orbits: list[Orbit]

    @property
    def size(self) -> int:
        """Number of parameters, before the sum rules."""
        return int(self.orbits[-1].columns.stop) if self.orbits else 0

    def expand(self, parameters: Array) -> Term:
        """The force constants for parameters of shape (size,)."""
        order = self.clusters.order
        values = np.zeros((len(self.clusters), 3**order))
        for orbit in self.orbits:
            values[orbit.members] = orbit.tensors(parameters=parameters[orbit.columns])
        return Term(self.clusters, values.reshape(-1, *[3] * order))

    def matrix(self, wanted: Array) -> sparse.csr_array:
        """The sparse matrix from the parameters to the flattened values, filled for a mask (clusters,) of them."""
        width, entries = 3**self.clusters.order, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for orbit in self.orbits:
            tensors = orbit.tensors(chosen := wanted[orbit.members])
            member, component, column = np.nonzero(np.abs(tensors) > 1e-14)
            places = orbit.members[chosen][member] * width + component, orbit.columns.start + column
            entries.append((tensors[member, component, column], *places))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.clusters) * width, self.size))


def find_clusters(crystal: Crystal, order: int, cutoff: float) -> Clusters:
    """Every ordered tuple of `order` sites in which no two are more than `cutoff` Å apart."""
    all_atoms, all_cells = [], []
    for atom in range(len(crystal)):
        atoms, cells, offsets = crystal.neighbours(atom, cutoff + SLACK)
        near = np.linalg.norm(offsets[:, None] - offsets, axis=-1) <= cutoff + SLACK
        tuples = np.flatnonzero((atoms == atom) & ~cells.any(axis=1))[:, None]
        for _ in range(order - 1):
            parents, added = np.nonzero(near[tuples].all(axis=1))
            tuples = np.column_stack([tuples[parents], added])
        all_atoms.append(atoms[tuples])
        all_cells.append(cells[tuples])
    return Clusters(np.concatenate(all_atoms), np.concatenate(all_cells))


def build_basis(clusters: Clusters, symmetry: Symmetry) -> Basis:
    """Group clusters into orbits, and find the tensors that each orbit's stabiliser leaves unchanged."""
    order = clusters.order
    permutations = np.array(list(itertools.permutations(range(order))))
    components = np.arange(3**order).reshape([3] * order)
    shuffles = np.array([components.transpose(permutation).ravel() for permutation in permutations])
    turns = np.ones((len(symmetry), 1, 1))
    for _ in range(order):
        turns = np.array([np.kron(turn, rotation) for turn, rotation in zip(turns, symmetry.cartesian, strict=True)])

    index = ClusterIndex(clusters)
    seen = np.zeros(len(clusters), dtype=bool)
    orbits: list[Orbit] = []
    for first in range(len(clusters)):
        if seen[first]:
            continue
        atoms, cells = symmetry.move(clusters.atoms[first], clusters.cells[first])
        images = index.find(atoms[:, permutations], cells[:, permutations])
        seen[images[images >= 0]] = True
        if (images < 0).any():  # rounding has put the orbit on both sides of the cutoff
            continue
        ops, perms = np.nonzero(images == first)
        invariant = _range_of(turns[ops[:, None], shuffles[perms]].mean(axis=0))
        if not invariant.size:
            continue
        members, at = np.unique(images, return_index=True)
        ops, perms = np.unravel_index(at, images.shape)
        start = orbits[-1].columns.stop if orbits else 0
        columns = slice(start, start + invariant.shape[1])
        orbits.append(Orbit(members, invariant, turns, ops, shuffles[perms].astype(np.int8), columns))
    return Basis(clusters, orbits)


def _range_of(projector: Array) -> Array:
    """Orthonormal columns. Those of Cholesky's factor are as sparse as the projector, unlike its eigenvectors."""
    if projector.trace() < 0.5:
        return projector[:, :0]
    factor, pivots, rank, _ = linalg.lapack.dpstrf(projector, tol=1e-5, lower=1)
    return np.tril(factor)[np.argsort(pivots), :rank]
