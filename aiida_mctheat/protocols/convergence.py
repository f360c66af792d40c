"""The settings of a search for convergence, and those of κ for its trials. The last κ converges the mesh by itself."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from aiida_mctheat.core.crystal import Crystal, find_symmetry
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.core.uncertainty.constants import jackknife_shape

# Of the tolerance. They add in squares to a little under one.
SHARES = {"sampling": 0.2, "md": 0.5, "mesh": 0.5, "potential": 1 / 3} | {f"cutoff_{k}": 1 / 3 for k in (2, 3, 4)}
BLOCKS = 8
FOR_THE_RESULT = "most_points", "spectral_points", "self_consistent", "anharmonic_current", "interference", "line_mesh"
"""Settings of κ that trials do without. The relative errors that these measure hardly depend on them."""


class ConvergenceSettings(Settings):
    """The error to reach, and the most to spend on it."""

    tolerance: Annotated[float, Field(ge=1e-9, lt=1)] = 0.05
    """Relative, with all sources added in squares."""
    most_frames: PositiveInt = 2000
    most_trials: PositiveInt = 12
    """Fits, each with its κ."""
    most_parameters: PositiveInt = 8000
    """Of one order."""

    def trial_kappa(self, kappa: Mapping[str, Any]) -> dict[str, Any]:
        """The settings of κ for a trial."""
        kept = {name: value for name, value in kappa.items() if name not in FOR_THE_RESULT}
        return {**kept, "tolerance": SHARES["sampling"] * self.tolerance, "spectra": False, "insight": False}

    def last_kappa(self, kappa: Mapping[str, Any]) -> dict[str, Any]:
        """The settings of κ for the result."""
        shares = {"tolerance": SHARES["sampling"], "mesh_tolerance": SHARES["mesh"]}
        return {**kappa, "mesh": None, **{name: share * self.tolerance for name, share in shares.items()}}


def probe_kappa(crystal: Crystal, kappa: Mapping[str, Any]) -> dict[str, Any]:
    """The cheapest settings of κ that give the errors of its frames. They are the same if those are as cheap."""
    coarse = list(jackknife_shape(crystal, find_symmetry(crystal)))
    if kappa.get("mesh") and np.prod(kappa["mesh"]) <= np.prod(coarse):
        return dict(kappa)
    kept = {name: value for name, value in kappa.items() if name not in (*FOR_THE_RESULT, "mesh_tolerance")}
    return {**kept, "mesh": coarse, "spectra": False, "insight": False}
