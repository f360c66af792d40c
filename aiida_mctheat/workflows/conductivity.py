"""From a crystal and its forces to κ(T)."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, ToContext

from aiida_mctheat import data
from aiida_mctheat.calculations.common import temperature_label, validator
from aiida_mctheat.core.crystal import primitive
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.data import ConductivityData, ForceConstantsData, to_crystal
from aiida_mctheat.protocols.choose import choose_correction, choose_kappa, choose_settings, choose_training
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL, PROTOCOLS
from aiida_mctheat.workflows.base import OPTIONAL, SHARED_PORTS, StepsWorkChain, define_count, fill_step, loop, when
from aiida_mctheat.workflows.checks import check_inputs
from aiida_mctheat.workflows.failures import pass_failure_on, why_failed
from aiida_mctheat.workflows.inputs import (
    check_temperatures,
    define_temperatures,
    split_temperatures,
)
from aiida_mctheat.workflows.restart import KappaWorkChain
from aiida_mctheat.workflows.sampling import one_job_sampler, shares_constants
from aiida_mctheat.workflows.summaries import tabulate_results
from aiida_mctheat.workflows.temperature import TemperatureWorkChain
from aiida_mctheat.workflows.training import TrainWorkChain, fill_training

BY_TEMPERATURE = {
    "structure": orm.StructureData,
    "force_constants": ForceConstantsData,
    "conductivity": ConductivityData,
}


@validator
def validate_inputs(inputs: Any) -> None:
    """There must be one source of the forces, and the rest must suit it."""
    trains = "parameters" in inputs.get("training", {})
    sources = trains + ("potential" in inputs) + ("forces" in inputs)
    if sources > 1 or not (sources or "force_constants" in inputs):
        raise SettingsError("give either `potential`, or the inputs of `training`, or `force_constants`, or `forces`")
    if trains and "structure" not in inputs:
        raise SettingsError("training needs a `structure`")
    check_inputs(inputs, trains)


class ConductivityWorkChain(StepsWorkChain):
    """Train a potential if none is given, then run each temperature. Finished ones outlive the rest."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(TemperatureWorkChain, exclude=("temperature", "conductivity", "metadata", *SHARED_PORTS))
        options = {**OPTIONAL, "help": "In place of `potential`."}
        spec.expose_inputs(TrainWorkChain, "training", ("structure", *SHARED_PORTS), namespace_options=options)
        spec.inputs["training"]["temperatures"].required = False
        define_temperatures(spec)
        define_count(spec, "max_concurrent", "Temperatures at once, for a computer without a queue. All by default.")
        spec.inputs.validator = validate_inputs
        spec.outline(
            when(cls.has_no_potential)(cls.train, cls.take_potential),
            cls.set_up,
            loop(cls.some_wait)(cls.run_temperatures),
            cls.gather,
        )
        spec.expose_outputs(TrainWorkChain, namespace="training", namespace_options={"required": False})
        for name, kind in BY_TEMPERATURE.items():
            spec.output_namespace(name, valid_type=kind, dynamic=True, required=False, help="By temperature, as T_300.")
        spec.output("results", valid_type=orm.List, required=False, help="For each finished temperature, its results.")
        spec.output("power_law", valid_type=orm.Dict, required=False, help="`A` and `C` of κ = A/T^C.")
        spec.exit_code(401, "ERROR_SOME_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)
        spec.exit_code(402, "ERROR_ALL_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: orm.AbstractCode | str | None,
        mctheat_code: orm.AbstractCode | str,
        structure: orm.StructureData | None,
        potential: data.PotentialData | None,
        temperatures: Sequence[float],
        protocol: str = DEFAULT_PROTOCOL,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        reference: data.ReferenceData | None = None,
        labels: data.FramesData | None = None,
        forces: data.ReferenceData | None = None,
        born: data.BornData | None = None,
        force_constants: ForceConstantsData | None = None,
    ) -> ProcessBuilder:
        """A builder whose supercell, time step, run lengths, cutoffs and mesh suit the structure.

        Args:
            lammps_code, mctheat_code: codes, or their labels.
            potential: None to train one first, on `reference`, `labels` or both. A `reference` corrects either.
            temperatures: K.
            protocol: `fast`, `balanced` or `stringent`.
            overrides: settings by step: `npt`, `nvt` (or `md` for both), `sample`, `fit` and `kappa`; and for
                training `training`, `model`, `explore` and `correction`. With `convergence`, the workflow refines.
            options: the `metadata.options` of every job.
            forces: any source, with no potential and no LAMMPS code. The sampler is stochastic unless overridden.
            born: the Born charges. A potential of rigid ions has its own.
            force_constants: to compute κ alone. `lammps_code`, `structure` and `potential` may then be None.
        """
        check_temperatures(list(temperatures))
        overrides = overrides or {}
        builder: Any = cls.get_builder()
        builder.temperatures = orm.List([float(value) for value in temperatures])
        if "convergence" in overrides:
            builder.convergence = orm.Dict(dict(overrides["convergence"]))
        if structure:
            builder.structure = structure
        if force_constants:
            if any(node is not None for node in (potential, reference, labels, forces, born)):
                raise SettingsError("given force constants, a potential, a training and Born charges have no effect")
            builder.force_constants, crystal = force_constants, force_constants.get_force_constants().crystal
            fill_step(builder.kappa, mctheat_code, choose_kappa(primitive(crystal)[0], protocol, overrides), options)
            check_inputs(builder)
            return builder
        trains = potential is None and (reference is not None or labels is not None)
        if bool(potential) + bool(forces) + trains != 1 or (potential and labels):
            raise SettingsError("give either a potential, or a reference method or labels to train one on, or forces")
        if forces:
            overrides = {**overrides, "sample": overrides.get("sample", {})}
            builder.forces = forces
        if not structure or not (lammps_code or ("sample" in overrides and not trains)):
            raise SettingsError("the dynamics needs a LAMMPS code and a structure")
        crystal, quick = to_crystal(structure), not forces or forces.get_settings().is_quick
        settings = choose_settings(crystal, protocol, overrides, quick=quick, corrected=bool(reference))
        if "cutoffs" not in overrides.get("fit", {}):
            builder.cutoffs_follow_cell = orm.Bool(True)
        for step, values in settings.items():
            code: Any = lammps_code if step in ("npt", "nvt") else mctheat_code
            fill_step(builder[step], code, values, options)
        if reference:
            builder.correction = orm.Dict(choose_correction(protocol, overrides))
        if trains:
            training = choose_training(crystal, protocol, overrides)
            nodes = {"reference": reference, "labels": labels}
            fill_training(builder.training, lammps_code, mctheat_code, training, options, **nodes)
        elif potential:
            builder.potential = potential
            if reference:
                builder.reference = reference
                fill_step(builder.label, mctheat_code, None, options)
        if not born and potential and (ions := potential.get_potential()).is_ionic and not crystal.is_sheet:
            ions.check(crystal)
            born = data.BornData.from_born(BornCharges.of_ions(crystal, ions.charges))
        if born:
            builder.born = born
        check_inputs(builder, trains)
        return builder

    @classmethod
    def get_available_protocols(cls) -> list[str]:
        """The names that `get_builder_from_protocol` takes."""
        return list(PROTOCOLS)

    def has_no_potential(self) -> bool:
        return "parameters" in self.inputs.get("training", {})

    def train(self) -> Any:
        held = self.inputs.get("constants_temperature")
        temperatures = self.inputs.temperatures if held is None else orm.List([held.value])
        inputs = {"structure": self.inputs.structure, "temperatures": temperatures, **self.passed_on}
        inputs |= self.exposed_inputs(TrainWorkChain, "training", agglomerate=False)
        return ToContext(training=self.submit(TrainWorkChain, **inputs))

    def take_potential(self) -> Any:
        if not self.ctx.training.is_finished_ok:
            return pass_failure_on(self, "training", self.ctx.training)
        return self.out_many(self.exposed_outputs(self.ctx.training, TrainWorkChain, "training"))

    def set_up(self) -> None:
        self.ctx.waiting = sorted(split_temperatures(self.inputs.temperatures).values(), key=lambda node: node.value)
        self.ctx.labels = [temperature_label(node.value) for node in self.ctx.waiting]

    def some_wait(self) -> bool:
        return bool(self.ctx.waiting)

    def run_temperatures(self) -> Any:
        inputs = {**self.exposed_inputs(TemperatureWorkChain), **self.passed_on}
        if self.has_no_potential():
            inputs["potential"] = self.ctx.training.outputs.potential
            if "reference" in self.inputs.training and "reference" not in inputs:
                training = self.exposed_inputs(TrainWorkChain, "training", agglomerate=False)
                inputs |= {name: training[name] for name in ("reference", "label")}
        count = self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else len(self.ctx.waiting)
        if shares_constants(self.inputs):  # the first temperature fits them
            first = self.ctx.get(self.ctx.labels[0])
            if not first:
                count = 1
            elif "force_constants" in first.outputs:
                inputs["force_constants"] = first.outputs.force_constants
                if "cutoff_trials" in first.outputs:
                    inputs["cutoff_trials"] = dict(first.outputs.cutoff_trials)
            else:
                return self.exit_codes.ERROR_ALL_TEMPERATURES_FAILED.format(message=why_failed(first))
        elif (sampler := one_job_sampler(self.inputs)) and sampler.RESUMES:
            ended = (self.ctx[label].outputs for label in self.ctx.labels if label in self.ctx)
            count, earlier = 1, [outputs.samples for outputs in ended if "samples" in outputs]
            inputs |= {"start": earlier[-1]} if earlier else {}
        if "force_constants" in inputs and "convergence" not in inputs and "together" not in self.ctx:
            first, *others = self.ctx.waiting
            if others:
                job = {**inputs["kappa"], "force_constants": inputs["force_constants"], "temperature": first}
                job["further_temperatures"] = orm.List([node.value for node in others])
                return ToContext(together=self.start(KappaWorkChain, "kappa", **job))
        batch, self.ctx.waiting = self.ctx.waiting[:count], self.ctx.waiting[count:]
        for temperature in batch:
            label = temperature_label(temperature.value)
            inputs |= {"temperature": temperature, "metadata": {"call_link_label": label}}
            self.to_context(**{label: self.submit(TemperatureWorkChain, **inputs, **self._shared_kappa(label))})
        return None

    def _shared_kappa(self, label: str) -> dict[str, Any]:
        """What the job of all temperatures has found for one. If it failed, each has a job of its own."""
        if "together" not in self.ctx or not self.ctx.together.is_finished_ok:
            return {}
        outputs = self.ctx.together.outputs
        return {"conductivity": outputs.further.get(label, outputs.conductivity)}

    def gather(self) -> Any:
        finished, failures = {}, []
        for label in self.ctx.labels:
            node = self.ctx[label]
            for name in BY_TEMPERATURE:
                if name in node.outputs:
                    self.out(f"{name}.{label}", node.outputs[name])
            if node.is_finished_ok:
                finished[label] = node.outputs.results
            else:
                failures.append(f"{node.inputs.temperature.value:g} K failed in {why_failed(node)}")
        if finished:
            self.out_many(tabulate_results(**finished))
        if not failures:
            return None
        code = self.exit_codes[f"ERROR_{'SOME' if finished else 'ALL'}_TEMPERATURES_FAILED"]
        return code.format(message="; ".join(failures))
