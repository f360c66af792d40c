"""The error that a chosen smearing leaves in a series of meshes.

Gaussians let in nearly collinear processes that do not conserve energy, and so damp the long waves. That fades too
slowly with the mesh for the series to show it, and with a fixed σ it never does. So κ is compared with the limit of
the default integration.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.settings import KappaOptions
from aiida_mctheat.core.transport.meshes import mesh_series
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.setup import Setup

SETTINGS = "integration", "sigma", "smearing_scale"


class Limit(NamedTuple):
    """κ (3, 3) with the default integration, its relative error from the mesh, and any warning or cause of failure."""

    kappa: Array | None
    error: float | None
    remark: str | None


def without_smearing(setup: Setup) -> Setup | None:
    """The setup with the default integration, if it has a series of meshes and that differs from its own."""
    if setup.options.mesh or not (setup.options.scattering or setup.options.processes):
        return None
    defaults = {name: KappaOptions.model_fields[name].default for name in SETTINGS}
    sharp = replace(setup, options=setup.options.updated(**defaults))
    return sharp if mesh_series(sharp) != mesh_series(setup) else None


def distance_from(limit: Limit, kappa: Array, options: KappaOptions) -> tuple[float | None, str | None]:
    """The relative error of a smeared κ (3, 3), or None if it is unknown, and any warning."""
    if limit.kappa is None or limit.error is None:
        return None, f"The error of the smearing is unknown, since without it {limit.remark}"
    distance = relative_size(kappa - limit.kappa, kappa)
    error = math.hypot(distance, limit.error)
    if distance < limit.error or error <= options.mesh_tolerance:
        return error, limit.remark
    chosen = [f"'{name}'" for name in SETTINGS if getattr(options, name) != KappaOptions.model_fields[name].default]
    side = "below" if np.trace(kappa) < np.trace(limit.kappa) else "above"
    return error, (
        f"The smearing puts κ {distance:.1%} {side} the limit of fine meshes, which its error includes. To get that "
        f"limit, leave out {' and '.join(chosen)}"
    )
