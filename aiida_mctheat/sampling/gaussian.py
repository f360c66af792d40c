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

    def _ratios(self, pairs: Array) -> Array:
        """Another Φ over this one, in this one's modes."""
        values, vectors = self._modes
        scaled = vectors / np.sqrt(values)
        ratios = scaled.T @ _dynamical(self.masses, pairs) @ scaled
        rigid = vectors.T @ _translations(self.masses)
        beside = np.eye(len(values)) - rigid @ rigid.T
        return beside @ ratios @ beside + rigid @ rigid.T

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
