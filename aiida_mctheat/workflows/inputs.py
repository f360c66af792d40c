"""From the ports of a work chain to the pipeline's plan, and the list of temperatures that several chains take."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.calculations.common import validator
from aiida_mctheat.data import to_crystal
from aiida_mctheat.pipeline.plan import Plan, check_temperatures, temperature_label
from aiida_mctheat.pipeline.script import Product, Structure
from aiida_mctheat.protocols.check import sampling_steps
from aiida_mctheat.protocols.choose import STEPS

Inputs = Mapping[str, Any]  # Nodes and namespaces by port, as a builder, a validator or a process has them.
PRODUCTS = "start", "force_constants", "cutoff_trials", "conductivity"  # Ports that a plan has by the same names.


def product_of(node: orm.Data | Inputs) -> Any:
    """The `Structure` or the `Product` of a node, or those of a namespace by name."""
    if isinstance(node, orm.StructureData):
        return Structure(to_crystal(node), node)
    if isinstance(node, orm.Data):
        return Product(node.base.attributes.all, node)
    return {name: product_of(each) for name, each in node.items()}


def namespaces_of(inputs: Inputs) -> dict[str, Any]:
    """The namespace of each step that has `parameters`. A training has the ports of its own chain, or is within one."""
    training = inputs if "explore" in inputs else inputs.get("training", {})
    spaces = {step: inputs.get(step, {}) for step in STEPS}
    spaces |= {"training": training, **{step: training.get(step, {}) for step in ("model", "explore")}}
    spaces = {step: space for step, space in spaces.items() if "parameters" in space}
    unused = {"npt", "nvt"} - set(sampling_steps(spaces))
    return {step: space for step, space in spaces.items() if step not in unused}


def plan_of(inputs: Inputs) -> Plan:
    """That of the inputs of any work chain from a structure to a potential or to κ."""
    spaces = namespaces_of(inputs)
    steps = {step: space["parameters"].get_dict() for step, space in spaces.items()}
    steps |= {name: inputs[name].get_dict() for name in ("growth", "convergence", "correction") if name in inputs}
    training = spaces.get("training", {})
    temperatures = [inputs["temperature"].value] if "temperature" in inputs else inputs.get("temperatures", ())
    options = "constants_temperature", "cutoffs_follow_cell", "max_concurrent"
    return Plan(
        steps,
        tuple(temperatures),
        has_reference="reference" in inputs or "reference" in training,
        is_trained="potential" in inputs and inputs["potential"].get_potential().is_trained,
        labels=product_of(training["labels"]) if "labels" in training else None,
        **{name: inputs[name].value for name in options if name in inputs},
        **{name: product_of(inputs[name]) for name in PRODUCTS if name in inputs},
    )


@calcfunction
def split_temperatures(temperatures: orm.List) -> dict[str, orm.Float]:
    """One node for each temperature."""
    return {temperature_label(value): orm.Float(value) for value in temperatures.get_list()}


def define_temperatures(spec: Any) -> None:
    """Add the list of temperatures."""
    validate = validator(lambda temperatures: check_temperatures(temperatures.get_list()))
    spec.input("temperatures", valid_type=orm.List, serializer=orm.to_aiida_type, validator=validate, help="K.")
