"""From a crystal and its forces to κ at one temperature."""

from aiida_mctheat.core import MctheatError
from aiida_mctheat.pipeline.correction import Correct
from aiida_mctheat.pipeline.frames import Found, Frames
from aiida_mctheat.pipeline.growth import Attempt, Growth
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.requests import Assess, Fit, Kappa
from aiida_mctheat.pipeline.script import Loop, Product, Script, ask
from aiida_mctheat.pipeline.search import Search
from aiida_mctheat.protocols.check import sampling_steps
from aiida_mctheat.protocols.convergence import probe_kappa
from aiida_mctheat.protocols.growth import GrowthSettings

OTHER_PHASE = "SYMMETRY_BROKEN", "NOT_CRYSTALLINE"  # In a larger supercell, these void the constants of a smaller.


class Temperature(Loop[Found]):
    """The frames, the fit, any growth, search and correction, and κ, for a plan of one temperature."""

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
        corrected, uncorrected, growth, conductivity = None, None, None, plan.conductivity
        if constants := plan.force_constants:
            if search:
                yield from search.repeat(constants.summary["orders"], plan.cutoff_trials)
        else:
            (_, supercell, samples, fit, constants), conductivity, growth = yield from self._fit(found, search)
            if plan.has_reference and plan.correction.budget:
                probe = probe_kappa(supercell.unit, kappa)
                correct = Correct(plan.correction, fit, probe, samples, constants, self.temperature)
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
        grown = growth.summary() if growth and plan.growth else None
        found.results = yield from ask(Assess(constants, conductivity, labelling, trained, searched, grown))

    def _fit(self, found: Found, search: Search | None) -> Script[tuple[Attempt, Product | None, Growth | None]]:
        """The force constants with their frames, their κ if that is known already, and how they have grown."""
        plan, frames = self.plan, Frames(self.plan, found)
        sampler, step = plan.sampler, sampling_steps(plan.steps)[-1]
        mean, supercell, samples, fit = yield from frames.first()
        if search:
            best = yield from search.converge(fit, samples, sampler.frames, supercell)
            found.samples, found.cutoff_trials = best.samples, search.fits
            return Attempt(mean, supercell, best.samples, best.parameters, best.force_constants), None, None
        first = Attempt(mean, supercell, samples, fit, (yield from ask(Fit(fit, samples))))
        goal = sampler.frames_goal() if fit.get("blocks") else None
        if not (goal or plan.growth):
            return first, None, None
        kappa = probe_kappa(supercell.unit, plan.steps["kappa"]) if plan.has_reference else plan.steps["kappa"]
        growth = Growth(plan.growth or GrowthSettings(most_rounds=0), goal, kappa, self.temperature, step, frames.again)
        try:
            judged = yield from growth.run(first)
        except MctheatError as error:
            if error.cause not in OTHER_PHASE:
                found.force_constants = growth.attempt.constants
            raise
        finally:
            found.structure, found.samples = growth.attempt.mean, growth.attempt.samples
        return growth.attempt, judged if kappa == plan.steps["kappa"] else None, growth
