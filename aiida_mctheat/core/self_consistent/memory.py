"""The memory kernels that draws of the bath give to any modes, with their partners' share in the heat."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.crystal import mesh_steps, superbase
from aiida_mctheat.core.harmonic import Phonons
from aiida_mctheat.core.kernels.windows import add_products
from aiida_mctheat.core.scattering.system import acoustic_modes
from aiida_mctheat.core.scattering.time_domain.targets import Targets
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.forces import Forces

Indices = Sequence[tuple[int, ...]]
LEAST_RATIO, MOST_RATIO = 0.1, 3.0  # Of a kernel with interference to one without. Noise could make it negative.


class Projector:
    """The spectra of products of forces, on some modes."""

    def __init__(self, bath: Bath, phonons: Phonons) -> None:
        self.bath, dtype = bath, np.result_type(bath.dtype, 1j)
        self._own = Targets.of(bath.phonons, bath.phonons.mesh, dtype)
        self._others = None
        if phonons is not bath.phonons:
            self._others = Targets.of(phonons, bath.phonons.mesh, dtype), Interpolation(bath.phonons, phonons)

    def spectra(self, forces: Forces, second: Array | None, vectors: Sequence[Sequence[Array]], bins: int = 0) -> Array:
        """(nq, n, 3 + 3 × vectors, bins) in THz and THz Å, at the resolution of the bath, and in all or so many `bins`.

        The first rows are Γ³(ω), Γ⁴(ω) and the interference of the fourth order with any `second` step. Each of the
        `vectors` is a field for each of the bath's directions, and gives three rows of its product with the force.
        """
        fields, orders = list(forces.by_order.values()), list(forces.by_order)
        pairs, turned = [(index, index, order - 3) for index, order in enumerate(orders)], []
        if second is not None:
            pairs.append((orders.index(4), len(fields), 2))
            fields.append(2 * second)
        for row, vector in enumerate(vectors, start=1):
            for direction, field in enumerate(vector):
                pairs += [(index, len(fields), 3 * row + axis) for index in range(len(orders)) for axis in range(3)]
                turned += [(direction, axis) for _ in orders for axis in range(3)]
                fields.append(field)
        stacked = np.array([field[..., : bins or None] for field in fields]).view(self.bath.dtype)
        own = self._project(self._own, stacked, pairs, turned, 3 + 3 * len(vectors))
        if not self._others:
            return own
        targets, interpolation = self._others
        return interpolation.mend(self._project(targets, stacked, pairs, turned, own.shape[2]), own)

    def _project(self, targets: Targets, stacked: Array, pairs: Indices, turned: Indices, rows: int) -> Array:
        """For the arguments of `add_products`. The last pairs are `turned` from one axis of each point to another."""
        bath, bins = self.bath, stacked.shape[3] // 2
        totals = np.zeros((*targets.bands.frequencies.shape, rows, bins), bath.dtype)
        for batch in targets.batches():
            weights, first = np.ones((len(batch.points), len(pairs))), batch.owners[0]
            for column, (direction, axis) in enumerate(turned, start=len(pairs) - len(turned)):
                weights[:, column] = batch.rotations[:, direction, axis] * 3 / len(bath.directions)
            weights = (weights * batch.weights[:, None]).astype(bath.dtype)
            sums = np.zeros((batch.owners[-1] + 1 - first, *totals.shape[1:3], 2 * bins), bath.dtype)
            places = batch.points, batch.owners - first
            add_products(batch.vectors.view(bath.dtype), *places, stacked, np.array(pairs), weights, sums)
            totals[first : first + len(sums)] += sums[..., ::2] + sums[..., 1::2]
        return self._as_rates(totals, targets.bands)

    def _as_rates(self, totals: Array, phonons: Phonons) -> Array:
        bath, (nq, n, rows, bins) = self.bath, totals.shape
        averaging, projectors = (each.astype(bath.dtype) for each in (phonons.averaging, phonons.mesh.projectors))
        totals = (averaging @ totals.reshape(nq, n, -1)).reshape(totals.shape)
        vectors = projectors[:, None, None] @ totals[:, :, 3:].reshape(nq, n, rows // 3 - 1, 3, bins)
        totals[:, :, :3] = bath.smear(totals[:, :, :3]) * (bath.frequencies * bath.balance)[:bins]
        totals[:, :, 3:] = bath.smear(vectors.reshape(nq, n, rows - 3, bins), -1) * bath.balance[:bins]
        return totals


class Memory(NamedTuple):
    """Γ(ω) (nq, n, bins) in THz: the `total`, that of the `fourth` order alone, and the `plain` sum of both orders."""

    total: Array
    fourth: Array
    plain: Array

    @classmethod
    def of(cls, bath: Bath, spectra: Array) -> "Memory":
        """From the first three rows of `Projector.spectra`.

        ∫ Γ/ω dω must be the mean square of the anharmonic force, which the fit has measured order by order. So each
        order's force is scaled to its `Bath.excess`, and whatever the interference takes from the integral goes back to
        the third order.
        """
        third, fourth = (spectra[:, :, row].clip(min=0) for row in range(2))
        plain, weights = third + fourth, reciprocal_or_zero(bath.frequencies)
        a, b = bath.excess.get(3, 1.0), bath.excess.get(4, 1.0)
        third, fourth, mixed = a * third, b * fourth, math.sqrt(a * b) * spectra[:, :, 2]
        returned = (-(mixed @ weights) * reciprocal_or_zero(third @ weights)).clip(-0.5, MOST_RATIO - 1)[..., None]
        total = third + fourth
        total = (total + mixed + returned * third).clip(LEAST_RATIO * total, MOST_RATIO * total)
        return cls(total, np.minimum(fourth, total), plain)

    @property
    def ratios(self) -> Array:
        """(nq, n, bins) by which those two steps scale the power of the force."""
        return self.total * reciprocal_or_zero(self.plain)


def _corners(places: Array, base: Array) -> tuple[Array, Array]:
    """(count, 4, 3) the points around some `places` (count, 3), and (count, 4) their weights, for an obtuse `base`."""
    origins, fractions = np.divmod(places @ np.linalg.inv(base), 1)
    order = np.argsort(-fractions, axis=1)
    steps = np.pad(np.eye(3)[order].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    weights = -np.diff(np.take_along_axis(fractions, order, axis=1), axis=1, prepend=1, append=0)
    return np.rint((origins[:, None] + steps) @ base).astype(int), weights


class Interpolation:
    """From the modes of a `coarse` uniform mesh to those `wanted` acoustic ones whose tetrahedron has a corner at Γ.

    Quadratic interpolation serves all other modes. Here it would find the small width of a soft branch as a difference
    of large ones. So a long wave takes the mean of Γ(ω)/Ω over the corners of its tetrahedron, and over the branches
    there by their overlap with its eigenvector.
    """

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
