"""From a crystal and its forces to κ at one temperature."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from aiida_mctheat.core import MctheatError, NoSolutionError, TooLargeError, prefixed
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.cutoffs import follow_strain
from aiida_mctheat.pipeline.correction import Correct
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.requests import (
    Assess,
    FindCell,
    Fit,
    FollowCell,
    Kappa,
    MoreFrames,
    Primitive,
    SampleFrames,
)
from aiida_mctheat.pipeline.script import Loop, Product, Script, Structure, Summary, ask
from aiida_mctheat.pipeline.search import Search, more_frames
from aiida_mctheat.protocols.check import check_settings, sampling_steps
from aiida_mctheat.protocols.convergence import probe_kappa
from aiida_mctheat.sampling.sampler import SupercellSettings

DEAR = "self_consistent", "anharmonic_current", "spectra"  # With any of these settings, a cheaper κ judges the frames.


@dataclass
class Found:
    """What one temperature has made. After a `failure`, it still holds what the steps before that had made."""

    temperature: float
    structure: Structure | None = None
    samples: Product | None = None
    force_constants: Product | None = None
    cutoff_trials: Mapping[str, Product] = field(default_factory=dict)
    conductivity: Product | None = None
    results: Product | None = None
    failure: MctheatError | None = None


def cutoffs_in(mean: Crystal, given: Crystal, fit: Summary, sampling: Summary) -> dict[str, Any]:
    """The settings of the fit, with cutoffs that hold in the mean cell what they held in the given one."""
    supercell = SupercellSettings(supercell=sampling["supercell"]).build(mean)
    return {**fit, "cutoffs": follow_strain(fit["cutoffs"], given, supercell)}


class Temperature(Loop[Found]):
    """The mean cell and the frames, the fit, any search and correction, and κ, for a plan of one temperature."""

    plan: Plan

    @property
    def temperature(self) -> float:
        """K."""
        return self.plan.temperatures[0]

    def script(self, found: Found | None = None) -> Script[Found]:
        """A driver may give the record to fill, to see it as it fills."""
        found = found or Found(self.temperature)
        try:
            yield from self._steps(found)
        except MctheatError as error:
            found.failure = error
        return found

    def _steps(self, found: Found) -> Script[None]:
        plan, kappa = self.plan, self.plan.steps["kappa"]
        settings = plan.convergence
        search = Search(settings, sampling_steps(plan.steps)[-1], kappa, self.temperature) if settings else None
        corrected, uncorrected, conductivity = None, None, plan.conductivity
        if constants := plan.force_constants:
            if search:
                yield from search.repeat(constants.summary["orders"], plan.cutoff_trials)
        else:
            constants, conductivity, correct = yield from self._fit(found, search)
            if plan.has_reference and plan.correction.budget:
                try:
                    corrected = yield from ask(correct)
                except MctheatError as error:  # κ of the trained potential is still a result, with a warning
                    uncorrected = str(error)
            if corrected:
                constants, conductivity = corrected.force_constants, None
                if correct.kappa == kappa and not search:  # the κ that judged the correction is the result already
                    conductivity = corrected.conductivity
        found.force_constants = constants
        if not conductivity:
            last = settings.last_kappa(kappa) if settings else kappa
            (conductivity,) = yield from ask(Kappa(last, constants, [self.temperature]))
        found.conductivity = conductivity
        labelling = corrected.results if corrected else None
        trained = None
        if plan.has_reference or plan.is_trained or plan.potential:
            trained = {"tolerance": plan.correction.tolerance, "failure": uncorrected}
        searched = search.summary() if search else None
        found.results = yield from ask(Assess(constants, conductivity, labelling, trained, searched))

    def _sample(self, found: Found) -> Script[tuple[Crystal, Product, Summary]]:
        """The mean cell, the frames, and the settings of the fit in that cell."""
        plan, steps = self.plan, self.plan.steps
        names = sampling_steps(steps)
        first, last = names[0], names[-1]
        temperature = float(plan.constants_temperature or self.temperature)
        given = yield from ask(Primitive())
        mean, samples = yield from ask(FindCell(first, steps[first], given, temperature, plan.start))
        found.structure = mean
        fit = steps["fit"]
        if plan.cutoffs_follow_cell:
            fit = (yield from ask(FollowCell(fit, given, mean, last, steps[last]))).summary
        try:  # the cell may have shrunk under the cutoffs
            check_settings(mean.crystal, {**steps, "fit": fit})
        except MctheatError as error:
            raise prefixed("the mean cell: ", error) from None
        if not samples:
            samples = yield from ask(SampleFrames(steps[last], mean, temperature))
        found.samples = samples
        return mean.crystal, samples, fit

    def _fit(self, found: Found, search: Search | None) -> Script[tuple[Product, Product | None, Correct]]:
        """The force constants, their κ if that is known already, and the request that would correct them."""
        crystal, samples, fit = yield from self._sample(found)
        plan, sampler, kappa = self.plan, self.plan.sampler, self.plan.steps["kappa"]
        is_dear = plan.has_reference or any(kappa.get(name) for name in DEAR)
        probe, conductivity = probe_kappa(crystal, kappa) if is_dear else kappa, None
        if search:
            best = yield from search.converge(fit, samples, sampler.frames, sampler.build(crystal))
            fit, samples, constants = best.parameters, best.samples, best.force_constants
            found.samples, found.cutoff_trials = samples, search.fits
        else:
            constants = yield from ask(Fit(fit, samples))
            if (goal := sampler.frames_goal()) and fit.get("blocks"):
                samples, constants, judged = yield from self._add_frames(
                    found, Fit(fit, samples), constants, probe, goal
                )
                conductivity = judged if probe == kappa else None
        return constants, conductivity, Correct(plan.correction, fit, probe, samples, constants, self.temperature)

    def _add_frames(
        self, found: Found, fit: Fit, constants: Product, kappa: Summary, goal: tuple[float, int]
    ) -> Script[tuple[Product, Product, Product]]:
        """The frames, their constants and their κ, once its error meets the goal. If more fail, the last stand."""
        samples = fit.samples
        try:
            (judged,) = yield from ask(Kappa(kappa, constants, [self.temperature]))
        except MctheatError:
            found.force_constants = constants
            raise
        with suppress(TooLargeError, NoSolutionError):
            while count := more_frames(samples.summary["frames"], judged.summary, *goal):
                error = judged.summary["error_budget"].get("md")
                left = f"leave an error of {error:.1%}" if error else "give no error"
                yield f"{self.temperature:g} K: {samples.summary['frames']} frames {left}, so going on to {count}"
                longer = yield from ask(MoreFrames("sample", samples, count))
                refitted = yield from ask(Fit(fit.parameters, longer))
                (judged,) = yield from ask(Kappa(kappa, refitted, [self.temperature]))
                samples, constants = longer, refitted
        found.samples = samples
        return samples, constants, judged
