"""From a crystal and a potential to κ at one temperature."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, calcfunction, if_, while_

from aiida_mctheat.calculations.common import define_temperature, validator
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import MdCalculation, check_ranks
from aiida_mctheat.convergence import ConvergenceSettings, Trial, Verdict, advance
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.data.born import BornData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData, SamplesData
from aiida_mctheat.data.structure import to_crystal, to_structure
from aiida_mctheat.protocols import STEPS, check_settings, standard_crystal
from aiida_mctheat.workflows.base import StepsWorkChain, define_optional
from aiida_mctheat.workflows.failures import pass_failure_on
from aiida_mctheat.workflows.restart import FitWorkChain, KappaWorkChain, MdWorkChain
from aiida_mctheat.workflows.summaries import summarise

SET_BY_THE_CHAIN = "structure", "potential", "temperature", "parent_folder"
"""Ports of the dynamics."""


@calcfunction
def primitive_structure(structure: orm.StructureData) -> orm.StructureData:
    """The symmetrised primitive cell, in the same axes."""
    return to_structure(standard_crystal(to_crystal(structure)))


def _settings(inputs: Any) -> dict[str, dict[str, Any]]:
    return {step: inputs[step]["parameters"].get_dict() for step in STEPS}


def check_inputs(inputs: Any) -> None:
    """Raise our errors unless the structure, the potential, the charges and the settings of all steps go together."""
    crystal = standard_crystal(to_crystal(inputs["structure"]))
    if "potential" in inputs:
        inputs["potential"].get_potential().check(crystal)
    if "born" in inputs:
        inputs["born"].get_born().on(crystal)
    if "convergence" in inputs:
        ConvergenceSettings(**inputs["convergence"].get_dict())
    check_settings(crystal, _settings(inputs))
    for step in ("npt", "nvt"):
        check_ranks(inputs[step])


class TemperatureWorkChain(StepsWorkChain):
    """NPT for the mean structure, NVT for frames, the fit, and κ. It fails with the exit code of the step that does."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="Any cell of the crystal.")
        spec.input("potential", valid_type=PotentialData)
        spec.input("born", valid_type=BornData, required=False, help="For a polar crystal.")
        define_temperature(spec)
        define_temperature(spec, "constants_temperature", "K of the dynamics, if it is not that of κ.")
        spec.input("force_constants", valid_type=ForceConstantsData, required=False, help="Only κ is then computed.")
        define_optional(
            spec, "convergence", orm.Dict, "Refine the frames, the cutoffs and the mesh to its `tolerance`."
        )
        for step in ("npt", "nvt"):
            spec.expose_inputs(MdCalculation, namespace=step, exclude=SET_BY_THE_CHAIN)
        spec.expose_inputs(FitCalculation, namespace="fit", exclude=("samples", "born"))
        spec.expose_inputs(KappaCalculation, namespace="kappa", exclude=("force_constants", "temperature"))
        spec.inputs.validator = validator(check_inputs)
        when: Any = if_
        loop: Any = while_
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
            ),
            cls.compute_kappa,
            cls.finish,
        )
        spec.output("structure", valid_type=orm.StructureData, required=False, help="The mean primitive cell.")
        spec.output("samples", valid_type=SamplesData, required=False)
        spec.output("force_constants", valid_type=ForceConstantsData)
        spec.output("conductivity", valid_type=ConductivityData)
        spec.output("results", valid_type=orm.Dict, help="The cell, σ_anh, κ, its errors and the warnings.")

    def _launch(self, step: str, chain: Any, **inputs: Any) -> Any:
        node = self.start(chain, step, **inputs)
        self.report(f"{self.inputs.temperature.value:g} K: {step} started as {node.process_label}<{node.pk}>")
        return ToContext(**{step: node})

    def _launch_md(self, step: str, **inputs: Any) -> Any:
        temperature = self.inputs.get("constants_temperature", self.inputs.temperature)
        return self._launch(step, MdWorkChain, potential=self.inputs.potential, temperature=temperature, **inputs)

    def _launch_kappa(self, constants: ForceConstantsData, choose: str) -> Any:
        inputs = {"force_constants": constants, "temperature": self.inputs.temperature}
        if self.converges():
            inputs["parameters"] = orm.Dict(getattr(self._convergence, choose)(self.inputs.kappa.parameters.get_dict()))
        return self._launch("kappa", KappaWorkChain, **inputs)

    def _failure(self, step: str) -> ExitCode | None:
        return None if self.ctx[step].is_finished_ok else pass_failure_on(self, step, self.ctx[step])

    @property
    def _convergence(self) -> ConvergenceSettings:
        return ConvergenceSettings(**self.inputs.convergence.get_dict())

    def _next(self) -> Trial | Verdict:
        nvt = MdCalculation.get_settings({**self.inputs.nvt, "temperature": self.inputs.temperature})
        first = Trial(nvt.frames, self.inputs.fit.parameters["cutoffs"])
        if not self.converges():
            return Verdict(0, {}) if self.ctx.trials else first
        outcomes = [trial.get("kappa") and trial["kappa"].outputs.conductivity.summary for trial in self.ctx.trials]
        return advance(nvt.build(to_crystal(self.ctx.npt.outputs.structure)), first, self._convergence, outcomes)

    def has_no_constants(self) -> bool:
        return "force_constants" not in self.inputs

    def converges(self) -> bool:
        return "convergence" in self.inputs

    def has_a_trial(self) -> bool:
        step = self._next()
        self.ctx.step = step._asdict()
        return isinstance(step, Trial)

    def needs_frames(self) -> bool:
        return "nvt" not in self.ctx or self.ctx.nvt.outputs.samples.summary["frames"] < self.ctx.step["frames"]

    def find_cell(self) -> Any:
        self.ctx.trials = []
        return self._launch_md("npt", structure=primitive_structure(self.inputs.structure))

    def check_cell(self) -> Any:
        if failure := self._failure("npt"):
            return failure
        self.out("structure", self.ctx.npt.outputs.structure)
        try:  # the cell may have shrunk under the cutoffs
            check_settings(to_crystal(self.ctx.npt.outputs.structure), _settings(self.inputs))
        except MctheatError as error:
            return self.exit_codes[f"ERROR_{error.cause}"].format(message=f"the cell that NPT found: {error}")
        return None

    def sample_frames(self) -> Any:
        inputs = {"structure": self.ctx.npt.outputs.structure}
        if "nvt" in self.ctx:  # more frames: the last job's run goes on, with whatever a handler has changed
            folder = inputs["parent_folder"] = self.ctx.nvt.outputs.remote_folder
            inputs["parameters"] = orm.Dict({**folder.creator.inputs.parameters, "frames": self.ctx.step["frames"]})
        return self._launch_md("nvt", **inputs)

    def fit_constants(self) -> Any:
        if not self.ctx.nvt.is_finished_ok:
            return None
        inputs = {
            "samples": self.ctx.nvt.outputs.samples,
            **({"born": self.inputs.born} if "born" in self.inputs else {}),
        }
        if self.converges():
            trial = {name: self.ctx.step[name] for name in ("cutoffs", "blocks")}
            inputs["parameters"] = orm.Dict({**self.inputs.fit.parameters, **trial})
        return self._launch("fit", FitWorkChain, **inputs)

    def probe_kappa(self) -> Any:
        if not (self.ctx.nvt.is_finished_ok and self.ctx.fit.is_finished_ok):
            return None
        return self._launch_kappa(self.ctx.fit.outputs.force_constants, "trial_kappa")

    def judge_trial(self) -> Any:
        """Only the first trial has to succeed: a later one may overreach the frames or the memory."""
        steps = ("nvt", "fit", "kappa") if self.converges() else ("nvt", "fit")
        failed = next((step for step in steps if not self.ctx[step].is_finished_ok), None)
        if failed and not self.ctx.trials:
            if failed != "nvt":
                self.out("samples", self.ctx.nvt.outputs.samples)
            return self._failure(failed)
        self.ctx.trials.append({**self.ctx.step, **{step: self.ctx[step] for step in steps if not failed}})
        # Later trials must differ from the last good one in nothing but what they try.
        self.ctx.nvt = next(trial["nvt"] for trial in reversed(self.ctx.trials) if "nvt" in trial)
        return None

    def compute_kappa(self) -> Any:
        constants = self.inputs.get("force_constants")
        if not constants:
            best = self.ctx.trials[self.ctx.step["best"]]
            constants = best["fit"].outputs.force_constants
            self.out("samples", best["nvt"].outputs.samples)
        self.out("force_constants", constants)
        return self._launch_kappa(constants, "last_kappa")

    def finish(self) -> Any:
        if failure := self._failure("kappa"):
            return failure
        self.out("conductivity", self.ctx.kappa.outputs.conductivity)
        parts = {name: self.outputs[name] for name in ("force_constants", "conductivity")}
        if self.has_no_constants():
            parts["npt"] = self.ctx.npt.outputs.results
            parts["nvt"] = self.ctx.trials[self.ctx.step["best"]]["nvt"].outputs.results
        if self.has_no_constants() and self.converges():
            trials = [
                {
                    **{name: trial[name] for name in ("frames", "cutoffs")},
                    "kappa_mean": trial.get("kappa") and trial["kappa"].outputs.conductivity.summary["kappa_mean"],
                }
                for trial in self.ctx.trials
            ]
            parts |= {"convergence": self.inputs.convergence, "verdict": orm.Dict({**self.ctx.step, "trials": trials})}
        self.out("results", summarise(**parts))
        return None
