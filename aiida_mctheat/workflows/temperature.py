"""From a crystal and its forces to κ at one temperature."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, calcfunction

from aiida_mctheat import data
from aiida_mctheat.calculations.common import define_temperature, validator
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import MdCalculation
from aiida_mctheat.calculations.sample import SampleCalculation
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.core.ifc.cutoffs import follow_strain
from aiida_mctheat.data import ConductivityData, ForceConstantsData, to_crystal, to_structure
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import check_settings, sampler_settings
from aiida_mctheat.protocols.convergence import (
    ConvergenceSettings,
    Trial,
    Verdict,
    advance,
    change_of_kappa,
)
from aiida_mctheat.workflows.base import OPTIONAL, StepsWorkChain, define_optional, loop, when
from aiida_mctheat.workflows.checks import check_inputs
from aiida_mctheat.workflows.correction import CorrectionWorkChain, correction_inputs
from aiida_mctheat.workflows.failures import pass_failure_on, why_failed
from aiida_mctheat.workflows.restart import FitWorkChain, KappaWorkChain
from aiida_mctheat.workflows.sampling import Route, sampler_results
from aiida_mctheat.workflows.summaries import summarise

SET_BY_THE_CHAIN = "structure", "potential", "temperature", "parent_folder"
"""Ports of the dynamics."""
SIDES = "before", "after"


@calcfunction
def primitive_structure(structure: orm.StructureData) -> orm.StructureData:
    """The symmetrised primitive cell, in the same axes."""
    return to_structure(standard_crystal(to_crystal(structure)))


@calcfunction
def follow_cell(fit: orm.Dict, given: orm.StructureData, mean: orm.StructureData, **sampling: orm.Dict) -> orm.Dict:
    """The settings of the fit, with cutoffs that hold in the mean cell what they held in the given one."""
    supercell = sampler_settings({step: node.get_dict() for step, node in sampling.items()}).build(to_crystal(mean))
    return orm.Dict({**fit.get_dict(), "cutoffs": follow_strain(fit["cutoffs"], to_crystal(given), supercell)})


class TemperatureWorkChain(StepsWorkChain):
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
        spec.outline(
            when(cls.has_no_constants)(
                cls.find_cell,
                cls.check_cell,
                loop(cls.has_a_trial)(
                    when(cls.needs_frames)(cls.sample_frames),
                    cls.fit_constants,
                    when(cls.converges)(cls.probe_kappa),
                    cls.judge_trial,
                ),
                when(cls.corrects)(cls.correct_constants),
            ).else_(loop(cls.has_a_probe)(cls.probe_cutoff)),
            cls.compute_kappa,
            cls.finish,
        )
        spec.output("structure", valid_type=orm.StructureData, required=False, help="The mean primitive cell.")
        spec.output("samples", valid_type=data.SamplesData, required=False)
        spec.output("force_constants", valid_type=ForceConstantsData)
        spec.output("conductivity", valid_type=ConductivityData)
        spec.output("results", valid_type=orm.Dict, help="The cell, σ_anh, κ, its errors and the warnings.")

    def _launch(self, step: str, chain: Any, **inputs: Any) -> Any:
        node = self.start(chain, step, **inputs)
        self.report(f"{self.inputs.temperature.value:g} K: {step} started as {node.process_label}<{node.pk}>")
        return ToContext(**{step: node})

    @property
    def _route(self) -> Route:
        return Route.of(self.inputs)

    def _launch_sampler(self, step: str, **inputs: Any) -> Any:
        inputs["temperature"] = self.inputs.get("constants_temperature", self.inputs.temperature)
        inputs[self._route.port] = self.inputs.get("forces") or self.inputs.potential
        if step == "sample" and "start" in self.inputs:
            inputs["start"] = self.inputs.start
        return self._launch(step, self._route.chain, **inputs)

    def _kappa_inputs(self, constants: ForceConstantsData, choose: str) -> dict[str, Any]:
        inputs = {"force_constants": constants, "temperature": self.inputs.temperature}
        if self.converges():
            inputs["parameters"] = orm.Dict(getattr(self._convergence, choose)(self.inputs.kappa.parameters.get_dict()))
        return inputs

    def _launch_kappa(self, constants: ForceConstantsData, choose: str) -> Any:
        return self._launch("kappa", KappaWorkChain, **self._kappa_inputs(constants, choose))

    def _failure(self, step: str) -> ExitCode | None:
        return None if self.ctx[step].is_finished_ok else pass_failure_on(self, step, self.ctx[step])

    @property
    def _convergence(self) -> ConvergenceSettings:
        return ConvergenceSettings(**self.inputs.convergence.get_dict())

    @property
    def _fit_parameters(self) -> orm.Dict:
        return self.ctx.get("fit_parameters", self.inputs.fit.parameters)

    def _next(self) -> Trial | Verdict:
        sampler = sampler_settings(self._route.settings(self.inputs))
        first = Trial(sampler.frames, self._fit_parameters["cutoffs"])
        if not self.converges():
            return Verdict(0, {}, {}) if self.ctx.trials else first
        outcomes = [trial.get("kappa") and trial["kappa"].outputs.conductivity.summary for trial in self.ctx.trials]
        return advance(sampler.build(to_crystal(self.outputs["structure"])), first, self._convergence, outcomes)

    def has_no_constants(self) -> bool:
        return "force_constants" not in self.inputs

    def converges(self) -> bool:
        return "convergence" in self.inputs

    def has_a_trial(self) -> bool:
        step = self._next()
        self.ctx.step = step._asdict()
        return isinstance(step, Trial)

    @property
    def _sampled(self) -> Any:
        """The last work chain that was to give frames, if any."""
        return self.ctx.get(self._route.frames)

    def needs_frames(self) -> bool:
        return not self._sampled or self._sampled.outputs.samples.summary["frames"] < self.ctx.step["frames"]

    def find_cell(self) -> Any:
        self.ctx.trials = []
        return self._launch_sampler(self._route.cell, structure=primitive_structure(self.inputs.structure))

    def check_cell(self) -> Any:
        cell, frames = self._route[:2]
        if failure := self._failure(cell):
            return failure
        given, mean = self.ctx[cell].inputs.job.structure, self.ctx[cell].outputs.structure
        self.out("structure", mean)
        if self.inputs.get("cutoffs_follow_cell"):
            sampling = {frames: self.inputs[frames].parameters}
            self.ctx.fit_parameters = follow_cell(self.inputs.fit.parameters, given, mean, **sampling)
        try:  # the cell may have shrunk under the cutoffs
            check_settings(to_crystal(mean), self._route.settings(self.inputs) | {"fit": dict(self._fit_parameters)})
        except MctheatError as error:
            return self.exit_codes[f"ERROR_{error.cause}"].format(message=f"the mean cell: {error}")
        return None

    def sample_frames(self) -> Any:
        inputs = {"structure": self.outputs["structure"]}
        if self._sampled:  # more frames: the last job goes on, with whatever a handler has changed
            job = self._sampled.outputs.remote_folder.creator
            inputs["structure"] = job.inputs.structure
            inputs["parameters"] = orm.Dict({**job.inputs.parameters, "frames": self.ctx.step["frames"]})
            if "labels" in job.inputs:
                inputs["labels"] = dict(job.inputs.labels)
            if job.process_class.needs_parent(job.inputs.code):
                inputs["parent_folder"] = job.outputs.remote_folder
        return self._launch_sampler(self._route.frames, **inputs)

    def fit_constants(self) -> Any:
        if not self._sampled.is_finished_ok:
            return None
        inputs = {"samples": self._sampled.outputs.samples, "parameters": self._fit_parameters}
        if "born" in self.inputs:
            inputs["born"] = self.inputs.born
        if self.converges():
            trial = {name: self.ctx.step[name] for name in ("cutoffs", "blocks")}
            inputs["parameters"] = orm.Dict({**self._fit_parameters, **trial})
        return self._launch("fit", FitWorkChain, **inputs)

    def probe_kappa(self) -> Any:
        if not (self._sampled.is_finished_ok and self.ctx.fit.is_finished_ok):
            return None
        return self._launch_kappa(self.ctx.fit.outputs.force_constants, "trial_kappa")

    def judge_trial(self) -> Any:
        """Only the first trial has to succeed: a later one may overreach the frames or the memory."""
        frames = self._route.frames
        steps = (frames, "fit", "kappa") if self.converges() else (frames, "fit")
        failed = next((step for step in steps if not self.ctx[step].is_finished_ok), None)
        if failed and not self.ctx.trials:
            if failed != frames:
                self.out("samples", self._sampled.outputs.samples)
            return self._failure(failed)
        self.ctx.trials.append({**self.ctx.step, **{step: self.ctx[step] for step in steps if not failed}})
        # Later trials must differ from the last good one in nothing but what they try.
        self.ctx[frames] = next(trial[frames] for trial in reversed(self.ctx.trials) if frames in trial)
        return None

    def has_a_probe(self) -> bool:
        """Whether a fit that judged a cutoff at another temperature has no κ at this one yet."""
        return self.converges() and bool(self._unprobed)

    @property
    def _unprobed(self) -> list[ForceConstantsData]:
        fits = (node for _, node in sorted(self.inputs.get("cutoff_trials", {}).items()))
        return [node for node in fits if f"probe_{node.pk}" not in self.ctx]

    def probe_cutoff(self) -> Any:
        constants = self._unprobed[0]
        node = self.start(KappaWorkChain, "kappa", **self._kappa_inputs(constants, "trial_kappa"))
        return ToContext(**{f"probe_{constants.pk}": node})

    @property
    def _best(self) -> dict[str, Any]:
        return self.ctx.trials[self.ctx.step["best"]]

    @property
    def _correction(self) -> orm.Dict:
        return self.inputs.correction if "correction" in self.inputs else orm.Dict()

    @property
    def _corrected(self) -> Any:
        """The outputs of the correction, if there has been one."""
        return self.ctx.correction.outputs if "correction" in self.ctx and self.ctx.correction.is_finished_ok else None

    def corrects(self) -> bool:
        return "reference" in self.inputs and bool(CorrectionSettings(**self._correction).budget)

    def correct_constants(self) -> Any:
        inputs = correction_inputs(self, self._best["fit"], self.outputs["structure"])
        inputs |= {"parameters": self._correction, "metadata": {"call_link_label": "correction"}}
        return ToContext(correction=self.submit(CorrectionWorkChain, **inputs))

    def compute_kappa(self) -> Any:
        constants = self.inputs.get("force_constants")
        if not constants:
            constants = (self._corrected or self._best["fit"].outputs).force_constants
            self.out("samples", self._best[self._route.frames].outputs.samples)
            for name, pair in self.ctx.step.get("pairs", {}).items():
                for side, number in zip(SIDES, pair, strict=True):
                    self.out(f"cutoff_trials.{name}_{side}", self.ctx.trials[number]["fit"].outputs.force_constants)
        self.out("force_constants", constants)
        if "conductivity" in self.inputs:
            return None
        if self._corrected and "conductivity" in self._corrected and not self.converges():
            probe = self._corrected.conductivity.creator
            if probe.inputs.parameters.pk == self.inputs.kappa.parameters.pk:  # it is the result already
                self.ctx.kappa = probe
                return None
        return self._launch_kappa(constants, "last_kappa")

    def finish(self) -> Any:
        if "conductivity" not in self.inputs and (failure := self._failure("kappa")):
            return failure
        self.out("conductivity", self.inputs.get("conductivity") or self.ctx.kappa.outputs.conductivity)
        parts = {name: self.outputs[name] for name in ("force_constants", "conductivity")}
        if self.has_no_constants():
            cell, frames = self._route[:2]
            parts[cell] = self.ctx[cell].outputs.results
            parts[frames] = self._best[frames].outputs.results
        elif sampled := sampler_results(self.inputs.force_constants):
            parts["sample"] = sampled
        if self._corrected:
            parts["label"] = self._corrected.results
        if "reference" in self.inputs or (
            "potential" in self.inputs and self.inputs.potential.get_potential().is_trained
        ):
            failed = "correction" in self.ctx and not self._corrected
            tolerance = CorrectionSettings(**self._correction).tolerance
            parts["trained"] = orm.Dict({"tolerance": tolerance, "failure": failed and why_failed(self.ctx.correction)})
        if self.converges():
            verdict = self._own_verdict() if self.has_no_constants() else self._probed_verdict()
            parts |= {"convergence": self.inputs.convergence, "verdict": orm.Dict(verdict)}
        self.out("results", summarise(**parts))
        return None

    def _own_verdict(self) -> dict[str, Any]:
        trials = []
        for trial in self.ctx.trials:
            kappa = trial.get("kappa") and trial["kappa"].outputs.conductivity.summary["kappa_mean"]
            trials.append({"frames": trial["frames"], "cutoffs": trial["cutoffs"], "kappa_mean": kappa})
        return {**self.ctx.step, "trials": trials}

    def _probed_verdict(self) -> dict[str, Any]:
        """The errors of the cutoffs of given force constants. Without their trials, those are not measured."""
        fits, found, trials = self.inputs.get("cutoff_trials", {}), {}, {}
        for key, node in sorted(fits.items(), key=lambda item: item[1].pk):
            probe = self.ctx[f"probe_{node.pk}"]
            found[key] = probe.outputs.conductivity.summary if probe.is_finished_ok else {}
            trials[node.pk] = {
                "frames": node.summary.get("frames"),
                "cutoffs": node.summary.get("settings", {}).get("cutoffs"),
                "kappa_mean": found[key].get("kappa_mean"),
            }
        errors = {}
        for order in self.inputs.force_constants.summary["orders"]:
            before, after = (found.get(f"cutoff_{order}_{side}") for side in SIDES)
            errors[f"cutoff_{order}"] = change_of_kappa(before, after) if before and after else None
        return {"errors": errors, "trials": list(trials.values())}
