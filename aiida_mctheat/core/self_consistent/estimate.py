"""The final draws with self-consistent lines, and the heat that they give, with its noise."""

import operator
from functools import partial

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero, stage
from aiida_mctheat.core.integration.long_waves import Tail, long_wave_tail
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.current import ShortRange
from aiida_mctheat.core.self_consistent.energy import KeptEnergy
from aiida_mctheat.core.self_consistent.forces import Ensemble, Forces
from aiida_mctheat.core.self_consistent.iteration import SAMPLES, Settled, count_draws, each_draw, iterate
from aiida_mctheat.core.self_consistent.lines import sharp_lines
from aiida_mctheat.core.self_consistent.memory import Projector
from aiida_mctheat.core.self_consistent.transport import Measured, Modes, OneShot, sharpness
from aiida_mctheat.core.transport.bte import mode_capacities, star_shares
from aiida_mctheat.core.transport.result import relative_noise

GROUPS = 4  # Of the final draws, for a jackknife.
FIRST_NUMBER = 1000  # Of the final draws. They must not repeat the noise that the lines were made with.
MOST_ROUNDS = 3  # Each doubles the draws.


class _Sampler:
    """The final draws, with the settled lines and with sharp ones."""

    def __init__(self, settled: Settled) -> None:
        self._bath = bath = settled.ensemble.bath
        self._broad, self._sharp = settled.ensemble, Ensemble(bath, sharp_lines(bath))
        self._projector = Projector(bath, bath.system.phonons)
        self._short_range = ShortRange(settled) if bath.system.options.anharmonic_current else None

    def draw(self, number: int) -> Measured:
        bath, frequencies = self._bath, self._bath.system.phonons.frequencies
        low, padded = bath.on_shell
        sharp = self._projector.spectra(Forces(self._sharp, number), None, [], padded)
        # The wings of the lines enter with either sign, so that their noise cancels against the core's to first order.
        forces = Forces(self._broad, number, self._sharp.lines.powers, -1)
        opposite = self._projector.spectra(forces, forces.second_step(), [], padded)
        forces = Forces(self._broad, number, self._sharp.lines.powers)
        vectors, sums = [list(map(forces.carried, bath.directions))], np.zeros((2, bath.phonons.branches, 3, 3))
        if self._short_range:
            moments = [{order: forces.moment(order, axis) for order in forces.by_order} for axis in bath.directions]
            vectors.append([np.sum(list(each.values()), axis=0) for each in moments])
            sums = self._short_range.sums(forces, moments)
        spectra = self._projector.spectra(forces, forces.second_step(), vectors)
        spectra[:, :, :3, :low] = (spectra[:, :, :3, :low] + opposite[..., :low]) / 2
        on_shell = bath.at(spectra[:, :, 3:6], frequencies), bath.at(sharp.sum(axis=2), frequencies)
        return Measured(np.delete(spectra, slice(3, 6), axis=2), *on_shell, sums)

    def groups(self, first: int, last: int, tasks: Tasks) -> list[Measured]:
        """For each group, the mean of its draws from the `first` to before the `last`."""

        def mean(group: int) -> Measured:
            found = self.draw(FIRST_NUMBER + GROUPS * first + group)
            for done, index in enumerate(range(first + 1, last), start=1):
                found = _mean([found, self.draw(FIRST_NUMBER + GROUPS * index + group)], [done, 1])
            return found

        return each_draw(self._bath, tasks, f"lines, {GROUPS * last} draws", mean, range(GROUPS), Measured)


def _mean(groups: list[Measured], weights: list[int] | None = None) -> Measured:
    shares = [weight / sum(weights) for weight in weights] if weights else [1 / len(groups)] * len(groups)
    return Measured._make(sum(map(operator.mul, shares, each)) for each in zip(*groups, strict=True))


class Estimate:
    """The jackknife of some groups of draws: the `heat` (4, nq, n, 3, 3), and the `bias` that the noise adds to it.

    It is `Modes.heat` with the `tail` and the terms of short range. Its sum has the standard `error` (3, 3), W/m/K.
    """

    def __init__(self, settled: Settled, one_shot: OneShot, kept: KeptEnergy, groups: list[Measured]) -> None:
        self._bath, self._measured = settled.ensemble.bath, _mean(groups)
        self._modes = partial(Modes, self._bath, one_shot, kept)
        self._linewidth, self.weights = settled.linewidth, sharpness(self._bath, settled.linewidth)
        self.modes = self._modes(self._measured, self.weights)
        heat, phonons = self.modes.heat(), self._bath.system.phonons
        slowest = phonons.frequencies[phonons.frequencies > 0].min()
        viscous = 4 * settled.linewidth**2 / (4 * settled.linewidth**2 + slowest**2)
        self.tail: Tail = long_wave_tail(phonons.mesh, heat[:2].sum(axis=0).diagonal(0, 2, 3), viscous)
        self.heat = self._completed(heat, self._measured)
        self.bias, totals = np.zeros(heat.shape), []
        for left_out in range(GROUPS):
            others = _mean(groups[:left_out] + groups[left_out + 1 :])
            found = self._completed(self._modes(others, self.weights).heat(), others)
            self.bias += (found - self.heat) * (GROUPS - 1) / GROUPS
            totals.append(found.sum(axis=(0, 1, 2)))
        self.error = np.sqrt((GROUPS - 1) * np.var(totals, axis=0))

    def _completed(self, heat: Array, measured: Measured) -> Array:
        """Each branch's terms of short range are shared out by heat capacity."""
        capacities = mode_capacities(self._bath.system, self._bath.statistics)
        shares = capacities * reciprocal_or_zero(capacities.sum(axis=0)) * star_shares(self._bath.system).sum()
        heat = heat * self.tail.factors[..., None, None]
        heat[2:] += shares[..., None, None] * measured.short_range[::-1, None]
        return heat

    def ambiguity(self) -> Array:
        """(3, 3) W/m/K: half the change of κ between the `sharpness` of lines twice and half as wide."""
        ends = []
        for factor in 0.5, 2:
            weights = sharpness(self._bath, factor * self._linewidth)
            heat = self._modes(self._measured, weights).heat()
            ends.append(self._completed(heat, self._measured).sum(axis=(0, 1, 2)))
        return (ends[1] - ends[0]) / 2


def estimate_heat(bath: Bath, one_shot: OneShot, coherent: Array, tasks: Tasks) -> Estimate:
    """Iterate the lines, and draw until the noise suits the tolerance. `coherent` is about that part of κ, (3, 3)."""
    settled = iterate(bath, one_shot.anharmonic, one_shot.others, tasks)
    sampler, count = _Sampler(settled), count_draws(bath, SAMPLES / 2)
    groups, kept = sampler.groups(0, count, tasks), KeptEnergy.of(bath, settled.linewidths)
    for round_ in range(1, MOST_ROUNDS + 1):
        with stage(tasks.progress, "lines, κ"):
            estimate = Estimate(settled, one_shot, kept, groups)
        noise = float(relative_noise(estimate.error, estimate.heat.sum(axis=(0, 1, 2)) + coherent).max())
        # So few groups tell the noise only to a third, so it may reach two tolerances.
        if tasks.workers.agree(noise <= 2 * bath.system.options.tolerance or round_ == MOST_ROUNDS):
            break
        groups = [_mean(list(pair)) for pair in zip(groups, sampler.groups(count, 2 * count, tasks), strict=True)]
        count *= 2
    return estimate
