"""Refuse the inputs of a workflow that cannot go together, before any job."""

from aiida_mctheat.calculations.md import check_ranks
from aiida_mctheat.core import SettingsError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.runtime.machine import memory_limit
from aiida_mctheat.data import ReferenceData, to_crystal
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.pipeline.plan import check_plan
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import check_kappa, sampling_steps
from aiida_mctheat.protocols.choose import GROUPS
from aiida_mctheat.workflows.inputs import Inputs, plan_of
from aiida_mctheat.workflows.labelling import make_adapter, warnings_of
from aiida_mctheat.workflows.restart import RETRIES


def most_memory(step: Inputs) -> float | None:
    """Bytes that a step's job can get on one machine, with all that a restart may add; None if nothing tells."""
    computer = step["code"].computer or step.get("metadata", {}).get("computer")
    if not computer:
        return None
    if (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct"):
        return memory_limit()
    asked = step.get("metadata", {}).get("options", {}).get("max_memory_kb") or 0
    most = computer.get_default_memory_per_machine()
    return 1024.0 * (max(most, asked) if most else asked * 2**RETRIES) or None


def check_source(source: ReferenceData, crystal: Crystal) -> None:
    """Raise our errors if a source of forces is known not to cover a crystal, and warn of what it may miss."""
    source.check(crystal)
    if isinstance(source.get_settings(), ProcessSource):
        if hasattr(adapter := make_adapter(source), "check"):
            adapter.check(crystal.elements)
        for text in warnings_of(adapter, crystal.to_atoms(), {}):
            warn(text)


def check_inputs(inputs: Inputs) -> None:
    """Raise our errors unless the structure, the forces, the charges and the settings of all steps go together."""
    plan = plan_of(inputs)
    for name in "growth", "convergence", "correction":
        GROUPS[name](**plan.steps.get(name, {}))
    if plan.conductivity and not (plan.force_constants and plan.temperatures == (inputs["conductivity"].temperature,)):
        raise SettingsError("a given `conductivity` must come with its `force_constants`, and be of this temperature")
    if plan.force_constants:
        return _check_given_constants(inputs)
    sampling, forces = sampling_steps(plan.steps), inputs.get("forces") or inputs.get("potential")
    missing = [] if "structure" in inputs else ["structure"]
    missing += [] if forces or plan.trains else ["potential"]
    missing += [step for step in (*sampling, "fit") if step not in plan.steps]
    if missing:
        raise SettingsError(f"without `force_constants`, these inputs are needed: {', '.join(missing)}")
    if "forces" in inputs and ("potential" in inputs or "reference" in inputs or "sample" not in sampling):
        raise SettingsError("`forces` go with the step `sample`, and with neither a `potential` nor a `reference`")
    in_job = "reference" in inputs and not isinstance(inputs["reference"].get_settings(), ProcessSource)
    if in_job and "code" not in inputs.get("label", {}):
        raise SettingsError("a `reference` needs the code of the step `label`")
    crystal = standard_crystal(to_crystal(inputs["structure"]))
    if "potential" in inputs:
        inputs["potential"].get_potential().check(crystal)
    if "born" in inputs:
        inputs["born"].get_born().on(crystal)
    for name in {"forces", "reference"} & set(inputs):
        check_source(inputs[name], crystal)
    for step in sampling:
        check_ranks(inputs[step])
    memory = {step: most_memory(inputs[step]) for step in ("fit", "kappa")}
    if most := memory["kappa"]:  # its matrix is spread over the machines
        resources = inputs["kappa"].get("metadata", {}).get("options", {}).get("resources", {})
        memory["kappa"] = most * resources.get("num_machines", 1)
    return check_plan(plan, crystal, forces and forces.get_settings(), memory)


def _check_given_constants(inputs: Inputs) -> None:
    constants = inputs["force_constants"].get_force_constants()
    check_kappa(constants.crystal, constants.terms, inputs["kappa"]["parameters"].get_dict())
    own = constants.crystal.chemical_formula
    if "structure" in inputs and (formula := to_crystal(inputs["structure"]).chemical_formula) != own:
        raise SettingsError(f"the force constants are of {own}, and the structure is {formula}")
