"""Thermal displacements of a harmonic supercell, u = Σ ε √(s²/M) ξ, with s² = ħ(n + ½)/Ω, or kT/Ω² classically."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, units
from aiida_mctheat.core.ifc.bloch import Bloch, dagger, with_values

LEAST_RATIO = 0.4  # No mode loses more of its stiffness in one step, so that none becomes unstable.


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A stable harmonic supercell at a temperature in K."""

    bloch: Bloch
    dynamical: Array  # The blocks of Φ/√(MM') in eV/Å²/amu, in which the translations are given some stiffness.
    temperature: float
    classical: bool

    @classmethod
    def guess(cls, bloch: Bloch, pairs: Array, temperature: float, classical: bool, amplitude: float) -> Self:
        """From any Φ (3 sites, 3 sites) in eV/Å². Soft modes are stiffened until no axis has a larger rms in Å."""
        start = cls(bloch, np.zeros(0), temperature, classical)
        values, vectors = np.linalg.eigh(start._dynamical(pairs))
        values, shares = np.abs(values), start._roots**-2 @ np.abs(vectors) ** 2
        floor = 1e-4 * values.mean() + 1e-12
        while (shares * start._variances(np.maximum(values, floor))).mean() > amplitude**2:
            floor *= 1.2
        return replace(start, dynamical=with_values(np.maximum(values, floor), vectors))

    @cached_property
    def masses(self) -> Array:
        """(sites,) amu."""
        return self.bloch.supercell.crystal.masses

    @cached_property
    def _roots(self) -> Array:
        """(3 atoms,) √M."""
        return np.sqrt(self.bloch.supercell.unit.masses.repeat(3))

    @cached_property
    def _rigid(self) -> Array:
        return self.bloch.translations(self.bloch.supercell.unit.masses)

    def _dynamical(self, pairs: Array) -> Array:
        blocks = self.bloch.blocks(pairs) / self._roots / self._roots[:, None]
        return blocks + np.abs(pairs.diagonal() / self.masses.repeat(3)).mean() * self._rigid

    def _variances(self, values: Array) -> Array:
        """s² in amu Å² for eigenvalues in eV/Å²/amu."""
        half = np.sqrt(values * units.EIGENVALUE_TO_THZ2) / (2 * self.temperature * units.KELVIN_TO_THZ)
        return self.thermal_energy / values * (1 if self.classical else half / np.tanh(half))

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.dynamical)

    def draw(self, normal: Array) -> Array:
        """(frames, sites, 3) Å with no drift, for standard normal numbers (frames, 3 sites)."""
        moves = (normal @ self._root(np.sqrt(self._variances(self._modes[0])), -1).T).reshape(len(normal), -1, 3)
        return moves - moves.mean(axis=1, keepdims=True)

    @property
    def thermal_energy(self) -> float:
        """kT in eV."""
        return units.BOLTZMANN * self.temperature / units.EV

    def _root(self, scales: Array, power: int) -> Array:
        """√M to a `power` times the symmetric matrix with some `scales` for its modes, and none for the translations.

        It does not depend on how degenerate modes are chosen.
        """
        root = with_values(scales, self._modes[1])
        return self.bloch.matrix((root - root @ self._rigid) * self._roots[:, None] ** power)

    @cached_property
    def classical_root(self) -> Array:
        """(3 sites, 3 sites) L in Å, for which L Lᵀ = kT/Φ."""
        return self._root(np.sqrt(self.thermal_energy / self._modes[0]), -1)

    @cached_property
    def inverse_root(self) -> Array:
        """(3 sites, 3 sites) in 1/Å, whose transpose takes L z back to z."""
        return self._root(np.sqrt(self._modes[0] / self.thermal_energy), 1)

    @cached_property
    def quantum_roots(self) -> tuple[Array, Array]:
        """The like for the quantum covariance less the classical one, and Φ times that, in eV/Å."""
        values = self._modes[0]
        spreads = np.sqrt((self._variances(values) - self.thermal_energy / values).clip(min=0))
        return self._root(spreads, -1), self._root(spreads * values, 1)

    @cached_property
    def classical_share(self) -> float:
        """The classical energy of the modes over their whole energy."""
        values = self._modes[0]
        return 1.0 if self.classical else self.thermal_energy / float((self._variances(values) * values).mean())

    @property
    def pairs(self) -> Array:
        """Φ (3 sites, 3 sites) in eV/Å²."""
        return self.bloch.matrix((self.dynamical - self.dynamical @ self._rigid) * self._roots * self._roots[:, None])

    def with_springs(self, pairs: Array) -> Self:
        """With a further Φ that is not negative."""
        return replace(self, dynamical=self.dynamical + self._dynamical(pairs))

    def _excess(self, pairs: Array) -> Array:
        """Another Φ over this one, less one, in this one's modes."""
        values, vectors = self._modes
        free = (vectors - self._rigid @ vectors) / np.sqrt(values[:, None])
        return dagger(free) @ (self._dynamical(pairs) - self.dynamical) @ free

    def misfit(self, pairs: Array) -> Array:
        """An array whose norm is the rms relative difference to another Φ, with the modes weighed by their s²."""
        values, vectors = self._modes
        shares = self._variances(values)
        weighted = vectors * (shares[:, None] / shares.sum()) ** 0.25
        return (weighted @ self._excess(pairs) @ dagger(weighted)).view(float)

    def toward(self, pairs: Array, mixing: float) -> Self:
        """The supercell that has gone a share of the way to another Φ, which may be unstable."""
        values, vectors = self._modes
        excess, directions = np.linalg.eigh(self._excess(pairs))
        root = (vectors * np.sqrt(values[:, None])) @ directions
        return replace(self, dynamical=with_values(np.maximum(1 + mixing * excess, LEAST_RATIO), root))
