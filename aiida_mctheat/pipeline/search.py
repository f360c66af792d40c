"""The search for enough frames and long enough cutoffs. It judges them by κ on the protocol's mesh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from aiida_mctheat.core import MctheatError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.pipeline.requests import Fit, Kappa, MoreFrames
from aiida_mctheat.pipeline.script import Product, Script, Summary, ask
from aiida_mctheat.protocols.convergence import BLOCKS, SHARES, ConvergenceSettings

SIDES = "before", "after"
FRAME_MARGIN = 1.3  # On the frames that 1/√N says would just do, so that one more trial is usually the last.
FRAME_GROWTH = 1.5, 4  # The least and the largest factor by which a trial adds frames.


@dataclass(frozen=True)
class Trial:
    """A fit with its settings, its frames, and the summary of its κ."""

    parameters: Summary
    samples: Product
    force_constants: Product
    kappa: Summary


def change_of_kappa(before: Summary, after: Summary) -> float:
    """The relative change between the summaries of two conductivities."""
    return relative_size(np.subtract(after["kappa"], before["kappa"]), np.array(before["kappa"]))


def more_frames(frames: int, kappa: Summary, tolerance: float, most: int) -> int | None:
    """How many to try next, or None if those behind the summary of a κ meet its tolerance or are the `most`."""
    error = kappa["error_budget"].get("md") or math.inf
    if error <= tolerance or frames >= most:
        return None
    return min(most, math.ceil(frames * np.clip(FRAME_MARGIN * (error / tolerance) ** 2, *FRAME_GROWTH)))


def _row(frames: int | None, cutoffs: Sequence[float] | None, kappa: Summary | None) -> Summary:
    return {"frames": frames, "cutoffs": cutoffs, "kappa_mean": kappa["kappa_mean"] if kappa else None}


@dataclass
class Search:
    """The trials at one temperature."""

    settings: ConvergenceSettings
    step: str  # The one that makes frames.
    kappa: Summary  # The settings of the result's κ.
    temperature: float
    errors: dict[str, float | None] = field(default_factory=dict)  # Relative, by cutoff; None if it was not measured.
    fits: dict[str, Product] = field(default_factory=dict)  # The two that measured each, as `cutoff_3_before`.
    rows: list[Summary] = field(default_factory=list)  # Each trial's frames, cutoffs and mean κ (None if it failed).

    def summary(self) -> Summary:
        """The `tolerance`, the `errors` and the `trials`."""
        return {"tolerance": self.settings.tolerance, "errors": self.errors, "trials": self.rows}

    def _probe(self, constants: Product) -> Script[Summary]:
        (found,) = yield from ask(Kappa(self.settings.trial_kappa(self.kappa), constants, [self.temperature]))
        return found.summary

    def _trial(self, parameters: Summary, samples: Product, frames: int) -> Script[Trial]:
        if samples.summary["frames"] < frames:
            samples = yield from ask(MoreFrames(self.step, samples, frames))
        constants = yield from ask(Fit(parameters, samples))
        kappa = yield from self._probe(constants)
        self.rows.append(_row(frames, parameters["cutoffs"], kappa))
        return Trial(parameters, samples, constants, kappa)

    def _vary(self, best: Trial, frames: int, **changes: object) -> Script[Trial | None]:
        """A trial that differs from the best. It may overreach the frames or the memory, and is then None."""
        if len(self.rows) >= self.settings.most_trials:
            return None
        parameters = {**best.parameters, **changes}
        try:
            return (yield from self._trial(parameters, best.samples, frames))
        except MctheatError:
            self.rows.append(_row(frames, parameters["cutoffs"], None))
            return None

    def _add_frames(self, best: Trial, frames: int) -> Script[tuple[Trial, int]]:
        while more := more_frames(
            frames, best.kappa, SHARES["md"] * self.settings.tolerance, self.settings.most_frames
        ):
            if not (trial := (yield from self._vary(best, more))):
                break
            best, frames = trial, more
        return best, frames

    def _measure(self, name: str, before: Trial, after: Trial) -> float:
        self.errors[name] = change = change_of_kappa(before.kappa, after.kappa)
        self.fits |= {f"{name}_before": before.force_constants, f"{name}_after": after.force_constants}
        return change

    def _lengthen(self, best: Trial, frames: int, order: int, shells: Shells) -> Script[Trial]:
        """Add shells until one changes κ little. If none can be added, leaving one out measures the error."""
        name = f"cutoff_{order}"
        self.errors[name] = None

        def cutoffs(cutoff: float) -> list[float]:
            return [cutoff if k == order else each for k, each in enumerate(best.parameters["cutoffs"], start=2)]

        while longer := shells.longer(best.parameters["cutoffs"][order - 2]):
            if shells.parameters(order, longer) > self.settings.most_parameters:
                break
            if not (trial := (yield from self._vary(best, frames, cutoffs=cutoffs(longer)))):
                break
            change = self._measure(name, best, trial)
            best = trial
            if change <= SHARES[name] * self.settings.tolerance:
                break
        shorter = shells.shorter(best.parameters["cutoffs"][order - 2])
        if self.errors[name] is None and shorter:
            trial = yield from self._vary(best, frames, cutoffs=cutoffs(shorter), blocks=None)
            if trial:
                self._measure(name, best, trial)
        return best

    def converge(self, fit: Summary, samples: Product, frames: int, supercell: Supercell) -> Script[Trial]:
        """The trial to keep, starting from some settings of the fit and so many frames. Only the first must succeed."""
        best = yield from self._trial({**fit, "blocks": BLOCKS}, samples, frames)
        best, frames = yield from self._add_frames(best, frames)
        shells = Shells.within(supercell)
        for order in range(2, 2 + len(fit["cutoffs"])):
            best = yield from self._lengthen(best, frames, order, shells)
        best, frames = yield from self._add_frames(best, frames)
        return best

    def repeat(self, orders: Sequence[int], fits: Mapping[str, Product]) -> Script[None]:
        """Measure the errors of the cutoffs by the `fits` of a search at another temperature."""
        probed: list[Product] = []
        kappas: list[Summary | None] = []
        for order in orders:
            pair = [fits[key] for side in SIDES if (key := f"cutoff_{order}_{side}") in fits]
            for constants in (each for each in pair if each not in probed):
                try:
                    kappa = yield from self._probe(constants)
                except MctheatError:
                    kappa = None
                probed.append(constants)
                kappas.append(kappa)
                fit = constants.summary
                self.rows.append(_row(fit.get("frames"), fit.get("settings", {}).get("cutoffs"), kappa))
            found = [each for constants in pair if (each := kappas[probed.index(constants)])]
            self.errors[f"cutoff_{order}"] = change_of_kappa(*found) if len(found) == len(SIDES) else None
