"""Self-consistent Gaussian sampling: draw frames from Φ, fit Φ to their forces, relax the structure, and repeat.

Frames come in pairs ±u, which part the forces of the odd orders from those of the even ones.
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import NEEDS_DYNAMICS
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.sampling.cell import with_cell
from aiida_mctheat.sampling.relaxation import NotSettledError, largest
from aiida_mctheat.sampling.sampler import Sampled
from aiida_mctheat.sampling.thermal import Batch, ThermalCrystal, ThermalSampler

STRAIN_SHARE = 0.02  # The tolerance of the structure, over that of Φ.
MOST_GROWTH = 8  # Of the frames in an iteration, while their noise hides whether it has converged.


class Stochastic(ThermalSampler):
    """Frames of the harmonic crystal that reproduces its own force constants."""

    sampler: Literal["stochastic"] = "stochastic"
    tolerance: Annotated[float, Field(ge=1e-4, lt=1)] = 0.05
    """The relative change of Φ in the last iteration. The strain may change by a fiftieth of it."""
    most_iterations: PositiveInt = 40

    def search(self, crystal: Crystal, temperature: float, forces: Labeller, earlier: Samples | None) -> Sampled:
        return _Search(self, crystal, temperature, forces).run(earlier)


class _Search(ThermalCrystal):
    def __init__(self, settings: Stochastic, crystal: Crystal, temperature: float, forces: Labeller) -> None:
        self._settings, self._slack = settings, STRAIN_SHARE * settings.tolerance
        super().__init__(settings, crystal, temperature, forces, 3 * self._slack)

    def _step(self, batch: Batch) -> tuple[Array, float]:
        """Newton's step for the structure, and its standard error."""
        steps = self.newton.step(batch.gradients.T)
        return steps.mean(axis=1), largest(steps.std(axis=1, ddof=1)) / math.sqrt(steps.shape[1])

    def run(self, earlier: Samples | None) -> Sampled:
        """Iterate on a few frames at a time. The last batch has all the frames, and must confirm the structure."""
        settings, gaussian, newton = self._settings, self.start(earlier), self.newton
        pairs, mixing, last, change, step = 2 * self.fewest, 1.0, None, math.inf, np.zeros(0)
        final = max(2, (settings.frames + 1) // 2)
        for iteration in range(1, settings.most_iterations + 1):
            self.forces.progress(f"iteration {iteration}, {2 * pairs} frames", 0, 0)
            batch = self.label_pairs(gaussian.draw(self.normal(2 * iteration, pairs)))
            halves = self.fit(batch.samples, 2)
            misfits = [gaussian.misfit(half) for half in halves]
            misfit, gradient = (misfits[0] + misfits[1]) / 2, batch.gradients.mean(axis=0)
            change, noise = float(np.linalg.norm(misfit)), float(np.linalg.norm(misfits[0] - misfits[1])) / 2
            step, scatter = self._step(batch)
            if last:  # Aitken's rule damps the swings of a soft mode
                turn = misfit - last[0]
                mixing = float(np.clip(-mixing * np.vdot(last[0], turn) / np.vdot(turn, turn), 0.3, 1))
                if iteration > 2 and largest(last[1]) > max(5 * scatter, self._slack):
                    newton.learn(last[1], gradient - last[2])
                    step, scatter = self._step(batch)
            gaussian = gaussian.toward((halves[0] + halves[1]) / 2, mixing)
            last = misfit, newton.move(step), gradient

            if change > max(settings.tolerance, 2 * noise) or largest(step) > max(self._slack, 2 * scatter):
                continue
            if pairs == final and noise < settings.tolerance and scatter < self._slack:
                return self._result(batch, iteration, largest(step))
            if (noise > settings.tolerance or scatter > self._slack / 2) and pairs < 2 * MOST_GROWTH * self.fewest:
                pairs *= 2
                continue
            batch = self.label_pairs(gaussian.draw(self.normal(2 * iteration + 1, final)))
            step, scatter = self._step(batch)
            if largest(step) < max(self._slack, 3 * scatter):
                return self._result(batch, iteration, largest(step))
            last = misfit, newton.move(step), batch.gradients.mean(axis=0)
        left = f"Φ still changes by {change:.0%}, and the structure by {largest(step):.2%}"
        failure = f"Gaussian sampling has not converged in {settings.most_iterations} iterations"
        raise NotSettledError(f"{failure}: {left}. Raise 'most_iterations', or use dynamics")

    def _result(self, batch: Batch, iterations: int, strain: float) -> Sampled:
        samples, summary = with_cell(batch.samples, self.given, batch.stress, self._settings, self.forces.source)
        summary |= {"iterations": iterations, "strain_left": strain, "rms_displacement": batch.rms}
        chunks = zip(*samples.chunks(), strict=True)
        moves, forces = (np.concatenate(each).reshape(samples.frames, -1) for each in chunks)
        sigma = np.linalg.norm(forces + moves @ self.fit(samples)[0]) / np.linalg.norm(forces)
        if sigma > NEEDS_DYNAMICS:
            summary["warnings"].append(
                f"σ_anh is {sigma:.2f}, so the true distribution is no Gaussian. Its frames have given a κ 3 to 20% "
                "above that from dynamics near 0.2, and 40 to 130% near 0.5, which no error bar includes: use "
                "--sampler canonical"
            )
        return samples, summary
