"""The energy that broad partners must keep, and what that takes off the damping of a long wave.

A line lets a partner's occupation relax toward the crystal's old temperature. But collisions conserve energy, so the
partners in a compressed region relax toward a new one, and only the spread of their frequency shifts causes friction.
The plain equations have the whole shift instead, and so overdamp the long waves that change the volume.

The difference is that of two Boltzmann equations for the partners, each with one relaxation time for every mode. The
second keeps the energy, as that of Woodruff and Ehrenreich (1961) does.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import shortest_images
from aiida_mctheat.core.harmonic import Phonons
from aiida_mctheat.core.ifc import Term
from aiida_mctheat.core.scattering.system import acoustic_modes
from aiida_mctheat.core.self_consistent.bath import Bath

LEAST_WEIGHT = 0.01  # Shorter waves are left as they are.


class _Vertices:
    """Ψ³ on a long wave and twice on the same partner, which is how far the wave shifts that partner's frequency."""

    def __init__(self, third: Term, partners: Phonons) -> None:
        sites = np.concatenate([third.clusters.atoms[..., None], third.clusters.cells], axis=2)
        pairs, pair = np.unique(np.column_stack([sites[:, 0, 0], sites[:, 1]]), axis=0, return_inverse=True)
        self._sites, site = np.unique(sites[:, 2], axis=0, return_inverse=True)
        rows, columns = 9 * pair[:, None] + np.arange(27) // 3, 3 * site[:, None] + np.arange(27) % 3
        self._matrix = sparse.csr_array((third.values.ravel(), (rows.ravel(), columns.ravel())))

        mesh, positions = partners.mesh, partners.crystal.positions
        self._first, self._second = pairs[:, :2].T
        self._middles = (positions[self._first] + positions[self._second] + pairs[:, 2:]) / 2
        cells, self._cell = np.unique(pairs[:, 2:], axis=0, return_inverse=True)
        self._phases = np.exp(2j * np.pi * mesh.coordinates / mesh.shape @ cells.T)
        self._legs = partners.unfold(partners.scaled_vectors())[:, None]
        self._averaging = partners.averaging[mesh.star]

    def of(self, qpoint: Array, legs: Array) -> Array:
        """(3, points × n) for three waves with `legs` (n, 3), at a reduced `qpoint` (3,) in the first zone."""
        atoms, n = len(legs) // 3, len(legs)
        phases = np.exp(2j * np.pi * self._sites[:, 1:] @ qpoint)[:, None, None]
        moves = legs.reshape(atoms, 3, 3)[self._sites[:, 0]] * phases
        changes = (self._matrix @ moves.reshape(-1, 3)).reshape(-1, 3, 3, 3)
        changes *= np.exp(-2j * np.pi * self._middles @ qpoint)[:, None, None, None]
        blocks = np.zeros((self._phases.shape[1], 3, atoms, 3, atoms, 3), complex)
        blocks[self._cell, :, self._first, :, self._second] = changes.transpose(0, 3, 1, 2)
        matrices = (self._phases @ blocks.reshape(len(blocks), -1)).reshape(-1, 3, n, n)
        diagonals = (self._legs.conj() * (matrices @ self._legs)).sum(axis=2)
        return (diagonals @ self._averaging).swapaxes(0, 1).reshape(3, -1)


class KeptEnergy(NamedTuple):
    """For the system's modes. Each array is (nq, n), and zero but for the long acoustic waves."""

    damping: Array  # THz, Γ by the partners' relaxation alone, if they keep their energy.
    change: Array  # THz, that less Γ if they do not.
    weights: Array  # exp(−q²d²) for atoms d apart. A Boltzmann equation holds only for waves much longer than d.

    @classmethod
    def of(cls, bath: Bath, linewidths: Array) -> Self:
        """For the `linewidths` (nq, n) of the bath's modes in THz."""
        waves, partners, statistics = bath.system.phonons, bath.phonons, bath.statistics
        damping, change = np.zeros((2, *waves.frequencies.shape))
        qpoints = shortest_images(waves.crystal, waves.mesh.qpoints)
        vectors = qpoints @ waves.crystal.reciprocal
        weights = np.exp(-((np.linalg.norm(vectors, axis=1, keepdims=True) * waves.crystal.spacing) ** 2))
        weights = weights * (weights > LEAST_WEIGHT) * acoustic_modes(waves) * (waves.frequencies > 0)
        if 3 not in bath.terms:
            return cls(damping, change, weights)

        vertices, legs = _Vertices(bath.terms[3], partners), waves.scaled_vectors()
        energies, rates = (each[partners.mesh.star].ravel() for each in (partners.frequencies, 2 * linewidths))
        velocities = partners.mesh.unfold(partners.velocities).reshape(-1, 3)
        slopes = statistics.powers(energies) ** 2  # −∂n/∂ν
        scale = bath.excess.get(3, 1.0) * statistics.coupling(3) / (np.pi * len(partners.mesh))
        for iq in np.flatnonzero(weights.any(axis=1)):
            shifts, frequencies = vertices.of(qpoints[iq], legs[iq, :, :3]), waves.frequencies[iq, :3]
            responses = 1 / (rates - 1j * (frequencies[:, None] - velocities @ vectors[iq] / (2 * np.pi)))
            relaxing = (np.abs(shifts) ** 2 * responses.real) @ slopes
            lost = slopes * energies * rates * responses
            capacity = (1 - rates * responses) @ (slopes * energies**2 * rates)
            returned = ((lost * shifts).sum(axis=1) * (lost * shifts.conj()).sum(axis=1) / capacity).real
            damping[iq, :3] = scale * frequencies * (relaxing + returned)
            change[iq, :3] = scale * frequencies * returned
        return cls(waves.average(damping), waves.average(change), weights)

    def mend(self, linewidths: Array) -> Array:
        """Γ (nq, n) in THz, from that by partners that lose their energy.

        The bath blurs the longest waves, and may give them less than the `change` takes. They keep the `damping`.
        """
        mended = np.maximum(linewidths + self.change, np.minimum(linewidths, self.damping))
        return linewidths + self.weights * (mended - linewidths)
