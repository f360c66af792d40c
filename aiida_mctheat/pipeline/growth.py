"""The loop that makes the force constants better, by what their κ shows: more frames, longer cutoffs, more atoms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aiida_mctheat.core import Array, ImaginaryModesError, MctheatError
from aiida_mctheat.core.calibration import HIDDEN_SHELL
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.quality import LARGEST_UNEXPLAINED, MAIN_CAUSE
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.core.transport.result import exceeded
from aiida_mctheat.core.uncertainty.constants import range_source
from aiida_mctheat.pipeline.requests import Fit, Kappa, MoreFrames
from aiida_mctheat.pipeline.script import Product, Script, Structure, Summary, ask
from aiida_mctheat.pipeline.search import more_frames
from aiida_mctheat.protocols.growth import GrowthSettings

CUTOFFS = {range_source(order): order for order in (3, 4)}
BEYOND_NOISE = 2  # Errors of the frames. A smaller effect of a range may be theirs, so they are added to first.
OVERREACHED = "OUT_OF_MEMORY", "NO_SOLUTION", "TOO_FEW_FRAMES", "NOT_SETTLED", "IMAGINARY_MODES"
"""The causes of a failure after which the last force constants stand."""
WORTH_ADDING = 1.5  # The least factor on the frames for which the fit and κ are done again.
FAILED = "better force constants could not be made, so the last ones stand"
NO_LIMIT = 1e6  # Of an error that is not to stop κ, unless it is unknown.


class Attempt(NamedTuple):
    """The frames of a supercell of the `mean` crystal, and their force constants with the settings of that `fit`."""

    mean: Structure
    supercell: Supercell
    samples: Product
    fit: Summary
    constants: Product


class Remedy(NamedTuple):
    """What the next attempt is to change, and a note that says why."""

    why: str
    supercell: Array | None = None
    frames: int | None = None
    fit: Summary | None = None


@dataclass
class Growth:
    """The attempts at one temperature."""

    settings: GrowthSettings
    goal: tuple[float, int] | None  # The error of the frames to reach, and the most of them in the first supercell.
    kappa: Summary  # The settings of the κ that judges each attempt.
    temperature: float
    step: str  # The one that makes frames.
    resample: Callable[[Array, Attempt], Script[Attempt]]  # Takes the matrix of a supercell, and the last attempt.
    steps: list[str] = field(default_factory=list)  # What has been changed, and why.
    attempt: Attempt = field(init=False)  # The one that stands.

    def summary(self) -> Summary:
        """The settings, and the `steps` that were taken."""
        return {**self.settings.as_dict(), "steps": self.steps}

    def run(self, first: Attempt) -> Script[Product]:
        """The conductivity of the last `attempt`. If a better one cannot be made, the one before it stands."""
        self.attempt, self._sites = first, len(first.supercell)
        self._spent = 0  # The forces on atoms in the frames of supercells that have been given up.
        sound = None  # The last attempt that had a κ.
        try:
            if remedy := self._for_unexplained():
                sound = first
                yield from self._apply(remedy)
            while True:
                try:
                    limits = self._limits()
                    judged = yield from self._judge(limits)
                    if not (sources := exceeded(judged.summary["error_budget"], limits)):
                        return judged
                    sound, remedy = self.attempt, self._for_errors(sources, judged.summary)
                except MctheatError as error:
                    if not (remedy := self._for_imaginary(error)):
                        raise
                yield from self._apply(remedy)
        except MctheatError as error:
            if not sound or error.cause not in OVERREACHED:
                raise
            self.steps.append(f"{FAILED}: {error}")
        self.attempt = sound
        return (yield from self._judge({}))

    def _judge(self, limits: dict[str, float]) -> Script[Product]:
        settings = {**self.kappa, "error_limits": limits} if limits else self.kappa
        (judged,) = yield from ask(Kappa(settings, self.attempt.constants, [self.temperature]))
        return judged

    def _apply(self, remedy: Remedy) -> Script[None]:
        self.steps.append(remedy.why)
        yield f"{self.temperature:g} K: {remedy.why}"
        samples, fit = self.attempt.samples, remedy.fit or self.attempt.fit
        if remedy.supercell is not None:
            spent = self._frames * len(self.attempt.supercell)
            self.attempt = yield from self.resample(remedy.supercell, self.attempt)
            self._spent += spent
            return
        if remedy.frames:
            samples = yield from ask(MoreFrames(self.step, samples, remedy.frames))
        self.attempt = self.attempt._replace(samples=samples, fit=fit, constants=(yield from ask(Fit(fit, samples))))

    @property
    def _frames(self) -> int:
        return int(self.attempt.samples.summary["frames"])

    @property
    def _most_frames(self) -> int:
        """What the budget of the first supercell leaves for this one."""
        if not self.goal:
            return 0
        stride = self.attempt.samples.summary.get("chains", {}).get("stride", 1)
        return math.ceil((self.goal[1] * self._sites - self._spent) / len(self.attempt.supercell) / stride)

    @property
    def _may_grow(self) -> bool:
        return len(self.steps) < self.settings.most_rounds

    def _larger(self, unstable: Sequence[float] | None = None) -> Array | None:
        if unstable is None and self.goal and 2 * self._frames > self._most_frames:
            return None  # it would need as many forces again
        matrix = self.settings.larger(self.attempt.supercell, unstable) if self._may_grow else None
        if matrix is None or unstable is not None:
            return matrix
        supercell = Supercell.build(self.attempt.supercell.unit, matrix)
        return matrix if self.settings.gains(FitSettings(**self.attempt.fit), supercell) else None

    def _longer(self, orders: Sequence[int], frames: int) -> FitSettings | None:
        if not (orders and self._may_grow and self.settings.cutoff_tolerance):
            return None
        return self.settings.longer(FitSettings(**self.attempt.fit), orders, self.attempt.supercell, frames)

    def _limits(self) -> dict[str, float]:
        """Those of the errors that have a remedy left."""
        limits, settings = dict[str, Any](), self.settings
        if self.goal and self._frames * WORTH_ADDING <= self._most_frames:
            limits["md"] = self.goal[0]
        if self._larger() is not None:
            limits["supercell"] = settings.supercell_tolerance or NO_LIMIT
        orders = CUTOFFS.items() if self.attempt.fit.get("shortened") else ()
        longer = (name for name, order in orders if self._longer([order], self._frames))
        limits.update(dict.fromkeys(longer, settings.cutoff_tolerance))
        return limits

    def _for_errors(self, sources: list[str], kappa: Summary) -> Remedy:
        """That for the `sources` whose errors, in the summary of a κ, are beyond their limits."""
        errors = {name: kappa["error_budget"][name] or math.inf for name in sources}
        noise = BEYOND_NOISE * errors.get("md", 0)
        ranges = [name for name in sorted(errors, key=lambda name: -errors[name]) if errors[name] > noise]

        def leaves(name: str) -> str:
            if errors[name] == math.inf:
                return "no error that can be measured"
            return f"an error of {errors[name]:.1%}" if errors[name] < 1 else "an error of over 100%"

        if "supercell" in ranges:
            return self._enlarged(f"the supercell leaves {leaves('supercell')}", self._larger())
        frames = self._more_frames(kappa) if "md" in errors else None
        reasons = [f"{self._frames} frames leave {leaves('md')}, so going on to {frames}"] if frames else []
        for names in (ranges, ranges[:1]):  # the budget may allow one order and not both
            if fit := self._longer([CUTOFFS[name] for name in names], frames or self._frames):
                for name in names:
                    order = CUTOFFS[name]
                    reasons.append(
                        f"the cutoff of order {order} leaves {leaves(name)}, so going on to {fit.ranges[order]:g} Å"
                    )
                break
        return Remedy("; ".join(reasons), None, frames, self._with(fit) if fit else None)

    def _more_frames(self, kappa: Summary) -> int | None:
        """If those that a κ asks for are nearly the most, it is the most."""
        frames = self.goal and more_frames(self._frames, kappa, self.goal[0], self._most_frames)
        return self._most_frames if frames and frames * WORTH_ADDING > self._most_frames else frames

    def _for_unexplained(self) -> Remedy | None:
        """That for a fit which leaves much of the anharmonic force, unless that is noise."""
        fit = self.attempt.constants.summary
        share, left = fit.get("unexplained") or 0, fit.get("left") or {}
        if share <= HIDDEN_SHELL or not fit.get("thermal") or left.get("noise", 0) > MAIN_CAUSE:
            return None
        why = f"the fit leaves {share:.0%} of the anharmonic force unexplained"
        is_pairs = left.get("pairs", 0) > MAIN_CAUSE and self.settings.supercell_tolerance
        if is_pairs and (matrix := self._larger()) is not None:
            return self._enlarged(why, matrix)
        both = self._longer([3, 4], self._frames) if share > LARGEST_UNEXPLAINED else None
        if longer := both or self._longer([3], self._frames):
            cutoffs = " and ".join(f"{each:g}" for each in longer.cutoffs[1:])
            return Remedy(f"{why}, so going on to cutoffs of {cutoffs} Å", fit=self._with(longer))
        return None

    def _for_imaginary(self, error: MctheatError) -> Remedy | None:
        """That for modes which are imaginary only between the wavevectors of the supercell."""
        diagnosis = error.diagnosis or {}
        if error.cause != ImaginaryModesError.cause or diagnosis.get("is_real") or not self._may_grow:
            return None
        fit, why = FitSettings(**self.attempt.fit), "the phonons are imaginary between the supercell's wavevectors"
        if 2 in fit.whole_supercell and fit.weighted and self.settings.cutoff_tolerance:
            rest = [order for order in fit.whole_supercell if order != 2]
            shorter = {**self.attempt.fit, "whole_supercell": rest}
            return Remedy(f"{why}, so order 2 gets a cutoff, which keeps out the noise of distant pairs", fit=shorter)
        matrix = self._larger(diagnosis.get("wavevector"))
        return None if matrix is None else self._enlarged(why, matrix)

    def _enlarged(self, why: str, matrix: Array | None) -> Remedy:
        assert matrix is not None, "an error has a limit only while it has a remedy"
        before = self.attempt.supercell
        return Remedy(
            f"{why}, so going on from {len(before)} to {len(Supercell.build(before.unit, matrix))} atoms", matrix
        )

    def _with(self, fit: FitSettings) -> Summary:
        return {**self.attempt.fit, "cutoffs": list(fit.cutoffs)}
