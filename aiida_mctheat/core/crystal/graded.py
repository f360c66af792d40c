"""A mesh whose own phonons lie closer and closer together toward Γ, while their partners fill all of it.

With windows χ₁ ≤ χ₂ that fall smoothly from 1 at Γ to 0, a sum of f is split into χ₁f, (χ₂ − χ₁)f and (1 − χ₂)f. The
first takes every point, the second every other one along each axis, and the third every fourth, shifted off the planes
of symmetry as Monkhorst and Pack's are. Between these nodes a field is interpolated linearly, so normal processes still
conserve crystal momentum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from aiida_mctheat.core import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.mesh import Mesh, Stencil, distances_from_gamma, mesh_steps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

STRIDE = 4  # Between the outer nodes, in points.
REACH = 0.55  # Of the outer window, in radii of a sphere as large as the zone. The inner one reaches half as far.


@dataclass(frozen=True, eq=False)
class GradedMesh(Mesh):
    """`irreducible` has only the nodes, and `star` the node nearest to each point."""

    partners: Mesh  # The uniform mesh.
    cells: Array  # (nq,) the points that each node stands for.
    radii: Array  # (nq,) from Γ, in mean spacings of the points.
    carriers: Array  # The points in the stars of the nodes.
    interpolation: "csr_array"  # (points, carriers)

    @classmethod
    def of(cls, mesh: Mesh, crystal: Crystal) -> Self:
        """Grade a mesh whose divisions are multiples of `STRIDE`, or 1 across a sheet."""
        axes, steps = int(crystal.periodic.sum()), mesh_steps(crystal, mesh.shape)
        spacing = np.linalg.det(steps[crystal.periodic] @ steps[crystal.periodic].T) ** (1 / (2 * axes))
        radii = distances_from_gamma(crystal, mesh.qpoints) / spacing
        reach = REACH * (len(mesh) / (np.pi * (axes + 1) / 3)) ** (1 / axes)
        inner, outer = _window(2 * radii / reach), _window(radii / reach)
        even = ~(mesh.coordinates[mesh.irreducible] % 2).any(axis=1)
        shifted = np.bincount(mesh.star, (mesh.coordinates % STRIDE == 2 * crystal.periodic).all(axis=1))
        cells = inner + 2**axes * even * (outer - inner) + STRIDE**axes * shifted / mesh.multiplicities * (1 - outer)
        kept = cells > 0
        carriers = np.flatnonzero(kept[mesh.star])
        matrix = _interpolation(mesh, steps, kept[mesh.star], shifted[mesh.star] > 0)[:, carriers].tocsr()
        strongest = np.lexsort((-matrix.data, np.arange(len(mesh)).repeat(np.diff(matrix.indptr))))[matrix.indptr[:-1]]
        star = (np.cumsum(kept) - 1)[mesh.star[carriers[matrix.indices[strongest]]]]
        tables = mesh.shape, mesh.symmetry, mesh.coordinates, mesh.images, mesh.irreducible[kept], star, mesh.operation
        return cls(*tables, mesh, cells[kept], radii[kept], carriers, matrix)

    @property
    def uniform(self) -> Mesh:
        return self.partners

    @cached_property
    def multiplicities(self) -> Array:
        return self.partners.multiplicities[self.rows]

    @property
    def weights(self) -> Array:
        return self.multiplicities * self.cells

    @cached_property
    def stencil(self) -> Stencil:
        numbers, matrix = np.zeros(len(self), np.int32), self.interpolation
        numbers[self.carriers] = np.arange(len(self.carriers))
        images = np.ascontiguousarray(numbers[self.images[:, self.carriers]])
        tables = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        return Stencil(*tables, images, numbers[self.partners.opposite[self.carriers]])

    def unfold(self, field: Array) -> Array:
        return field[self.star[self.carriers]] @ self.rotations[self.operation[self.carriers]].transpose(0, 2, 1)


def _window(x: Array) -> Array:
    """1 up to 0.35, and 0 from just under 1, so that no node has a weight too small to repay its cost."""
    values = np.cos(np.pi / 2 * ((x - 0.35) / (1 - 0.35)).clip(0, 1)) ** 2
    return np.where(values > 0.02, values, 0.0)


def _interpolation(mesh: Mesh, steps: Array, known: Array, shifted: Array) -> "csr_array":
    """A sparse matrix (points, points) that fills in the points which are not `known`.

    Each even point takes the mean of its nearest `shifted` ones, which are known, and then each other point that of its
    nearest even ones. Those come in opposite pairs, so a linear field stays exact.
    """
    from scipy import sparse

    offsets = integer_box(np.full(3, 2)) @ reduced_basis(steps)
    lengths, classes = np.linalg.norm(offsets @ steps, axis=1), offsets % 2 @ [4, 2, 1]
    matrix = sparse.eye_array(len(mesh), format="csr")
    for stride in 1, 2:
        parities = mesh.coordinates // stride % 2 @ [4, 2, 1]
        sources = np.unique(parities[shifted])
        parities[known | (mesh.coordinates % stride).any(axis=1)] = sources[0]
        entries = []
        for parity in np.unique(parities):
            lead = np.isin(classes ^ parity, sources)
            nearest = offsets[lead & (lengths <= (1 + 1e-6) * lengths[lead].min())]
            points = np.flatnonzero(parities == parity)
            ends = mesh.index(mesh.coordinates[points, None] + stride * nearest).ravel()
            entries.append((np.full(len(ends), 1 / len(nearest)), points.repeat(len(nearest)), ends))
        shares, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = matrix @ sparse.csr_array((shares, (rows, columns)), shape=matrix.shape)
    return matrix
