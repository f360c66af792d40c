"""The spectra of the waves that are too long for the bath, from those of its own longest ones.

Quadratic interpolation serves all other modes. Here it would find the small width of a soft branch as a difference of
large ones. So a long wave takes the mean of Γ(ω)/Ω over the corners of its tetrahedron in the bath's mesh, and over the
branches there by their overlap with its eigenvector.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array, reciprocal_or_zero
from aiida_mctheat.core.crystal.mesh import mesh_steps, superbase
from aiida_mctheat.core.harmonic import Phonons
from aiida_mctheat.core.scattering.system import acoustic_modes


def _corners(places: Array, base: Array) -> tuple[Array, Array]:
    """(count, 4, 3) the points around some `places` (count, 3), and (count, 4) their weights, for an obtuse `base`."""
    origins, fractions = np.divmod(places @ np.linalg.inv(base), 1)
    order = np.argsort(-fractions, axis=1)
    steps = np.pad(np.eye(3)[order].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    weights = -np.diff(np.take_along_axis(fractions, order, axis=1), axis=1, prepend=1, append=0)
    return np.rint((origins[:, None] + steps) @ base).astype(int), weights


class Interpolation:
    """From the modes of a `coarse` uniform mesh to those `wanted` acoustic ones whose tetrahedron has a corner at Γ."""

    def __init__(self, coarse: Phonons, wanted: Phonons) -> None:
        mesh, self._wanted, self._periods = coarse.mesh, wanted, reciprocal_or_zero(coarse.frequencies)
        places = wanted.mesh.qpoints * mesh.shape
        corners, weights = _corners(places, superbase(mesh_steps(coarse.crystal, mesh.shape))[:3])
        points, self._weights = mesh.index(corners), dict[int, Array]()
        self._stars, self._rotations = mesh.star[points], mesh.rotations[mesh.operation[points]]
        for iq in np.flatnonzero(((points == 0) & (weights > 1e-9)).any(axis=1)).tolist():
            # Eigenvectors change slowly only if their phases are those of the atoms' positions.
            phases = np.exp(2j * np.pi * (corners[iq] - places[iq]) / mesh.shape @ coarse.crystal.positions.T)
            vectors = wanted.vectors[iq, :, :3] * phases.repeat(3, axis=1)[..., None]
            overlaps = vectors.conj().swapaxes(1, 2) @ coarse.unfold(coarse.vectors, complex, points[iq])
            shares = np.abs(overlaps) ** 2 * (weights[iq, :, None] * (self._periods[self._stars[iq]] > 0))[:, None]
            shares *= (reciprocal_or_zero(shares.sum(axis=(0, 2))) * (wanted.frequencies[iq, :3] > 0))[:, None]
            self._weights[iq] = wanted.averaging[iq, :3, :3] @ shares

    def mend(self, spectra: Array, coarse: Array) -> Array:
        """Replace those modes' `spectra` (nq, n, rows, bins). Six rows go as Ω, and all but three are vectors."""
        n, rows, bins = coarse.shape[1:]
        for iq, weights in self._weights.items():
            around = coarse[self._stars[iq]]
            around[:, :, :6] *= self._periods[self._stars[iq], :, None, None]
            around = (weights @ around.reshape(4, n, -1)).reshape(4, 3, rows // 3, 3, bins)
            turned = (self._wanted.mesh.projectors[iq] @ self._rotations[iq])[:, None, None] @ around[:, :, 1:]
            found = np.concatenate([around[:, :, :1], turned], axis=2).sum(axis=0).reshape(3, rows, bins)
            found[:, :6] *= self._wanted.frequencies[iq, :3, None, None]
            own = acoustic_modes(self._wanted, iq)[:3]
            spectra[iq, np.flatnonzero(own)] = found[own]
        return spectra
