"""The memory that a step's job can get, and the refusal of a workflow that needs more."""

from typing import Any

from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.runtime.machine import memory_limit
from aiida_mctheat.protocols.check import require_workflow_memory
from aiida_mctheat.protocols.convergence import BLOCKS
from aiida_mctheat.workflows.restart import RETRIES


def most_memory(step: Any) -> float | None:
    """Bytes on one machine, with all that a restart may add to the request; None if nothing tells."""
    computer = step["code"].computer or step.get("metadata", {}).get("computer")
    if not computer:
        return None
    if (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct"):
        return memory_limit()
    asked = step.get("metadata", {}).get("options", {}).get("max_memory_kb") or 0
    most = computer.get_default_memory_per_machine()
    return 1024.0 * (max(most, asked) if most else asked * 2**RETRIES) or None


def check_room(supercell: Supercell, inputs: Any) -> None:
    """Raise `TooLargeError` if the fit or κ of a workflow cannot fit on its computer."""
    fit, kappa = (inputs[step]["parameters"].get_dict() for step in ("fit", "kappa"))
    if "convergence" in inputs:
        fit["blocks"] = BLOCKS
    limits = {step: most_memory(inputs[step]) for step in ("fit", "kappa")}
    resources = inputs["kappa"].get("metadata", {}).get("options", {}).get("resources", {})
    if limits["kappa"]:  # its matrix is spread over the machines
        limits["kappa"] *= resources.get("num_machines", 1)
    require_workflow_memory(supercell, fit, kappa, limits)
