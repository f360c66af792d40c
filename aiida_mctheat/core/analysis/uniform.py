"""The modes of a conductivity at every point of its uniform mesh, as other codes expect them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, SettingsError, reciprocal_or_zero
from aiida_mctheat.core.crystal import Mesh, find_symmetry
from aiida_mctheat.core.crystal.graded import STRIDE, GradedMesh
from aiida_mctheat.core.harmonic import Bands, compute_phonons
from aiida_mctheat.core.transport.result import Conductivity


def mesh_of(result: Conductivity) -> Mesh:
    """The mesh, uniform or graded, whose irreducible points are the `qpoints` of a result."""
    assert result.settings.mesh
    mesh = Mesh.build(result.settings.mesh, find_symmetry(result.crystal))
    if len(mesh.irreducible) > len(result.qpoints) and not (mesh.shape[result.crystal.periodic] % STRIDE).any():
        mesh = GradedMesh.of(mesh, result.crystal)
    if mesh.qpoints.shape != result.qpoints.shape or not np.allclose(mesh.qpoints, result.qpoints):
        raise SettingsError("the force constants of this result lack some of its crystal's symmetry, which this needs")
    return mesh


@dataclass(frozen=True, eq=False)
class UniformModes:
    """Takes arrays (nq, n, ...) of a result to some `points` of the uniform mesh, which has one of each star."""

    result: Conductivity
    mesh: Mesh
    points: Array

    @classmethod
    def lowest_of(cls, result: Conductivity, strides: Array) -> Self:
        """For a code that numbers the points by their coordinates times `strides` (3,), and keeps each star's first."""
        mesh = mesh_of(result)
        order = np.argsort(mesh.coordinates @ strides)
        return cls(result, mesh, order[np.sort(np.unique(mesh.uniform.star[order], return_index=True)[1])])

    @property
    def is_interpolated(self) -> bool:
        return isinstance(self.mesh, GradedMesh)

    @property
    def stars(self) -> Array:
        """(points,) the irreducible point of the uniform mesh that each belongs to."""
        return self.mesh.uniform.star[self.points]

    @property
    def weights(self) -> Array:
        """(points,) the size of each star."""
        return self.mesh.uniform.multiplicities[self.stars]

    @cached_property
    def bands(self) -> Bands:
        """The exact frequencies and velocities at the irreducible points of the uniform mesh."""
        return compute_phonons(self.result.harmonic, self.mesh).partners

    def _from_carriers(self, values: Array) -> Array:
        if not isinstance(self.mesh, GradedMesh):
            return values[self.points]
        return (self.mesh.interpolation[self.points] @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def scalars(self, values: Array) -> Array:
        """For values that are the same all over a star. They are linear between the nodes of a graded mesh."""
        carriers = self.mesh.carriers if isinstance(self.mesh, GradedMesh) else slice(None)
        return self._from_carriers(values[self.mesh.star[carriers]])

    def vectors(self, field: Array) -> Array:
        """Likewise for a field (nq, n, 3) that turns as a velocity does."""
        return self._from_carriers(self.mesh.unfold(field))

    def kappas(self, modes: Array) -> Array:
        """(points, n, 3, 3) what each mode and its star add to κ, from a positive part of `mode_kappas`."""
        each = modes * reciprocal_or_zero(self.result.weights.astype(float))[:, None, None, None]
        spread = self.scalars(each) * self.weights[:, None, None, None]
        if not self.is_interpolated:
            return spread
        # Interpolation changes their sum by some percent. One linear map of the axes puts that right.
        stretch = _power(modes.sum(axis=(0, 1)), 0.5) @ _power(spread.sum(axis=(0, 1)), -0.5)
        return stretch @ spread @ stretch.T


def _power(tensor: Array, exponent: float) -> Array:
    """That of a symmetric tensor (3, 3), within the directions in which it is positive."""
    values, vectors = np.linalg.eigh(tensor)
    kept = values > 1e-10 * max(values.max(), 1e-300)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T
