"""The heat current of the anharmonic forces, J = Σ_clusters Σ_k (R − R_k) v_k·∂V/∂u_k for a cluster's energy V at R.

Its derivative Y by a mode's displacement is a force, like the anharmonic force F. The spectrum of Y gives the current's
own correlation. That of F* Y gives the memory of the mode's velocity, and with it the cross term.
"""

from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import dynamical_matrices
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes
from aiida_mctheat.core.self_consistent.forces import Forces
from aiida_mctheat.core.self_consistent.iteration import Settled


class ShortRange:
    """The terms in which no phonon travels, so that the bath's own mesh is fine enough for them.

    They are the current's own correlation, and its cross term with the coherences of two branches.
    """

    def __init__(self, settled: Settled) -> None:
        self._ensemble, bath = settled.ensemble, settled.ensemble.bath
        phonons, mesh = bath.phonons, bath.phonons.mesh
        self._roots = np.sqrt(settled.ratios).astype(bath.dtype)
        vectors = phonons.unfold(phonons.vectors)[:, None]
        slopes = dynamical_matrices(bath.system.constants, mesh.coordinates / mesh.shape)[1]
        factors = 2 * np.sqrt(phonons.frequencies[:, :, None] * phonons.frequencies[:, None]) * (phonons.averaging == 0)
        self._slopes = vectors.conj().swapaxes(2, 3) @ slopes @ vectors * factors[mesh.star, None]
        self._causal = kramers_kronig(np.eye(bath.bins)).T.astype(bath.dtype)

    def _pair_weights(self, iq: int) -> Array:
        """(n, n, bins) on Re(∂D* F_s Y_s'*), such that the sum is −8 ∫ c Im G_s' Im(G_s × its causal function) dν."""
        bath, greens = self._ensemble.bath, self._ensemble.greens[iq]
        second = (bath.statistics.heat_capacities(bath.frequencies) * greens.imag).astype(bath.dtype)
        real, imaginary = (part.astype(bath.dtype)[:, None] for part in (greens.real, greens.imag))
        factors = -8 * bath.spacing * bath.balance.astype(bath.dtype)
        return factors * ((imaginary * second) @ self._causal + real * second)

    def sums(self, forces: Forces, moments: list[dict[int, Array]]) -> Array:
        """(2, n, 3, 3) both terms by branch, as means over the mesh of κ/(k_B/V) in Å²/ps.

        `moments` has the field of each order, for each of the bath's directions.
        """
        ensemble, bath, mesh = self._ensemble, self._ensemble.bath, self._ensemble.bath.phonons.mesh
        roots, count = self._roots[mesh.star], len(moments)
        force, total = roots * ensemble.on_modes(np.sum(list(forces.by_order.values()), axis=0)), 0.0
        sums, powers = np.zeros((2, bath.phonons.branches, 3, 3)), ensemble.lines.powers.astype(bath.dtype)[mesh.star]
        for order in forces.by_order:
            found = np.array([roots * ensemble.on_modes(each[order]) for each in moments])
            # Each of the phonons in a term sees it once.
            weighted = (found[..., : bath.moving] * np.sqrt(4 * np.pi / order * powers)).swapaxes(0, 2)
            weighted = weighted.transpose(0, 2, 1, 3).reshape(len(weighted), count, -1)
            sums[0, :, :count, :count] += (weighted @ weighted.conj().swapaxes(1, 2)).real
            total = total + found
        for iq in range(len(mesh.irreducible)):
            weights = self._pair_weights(iq)
            for point in np.flatnonzero(mesh.star == iq):
                moment = np.conj(np.take(total, point, axis=1))
                pairs = np.einsum("stw,btw->bst", weights * force[point, :, None], moment)
                sums[1, :, :, :count] += np.einsum("ast,bst->sab", self._slopes[point].conj(), pairs).real
        return mesh.symmetrise(sums) * 3 / count / len(mesh)


class LongRange(NamedTuple):
    """What the memory of its velocity adds to each of n modes, all in units of k_B/V."""

    cross: Array  # (n, 3) Å. Times the velocity, it is one cross term.
    lent: Array  # (n, 3) Å/ps. Times the collective part of the mean free displacement, it is the other.
    remainder: Array  # (n, 3, 3) Å²/ps, from the square of the change in the velocity.

    @classmethod
    def of(cls, shapes: Lineshapes, capacities: Array, spectra: Array) -> "LongRange":
        """For `capacities` (points,) of the quadrature, and the causal `spectra` (n, 3, points) of F* Y in THz Å."""
        line, detuning = shapes.values[:, None], shapes.detunings[:, None]
        weights = shapes.weights * capacities * line
        change, direct = -4 * np.pi * spectra, 2 * np.pi * spectra.imag  # the first is that of the velocity, Å/ps
        turned = change * (detuning + 1j)
        lent = 4 * (weights / (1 + detuning**2) * change.real).sum(axis=2)
        squares = weights * line / 2
        remainder = ((squares * change) @ change.conj().swapaxes(1, 2)).real
        remainder += (squares * direct) @ (2 * (1 + detuning**2) * direct - 4 * turned.real).swapaxes(1, 2)
        return cls(2 * (squares * turned.imag).sum(axis=2), lent, remainder)
