"""Force constants and settings, checked against each other and with the defaults filled in."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import Mesh, choose_shape
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.invariance import standardise
from aiida_mctheat.core.machine import require_memory
from aiida_mctheat.core.scattering.isotope import natural_variances
from aiida_mctheat.core.settings import KappaSettings

ORDERS = {"3ph": 3, "4ph": 4}
DEFAULT_MESH_LENGTH = 55.0
"""Å. It gives silicon a 17³ mesh."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A conductivity to compute.

    Attributes:
        constants: on the primitive cell, with the masses to use and only the orders that scatter.
        mass_variances: (atoms,) zero without isotope scattering.
    """

    constants: ForceConstants
    settings: KappaSettings
    mesh: Mesh
    mass_variances: Array


def mesh_bytes(points: float, operations: int, branches: int) -> float:
    """Memory of the tables that cover the whole mesh: its symmetry, and the eigenvectors in each precision."""
    return points * (12 * operations + 48 * branches**2 + 150 * branches)


def pose(constants: ForceConstants, settings: KappaSettings, memory: float) -> Problem:
    """Check the inputs of `compute_conductivity`, for a process that has `memory` bytes."""
    scattering = choose_scattering(constants.terms, settings)
    crystal = constants.crystal
    if settings.masses:
        crystal = replace(crystal, masses=crystal.per_atom(settings.masses, "masses"))
    if "isotope" not in scattering:
        variances = np.zeros(len(crystal))
    elif settings.mass_variances:
        variances = crystal.per_atom(settings.mass_variances, "mass_variances")
    else:
        variances = natural_variances(crystal)
    orders = [2, *(order for name, order in ORDERS.items() if name in scattering)]
    constants = ForceConstants(crystal, {order: constants.terms[order] for order in orders})
    constants, variances, symmetry = standardise(constants, variances)

    shape = settings.mesh or choose_shape(constants.crystal, symmetry, DEFAULT_MESH_LENGTH)
    if not settings.mesh:
        warn(f"the mesh {'×'.join(map(str, shape))} is a guess from the cell: check κ on a finer one")
    points = float(np.prod(shape, dtype=float))
    size = mesh_bytes(points, len(symmetry), 3 * len(constants.crystal))
    require_memory(size, f"a mesh of {points:.3g} points", "use a coarser 'mesh'", memory)
    mesh = Mesh.build(shape, symmetry)
    if len(mesh.symmetry) < len(symmetry):
        warn(f"the mesh keeps {len(mesh.symmetry)} of the {len(symmetry)} symmetry operations, and so does κ")
    return Problem(constants, settings.updated(mesh=shape, scattering=scattering), mesh, variances)


def choose_scattering(orders: Container[int], settings: KappaSettings) -> list[str]:
    """The processes to include, given the orders of force constants that there are."""
    allowed = [name for name, order in ORDERS.items() if order in orders] + ["isotope"]
    if settings.scattering is None and len(allowed) == 1 and not settings.boundary_length:
        raise SettingsError(
            "the force constants stop at second order, so phonons do not scatter each other: fit a third order, "
            "or ask for isotope or boundary scattering alone"
        )
    wanted = allowed if settings.scattering is None else settings.scattering
    for name in wanted:
        if name not in allowed:
            raise SettingsError(f"'{name}' scattering needs force constants of order {ORDERS[name]}; there are none")
    if not wanted and not settings.boundary_length:
        raise SettingsError("nothing scatters: name a process in 'scattering', or set 'boundary_length'")
    for setting, name in (("mc3", "3ph"), ("mc4", "4ph"), ("mass_variances", "isotope")):
        if getattr(settings, setting) and name not in wanted:
            warn(f"'{setting}' has no effect without '{name}' scattering")
    return [name for name in allowed if name in wanted]
