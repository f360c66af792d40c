"""Self-consistent Gaussian sampling: draw frames from Φ, fit Φ to their forces, relax the structure, and repeat.

The free energy's stress is the calculator's plus ⟨Σ u ⊗ f⟩/V, and the mean force moves the atoms. Frames come in
pairs ±u, which part the forces of the odd orders from those of the even ones.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PositiveInt

from aiida_mctheat.core import Array, NotCrystallineError, Progress, SettingsError
from aiida_mctheat.core.calibration import NEEDS_DYNAMICS
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.ifc.cost import whole_size
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.ifc.fit import parameters_of
from aiida_mctheat.core.ifc.periodic import supercell_symmetry, to_supercell
from aiida_mctheat.core.ifc.regression import Parameters
from aiida_mctheat.core.runtime.machine import default_threads, require_memory
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.sampling.gaussian import Gaussian
from aiida_mctheat.sampling.relaxation import Coordinates, NotSettledError, largest, relax, stress_of, with_cell
from aiida_mctheat.sampling.sampler import CellSettings, Sampled, Sampler

FIRST_RATTLE, FIRST_AMPLITUDE, WIDEST = 0.02, 0.07, 0.3
"""In bond lengths, the rms along each axis: of the first frames, the most for the next, and the most for any."""
STRAIN_SHARE = 0.02  # The tolerance of the structure, over that of Φ.
MOST_DENSE, MOST_PARAMETERS = 800, 20000  # The most parameters of Φ for a dense fit, and for any.
MOST_GROWTH = 8  # Of the frames in an iteration, while their noise hides whether it has converged.


class Stochastic(CellSettings, Sampler):
    """Frames of the harmonic crystal that reproduces its own force constants."""

    RESUMES = True
    sampler: Literal["stochastic"] = "stochastic"
    classical: bool = False
    tolerance: Annotated[float, Field(ge=1e-4, lt=1)] = 0.05
    """The relative change of Φ in the last iteration. The strain may change by a fiftieth of it."""
    most_iterations: PositiveInt = 40

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        return _Search(self, crystal, temperature, forces).run(None)

    def resume(self, earlier: Samples, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        own, other = self.build(crystal), earlier.supercell
        if not (np.array_equal(own.matrix, other.matrix) and np.array_equal(own.unit.numbers, other.unit.numbers)):
            raise SettingsError("the frames to start from are of another crystal or another supercell")
        same = np.array_equal(own.cells, other.cells)
        return _Search(self, crystal, temperature, forces).run(earlier if same else None)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Pairs of frames, with their mean stress (3, 3) in eV/Å³ and each pair's gradient of the free energy."""

    samples: Samples
    stress: Array | None
    gradients: Array
    rms: float


def _harmonic_fit(supercell: Supercell, progress: Progress) -> tuple[Parameters, int]:
    """The fit of Φ, and the fewest frames for it. It takes the whole supercell unless that has too many parameters."""
    crystal, cutoff, size = supercell.unit, None, float(whole_size(supercell, 2)[1])
    if size > MOST_PARAMETERS:
        shells = Shells(crystal, 0.999 * supercell.reach)
        size = shells.parameters(2, cutoff := shells.near(2, supercell.reach, MOST_PARAMETERS))
    regression = parameters_of(supercell, {2: cutoff}, size > MOST_DENSE, False, default_threads(), progress)
    # Over the whole supercell, each wavevector has a matrix of its own, which only symmetry helps the frames to fill.
    at_gamma = 0 if cutoff else 2 * 3 * len(crystal) // len(supercell_symmetry(supercell))
    return regression, max(at_gamma, math.ceil(2 * regression.unknowns[0] / (3 * len(supercell) - 3)))


class _Search:
    def __init__(self, settings: Stochastic, crystal: Crystal, temperature: float, forces: Labeller) -> None:
        self._settings, self._given, self._temperature, self._forces = settings, crystal, temperature, forces
        self._supercell, self._bond = settings.build(crystal), float(crystal.bond_lengths().min())
        settings.require_room(sites := len(self._supercell))
        require_memory(6 * 8.0 * (3 * sites) ** 2, f"Gaussian sampling of {sites} atoms", "use a smaller 'supercell'")
        self._coordinates = Coordinates(self._supercell, None if settings.cell == "fixed" else settings.pressure)
        self._regression, self._fewest = _harmonic_fit(self._supercell, forces.progress)
        self._slack = STRAIN_SHARE * settings.tolerance
        self._newton = relax(self._coordinates, forces.all_of, 3 * self._slack)[0]

    def _normal(self, stream: int, pairs: int) -> Array:
        """More pairs extend fewer. A fixed norm takes most of the noise out of the thermal pressure."""
        seed = [self._settings.seed, round(1000 * self._temperature), stream]
        normal = np.random.default_rng(seed).normal(size=(pairs, 3 * len(self._supercell)))
        return normal / np.sqrt((normal**2).mean(axis=1, keepdims=True))

    def _label(self, moves: Array) -> _Batch:
        x, rms = self._newton.x, float(np.sqrt(3 * np.mean(self._given.in_plane(moves) ** 2)))
        if rms > np.sqrt(3) * WIDEST * self._bond:
            why = f"its atoms stray by {rms:.2f} Å (rms)"
            raise NotCrystallineError(f"the crystal is not stable at {self._temperature:g} K: {why}")
        supercell, moves = self._coordinates.supercell(x), np.stack([moves, -moves], axis=1)
        frames = moves.reshape(-1, *moves.shape[2:])
        labels = self._forces.all_of(self._coordinates.cells(x, frames))
        forces = np.array([label.forces for label in labels])
        stresses: Any = [None] * len(moves)
        if all(label.stress is not None for label in labels):
            virials = np.einsum("fia,fib->fab", frames, forces) / supercell.crystal.volume
            stresses = np.array([stress_of(label) for label in labels]) + (virials + virials.swapaxes(1, 2)) / 2
            stresses = (stresses[::2] + stresses[1::2]) / 2
        means = zip(forces.reshape(moves.shape).mean(axis=1), stresses, strict=True)
        gradients = np.array([self._coordinates.gradient(x, *each) for each in means])
        samples = Samples.from_arrays(supercell, frames, forces, self._temperature)
        return _Batch(samples, None if stresses[0] is None else stresses.mean(axis=0), gradients, rms)

    def _fit(self, samples: Samples, parts: int = 1) -> list[Array]:
        """Φ (3 sites, 3 sites) in eV/Å², from each of so many parts of the frames."""
        edges, sites = np.linspace(0, samples.frames, parts + 1).astype(int), np.arange(len(self._supercell))
        equations, every = self._regression.equations(samples, edges, "joint"), set(range(parts))
        terms = (self._regression.terms(equations.solve(sorted(every - {part})))[2] for part in range(parts))
        return [to_supercell(term, self._supercell, sites).swapaxes(1, 2).reshape(3 * len(sites), -1) for term in terms]

    def _start(self, earlier: Samples | None) -> Gaussian:
        if earlier:
            self._newton.x = self._coordinates.of(earlier.supercell.unit)
        else:
            rattle = FIRST_RATTLE * self._bond * self._normal(0, self._fewest)
            earlier = self._label(rattle.reshape(self._fewest, -1, 3)).samples
        masses, state = self._supercell.crystal.masses, (self._temperature, self._settings.classical)
        widest = (WIDEST / 2 if self._given.is_sheet else FIRST_AMPLITUDE) * self._bond
        return Gaussian.guess(masses, self._fit(earlier)[0], *state, widest)

    def _step(self, batch: _Batch) -> tuple[Array, float]:
        """Newton's step for the structure, and its standard error."""
        steps = self._newton.step(batch.gradients.T)
        return steps.mean(axis=1), largest(steps.std(axis=1, ddof=1)) / math.sqrt(steps.shape[1])

    def run(self, earlier: Samples | None) -> Sampled:
        """Iterate on a few frames at a time. The last batch has all the frames, and must confirm the structure."""
        settings, gaussian, newton = self._settings, self._start(earlier), self._newton
        pairs, mixing, last, change, step = 2 * self._fewest, 1.0, None, math.inf, np.zeros(0)
        final = max(2, (settings.frames + 1) // 2)
        for iteration in range(1, settings.most_iterations + 1):
            self._forces.progress(f"iteration {iteration}, {2 * pairs} frames", 0, 0)
            batch = self._label(gaussian.draw(self._normal(2 * iteration, pairs)))
            halves = self._fit(batch.samples, 2)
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
            if (noise > settings.tolerance or scatter > self._slack / 2) and pairs < 2 * MOST_GROWTH * self._fewest:
                pairs *= 2
                continue
            batch = self._label(gaussian.draw(self._normal(2 * iteration + 1, final)))
            step, scatter = self._step(batch)
            if largest(step) < max(self._slack, 3 * scatter):
                return self._result(batch, iteration, largest(step))
            last = misfit, newton.move(step), batch.gradients.mean(axis=0)
        left = f"Φ still changes by {change:.0%}, and the structure by {largest(step):.2%}"
        failure = f"Gaussian sampling has not converged in {settings.most_iterations} iterations"
        raise NotSettledError(f"{failure}: {left}. Raise 'most_iterations', or use dynamics")

    def _result(self, batch: _Batch, iterations: int, strain: float) -> Sampled:
        samples, summary = with_cell(batch.samples, self._given, batch.stress, self._settings, self._forces.source)
        summary |= {"iterations": iterations, "strain_left": strain, "rms_displacement": batch.rms}
        chunks = zip(*samples.chunks(), strict=True)
        moves, forces = (np.concatenate(each).reshape(samples.frames, -1) for each in chunks)
        sigma = np.linalg.norm(forces + moves @ self._fit(samples)[0]) / np.linalg.norm(forces)
        if sigma > NEEDS_DYNAMICS:
            remedy = "--sampler md"
            if not self._forces.source.MOVES_ATOMS:
                remedy = "the dynamics of a trained potential, by --train in place of --sampler"
            summary["warnings"].append(
                f"σ_anh is {sigma:.2f}, so the true distribution is no Gaussian. Its frames have given a κ 3 to 20% "
                "above that from dynamics near 0.2, and 40 to 130% near 0.5, which no error bar includes: check "
                f"with {remedy}"
            )
        return samples, summary
