"""The loop that corrects the force constants of a trained potential by its reference."""

from typing import NamedTuple

from aiida_mctheat.core import MctheatError, TooFewFramesError
from aiida_mctheat.mlip.correction import Picks, next_picks
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.pipeline.requests import Fit, Kappa, Label, PickFrames
from aiida_mctheat.pipeline.script import Loop, Product, Script, Summary, ask


class Corrected(NamedTuple):
    """The force constants, the `results` of the last labelling, and any conductivity that judged them."""

    force_constants: Product
    results: Product
    conductivity: Product | None = None


class Correct(Loop[Corrected]):
    """Label frames, fit the difference and compute κ, until its error meets the tolerance or the budget ends.

    If a later round fails, the last good one stands. `fit` and `kappa` are the settings of those steps.
    """

    settings: CorrectionSettings
    fit: Summary
    kappa: Summary
    samples: Product
    force_constants: Product
    temperature: float

    def script(self) -> Script[Corrected]:
        constants, sites = self.force_constants, self.samples.summary["sites"]
        done, error = Picks(), None
        labels: list[Product] = []
        corrected = None
        try:
            while (wanted := next_picks(self.settings, constants.summary, sites, done, error)) != done:
                frames = yield from ask(PickFrames(self.samples, done, wanted))
                yield f"correction: labelling {frames.summary['count']} frames"
                labelled = yield from ask(Label(frames))
                labels.append(labelled.labels)
                done = wanted
                constants = yield from ask(Fit(self.fit, self.samples, tuple(labels), done.extreme))
                corrected = Corrected(constants, labelled.results)
                (conductivity,) = yield from ask(Kappa(self.kappa, constants, [self.temperature]))
                corrected = corrected._replace(conductivity=conductivity)
                if error := conductivity.summary["error_budget"].get("potential"):
                    yield f"correction: {sum(done)} frames of the reference leave an error of {error:.1%}"
        except MctheatError:
            if not corrected:
                raise
        if not corrected:
            raise TooFewFramesError(
                "the frames or correction.budget are too few to determine the force constants of the difference"
            )
        return corrected
