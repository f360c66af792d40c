"""The heat that each mode carries with a self-consistent line, by the non-Markovian formula.

The bath is coarser than the mesh of κ, and cannot resolve narrow lines. It is therefore also run with sharp lines, on
the same noise. As far as the lines are narrower than its resolution, only the difference of the two runs is used, as a
correction to the one-shot solution, which has no such limit.
"""

from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.current import LongRange
from aiida_mctheat.core.self_consistent.energy import KeptEnergy
from aiida_mctheat.core.self_consistent.memory import Memory
from aiida_mctheat.core.transport.bte import star_shares

MODES_AT_ONCE = 6  # They share a quadrature, which grows with their number.


class OneShot(NamedTuple):
    """Of sharp lines: (nq, n) the `anharmonic` linewidths and the `others` in THz; (nq, n, 3) F − v/2Γ in Å."""

    anharmonic: Array
    others: Array
    collective: Array


class Measured(NamedTuple):
    """What draws of the bath say of the system's modes."""

    spectra: Array  # (nq, n, 3 or 6, bins) the three rows of `Memory`, and any spectrum of F* Y.
    lent: Array  # (nq, n, 3) Γ³ + Γ⁴ at the mode's frequency, times the mean free displacement partners lend, THz Å.
    sharp: Array  # (nq, n) Γ³ + Γ⁴ there if the partners' lines are sharp, THz.
    short_range: Array  # (2, n, 3, 3) from `ShortRange.sums`.


def sharpness(bath: Bath, linewidth: float) -> Array:
    """(nq, n) the weight of the one-shot solution, if the partners typically have this linewidth in THz.

    It falls as a pair of partners gets wider than the resolution of a triplet, or than the mode's own frequency.
    """
    resolved, frequencies = 3 * bath.resolution**2 + bath.spacing**2 / 3, bath.system.phonons.frequencies
    return resolved / (resolved + 4 * linewidth**2) * frequencies**2 / (frequencies**2 + 4 * linewidth**2)


class Modes:
    """The kernels of the system's modes for a `sharpness`, with their anharmonic `linewidths` Γ(Ω) (nq, n) in THz.

    `collective` (nq, n, 3) is what the partners add to the mean free displacement, Å.
    """

    def __init__(self, bath: Bath, one_shot: OneShot, kept: KeptEnergy, measured: Measured, weights: Array) -> None:
        self._bath, self._measured, self._others = bath, measured, one_shot.others
        phonons, exact = bath.system.phonons, one_shot.anharmonic
        self.memory = Memory.of(bath, measured.spectra)
        self._ratios = self.memory.ratios
        self._found = found = bath.at(self.memory.total, phonons.frequencies)
        sharp, weights = measured.sharp.clip(min=0), np.where(found > 0, weights, 1)
        # Where the bath's resolution has inflated a width, it has inflated the difference too.
        trust = np.where(sharp > exact, exact * reciprocal_or_zero(sharp), 1) * (found > 0)
        blended = (1 - weights) * found + weights * (exact + trust * (found - sharp))
        self.linewidths = kept.mend(blended)

        # The difference of two runs would be too noisy here. The square stands for both lines of a coupling.
        ratios = found * reciprocal_or_zero(bath.at(self.memory.plain, phonons.frequencies))
        lent = ((1 - weights**2) * ratios)[..., None] * measured.lent
        lent += (weights**2 * (exact + one_shot.others))[..., None] * one_shot.collective
        self.collective = lent * reciprocal_or_zero(blended + one_shot.others)[..., None]

    def kernels(self, iq: int) -> Array:
        """(n, bins) Γ(ω) in THz at a q-point: that of the bath, bent near each Ω to pass through the `linewidths`."""
        bath, frequencies = self._bath, self._bath.system.phonons.frequencies[iq, :, None]
        gaps = (np.abs(bath.frequencies - frequencies) - bath.spacing).clip(min=0)
        bump = np.exp(-((gaps / np.maximum(frequencies / 4, bath.spacing)) ** 2))
        kernels, found, wanted = self.memory.total[iq], self._found[iq, :, None], self.linewidths[iq, :, None]
        lowered, raised = kernels * reciprocal_or_zero(found), bath.frequencies * reciprocal_or_zero(frequencies)
        return kernels + bump * (wanted - found) * np.where(wanted < found, lowered, raised)

    def _at_point(self, iq: int) -> Array:
        """(4, n, 3, 3) the parts of `heat`, in units of k_B/V."""
        bath, phonons, kernels = self._bath, self._bath.system.phonons, self.kernels(iq)
        causal, parts = kramers_kronig(kernels) + 1j * kernels, np.zeros((4, len(kernels), 3, 3))
        moments = self._measured.spectra[iq, :, 3:] * self._ratios[iq, :, None]
        moments = kramers_kronig(moments) + 1j * moments
        for start in range(0, len(kernels), MODES_AT_ONCE):
            some = slice(start, start + MODES_AT_ONCE)
            frequencies, velocities = phonons.frequencies[iq, some], phonons.velocities[iq, some, :, None]
            shapes = Lineshapes.of(frequencies, bath.spacing, causal[some], self._others[iq, some], np.zeros(0))
            capacities, collective = bath.statistics.heat_capacities(shapes.points), self.collective[iq, some, None]
            times = shapes.overlaps(capacities).diagonal()[:, None, None]
            carried = 2 * (shapes.values / (1 + shapes.detunings**2)) @ (shapes.weights * capacities)
            parts[0, some] = times * velocities * velocities.swapaxes(1, 2)
            parts[1, some] = carried[:, None, None] * velocities * collective
            if moments.size:
                added = LongRange.of(shapes, capacities, shapes.at_points(moments[some], bath.spacing))
                parts[2, some] = velocities * added.cross[:, None] + added.lent[..., None] * collective
                parts[3, some] = added.remainder
        return parts

    def heat(self) -> Array:
        """(4, nq, n, 3, 3) in W/m/K: each mode's single-mode and collective κ, its cross term and its remainder."""
        system = self._bath.system
        parts = np.zeros((system.shape[0], 4, system.shape[1], 3, 3))
        for iq in system.own_points:
            parts[iq] = self._at_point(iq)
        parts = system.mesh.symmetrise(system.workers.total(parts)) * star_shares(system)[..., None, None, None]
        return parts.swapaxes(0, 1)
