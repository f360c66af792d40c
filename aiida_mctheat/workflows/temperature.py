"""From a crystal and a potential to κ at one temperature."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, WorkChain, calcfunction

from aiida_mctheat.calculations.common import define_exit_codes, define_temperature, validator
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import MdCalculation
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.core.transport.result import TENSORS
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData, SamplesData
from aiida_mctheat.data.structure import to_crystal, to_structure
from aiida_mctheat.protocols import STEPS, check_settings, standard_crystal
from aiida_mctheat.workflows.failures import pass_failure_on


@calcfunction
def primitive_structure(structure: orm.StructureData) -> orm.StructureData:
    """The symmetrised primitive cell, in the same axes."""
    return to_structure(standard_crystal(to_crystal(structure)))


@calcfunction
def summarise(
    structure: orm.StructureData,
    npt: orm.Dict,
    nvt: orm.Dict,
    force_constants: ForceConstantsData,
    conductivity: ConductivityData,
) -> orm.Dict:
    """The results of one temperature, with the warnings of all its steps."""
    steps = npt.get_dict(), nvt.get_dict(), force_constants.summary, conductivity.summary
    return orm.Dict(
        {
            "cell": structure.cell,
            **{key: force_constants.summary[key] for key in ("sigma_anh", "space_group")},
            **{key: conductivity.summary[key] for key in ("temperature", "formula", "mesh", *TENSORS)},
            "warnings": [
                f"{name}: {text}" for name, step in zip(STEPS, steps, strict=True) for text in step["warnings"]
            ],
        }
    )


def _settings(inputs: Any) -> dict[str, dict[str, Any]]:
    return {step: inputs[step]["parameters"].get_dict() for step in STEPS}


def check_inputs(inputs: Any) -> None:
    """Raise our errors unless the structure, the potential and the settings of all steps go together."""
    crystal = standard_crystal(to_crystal(inputs["structure"]))
    if "potential" in inputs:
        inputs["potential"].get_potential().check(crystal)
    check_settings(crystal, _settings(inputs))


class TemperatureWorkChain(WorkChain):
    """NPT for the mean structure, NVT for frames, the fit, and κ. It fails with the exit code of the step that does."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="Any cell of the crystal.")
        spec.input("potential", valid_type=PotentialData)
        define_temperature(spec)
        for step in ("npt", "nvt"):
            spec.expose_inputs(MdCalculation, namespace=step, exclude=("structure", "potential", "temperature"))
        spec.expose_inputs(FitCalculation, namespace="fit", exclude=("samples",))
        spec.expose_inputs(KappaCalculation, namespace="kappa", exclude=("force_constants", "temperature"))
        spec.inputs.validator = validator(check_inputs)
        spec.outline(cls.find_cell, cls.sample_frames, cls.fit_constants, cls.compute_kappa, cls.finish)
        spec.output("structure", valid_type=orm.StructureData, help="The mean primitive cell.")
        spec.output("samples", valid_type=SamplesData)
        spec.output("force_constants", valid_type=ForceConstantsData)
        spec.output("conductivity", valid_type=ConductivityData)
        spec.output("results", valid_type=orm.Dict, help="The cell, σ_anh, κ and the warnings.")
        define_exit_codes(spec)

    def _launch(self, step: str, process: Any, **inputs: Any) -> Any:
        inputs = {**self.exposed_inputs(process, step, agglomerate=False), **inputs}
        inputs["metadata"] = {**inputs["metadata"], "call_link_label": step}
        node = self.submit(process, **inputs)
        self.report(f"{self.inputs.temperature.value:g} K: {step} started as {node.process_label}<{node.pk}>")
        return ToContext(**{step: node})

    def _launch_md(self, step: str, structure: orm.StructureData) -> Any:
        shared = {"potential": self.inputs.potential, "temperature": self.inputs.temperature}
        return self._launch(step, MdCalculation, structure=structure, **shared)

    def _collect(self, step: str, output: str) -> ExitCode | None:
        """Pass a step's output on at once, so that it outlives a later failure; or pass its failure on."""
        node = self.ctx[step]
        if node.is_finished_ok:
            self.out(output, node.outputs[output])
            return None
        return pass_failure_on(self, step, node)

    def find_cell(self) -> Any:
        return self._launch_md("npt", primitive_structure(self.inputs.structure))

    def sample_frames(self) -> Any:
        if failure := self._collect("npt", "structure"):
            return failure
        try:  # the cell may have shrunk under the cutoffs
            check_settings(to_crystal(self.ctx.npt.outputs.structure), _settings(self.inputs))
        except MctheatError as error:
            return self.exit_codes[f"ERROR_{error.cause}"].format(message=f"the cell that NPT found: {error}")
        return self._launch_md("nvt", self.ctx.npt.outputs.structure)

    def fit_constants(self) -> Any:
        return self._collect("nvt", "samples") or self._launch("fit", FitCalculation, samples=self.outputs["samples"])

    def compute_kappa(self) -> Any:
        if failure := self._collect("fit", "force_constants"):
            return failure
        constants = self.outputs["force_constants"]
        return self._launch("kappa", KappaCalculation, force_constants=constants, temperature=self.inputs.temperature)

    def finish(self) -> Any:
        if failure := self._collect("kappa", "conductivity"):
            return failure
        parts = {name: self.outputs[name] for name in ("structure", "force_constants", "conductivity")}
        self.out("results", summarise(npt=self.ctx.npt.outputs.results, nvt=self.ctx.nvt.outputs.results, **parts))
        return None
