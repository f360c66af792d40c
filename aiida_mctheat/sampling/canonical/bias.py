"""The step that a crystal allows, and the signs in some frames of a bias from the step or from the settling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import LARGEST_HEAT, LONGEST_TIME_STEP, NOISE_HEAT, STEP_SCALE
from aiida_mctheat.sampling.canonical.chain import Frame, Rules

CORRELATION_TIME = 2.0  # Of a square of the displacements, with the chains' friction: a bound for its error.
LARGEST_VIRIAL = 0.01  # Its relative excess acts as a temperature that is too high by as much.
LEAST_DRIFT = 1e-4, 0.01  # The strain, and the share of the mean square displacement, that a drift must shift.
SIGNIFICANT = 3.5  # Standard errors.
EARLY = 0.25  # The share of each chain in which a drift is sought.
Runs = Sequence[Sequence[Frame]]  # The frames of each chain.


def _anharmonic(frames: Sequence[Frame], rules: Rules) -> tuple[float, float]:
    """The mean square of the reduced anharmonic force, and a bound for that of the noise of the quantum draws.

    Both count as far as the centroid has the crystal's energy, so that they stay finite at 0 K.
    """
    share = rules.gaussian.classical_share
    square = share * float(np.mean([frame.anharmonic for frame in frames]))
    return square, square * (1 - share**2)


def allowed_step(frames: Sequence[Frame], rules: Rules) -> float:
    """The longest for the anharmonic forces of these frames."""
    square, noise = (max(each, 1e-12) for each in _anharmonic(frames, rules))
    return min(LONGEST_TIME_STEP, STEP_SCALE / square**0.25, math.sqrt(NOISE_HEAT / noise))


def _drift(series: Sequence[Array], least: Array, step: float) -> float:
    """How far the early part of some series (frames, quantities) is from the rest, in standard errors.

    A quantity counts only if that part shifts its mean by more than `least`.
    """
    early = np.concatenate([each[: int(EARLY * len(each))] for each in series])
    late = np.concatenate([each[int(EARLY * len(each)) :] for each in series])
    if len(early) < 2 or len(late) * step < 4 * CORRELATION_TIME:
        return 0.0
    change = np.abs(early.mean(axis=0) - late.mean(axis=0))
    error = late.std(axis=0) * math.sqrt(2 * CORRELATION_TIME / step * (1 / len(early) + 1 / len(late)))
    return float((change / (error + 1e-300)).max(where=EARLY * change > least, initial=0))


@dataclass(frozen=True)
class Balance:
    """Three means that are zero in the true distribution, each with its standard error or in units of that."""

    virial: float  # −u·f/kT for each mode, less 1.
    virial_error: float
    heat: float  # What a step gives to the kinetic energy, as a share of it, beyond the noise of the quantum draws.
    heat_error: float
    drift: float  # Of the cell or of the mean square displacement.

    @classmethod
    def of(cls, runs: Runs, rules: Rules, plane: Array) -> Self:
        """`plane` (3, 3) projects on the periodic directions, since the ripples of a sheet are slow."""
        frames, share = [frame for run in runs for frame in run], rules.gaussian.classical_share
        virials, heats = np.array([(frame.virial - 1, frame.heat) for frame in frames]).T * share
        noise = rules.step**2 * _anharmonic(frames, rules)[1]
        # The swings of the potential energy cancel in both sums, but for those at the ends of a chain.
        ends = math.sqrt(len(runs)) / len(frames) / rules.step
        virial_error = float(virials.std()) * math.hypot(1 / math.sqrt(len(frames) * rules.step), ends)
        heat_error = math.hypot(float(heats.std()) * math.sqrt(2) * ends, noise / 2)
        strains = rules.newton.coordinates.strains
        series = [np.array([[*f.x[strains], ((f.centroid @ plane) ** 2).sum()] for f in run]) for run in runs if run]
        least = np.append(np.full(strains.stop, LEAST_DRIFT[0]), LEAST_DRIFT[1] * series[0][:, -1].mean())
        heat = float(heats.mean())
        heat -= min(max(heat, 0.0), noise)
        return cls(float(virials.mean()), virial_error, heat, heat_error, _drift(series, least, rules.step))

    @property
    def step_is_long(self) -> bool:
        hot = self.heat > LARGEST_HEAT + SIGNIFICANT * self.heat_error
        return hot or self.virial > LARGEST_VIRIAL + SIGNIFICANT * self.virial_error

    @property
    def drifts(self) -> bool:
        return self.drift > SIGNIFICANT
