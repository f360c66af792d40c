"""Chains that settle Φ, the structure and their step, and then give a frame for each force call.

The cell keeps following the stress, by about as much as its error. The frames count as those of the mean cell, so the
scatter between blocks of them includes that error.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from aiida_mctheat.core import Array, MctheatError, SettingsError
from aiida_mctheat.core.calibration import LONGEST_TIME_STEP, QUANTUM_EXCESS
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.distortion import lasting_distortion
from aiida_mctheat.core.crystal.layers import Layers
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.ifc.samples import SiteGuard, SlidingError
from aiida_mctheat.forces.labelling import Labeller, sort_outcomes
from aiida_mctheat.forces.labels import label_of
from aiida_mctheat.forces.lammps.log import UnstableDynamicsError
from aiida_mctheat.sampling.canonical import order
from aiida_mctheat.sampling.canonical.bias import EARLY, Balance, Runs, allowed_step
from aiida_mctheat.sampling.canonical.chain import Chain, Frame, Rules
from aiida_mctheat.sampling.cell import with_cell
from aiida_mctheat.sampling.phases import LARGEST_SLIDE, TETHER_AMPLITUDE, as_it_lasts, symmetry_broken, tethered
from aiida_mctheat.sampling.quench import quenched
from aiida_mctheat.sampling.relaxation import NotSettledError, largest
from aiida_mctheat.sampling.sampler import Frames, Sampled
from aiida_mctheat.sampling.thermal import ThermalCrystal, ThermalSampler

FIRST_STEP, SHORTEST_STEP, SHORTENING = 0.5, 0.03, 0.7
ROUND, MOST_ROUNDS = 3.0, 24  # The time between two fits of Φ while the chains settle, and how many there may be.
SETTLED_STRAIN, SETTLED_CHANGE = 5e-4, 0.1  # What a round may leave of the strain, and of Φ, beyond its noise.
SETTLING_GAIN, GAIN = 1.0, 0.5
SPACING = 0.45  # The time between frames, if the step is much shorter. Closer ones would add little but correlation.
MOST_BLOW_UPS = 0.02  # The share of the steps, beyond two, at which the step is shortened.
LEAST_GAIN = 2e-5  # eV for each atom. With less, a distorted structure has relaxed back.
MOST_CURES = 6  # Of a bias that the frames show.
DISORDERED = (
    "That structure has no order, though. If the real crystal keeps the given one, with atoms that are disordered "
    "about their sites, --sampler stochastic gives it a rough κ"
)
MARGIN = 1.001  # On the displacements, so that rounding takes no frame past the fit's own check of the sites.


class Canonical(ThermalSampler):
    """Frames of the true distribution."""

    sampler: Literal["canonical"] = "canonical"
    chains: Annotated[int, Field(ge=1, le=256)] = 2
    """Independent ones, whose forces are computed together. Each takes 10 to 30 calls to settle."""
    step: Annotated[float, Field(ge=SHORTEST_STEP, le=1)] | None = None
    """In radians of every mode. If left out, the anharmonic force chooses it."""
    tether: bool | None = None
    """Hold each layer or chain of atoms against sliding as a whole. If left out, that begins once they slide."""
    kappa_tolerance: Annotated[float, Field(ge=1e-4, lt=1)] | None = None
    """The relative error of κ from the frames, for which a workflow adds to them, up to `most_frames`."""
    most_frames: Frames = 1000
    """The budget for that, in force calls of the first supercell. A short step takes several for each frame."""

    def search(self, crystal: Crystal, temperature: float, forces: Labeller, earlier: Samples | None) -> Sampled:
        return _Chains(self, crystal, temperature, forces, earlier).run()

    def expected_calls(self) -> int:
        return self.frames + 15 * self.chains + 10

    def frames_goal(self) -> tuple[float, int] | None:
        return (self.kappa_tolerance, self.most_frames) if self.kappa_tolerance else None


def _joined(runs: Runs) -> list[Frame]:
    return [frame for run in runs for frame in run]


class _Chains(ThermalCrystal):
    def __init__(
        self, settings: Canonical, crystal: Crystal, temperature: float, forces: Labeller, earlier: Samples | None
    ) -> None:
        self._settings, self._layers = settings, Layers.find(settings.build(crystal))
        if settings.tether and not self._layers:
            raise SettingsError("setting 'tether': the supercell has no layers or chains that could slide")
        super().__init__(settings, crystal, temperature, forces, 6 * SETTLED_STRAIN)
        self._static, self._longest = self.newton.stiffness, settings.step or LONGEST_TIME_STEP
        gaussian, step = self.start(earlier), min(self._longest, FIRST_STEP)
        self._rules = Rules(gaussian, self.newton, SiteGuard(self.supercell), step, SETTLING_GAIN)
        self._chains = [Chain(self.generator(1, index), self.newton.x, self._rules) for index in range(settings.chains)]
        self._marks = [0] * settings.chains  # Where the frames that count begin, in each chain.
        self._blow_ups = 0
        self._lately: list[bool] = []  # Whether each step has blown up, since the step was last shortened.
        if settings.tether:
            self._tether()

    @property
    def _runs(self) -> Runs:
        return [chain.frames[mark:] for chain, mark in zip(self._chains, self._marks, strict=True)]

    def _discard(self, share: float = 1.0) -> None:
        """Stop counting the first share of the frames."""
        self._marks = [mark + int(share * len(run)) for mark, run in zip(self._marks, self._runs, strict=True)]

    def _advance(self, stage: str, count: int) -> list[Frame]:
        """Step all chains together until so many frames count."""
        while len(frames := _joined(self._runs)) < count:
            moves = [chain.propose() for chain in self._chains]
            cells = [self.coordinates.cells(move.x, move.displacements[None])[0] for move in moves]
            outcomes = self.forces.as_part_of(cells, stage, len(frames), count)
            for chain, move, outcome in zip(self._chains, moves, outcomes, strict=True):
                chain.take(move, None if isinstance(outcome, Exception) else label_of(outcome))
            self._survive(outcomes)
            self._watch_sites()
        return frames

    def _survive(self, outcomes: Sequence[Any]) -> None:
        """Shorten a step that keeps blowing up. Forces that keep failing end the run, with their own error."""
        self._lately += [chain.stuck > 0 for chain in self._chains]
        self._blow_ups += sum(self._lately[-len(self._chains) :])
        for chain, outcome in zip(self._chains, outcomes, strict=True):
            if chain.stuck > 3 and isinstance(outcome, Exception):
                sort_outcomes([outcome], tolerant=False)
            if chain.stuck > 1:
                chain.go_back()
        if sum(self._lately) > 2 + MOST_BLOW_UPS * len(self._lately):
            self._shorten()

    def _shorten(self) -> None:
        self._longest = self._rules.step = SHORTENING * self._rules.step
        self._lately = []
        if self._longest < SHORTEST_STEP:
            self._require_phase()
            cause = "the forces are not smooth at the displacements of this temperature, or the crystal is not stable"
            raise UnstableDynamicsError(f"the chains blow up even with a step of {SHORTEST_STEP}: {cause}")

    def _watch_sites(self) -> None:
        """Tell sliding layers, which are then held, from atoms that leave their sites."""
        if self._layers and self._rules.springs is None:
            for chain in (chain for chain in self._chains if chain.strays and len(chain.strays[-1])):
                try:
                    self._rules.guard.check(chain.centroid, f"at {self.temperature:g} K")
                except SlidingError:
                    if self._settings.tether is False:
                        raise
                    return self._tether()
                except MctheatError:  # single atoms
                    continue
        return order.require_solid(self._chains, self._rules.step, self.supercell, self.temperature)

    def _tether(self) -> None:
        """Put a spring on the centre of each layer, and start its chains from where none has slid."""
        assert self._layers, "only layers or chains slide"
        rules, members = self._rules, self._layers.bodies == np.arange(self._layers.count)[:, None]
        centres = members / members.sum(axis=1, keepdims=True) - 1 / len(self.supercell)
        stiffness = rules.gaussian.thermal_energy / (TETHER_AMPLITUDE * self.bond) ** 2
        rules.springs = stiffness * np.kron(centres.T @ centres, self._layers.along)
        rules.gaussian = rules.gaussian.with_springs(rules.springs)
        for chain in self._chains:
            chain.centroid = self._layers.split(chain.centroid)[1]
        self._discard()

    def _slides(self, frames: Sequence[Frame]) -> bool:
        """Whether layers that are free move by more than a vibration does."""
        if not self._layers or self._rules.springs is not None or self._settings.tether is False:
            return False
        slides = np.array([self._layers.split(frame.centroid - frame.centroid.mean(axis=0))[0] for frame in frames])
        return bool((slides**2).sum(axis=2).mean() > (LARGEST_SLIDE * self.bond) ** 2)

    def _require_phase(self) -> None:
        """Raise `SymmetryBrokenError` if a distortion lasts. Cheap forces also relax it, to show its energy."""
        runs, source = [chain.frames for chain in self._chains], self.forces.source
        if not (frozen := order.frozen_in(runs, self._rules.step, self.supercell, self.temperature)):
            return
        signs, moves = frozen
        supercell = self.coordinates.supercell(max(runs, key=len)[-1].x)
        diagnosis = as_it_lasts(supercell, moves)
        if source.is_quick or source.is_model:
            self.forces.progress("relaxing the distorted structure", 0, 0)
            relaxed = quenched(*lasting_distortion(supercell, moves), self.given, self._settings, self.forces.all_of)
            diagnosis = relaxed if relaxed["energy"] > LEAST_GAIN else diagnosis
        is_disordered = diagnosis["space_group"] == "P1 (1)" and len(diagnosis["structure"]["numbers"]) == len(moves)
        raise symmetry_broken(signs, diagnosis, *[DISORDERED] * is_disordered)

    def _samples(self, frames: Sequence[Frame]) -> tuple[Samples, Array]:
        """The frames about their mean structure, and its x.

        The chains knew slightly other sites and bonds. A frame with an atom off these gives way to the one before it.
        """
        x, strains = np.mean([frame.target for frame in frames], axis=0), self.coordinates.strains
        x[strains] = np.mean([frame.x[strains] for frame in frames], axis=0)
        supercell = self.coordinates.supercell(x)
        sites = np.array([self.coordinates.supercell(frame.x).unit.positions for frame in frames])
        offsets = ((sites - supercell.unit.positions) @ supercell.unit.cell)[:, supercell.atoms]
        moves = offsets + [frame.displacements for frame in frames]
        moves -= moves.mean(axis=1, keepdims=True)
        guard, forces = SiteGuard(supercell), np.array([frame.forces for frame in frames])
        sound = np.array([not guard.strays(MARGIN * each).any() for each in moves])
        kept = np.maximum.accumulate(np.where(sound, np.arange(len(moves)), sound.argmax()))
        return Samples.from_arrays(supercell, moves[kept], forces[kept], self.temperature), x

    def _update(self, frames: Sequence[Frame]) -> bool:
        """Take Φ, the sites and the step from some frames. Returns whether all that has hardly changed."""
        rules, (samples, x) = self._rules, self._samples(frames)
        self.spread(np.array([frame.displacements for frame in frames]))
        halves = [pairs if rules.springs is None else pairs + rules.springs for pairs in self.fit(samples, 2)]
        first, second = map(rules.gaussian.misfit, halves)
        change, noise = np.linalg.norm(first + second) / 2, np.linalg.norm(first - second) / 2
        allowed, before = allowed_step(frames, rules), rules.step
        rules.step = self._longest if self._settings.step else max(min(self._longest, allowed), SHORTEST_STEP)
        rules.gaussian = rules.gaussian.toward((halves[0] + halves[1]) / 2, 1.0)
        self._stiffen(rules.gaussian.pairs)
        for chain in self._chains:
            chain.recentre(x)
        if self._slides(frames):
            self._tether()
            return False
        lags = np.array([(frame.target - frame.x)[self.coordinates.strains] for frame in frames])
        scatter = largest(lags.std(axis=0)) / math.sqrt(len(lags))
        steady = largest(lags.mean(axis=0)) < max(SETTLED_STRAIN, 2 * scatter)
        return bool(steady and change < max(SETTLED_CHANGE, 2 * noise) and rules.step > SHORTENING * before)

    def _stiffen(self, pairs: Array) -> None:
        """Heat may have stiffened a soft shift of the sites, whose Newton step would then be mostly noise."""
        patterns = self.coordinates.patterns.reshape(len(self._static), len(pairs))
        shifts = slice(self.coordinates.strains.stop, None)
        thermal = patterns @ pairs @ patterns.T / len(self.supercell)
        values, vectors = np.linalg.eigh((thermal - self._static)[shifts, shifts])
        self.newton.stiffness = self._static.copy()
        self.newton.stiffness[shifts, shifts] += (vectors * values.clip(min=0)) @ vectors.T

    def _round(self) -> int:
        """The frames of one."""
        return max(2 * self.fewest, len(self._chains) * math.ceil(ROUND / self._rules.step))

    def _settle(self) -> None:
        """No chain is warm within the first round."""
        for round_ in range(MOST_ROUNDS):
            settled = self._update(self._advance("settling", self._round()))
            self._discard()
            if settled and round_:
                return
            self._require_phase()
        cause = "the crystal may be near a change of its phase, or the forces noisy"
        raise NotSettledError(f"Φ and the structure have not settled in {MOST_ROUNDS} rounds: {cause}")

    def _stride(self) -> int:
        return max(1, round(SPACING / self._rules.step))

    def _collect(self) -> Balance:
        """Go on until enough frames show no bias. Each time that they double, they are checked and renew Φ.

        The steps do not depend on how many frames are wanted, so a longer run repeats the force calls of a shorter.
        """
        count, cures, plane = 2 * self._round(), 0, self.given.in_plane(np.eye(3))
        while True:
            wanted = self._settings.frames * self._stride()
            frames = self._advance("frames", min(count, wanted))
            self._require_phase()
            balance = Balance.of(self._runs, self._rules, plane)
            too_long = balance.step_is_long and not self._settings.step
            if (too_long or balance.drifts) and cures < MOST_CURES:
                cures += 1
                if too_long:
                    self._shorten()
                self._discard(1.0 if too_long else EARLY)
            elif len(frames) >= wanted:
                return balance
            else:
                self._update(frames)
                count *= 2

    def run(self) -> Sampled:
        self._settle()
        self._rules.gain = GAIN
        balance, steps = self._collect(), _joined(self._runs)
        frames = [steps[index] for index in np.linspace(0, len(steps) - 1, self._settings.frames).round().astype(int)]
        known = [frame.stress for frame in frames if frame.stress is not None]
        stress, (samples, _) = np.mean(known, axis=0) if known else None, self._samples(frames)
        samples, summary = with_cell(samples, self.given, stress, self._settings, self.forces.source)
        strayed, warnings = order.excursions(self._chains, self.supercell)
        chains = {
            "chains": len(self._chains),
            "step": self._rules.step,
            "stride": self._stride(),
            "settling": sum(self._marks),
        }
        chains |= {"blow_ups": self._blow_ups, "classical_share": self._rules.gaussian.classical_share}
        summary["warnings"] += [*warnings, *self._warnings(balance, frames)]
        rms = self.spread(np.array([frame.displacements for frame in frames]))
        return samples, {**summary, "rms_displacement": rms, "chains": {**chains, **asdict(balance), **strayed}}

    def _warnings(self, balance: Balance, frames: Sequence[Frame]) -> list[str]:
        rules, warnings = self._rules, []
        if balance.step_is_long:
            signs = f"−u·f is {1 + balance.virial:.3f} kT, and each step adds {balance.heat:.1%} of the kinetic energy"
            advice = "leave 'step' out" if self._settings.step else "set a shorter 'step'"
            warnings.append(f"the step of {rules.step:.2g} biases the frames: {signs}. To cure that, {advice}")
        if balance.drifts:
            warnings.append("the cell or the displacements still drift: the crystal may be slowly changing its phase")
        if rules.springs is not None and self._layers:
            warnings.append(tethered(self._layers.kind))
        moves = np.array([frame.displacements.ravel() for frame in frames])
        forces = np.array([frame.forces.ravel() for frame in frames])
        sigma = float(np.linalg.norm(forces + moves @ rules.gaussian.pairs) / np.linalg.norm(forces))
        if (excess := QUANTUM_EXCESS * sigma**2 * (1 - rules.gaussian.classical_share)) > 0.05:
            warnings.append(
                f"the zero-point motion is strong and anharmonic, and is sampled as a Gaussian. κ may be too high by "
                f"some {excess:.0%}, which no error bar includes. Path integrals (md.beads) have no such error"
            )
        return warnings
