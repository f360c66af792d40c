"""Thermal displacements of a harmonic supercell, u = Σ ε √(s²/M) ξ, with s² = ħ(n + ½)/Ω, or kT/Ω² classically."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, units

LEAST_RATIO = 0.4  # No mode loses more of its stiffness in one step, so that none becomes unstable.


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A stable harmonic supercell at a temperature in K."""

    masses: Array  # (sites,) amu.
    dynamical: Array  # (3 sites, 3 sites) Φ/√(MM') in eV/Å²/amu, in which the translations are given some stiffness.
    temperature: float
    classical: bool

    @classmethod
    def guess(cls, masses: Array, pairs: Array, temperature: float, classical: bool, amplitude: float) -> Self:
        """From any Φ (3 sites, 3 sites) in eV/Å². Soft modes are stiffened until no axis has a larger rms in Å."""
        values, vectors = np.linalg.eigh(_dynamical(masses, pairs))
        values, start = np.abs(values), cls(masses, np.zeros(0), temperature, classical)
        shares = (1 / masses.repeat(3)) @ vectors**2 / len(values)
        floor = 1e-4 * values.mean() + 1e-12
        while shares @ start._variances(np.maximum(values, floor)) > amplitude**2:
            floor *= 1.2
        return replace(start, dynamical=(vectors * np.maximum(values, floor)) @ vectors.T)

    def _variances(self, values: Array) -> Array:
        """s² in amu Å² for eigenvalues in eV/Å²/amu."""
        half = np.sqrt(values * units.EIGENVALUE_TO_THZ2) / (2 * self.temperature * units.KELVIN_TO_THZ)
        return units.BOLTZMANN * self.temperature / units.EV / values * (1 if self.classical else half / np.tanh(half))

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.dynamical)

    def draw(self, normal: Array) -> Array:
        """(frames, sites, 3) Å with no drift, for standard normal numbers (frames, 3 sites)."""
        values, vectors = self._modes
        # This root of the covariance does not depend on how degenerate modes are chosen.
        moves = (normal @ vectors * np.sqrt(self._variances(values))) @ vectors.T
        moves = moves.reshape(len(normal), -1, 3) / np.sqrt(self.masses)[:, None]
        return moves - moves.mean(axis=1, keepdims=True)

    @property
    def thermal_energy(self) -> float:
        """kT in eV."""
        return units.BOLTZMANN * self.temperature / units.EV

    def _root(self, scales: Array, power: float) -> Array:
        """M to a `power` times the symmetric matrix with some `scales` for its modes, and none for the translations."""
        vectors, rigid = self._modes[1], _translations(self.masses)
        root = (vectors * scales) @ vectors.T
        return (root - (root @ rigid) @ rigid.T) * self.masses.repeat(3)[:, None] ** power

    @cached_property
    def classical_root(self) -> Array:
        """(3 sites, 3 sites) L in Å, for which L Lᵀ = kT/Φ."""
        return self._root(np.sqrt(self.thermal_energy / self._modes[0]), -0.5)

    @cached_property
    def inverse_root(self) -> Array:
        """(3 sites, 3 sites) in 1/Å, whose transpose takes L z back to z."""
        return self._root(np.sqrt(self._modes[0] / self.thermal_energy), 0.5)

    @cached_property
    def quantum_roots(self) -> tuple[Array, Array]:
        """The like for the quantum covariance less the classical one, and Φ times that, in eV/Å."""
        values = self._modes[0]
        spreads = np.sqrt((self._variances(values) - self.thermal_energy / values).clip(min=0))
        return self._root(spreads, -0.5), self._root(spreads * values, 0.5)

    @cached_property
    def classical_share(self) -> float:
        """The classical energy of the modes over their whole energy."""
        values = self._modes[0]
        return 1.0 if self.classical else self.thermal_energy / float((self._variances(values) * values).mean())

    @property
    def pairs(self) -> Array:
        """Φ (3 sites, 3 sites) in eV/Å²."""
        roots, rigid = np.sqrt(self.masses.repeat(3)), _translations(self.masses)
        return (self.dynamical - (self.dynamical @ rigid) @ rigid.T) * roots * roots[:, None]

    def with_springs(self, pairs: Array) -> Self:
        """With a further Φ that is not negative."""
        return replace(self, dynamical=self.dynamical + _dynamical(self.masses, pairs))

    def _ratios(self, pairs: Array) -> Array:
        """Another Φ over this one, in this one's modes."""
        values, vectors = self._modes
        scaled = vectors / np.sqrt(values)
        ratios = scaled.T @ _dynamical(self.masses, pairs) @ scaled
        rigid = vectors.T @ _translations(self.masses)
        ratios -= rigid @ (rigid.T @ ratios)
        return ratios - (ratios @ rigid - rigid) @ rigid.T

    def misfit(self, pairs: Array) -> Array:
        """A matrix whose norm is the rms relative difference to another Φ, with the modes weighed by their s²."""
        values, vectors = self._modes
        shares = self._variances(values)
        weighted = vectors * (shares / shares.sum()) ** 0.25
        return weighted @ (self._ratios(pairs) - np.eye(len(values))) @ weighted.T

    def toward(self, pairs: Array, mixing: float) -> Self:
        """The supercell that has gone a share of the way to another Φ, which may be unstable."""
        values, vectors = self._modes
        ratios, directions = np.linalg.eigh(self._ratios(pairs))
        root = (vectors * np.sqrt(values)) @ directions * np.sqrt(np.maximum(1 + mixing * (ratios - 1), LEAST_RATIO))
        return replace(self, dynamical=root @ root.T)


def _translations(masses: Array) -> Array:
    """(3 sites, 3) their eigenvectors."""
    return np.kron(np.sqrt(masses / masses.sum())[:, None], np.eye(3))


def _dynamical(masses: Array, pairs: Array) -> Array:
    roots, rigid = np.sqrt(masses.repeat(3)), _translations(masses)
    matrix = pairs / roots / roots[:, None]
    return matrix + np.abs(matrix.diagonal()).mean() * rigid @ rigid.T
