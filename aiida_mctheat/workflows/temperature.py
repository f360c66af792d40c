"""From a crystal and a potential to κ at one temperature."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, calcfunction, if_, while_

from aiida_mctheat.calculations.common import define_temperature, validator
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import MdCalculation, check_ranks
from aiida_mctheat.convergence import ConvergenceSettings, Trial, Verdict, advance, change_of_kappa
from aiida_mctheat.core.errors import MctheatError, SettingsError
from aiida_mctheat.core.ifc.cutoffs import follow_strain
from aiida_mctheat.data.born import BornData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData, SamplesData
from aiida_mctheat.data.structure import to_crystal, to_structure
from aiida_mctheat.md.settings import MdSettings
from aiida_mctheat.protocols import ANY_TEMPERATURE, STEPS, check_kappa, check_settings, standard_crystal
from aiida_mctheat.workflows.base import StepsWorkChain, define_optional
from aiida_mctheat.workflows.failures import pass_failure_on
from aiida_mctheat.workflows.restart import FitWorkChain, KappaWorkChain, MdWorkChain
from aiida_mctheat.workflows.room import check_room
from aiida_mctheat.workflows.summaries import summarise

SET_BY_THE_CHAIN = "structure", "potential", "temperature", "parent_folder"
"""Ports of the dynamics."""
SIDES = "before", "after"


@calcfunction
def primitive_structure(structure: orm.StructureData) -> orm.StructureData:
    """The symmetrised primitive cell, in the same axes."""
    return to_structure(standard_crystal(to_crystal(structure)))


@calcfunction
def follow_cell(fit: orm.Dict, nvt: orm.Dict, given: orm.StructureData, mean: orm.StructureData) -> orm.Dict:
    """The settings of the fit, with cutoffs that hold in the mean cell what they held in the given one."""
    supercell = MdSettings.at(ANY_TEMPERATURE, nvt.get_dict()).build(to_crystal(mean))
    return orm.Dict({**fit.get_dict(), "cutoffs": follow_strain(fit["cutoffs"], to_crystal(given), supercell)})


def _settings(inputs: Any) -> dict[str, dict[str, Any]]:
    return {step: inputs[step]["parameters"].get_dict() for step in STEPS}


def check_inputs(inputs: Any, trains: bool = False) -> None:
    """Raise our errors unless the structure, the potential, the charges and the settings of all steps go together."""
    if "convergence" in inputs:
        ConvergenceSettings(**inputs["convergence"].get_dict())
    if "force_constants" in inputs:
        constants = inputs["force_constants"].get_force_constants()
        check_kappa(constants.crystal, constants.terms, inputs["kappa"]["parameters"].get_dict())
        if "structure" in inputs and (formula := to_crystal(inputs["structure"]).formula) != constants.crystal.formula:
            raise SettingsError(
                f"the force constants are of {constants.crystal.formula}, and the structure is {formula}"
            )
        return
    missing = [name for name in ("structure", *([] if trains else ["potential"])) if name not in inputs]
    missing += [step for step in STEPS if "parameters" not in inputs.get(step, {})]
    if missing:
        raise SettingsError(f"without `force_constants`, these inputs are needed: {', '.join(missing)}")
    crystal = standard_crystal(to_crystal(inputs["structure"]))
    if "potential" in inputs:
        inputs["potential"].get_potential().check(crystal)
    if "born" in inputs:
        inputs["born"].get_born().on(crystal)
    check_settings(crystal, _settings(inputs))
    for step in ("npt", "nvt"):
        check_ranks(inputs[step])
    check_room(crystal, inputs)


class TemperatureWorkChain(StepsWorkChain):
    """NPT for the mean structure, NVT for frames, the fit, and κ. It fails with the exit code of the step that does."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, required=False, help="Any cell of the crystal.")
        spec.input("potential", valid_type=PotentialData, required=False)
        spec.input("born", valid_type=BornData, required=False, help="For a polar crystal.")
        define_temperature(spec)
        define_temperature(spec, "constants_temperature", "K of the dynamics, if it is not that of κ.")
        spec.input(
            "force_constants",
            valid_type=ForceConstantsData,
            required=False,
            help="Only κ is then computed, and neither a structure, a potential nor another step is needed.",
        )
        compared = {"valid_type": ForceConstantsData, "dynamic": True, "required": False}
        text = "The two fits whose κ differ by each cutoff's error, as cutoff_3_before and cutoff_3_after."
        spec.input_namespace("cutoff_trials", **compared, help=f"With `force_constants` and `convergence`. {text}")
        spec.output_namespace("cutoff_trials", **compared, help=text)
        define_optional(
            spec, "convergence", orm.Dict, "Refine the frames, the cutoffs and the mesh to its `tolerance`."
        )
        define_optional(
            spec, "cutoffs_follow_cell", orm.Bool, "Keep the same shells within them as NPT strains the cell."
        )
        for step, job, ours in (
            ("npt", MdCalculation, SET_BY_THE_CHAIN),
            ("nvt", MdCalculation, SET_BY_THE_CHAIN),
            ("fit", FitCalculation, ("samples", "born")),
        ):
            optional = {"required": False, "populate_defaults": False}  # each call empties it
            spec.expose_inputs(job, namespace=step, exclude=ours, namespace_options=optional)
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
            ).else_(loop(cls.has_a_probe)(cls.probe_cutoff)),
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
        nvt = MdCalculation.get_settings({**self.inputs.nvt, "temperature": self.inputs.temperature})
        first = Trial(nvt.frames, self._fit_parameters["cutoffs"])
        if not self.converges():
            return Verdict(0, {}, {}) if self.ctx.trials else first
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
        mean = self.ctx.npt.outputs.structure
        self.out("structure", mean)
        if self.inputs.get("cutoffs_follow_cell"):
            given, parameters = self.ctx.npt.inputs.job.structure, self.inputs.fit.parameters
            self.ctx.fit_parameters = follow_cell(parameters, self.inputs.nvt.parameters, given, mean)
        try:  # the cell may have shrunk under the cutoffs
            check_settings(to_crystal(mean), {**_settings(self.inputs), "fit": self._fit_parameters.get_dict()})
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
            "parameters": self._fit_parameters,
            **({"born": self.inputs.born} if "born" in self.inputs else {}),
        }
        if self.converges():
            trial = {name: self.ctx.step[name] for name in ("cutoffs", "blocks")}
            inputs["parameters"] = orm.Dict({**self._fit_parameters, **trial})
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

    def compute_kappa(self) -> Any:
        constants = self.inputs.get("force_constants")
        if not constants:
            best = self.ctx.trials[self.ctx.step["best"]]
            constants = best["fit"].outputs.force_constants
            self.out("samples", best["nvt"].outputs.samples)
            for name, pair in self.ctx.step.get("pairs", {}).items():
                for side, number in zip(SIDES, pair, strict=True):
                    self.out(f"cutoff_trials.{name}_{side}", self.ctx.trials[number]["fit"].outputs.force_constants)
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
        if self.converges():
            verdict = self._own_verdict() if self.has_no_constants() else self._probed_verdict()
            parts |= {"convergence": self.inputs.convergence, "verdict": orm.Dict(verdict)}
        self.out("results", summarise(**parts))
        return None

    def _own_verdict(self) -> dict[str, Any]:
        trials = [
            {
                **{name: trial[name] for name in ("frames", "cutoffs")},
                "kappa_mean": trial.get("kappa") and trial["kappa"].outputs.conductivity.summary["kappa_mean"],
            }
            for trial in self.ctx.trials
        ]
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
