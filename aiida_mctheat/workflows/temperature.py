"""From a crystal and its forces to κ at one temperature."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction

from aiida_mctheat import data
from aiida_mctheat.calculations.common import define_temperature, validator
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import MdCalculation
from aiida_mctheat.calculations.sample import SampleCalculation
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.data import ConductivityData, ForceConstantsData, to_crystal
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.correction import Correct
from aiida_mctheat.pipeline.frames import Found, cutoffs_in
from aiida_mctheat.pipeline.script import Request, Script
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.workflows.base import OPTIONAL, SET_BY_THE_CHAIN, define_optional
from aiida_mctheat.workflows.checks import check_inputs
from aiida_mctheat.workflows.correction import CorrectionWorkChain
from aiida_mctheat.workflows.driver import PipelineWorkChain, primitive_structure, recorded
from aiida_mctheat.workflows.failures import exit_code_of
from aiida_mctheat.workflows.inputs import plan_of
from aiida_mctheat.workflows.origin import earlier_results
from aiida_mctheat.workflows.restart import MdWorkChain, SampleWorkChain
from aiida_mctheat.workflows.summaries import summarise

__all__ = "TemperatureWorkChain", "follow_cell", "primitive_structure"  # stored nodes name the last two here


@calcfunction
def follow_cell(fit: orm.Dict, given: orm.StructureData, mean: orm.StructureData, sampling: orm.Dict) -> orm.Dict:
    """The settings of the fit, with cutoffs that hold in the mean cell what they held in the given one."""
    return orm.Dict(cutoffs_in(to_crystal(mean), to_crystal(given), fit.get_dict(), sampling.get_dict()))


class TemperatureWorkChain(PipelineWorkChain):
    """A sampler for the mean cell and frames, the fit, any correction, and κ. It fails with its step's exit code."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, required=False, help="Any cell of the crystal.")
        spec.input("potential", valid_type=data.PotentialData, required=False)
        spec.input("forces", valid_type=data.ReferenceData, required=False, help="In place of a potential.")
        spec.input("reference", valid_type=data.ReferenceData, required=False, help="It corrects the potential.")
        define_optional(spec, "correction", orm.Dict, "The settings of that correction.")
        spec.input("start", valid_type=data.SamplesData, required=False, help="The frames of another temperature.")
        spec.input("born", valid_type=data.BornData, required=False, help="For a polar crystal.")
        define_temperature(spec)
        define_temperature(spec, "constants_temperature", "K of the dynamics, if it is not that of κ.")
        text = "Only κ is then computed, and neither a structure, a potential nor another step is needed."
        spec.input("force_constants", valid_type=ForceConstantsData, required=False, help=text)
        text = "With `force_constants`: their κ at this temperature, from a job that several temperatures have shared."
        spec.input("conductivity", valid_type=ConductivityData, required=False, help=text)
        compared = {"valid_type": ForceConstantsData, "dynamic": True, "required": False}
        text = "The two fits whose κ differ by each cutoff's error, as cutoff_3_before and cutoff_3_after."
        spec.input_namespace("cutoff_trials", **compared, help=f"With `force_constants` and `convergence`. {text}")
        spec.output_namespace("cutoff_trials", **compared, help=text)
        define_optional(spec, "convergence", orm.Dict, "Refine the frames, cutoffs and mesh to its `tolerance`.")
        define_optional(spec, "growth", orm.Dict, "Without `convergence`: how far the supercell and cutoffs may grow.")
        define_optional(spec, "cutoffs_follow_cell", orm.Bool, "Keep the same shells within them as the cell strains.")
        for step, job, ours in (
            ("npt", MdCalculation, SET_BY_THE_CHAIN),
            ("nvt", MdCalculation, SET_BY_THE_CHAIN),
            ("sample", SampleCalculation, ("structure", "temperature", "forces", "start", "labels", "parent_folder")),
            ("fit", FitCalculation, ("samples", "born", "labels", "potential", "extremes")),
            ("label", LabelCalculation, ("frames", "reference")),
        ):
            spec.expose_inputs(job, namespace=step, exclude=ours, namespace_options=dict(OPTIONAL))
        spec.expose_inputs(KappaCalculation, namespace="kappa", exclude=KappaCalculation.SET_BY_A_CHAIN)
        spec.inputs.validator = validator(check_inputs)
        spec.output("structure", valid_type=orm.StructureData, required=False, help="The mean primitive cell.")
        spec.output("samples", valid_type=data.SamplesData, required=False)
        spec.output("force_constants", valid_type=ForceConstantsData)
        spec.output("conductivity", valid_type=ConductivityData)
        spec.output("results", valid_type=orm.Dict, help="The cell, σ_anh, κ, its errors and the warnings.")

    def script(self) -> Script[Found]:
        self._found = Found(self.inputs.temperature.value)
        return Temperature(plan_of(self.inputs)).script(self._found)

    @property
    def _may_grow(self) -> bool:
        """Whether a larger supercell may yet find its own mean cell."""
        return "growth" in self.inputs and "parameters" in self.inputs.get("sample", {})

    def carry_out(self) -> None:
        """What is final is attached before the next job, so that it outlives a chain which is then killed."""
        self._catch_up()
        found = self._found
        self._attach(
            found if found.force_constants else Found(found.temperature, None if self._may_grow else found.structure)
        )
        self.update_outputs()
        super().carry_out()

    def launch(self, request: Request[Any]) -> orm.ProcessNode:
        node = self._launch(request)
        if request.step:
            temperature = self.inputs.temperature.value
            self.report(f"{temperature:g} K: {request.step} started as {node.process_label}<{node.pk}>")
        return node

    def _launch(self, request: Request[Any]) -> orm.ProcessNode:
        match request:
            case requests.FindCell() | requests.SampleFrames():
                start = request.start if isinstance(request, requests.FindCell) and request.step == "sample" else None
                inputs = {"structure": request.structure.content, **({"start": start.content} if start else {})}
                inputs["parameters"] = self.node_of(request.parameters, request.step)
                return self._sample(request.step, temperature=self.node_of(request.temperature), **inputs)
            case requests.MoreFrames():
                return self._sample(request.step, **_going_on(request.samples.content.creator, request.frames))
            case requests.FollowCell():
                cells = request.given.content, request.mean.content
                node = recorded(
                    follow_cell, self.inputs.fit.parameters, *cells, self.node_of(request.sampling, request.of)
                )
                self.ctx.known.append(node.outputs.result)
                return node
            case Correct():
                return self._correct(request)
            case requests.Assess():
                constants = request.force_constants.content
                nodes = earlier_results(constants) | ({"label": request.labelling.content} if request.labelling else {})
                told = {"trained": request.trained, "search": request.search, "growth": request.growth}
                nodes |= {name: orm.Dict(dict(values)) for name, values in told.items() if values}
                return recorded(summarise, constants, request.conductivity.content, **nodes)
        return super().launch(request)

    def _sample(self, step: str, **inputs: Any) -> orm.ProcessNode:
        chain, port = (SampleWorkChain, "forces") if step == "sample" else (MdWorkChain, "potential")
        inputs[port] = self.inputs.get("forces") or self.inputs.potential
        return self.start(chain, step, **inputs)

    def _correct(self, request: Correct) -> orm.ProcessNode:
        inputs = self.given("potential", "reference", "temperature") | self.passed_on
        inputs["force_constants"] = request.force_constants.content
        inputs["parameters"] = self.inputs.correction if "correction" in self.inputs else orm.Dict()
        fit = {"parameters": self.node_of(request.fit, "fit"), "samples": request.samples.content, **self.given("born")}
        inputs["fit"] = {**self.inputs.fit, **fit}
        inputs["kappa"] = {**self.inputs.kappa, "parameters": self.node_of(request.kappa, "kappa")}
        if "code" in self.inputs.get("label", {}):
            inputs["label"] = dict(self.inputs.label)
        return self.submit(CorrectionWorkChain, **inputs, metadata={"call_link_label": "correction"})

    def _attach(self, found: Found) -> None:
        for name in ("structure", "samples", "force_constants", "conductivity", "results"):
            if product := getattr(found, name):
                self.out(name, product.content)
        for name, constants in found.cutoff_trials.items():
            self.out(f"cutoff_trials.{name}", constants.content)

    def conclude(self, found: Found) -> ExitCode | None:
        self._attach(found)
        return exit_code_of(self, found.failure) if found.failure else None


def _going_on(job: Any, frames: int) -> dict[str, Any]:
    """The inputs with which a job goes on to so many frames, with whatever a handler has changed in it."""
    inputs = {"structure": job.inputs.structure, "parameters": orm.Dict({**job.inputs.parameters, "frames": frames})}
    inputs |= {name: job.inputs[name] for name in ("temperature", "start") if name in job.inputs}
    if "labels" in job.inputs:
        inputs["labels"] = dict(job.inputs.labels)
    if job.process_class.needs_parent(job.inputs.code):
        inputs["parent_folder"] = job.outputs.remote_folder
    return inputs
