"""What the provenance says of how some force constants came about, in the terms of `core.ifc.origin`."""

from typing import Any

from aiida import orm

from aiida_mctheat.core.ifc.origin import fit_origin
from aiida_mctheat.data import PotentialData
from aiida_mctheat.protocols.check import sampler_settings

SETTINGS = "timestep", "interval", "beads", "classical", "distance"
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
    texts = process.base.extras.get(INPUT_WARNINGS, []) if process else []
    return [*(f"input: {text}" for text in texts if not any(each.endswith(text) for each in warnings)), *warnings]


def earlier_steps(constants: orm.Data) -> dict[str, orm.Dict]:
    """The results of any `training` and `npt` behind some force constants, whose frames lack their warnings."""
    samples = _input_of_creator(constants, "samples")
    structure = _input_of_creator(samples, "structure")
    potential = _input_of_creator(samples, "forces") or _input_of_creator(samples, "potential")
    steps = {"training": _training(potential), "npt": _input_of_creator(structure, "potential") and structure.creator}
    return {name: step.outputs.results for name, step in steps.items() if step and "results" in step.outputs}


def _forces(node: Any) -> dict[str, Any]:
    """The settings of a source of forces, or of a potential with the reference that it was trained on."""
    found: dict[str, Any] = {"forces": node.get_settings().as_dict()}
    if isinstance(node, PotentialData) and (potential := node.get_potential()).is_trained:
        found["family"] = "MTP" if any(line.mtp_file for line in potential.lines) else "POD"
        chain = _training(node)
        if chain and "reference" in chain.inputs:
            return found | {"trained_on": chain.inputs.reference.get_settings().as_dict()}
    found["files"] = node.base.repository.hash()[:8]
    return found


def _pressure(settings: orm.Dict | None) -> float | None:
    return float(settings.get("pressure", 0)) if settings and settings.get("cell") != "fixed" else None


def applied_pressure(constants: orm.Data) -> float | None:
    """GPa, to which the cell of some force constants was relaxed; None if it was held, or if that is not known."""
    samples = _input_of_creator(constants, "samples")
    settings = _input_of_creator(samples, "parameters")
    if settings and settings.get("ensemble") == "nvt":  # its cell is that of the NPT run before it
        settings = _input_of_creator(_input_of_creator(samples, "structure"), "parameters")
    return _pressure(settings)


def conditions_of(chain: Any) -> dict[str, Any]:
    """The `temperature` in K and the `applied_pressure` in GPa that a work chain of one temperature was given."""
    steps = [chain.inputs[step].get("parameters") for step in ("sample", "npt") if step in chain.inputs]
    return {"temperature": chain.inputs.temperature.value, "applied_pressure": _pressure(steps[0] if steps else None)}


def origin_of(conductivity: orm.Data) -> dict[str, Any]:
    """As far back as the provenance of a conductivity goes."""
    if not (constants := _input_of_creator(conductivity, "force_constants")):
        return {}
    origin, samples = fit_origin(constants.summary), _input_of_creator(constants, "samples")
    origin |= {key: samples.summary[key] for key in ("sites", "thermal")} if samples else {}
    if settings := _input_of_creator(samples, "parameters"):
        sampler = sampler_settings({"sample" if "sampler" in settings else "nvt": settings.get_dict()})
        values, pressure = sampler.as_dict(), applied_pressure(constants)
        origin |= {"sampler": values.get("sampler", "md"), "supercell": sampler.matrix.tolist(), "pressure": pressure}
        origin |= {"cell": "fixed" if pressure is None else "relaxed"}
        origin |= {name: values[name] for name in SETTINGS if name in values}
        origin |= _forces(_input_of_creator(samples, "forces") or _input_of_creator(samples, "potential"))
    return origin
