"""Correct the force constants of a trained potential by its reference."""

from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat import data
from aiida_mctheat.calculations.common import define_parameters, define_temperature
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.mlip.correction import Picks, pick_frames
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.pipeline.correction import Correct, Corrected
from aiida_mctheat.pipeline.requests import PickFrames
from aiida_mctheat.pipeline.script import Request, Script
from aiida_mctheat.workflows.base import OPTIONAL
from aiida_mctheat.workflows.driver import PipelineWorkChain, recorded
from aiida_mctheat.workflows.inputs import product_of


@calcfunction
def frames_to_label(samples: data.SamplesData, span: orm.List) -> data.FramesData:
    """Some of the frames. `span` has the counts of random and extreme ones that are done, and of those wanted."""
    done, wanted = (Picks(*counts) for counts in span.get_list())
    return data.FramesData.from_atoms(pick_frames(samples.get_samples(), done, wanted), labelled=False)


class CorrectionWorkChain(PipelineWorkChain):
    """Label frames and fit the difference, until κ's error meets the tolerance. The last good round stands."""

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
        spec.output("force_constants", valid_type=data.ForceConstantsData)
        spec.output("conductivity", valid_type=data.ConductivityData, required=False, help="That which judged them.")
        spec.output("results", valid_type=orm.Dict, help="Those of the last labelling.")

    def script(self) -> Script[Corrected]:
        inputs = self.inputs
        settings = CorrectionSettings(**inputs.parameters), inputs.fit.parameters.get_dict()
        products = product_of(inputs.fit.samples), product_of(inputs.force_constants)
        return Correct(*settings, inputs.kappa.parameters.get_dict(), *products, inputs.temperature.value).script()

    def launch(self, request: Request[Any]) -> orm.ProcessNode:
        if isinstance(request, PickFrames):
            span = orm.List([list(request.done), list(request.wanted)])
            return recorded(frames_to_label, request.samples.content, span)
        return super().launch(request)
