"""Γ-centred q-meshes and their symmetry."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core.arrays import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh, whose points are numbered in C order of their integer coordinates.

    Its operations are those of the crystal that map it onto itself, then each of them with time reversal.

    Attributes:
        shape: (3,) divisions of the reciprocal lattice vectors.
        symmetry: the operations of the crystal that are kept.
        coordinates: (points, 3) integers; q = coordinates / shape.
        images: (ops, points) where each operation takes each point.
        irreducible: (nq,) the lowest point of each star.
        star: (points,) the irreducible point of each point, as an index into those.
        operation: (points,) an operation that takes the star's irreducible point to each point.
    """

    shape: Array
    symmetry: Symmetry
    coordinates: Array
    images: Array
    irreducible: Array
    star: Array
    operation: Array

    @classmethod
    def build(cls, shape: tuple[int, int, int], symmetry: Symmetry) -> Self:
        sizes = np.array(shape)
        actions = sizes[:, None] * np.linalg.inv(symmetry.rotations).transpose(0, 2, 1) / sizes
        kept = np.abs(actions - np.rint(actions)).max(axis=(1, 2)) < 1e-9
        coordinates = np.indices(shape).reshape(3, -1)
        turned = (np.rint(action @ coordinates).astype(int) for action in actions[kept])
        direct = np.array([np.ravel_multi_index(tuple(q), shape, mode="wrap") for q in turned], dtype=np.int32)
        opposite = np.array(np.ravel_multi_index(tuple(-coordinates), shape, mode="wrap"), dtype=np.int32)
        images = np.concatenate([direct, opposite[direct]])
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
        return np.array([self.rotations[self.little_group(iq)].mean(axis=0) for iq in range(len(self.multiplicities))])

    def unfold(self, field: Array) -> Array:
        """Extend a vector field that turns like a velocity: (nq, branches, 3) → (points, branches, 3)."""
        return field[self.star] @ self.rotations[self.operation].transpose(0, 2, 1)

    def symmetrise(self, tensors: Array) -> Array:
        """Average tensors (..., 3, 3) over the operations and over transposition."""
        rotations = self.symmetry.cartesian
        average = np.einsum("gac,gbd->cdab", rotations, rotations) / len(rotations)
        return np.tensordot(tensors + tensors.swapaxes(-1, -2), average, axes=2) / 2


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
    """The shortest images of each point, of which one on the zone boundary has several.

    Returns where each point's images start (points + 1,), and a key for each that is linear in the wavevector.
    """
    basis = reduced_basis(crystal.reciprocal)
    steps, metric = basis * mesh.shape, crystal.reciprocal / mesh.shape[:, None]
    near = mesh.coordinates - np.rint(mesh.coordinates @ np.linalg.inv(steps)).astype(int) @ steps
    shifts = integer_box(np.ones(3)) @ steps
    excess = 2 * (near @ metric) @ (shifts @ metric).T + ((shifts @ metric) ** 2).sum(axis=1)
    points, images = np.nonzero(excess <= excess.min(axis=1, keepdims=True) + 1e-9)
    return np.searchsorted(points, np.arange(len(mesh) + 1)), (near[points] + shifts[images]) @ 2 ** np.array(
        [0, 20, 40]
    )


def cell_covariance(crystal: Crystal, shape: Array) -> Array:
    """(3, 3) mean of δq ⊗ δq over the Voronoi cell of a mesh point, 1/Å². It depends on no choice of basis."""
    steps = crystal.reciprocal / shape[:, None]
    # Selling's reduction: four lattice vectors that sum to zero, with no acute angle among them.
    base = np.vstack([steps, -steps.sum(axis=0)])
    while (products := np.triu(base @ base.T, 1)).max() > 1e-12 * (base**2).sum():
        i, j = np.unravel_index(products.argmax(), products.shape)
        base = base + np.outer(np.select([np.arange(4) == i, np.arange(4) == j], [-2, 0], 1), base[i])
    # Each ordering of them gives a vertex, where the faces of its three partial sums meet. Exchanging two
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
