"""Γ-centred q-meshes and their symmetry."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from aiida_mctheat.core import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.symmetry import Symmetry


class Stencil(NamedTuple):
    """How a field at any point follows from that at the carriers, which are the stars of the irreducible points."""

    starts: Array  # (points + 1,) the first entry of each point.
    carriers: Array  # (entries,) the carrier of each entry.
    shares: Array  # (entries,) its share in the point.
    images: Array  # (ops, carriers) as for the points of the mesh.
    opposite: Array  # (carriers,) likewise.


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh, whose points are numbered in C order of their integer coordinates."""

    shape: Array  # (3,) divisions of the reciprocal lattice vectors.
    symmetry: Symmetry  # The operations of the crystal that map the mesh onto itself.
    coordinates: Array  # (points, 3) integers; q = coordinates / shape.
    images: Array  # (ops, points) where those operations, and then each with time reversal, take each point.
    irreducible: Array  # (nq,) the lowest point of each star.
    star: Array  # (points,) the irreducible point of each point, as an index into those.
    operation: Array  # (points,) an operation that takes the star's irreducible point to each point.

    @classmethod
    def build(cls, shape: tuple[int, int, int], symmetry: Symmetry) -> Self:
        sizes = np.array(shape)
        actions, kept = _actions(sizes, symmetry), keeps_mesh(shape, symmetry)
        coordinates = np.indices(shape).reshape(3, -1)
        direct = np.array([_moved(shape, action) for action in np.rint(actions[kept]).astype(int)])
        images = np.concatenate([direct, _moved(shape, -np.eye(3, dtype=int))[direct]])
        lowest = images.min(axis=0)
        irreducible, star = np.unique(lowest, return_inverse=True)
        operation = (images[:, lowest] == np.arange(len(lowest))).argmax(axis=0)
        points = np.ascontiguousarray(coordinates.T)
        return cls(sizes, symmetry.subset(kept), points, images, irreducible, star, operation)

    def __len__(self) -> int:
        return len(self.star)

    @cached_property
    def multiplicities(self) -> Array:
        """(nq,) number of points in each star."""
        return np.bincount(self.star)

    @property
    def weights(self) -> Array:
        """(nq,) the points that each irreducible one stands for in a sum."""
        return self.multiplicities

    @property
    def uniform(self) -> "Mesh":
        """The mesh that has every star, from which a phonon's partners are taken."""
        return self

    @cached_property
    def rows(self) -> Array:
        """(nq,) the irreducible points as indices into those of `uniform`."""
        return self.uniform.star[self.irreducible]

    @cached_property
    def stencil(self) -> Stencil:
        starts = np.arange(len(self) + 1, dtype=np.int32)
        return Stencil(starts, starts[:-1], np.ones(len(self)), self.images, self.opposite.astype(np.int32))

    @cached_property
    def rotations(self) -> Array:
        """(ops, 3, 3) what each operation does to a Cartesian wavevector or velocity."""
        return np.concatenate([self.symmetry.cartesian, -self.symmetry.cartesian])

    @cached_property
    def distinct(self) -> Array:
        """Operations with distinct rotations: with a centre of inversion, time reversal adds none."""
        signed = np.concatenate([self.symmetry.rotations, -self.symmetry.rotations])
        return np.unique(signed, axis=0, return_index=True)[1]

    @cached_property
    def opposite(self) -> Array:
        """(points,) the point −q."""
        return self.index(-self.coordinates)

    @property
    def qpoints(self) -> Array:
        """(nq, 3) irreducible points in reduced coordinates, in (−1/2, 1/2]."""
        reduced = self.coordinates[self.irreducible] / self.shape
        return reduced - (reduced > 0.5)

    def index(self, coordinates: Array) -> Array:
        """The points at integer coordinates (..., 3), which may lie outside the first cell."""
        return np.ravel_multi_index(tuple(np.moveaxis(coordinates, -1, 0)), tuple(self.shape), mode="wrap")

    def little_group(self, iq: int) -> Array:
        """The distinct operations that leave an irreducible point where it is."""
        point = self.irreducible[iq]
        return self.distinct[self.images[self.distinct, point] == point]

    @cached_property
    def projectors(self) -> Array:
        """(nq, 3, 3) onto the vectors that each little group leaves unchanged."""
        fixed = self.images[self.distinct[:, None], self.irreducible] == self.irreducible
        return np.tensordot(fixed / fixed.sum(axis=0), self.rotations[self.distinct], axes=(0, 0))

    def unfold(self, field: Array) -> Array:
        """Extend a vector field that turns like a velocity: (nq, branches, 3) → (carriers, branches, 3)."""
        return field[self.star] @ self.rotations[self.operation].transpose(0, 2, 1)

    @cached_property
    def _average(self) -> Array:
        rotations = self.symmetry.cartesian
        return np.einsum("gac,gbd->cdab", rotations, rotations) / len(rotations)

    def symmetrise(self, tensors: Array) -> Array:
        """Average tensors (..., 3, 3) over the operations and over transposition."""
        return np.tensordot(tensors + tensors.swapaxes(-1, -2), self._average, axes=2) / 2


def _actions(sizes: Array, symmetry: Symmetry) -> Array:
    return sizes[:, None] * np.linalg.inv(symmetry.rotations).transpose(0, 2, 1) / sizes


def keeps_mesh(shape: tuple[int, int, int], symmetry: Symmetry) -> Array:
    """(ops,) whether each operation maps a mesh onto itself."""
    actions = _actions(np.array(shape), symmetry)
    return np.abs(actions - np.rint(actions)).max(axis=(1, 2)) < 1e-9


def _moved(shape: tuple[int, int, int], action: Array) -> Array:
    """(points,) where an integer matrix (3, 3) on the coordinates takes each point."""
    index = np.zeros(shape, np.int32)
    for row, size in zip(action, shape, strict=True):
        x, y, z = ((row[axis] * np.arange(shape[axis]) % size).astype(np.int32) for axis in range(3))
        turned = ((x[:, None] + y) % size)[:, :, None] + z
        index = index * size + turned - np.int32(size) * (turned >= size)
    return index.ravel()


def choose_shape(crystal: Crystal, symmetry: Symmetry, length: float) -> tuple[int, int, int]:
    """A mesh that keeps the symmetry and has about as many points as a cube of `length` Å has cells.

    Its divisions are odd. Screw axes and glide planes join bands in pairs on the zone boundary, where the mean of
    their velocities is zero, so a plane of points there would carry no heat. A sheet gets one plane of points, twice
    as dense.
    """
    sizes = np.log(np.linalg.norm(crystal.reciprocal, axis=1))
    periodic = crystal.periodic
    side = (crystal.volume / crystal.heights[~periodic].prod()) ** (1 / periodic.sum())
    sizes += math.log((1 + crystal.is_sheet) * length / side) - sizes[periodic].mean()
    linked = np.abs(symmetry.rotations).sum(axis=0)
    linked = (linked + linked.T) @ (linked + linked.T) > 0
    a, b, c = (
        max(3, 2 * int(math.exp(sizes[axes & periodic].mean()) / 2) + 1) if joined else 1
        for axes, joined in zip(linked, periodic, strict=True)
    )
    return a, b, c


def first_zone(crystal: Crystal, mesh: Mesh) -> tuple[Array, Array]:
    """Where each point's shortest images start (points + 1,), and a key for each that is linear in the wavevector."""
    basis = reduced_basis(crystal.reciprocal)
    steps, metric = basis * mesh.shape, crystal.reciprocal / mesh.shape[:, None]
    near = mesh.coordinates - np.rint(mesh.coordinates @ np.linalg.inv(steps)).astype(int) @ steps
    shifts = integer_box(np.ones(3)) @ steps
    excess = 2 * (near @ metric) @ (shifts @ metric).T + ((shifts @ metric) ** 2).sum(axis=1)
    points, images = np.nonzero(excess <= excess.min(axis=1, keepdims=True) + 1e-9)  # several on the zone boundary
    keys = (near[points] + shifts[images]) @ 2 ** np.array([0, 20, 40])
    return np.searchsorted(points, np.arange(len(mesh) + 1)), keys


def shortest_images(crystal: Crystal, qpoints: Array) -> Array:
    """(points, 3) one shortest image of each of some reduced `qpoints` (points, 3), such that −q has the opposite."""
    vectors = mesh_steps(crystal, np.ones(3))
    basis = reduced_basis(vectors)
    near = qpoints @ np.linalg.inv(basis)
    images = ((near - np.rint(near))[:, None] + integer_box(np.ones(3))) @ basis
    lengths = np.linalg.norm(images @ vectors, axis=2) + 1e-11 * np.abs(images @ np.sqrt([1, 2, 3]))
    return images[np.arange(len(images)), lengths.argmin(axis=1)]


def distances_from_gamma(crystal: Crystal, qpoints: Array) -> Array:
    """(points,) 1/Å, of the shortest images of reduced `qpoints` (points, 3)."""
    return np.linalg.norm(shortest_images(crystal, qpoints) @ mesh_steps(crystal, np.ones(3)), axis=1)


def mesh_steps(crystal: Crystal, shape: Array) -> Array:
    """(3, 3) from a point to the next along each axis, 1/Å. A sheet's lie in its plane, but for one long normal."""
    return crystal.in_plane(crystal.reciprocal / shape[:, None]) + 10 * np.outer(~crystal.periodic, crystal.normal)


def superbase(steps: Array) -> Array:
    """(4, 3) integer combinations of `steps` (3, 3) that sum to zero, with no acute angle: Selling's reduction."""
    base, metric = np.vstack([np.eye(3, dtype=int), [-1, -1, -1]]), steps @ steps.T
    while np.triu(products := base @ metric @ base.T, 1).max() > 1e-12 * np.trace(products):
        i, j = np.unravel_index(np.triu(products, 1).argmax(), products.shape)
        base = base + np.outer(np.select([np.arange(4) == i, np.arange(4) == j], [-2, 0], 1), base[i])
    return base


def cell_covariance(crystal: Crystal, shape: Array) -> Array:
    """(3, 3) mean of δq ⊗ δq over the Voronoi cell of a mesh point, 1/Å². It depends on no choice of basis."""
    steps = crystal.reciprocal / shape[:, None]
    base = superbase(steps) @ steps
    # Each ordering of the four gives a vertex, where the faces of its three partial sums meet. Exchanging two
    # consecutive vectors follows an edge, along the two faces that stay.
    orders = list(itertools.permutations(range(4)))
    faces = base[np.array(orders)].cumsum(axis=1)[:, :3]
    vertices = np.linalg.solve(faces, (faces**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    sides = itertools.product(enumerate(orders), itertools.permutations(range(3), 2))
    swapped = ((index, face, orders.index((*o[:k], o[k + 1], o[k], *o[k + 2 :]))) for (index, o), (k, face) in sides)
    corners = np.array([(faces[index, face] / 2, vertices[index], vertices[other]) for index, face, other in swapped])
    volumes = np.abs(np.linalg.det(corners))
    sums = corners.sum(axis=1)
    moments = (corners.transpose(0, 2, 1) @ corners + sums[:, :, None] * sums[:, None]) / 20
    return np.tensordot(volumes, moments, axes=1) / volumes.sum()
