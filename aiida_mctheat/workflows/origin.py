"""What the provenance says of how some force constants came about, in the terms of `core.ifc.origin`."""

from typing import Any

from aiida import orm

from aiida_mctheat.pipeline.assessment import Lineage, after_input, applied_pressure, forces_origin
from aiida_mctheat.pipeline.script import Summary

INPUT_WARNINGS = "input_warnings"
"""The extra of a work chain with the warnings of the command that launched it, such as those of reading a structure."""


def _input_of_creator(node: Any, name: str) -> Any:
    """None unless one of our jobs made the node: another process may mean something else by the same port."""
    creator = node and node.creator
    ours = creator and (creator.process_type or "").startswith("aiida.calculations:mctheat.")
    return creator.inputs[name] if ours and name in creator.inputs else None


def _training(potential: Any) -> Any:
    """The work chain that trained a potential, if any."""
    chain = potential and potential.creator
    while chain and chain.process_label != "TrainWorkChain":
        chain = chain.caller
    return chain


def with_input_warnings(warnings: list[str], process: Any) -> list[str]:
    """The warnings of a process' result, after any others of the launch of the work chain that it ran in."""
    while process and process.caller:
        process = process.caller
    return after_input(process.base.extras.get(INPUT_WARNINGS, []) if process else [], warnings)


def _forces(jobs: dict[str, Any]) -> Any:
    job = jobs.get("sample") or jobs["nvt"]
    return job.inputs.forces if "forces" in job.inputs else job.inputs.potential


def _sampling_jobs(constants: orm.Data) -> dict[str, Any]:
    """By step, those of our jobs that gave the frames of some force constants, and their cell."""
    samples = _input_of_creator(constants, "samples")
    if not (settings := _input_of_creator(samples, "parameters")):
        return {}
    if "sampler" in settings:
        return {"sample": samples.creator}
    structure = samples.creator.inputs.structure
    return {"nvt": samples.creator} | ({"npt": structure.creator} if _input_of_creator(structure, "potential") else {})


def earlier_results(constants: orm.Data) -> dict[str, orm.Dict]:
    """By step, the results of any training and sampling behind some force constants."""
    if steps := _sampling_jobs(constants):
        steps["training"] = _training(_forces(steps))
    return {name: step.outputs.results for name, step in steps.items() if step and "results" in step.outputs}


def lineage_of(constants: orm.Data) -> Lineage:
    """The forces and the settings behind some force constants, as far back as their provenance goes."""
    if not (jobs := _sampling_jobs(constants)):
        return Lineage()
    node = _forces(jobs)
    chain = _training(node)
    reference = chain.inputs.reference.get_settings() if chain and "reference" in chain.inputs else None
    forces = forces_origin(node.get_settings(), node.get_potential(), node.base.repository.hash(), reference)
    return Lineage(forces, {step: job.inputs.parameters.get_dict() for step, job in jobs.items()})


def conditions_of(chain: Any) -> Summary:
    """The `temperature` in K and the `applied_pressure` in GPa that a work chain of one temperature was given."""
    sampling = {step: chain.inputs[step].get("parameters") for step in ("sample", "npt") if step in chain.inputs}
    return {"temperature": chain.inputs.temperature.value, "applied_pressure": applied_pressure(sampling)}


def origin_of(conductivity: orm.Data) -> dict[str, Any]:
    """As far back as the provenance of a conductivity goes."""
    if not (constants := _input_of_creator(conductivity, "force_constants")):
        return {}
    samples = _input_of_creator(constants, "samples")
    frames = {key: samples.summary[key] for key in ("sites", "thermal")} if samples else {}  # an older fit lacks them
    return lineage_of(constants).origin(constants.summary) | frames
