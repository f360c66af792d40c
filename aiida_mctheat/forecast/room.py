"""Refuse a workflow whose fit or whose κ cannot fit in memory, before any dynamics is spent on it."""

import warnings
from collections.abc import Mapping
from typing import Any

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import MctheatWarning
from aiida_mctheat.core.ifc.cost import require_fit_memory
from aiida_mctheat.core.settings import FitSettings, KappaSettings
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.allocation import make_budgets
from aiida_mctheat.core.transport.memory import require_room
from aiida_mctheat.core.transport.meshes import ladder
from aiida_mctheat.core.transport.problem import pose
from aiida_mctheat.forecast.stand_in import stand_in
from aiida_mctheat.protocols import ANY_TEMPERATURE


def require_workflow_memory(
    crystal: Crystal, fit: Mapping[str, Any], kappa: Mapping[str, Any], limits: Mapping[str, float | None]
) -> None:
    """Raise `TooLargeError` if the `fit` or the `kappa` of a primitive crystal needs more bytes than its limit."""
    settings = FitSettings(**fit)
    if limit := limits["fit"]:
        require_fit_memory(crystal, settings, limit)
    if limit := limits["kappa"]:
        constants = stand_in(crystal, settings.cutoffs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MctheatWarning)  # they would be of the stand-in
            problem = pose(constants, ladder(constants, KappaSettings.at(ANY_TEMPERATURE, kappa))[0], limit)
        plan = {name: budget.first() for name, budget in make_budgets(problem).items()}
        require_room(problem, plan, Team(1, limit))
