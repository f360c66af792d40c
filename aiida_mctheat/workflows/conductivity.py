"""From a crystal and its forces to κ(T)."""

from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder
from ase import Atoms

from aiida_mctheat import data
from aiida_mctheat.calculations.common import validator
from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal, primitive
from aiida_mctheat.data import ConductivityData, ForceConstantsData, to_crystal, to_structure
from aiida_mctheat.pipeline.plan import charges_of_ions, check_temperatures, choose_plan, temperature_label
from aiida_mctheat.pipeline.script import Request, Script
from aiida_mctheat.pipeline.series import Curve, Series
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.pipeline.training import Train
from aiida_mctheat.protocols.check import Steps
from aiida_mctheat.protocols.choose import STEPS, choose_kappa
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL, PROTOCOLS
from aiida_mctheat.workflows.base import OPTIONAL, SHARED_PORTS, Code, Options, define_count, fill_step
from aiida_mctheat.workflows.checks import check_inputs
from aiida_mctheat.workflows.driver import PipelineWorkChain
from aiida_mctheat.workflows.inputs import Inputs, define_temperatures, plan_of, split_temperatures
from aiida_mctheat.workflows.summaries import tabulate_results
from aiida_mctheat.workflows.temperature import TemperatureWorkChain
from aiida_mctheat.workflows.training import TrainWorkChain, fill_training

PER_RESULT = {"structure": orm.StructureData, "force_constants": ForceConstantsData, "conductivity": ConductivityData}


@validator
def validate_inputs(inputs: Inputs) -> None:
    """There must be one source of the forces, and the rest must suit it."""
    trains = "parameters" in inputs.get("training", {})
    sources = trains + ("potential" in inputs) + ("forces" in inputs)
    if sources > 1 or not (sources or "force_constants" in inputs):
        raise SettingsError("give either `potential`, or the inputs of `training`, or `force_constants`, or `forces`")
    if trains and "structure" not in inputs:
        raise SettingsError("training needs a `structure`")
    check_inputs(inputs)


class ConductivityWorkChain(PipelineWorkChain):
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
        spec.expose_outputs(TrainWorkChain, namespace="training", namespace_options={"required": False})
        for name, kind in PER_RESULT.items():
            spec.output_namespace(name, valid_type=kind, dynamic=True, required=False, help="By temperature, as T_300.")
        spec.output("results", valid_type=orm.List, required=False, help="For each finished temperature, its results.")
        spec.output("power_law", valid_type=orm.Dict, required=False, help="`A` and `C` of κ = A/T^C.")
        spec.exit_code(401, "ERROR_SOME_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)
        spec.exit_code(402, "ERROR_ALL_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: Code | None = None,
        mctheat_code: Code | None = None,
        structure: orm.StructureData | Atoms | None = None,
        potential: data.PotentialData | None = None,
        temperatures: Sequence[float] = (),
        protocol: str = DEFAULT_PROTOCOL,
        overrides: Steps | None = None,
        options: Options = None,
        *,
        reference: data.ReferenceData | None = None,
        labels: data.FramesData | None = None,
        forces: data.ReferenceData | None = None,
        born: data.BornData | None = None,
        force_constants: ForceConstantsData | None = None,
        dispersion: str = "auto",
    ) -> ProcessBuilder:
        """Choose a supercell, a time step, run lengths, cutoffs and a mesh that suit the structure.

        Give `mctheat_code` and `temperatures`, and by their names whichever of the others apply.

        Args:
            lammps_code: a code or its label, for dynamics or a training.
            mctheat_code: likewise, for every other job.
            structure: any cell of the crystal.
            potential: a LAMMPS potential. Without it or `forces`, one is trained on `reference`, `labels` or both.
            temperatures: K.
            protocol: `fast`, `balanced` or `stringent`.
            overrides: settings by step: `npt`, `nvt` (or `md` for both), `sample`, `fit`, `growth` and `kappa`; and
                for training `training`, `model`, `explore` and `correction`. With `convergence`, it refines.
            options: the `metadata.options` of every job.
            reference: the forces that a potential is trained on, and corrected by.
            labels: a labelled set to train on.
            forces: any source, in place of a potential. The sampler is canonical unless it is overridden.
            born: the Born charges. A potential of rigid ions has its own.
            force_constants: to compute κ alone, with no structure and no forces.
            dispersion: `d3` adds D3 to a model or a calculator, and `none` does not. `auto` gives it to a model of PBE.

        Returns:
            The builder, whose inputs have been checked.
        """
        if mctheat_code is None:
            raise SettingsError("give the `mctheat_code`")
        check_temperatures(temperatures)
        overrides = overrides or {}
        if isinstance(structure, Atoms):
            structure = to_structure(Crystal.from_atoms(structure))
        builder: Any = cls.get_builder()
        nodes = {"structure": structure, "potential": potential, "forces": forces, "force_constants": force_constants}
        builder.update({name: node for name, node in nodes.items() if node})
        builder.temperatures = orm.List([float(value) for value in temperatures])
        if "convergence" in overrides:
            builder.convergence = orm.Dict(dict(overrides["convergence"]))
        if force_constants:
            if any((potential, reference, labels, forces, born)):
                raise SettingsError("given force constants, a potential, a training and Born charges have no effect")
            crystal = primitive(force_constants.get_crystal())[0]
            fill_step(builder.kappa, mctheat_code, choose_kappa(crystal, protocol, overrides), options)
            check_inputs(builder)
            return builder
        trains = not potential and bool(reference or labels)
        if bool(potential) + bool(forces) + trains != 1 or (potential and labels):
            raise SettingsError("give either a potential, or a reference method or labels to train one on, or forces")
        if not structure or not (lammps_code or ((forces or "sample" in overrides) and not trains)):
            raise SettingsError("the dynamics needs a LAMMPS code and a structure")
        crystal, source = to_crystal(structure), None
        reference = reference and reference.with_dispersion(crystal, dispersion, overrides)
        if forces:
            builder.forces = forces.with_dispersion(crystal, dispersion, overrides)
            source = builder.forces.get_settings()
        plan = choose_plan(crystal, protocol, overrides, source, trains=trains, has_reference=bool(reference))
        steps = plan.steps
        lammps: Any = lammps_code
        if plan.cutoffs_follow_cell:
            builder.cutoffs_follow_cell = orm.Bool(True)
        if "growth" in steps:
            builder.growth = orm.Dict(dict(steps["growth"]))
        for step in set(STEPS) & set(steps):
            fill_step(builder[step], lammps if step in ("npt", "nvt") else mctheat_code, steps[step], options)
        if reference:
            builder.correction = orm.Dict(dict(steps["correction"]))
        if trains:
            fill_training(builder.training, lammps, mctheat_code, steps, options, reference=reference, labels=labels)
        elif reference:
            builder.reference = reference
            fill_step(builder.label, mctheat_code, None, options)
        if born:
            builder.born = born
        elif potential and (charges := charges_of_ions(potential.get_potential(), crystal)):
            builder.born = data.BornData.from_born(charges)
        check_inputs(builder)
        return builder

    @classmethod
    def get_available_protocols(cls) -> list[str]:
        """The names that `get_builder_from_protocol` takes."""
        return list(PROTOCOLS)

    def script(self) -> Script[Curve]:
        return Series(plan_of(self.inputs)).script()

    def set_up(self) -> None:
        super().set_up()
        self.ctx.known += split_temperatures(self.inputs.temperatures).values()

    def launch(self, request: Request[Any]) -> orm.ProcessNode:
        match request:
            case Train():
                explored = list(request.plan.temperatures)
                given = self.inputs.temperatures
                inputs = {"structure": self.inputs.structure, "temperatures": given if given == explored else explored}
                return self.submit(TrainWorkChain, **inputs | self.passed_on | dict(self.inputs.training))
            case Temperature():
                return self._run_temperature(request)
        return super().launch(request)

    def _run_temperature(self, request: Temperature) -> orm.ProcessNode:
        plan, inputs = request.plan, {**self.exposed_inputs(TemperatureWorkChain), **self.passed_on}
        for name in ("potential", "start", "force_constants", "conductivity"):
            if product := getattr(plan, name):
                inputs[name] = product.content
        if plan.cutoff_trials:
            inputs["cutoff_trials"] = {name: constants.content for name, constants in plan.cutoff_trials.items()}
        if plan.trains and "training" not in self.outputs:  # the potential can be had while the temperatures run
            self.out_many(self.exposed_outputs(self.ctx.batches[0][0], TrainWorkChain, "training"))
        if plan.has_reference and "reference" not in inputs:
            inputs |= {name: self.inputs.training[name] for name in ("reference", "label")}
        inputs["metadata"] = {"call_link_label": temperature_label(request.temperature)}
        return self.submit(TemperatureWorkChain, **inputs, temperature=self.node_of(request.temperature))

    def conclude(self, curve: Curve) -> ExitCode | None:
        finished = {}
        for found in curve.found:
            label = temperature_label(found.temperature)
            for name in PER_RESULT:
                if product := getattr(found, name):
                    self.out(f"{name}.{label}", product.content)
            if found.results:
                finished[label] = found.results.content
        if finished:
            self.out_many(tabulate_results(**finished))
        if not curve.failures:
            return None
        code = self.exit_codes[f"ERROR_{'SOME' if finished else 'ALL'}_TEMPERATURES_FAILED"]
        return code.format(message="; ".join(curve.failures))
