"""From the spectra of the bath's modes to those of any other mesh.

A mode takes the mean over the corners of its tetrahedron in the bath's mesh, and over the branches there by their
overlap with its eigenvector. What is averaged is Γ(ω)/Ω, which has a limit for long waves. All weights are positive, so
the small width of a soft branch is never a difference of large ones.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import mesh_steps, superbase
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero


def _corners(places: Array, base: Array) -> tuple[Array, Array]:
    """(count, 4, 3) the points around some `places` (count, 3), and (count, 4) their weights, for an obtuse `base`."""
    origins, fractions = np.divmod(places @ np.linalg.inv(base), 1)
    order = np.argsort(-fractions, axis=1)
    steps = np.pad(np.eye(3)[order].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    weights = -np.diff(np.take_along_axis(fractions, order, axis=1), axis=1, prepend=1, append=0)
    return np.rint((origins[:, None] + steps) @ base).astype(int), weights


class Interpolation:
    """From the modes of a `coarse` uniform mesh to some `wanted` ones."""

    def __init__(self, coarse: Phonons, wanted: Phonons) -> None:
        mesh, crystal, self._wanted = coarse.mesh, coarse.crystal, wanted
        places = wanted.mesh.qpoints * mesh.shape
        corners, weights = _corners(places, superbase(mesh_steps(crystal, mesh.shape))[:3])
        points = mesh.index(corners)
        self._stars, self._rotations = mesh.star[points], mesh.rotations[mesh.operation[points]]
        self._ratios = wanted.frequencies, reciprocal_or_zero(coarse.frequencies)
        self._weights = np.empty((*points.shape, coarse.branches, coarse.branches), np.float32)
        for iq, vectors in enumerate(wanted.vectors):
            # Eigenvectors change slowly only if their phases are those of the atoms' positions.
            phases = np.exp(2j * np.pi * (corners[iq] - places[iq]) / mesh.shape @ crystal.positions.T).repeat(
                3, axis=1
            )
            overlaps = (vectors * phases[..., None]).conj().swapaxes(1, 2) @ coarse.unfold(
                coarse.vectors, complex, points[iq]
            )
            shares = np.abs(overlaps) ** 2 * (weights[iq, :, None] * (coarse.frequencies[self._stars[iq]] > 0))[:, None]
            shares *= (reciprocal_or_zero(shares.sum(axis=(0, 2))) * (wanted.frequencies[iq] > 0))[:, None]
            self._weights[iq] = wanted.averaging[iq] @ shares

    def __call__(self, spectra: Array) -> Array:
        """(nq, n, rows, bins) from the coarse modes' rows: three widths, any vector that is one too, and any velocity."""
        (n, rows, bins), (frequencies, periods) = spectra.shape[1:], self._ratios
        scaled, found = spectra.copy(), np.empty((len(frequencies), n, rows, bins), spectra.dtype)
        scaled[:, :, :6] *= periods[..., None, None]
        for iq, projector in enumerate(self._wanted.mesh.projectors):
            around = (self._weights[iq] @ scaled[self._stars[iq]].reshape(4, n, -1)).reshape(4, n, rows // 3, 3, bins)
            turned = (projector @ self._rotations[iq]).astype(spectra.dtype)[:, None, None] @ around[:, :, 1:]
            found[iq, :, :3], found[iq, :, 3:] = (
                around[:, :, 0].sum(axis=0),
                turned.sum(axis=0).reshape(n, rows - 3, bins),
            )
        found[:, :, :6] *= frequencies[..., None, None]
        return found
