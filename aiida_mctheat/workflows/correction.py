"""Correct the force constants of a trained potential by its reference."""

from typing import Any

from aiida import orm
from aiida.engine import ToContext, calcfunction

from aiida_mctheat import data
from aiida_mctheat.calculations.common import define_parameters, define_temperature
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.mlip.correction import Picks, next_picks, pick_frames
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.protocols import convergence
from aiida_mctheat.workflows.base import OPTIONAL, StepsWorkChain, loop
from aiida_mctheat.workflows.failures import pass_failure_on
from aiida_mctheat.workflows.restart import FitWorkChain, KappaWorkChain, LabelWorkChain


@calcfunction
def frames_to_label(samples: data.SamplesData, span: orm.List) -> data.FramesData:
    """Some of the frames. `span` has the counts of random and extreme ones that are done, and of those wanted."""
    done, wanted = (Picks(*counts) for counts in span.get_list())
    return data.FramesData.from_atoms(pick_frames(samples.get_samples(), done, wanted), labelled=False)


def correction_inputs(chain: StepsWorkChain, fit: Any, structure: orm.StructureData) -> dict[str, Any]:
    """Those that follow from a calling chain's own, from the work chain of its fit, and from its mean structure."""
    inputs = {name: chain.inputs[name] for name in ("potential", "reference", "temperature")}
    nodes = {name: fit.inputs.job[name] for name in ("samples", "parameters", "born") if name in fit.inputs.job}
    inputs["fit"] = {**chain.exposed_inputs(FitCalculation, "fit", agglomerate=False), **nodes}
    inputs["kappa"] = kappa = dict(chain.exposed_inputs(KappaCalculation, "kappa", agglomerate=False))
    given = kappa["parameters"].get_dict()
    if (probe := convergence.probe_kappa(data.to_crystal(structure), given)) != given:
        kappa["parameters"] = orm.Dict(probe)
    if "code" in chain.inputs.get("label", {}):
        inputs["label"] = chain.exposed_inputs(LabelCalculation, "label", agglomerate=False)
    return {**inputs, "force_constants": fit.outputs.force_constants, **chain.passed_on}


class CorrectionWorkChain(StepsWorkChain):
    """Label frames, fit the difference and compute κ, until its error meets the tolerance or the budget ends.

    If a later round fails, the last good one stands.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("potential", valid_type=data.PotentialData, help="The trained one, which gave `fit.samples`.")
        spec.input("reference", valid_type=data.ReferenceData)
        spec.input("force_constants", valid_type=data.ForceConstantsData, help="The uncorrected fit.")
        define_temperature(spec)
        define_parameters(spec, lambda values: CorrectionSettings(**values))
        spec.expose_inputs(LabelCalculation, "label", ("frames", "reference"), namespace_options=dict(OPTIONAL))
        spec.expose_inputs(FitCalculation, namespace="fit", exclude=("labels", "potential", "extremes"))
        spec.expose_inputs(KappaCalculation, namespace="kappa", exclude=KappaCalculation.SET_BY_A_CHAIN)
        spec.outline(cls.set_up, loop(cls.goes_on)(cls.label_frames, cls.fit_constants, cls.probe_kappa), cls.finish)
        spec.output("force_constants", valid_type=data.ForceConstantsData)
        spec.output("conductivity", valid_type=data.ConductivityData, required=False, help="That which judged them.")
        spec.output("results", valid_type=orm.Dict, help="Those of the last labelling.")

    def set_up(self) -> None:
        self.ctx.labels, self.ctx.done, self.ctx.good = {}, [0, 0], {}

    @property
    def _failed(self) -> str | None:
        steps = (step for step in ("label", "fit", "kappa") if step in self.ctx)
        return next((step for step in steps if not self.ctx[step].is_finished_ok), None)

    def goes_on(self) -> bool:
        if self._failed:
            return False
        done, error = Picks(*self.ctx.done), None
        if done.random:
            conductivity = self.ctx.good["conductivity"] = self.ctx.kappa.outputs.conductivity
            if error := conductivity.summary["error_budget"].get("potential"):
                self.report(f"correction: {sum(done)} frames of the reference leave an error of {error:.1%}")
        settings, sites = CorrectionSettings(**self.inputs.parameters), self.inputs.fit.samples.summary["sites"]
        fit = self.ctx.good.get("force_constants", self.inputs.force_constants).summary
        self.ctx.wanted = list(next_picks(settings, fit, sites, done, error))
        return bool(self.ctx.wanted != self.ctx.done)

    def label_frames(self) -> Any:
        frames = frames_to_label(self.inputs.fit.samples, orm.List([self.ctx.done, self.ctx.wanted]))
        self.report(f"correction: labelling {frames.count} frames")
        self.ctx.done = self.ctx.wanted
        return ToContext(label=self.start_labelling(LabelWorkChain, "label", frames))

    def fit_constants(self) -> Any:
        if self._failed:
            return None
        self.ctx.labels[f"round_{len(self.ctx.labels):02d}"] = self.ctx.label.outputs.labels
        inputs = {"labels": dict(self.ctx.labels), "potential": self.inputs.potential}
        inputs["extremes"] = orm.Int(Picks(*self.ctx.done).extreme)
        return ToContext(fit=self.start(FitWorkChain, "fit", **inputs))

    def probe_kappa(self) -> Any:
        if self._failed:
            return None
        constants = self.ctx.fit.outputs.force_constants
        self.ctx.good = {"force_constants": constants, "results": self.ctx.label.outputs.results}
        inputs = {"force_constants": constants, "temperature": self.inputs.temperature}
        return ToContext(kappa=self.start(KappaWorkChain, "kappa", **inputs))

    def finish(self) -> Any:
        if self.ctx.good:
            return self.out_many(dict(self.ctx.good))
        if step := self._failed:
            return pass_failure_on(self, step, self.ctx[step])
        message = "the frames or correction.budget are too few to determine the force constants of the difference"
        return self.exit_codes.ERROR_TOO_FEW_FRAMES.format(message=message)
