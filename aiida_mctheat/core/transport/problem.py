"""Force constants and settings, checked against each other and with the defaults filled in."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.crystal.symmetry import Symmetry
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.core.ifc.born import warn_without_charges
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.invariance import standardise
from aiida_mctheat.core.machine import require_memory
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport.masses import assign_masses

ORDERS = {"3ph": 3, "4ph": 4}


@dataclass(frozen=True, eq=False)
class Problem:
    """A conductivity to compute.

    Attributes:
        constants: on the primitive cell, with only the orders that scatter, and with the masses and the mass variances
            to use. Those are zero without isotope scattering.
    """

    constants: ForceConstants
    settings: KappaSettings
    mesh: Mesh


def mesh_bytes(points: float, operations: int, branches: int) -> float:
    """Memory of the tables that cover the whole mesh: its symmetry, and the eigenvectors in each precision."""
    return points * (12 * operations + 48 * branches**2 + 150 * branches)


def arrange(constants: ForceConstants, settings: KappaSettings) -> tuple[ForceConstants, KappaSettings, Symmetry]:
    """All of a `Problem` but its mesh, and the operations under which the force constants hold."""
    scattering = choose_scattering(constants.terms, settings)
    crystal = constants.crystal.with_tolerance(settings.symmetry_tolerance)
    crystal = assign_masses(crystal, settings, "isotope" in scattering)
    if not constants.dipoles:
        warn_without_charges(crystal)
    orders = [2, *(order for name, order in ORDERS.items() if name in scattering)]
    terms = {order: constants.terms[order] for order in orders}
    chosen = ForceConstants(crystal, terms, constants.dipoles, keep_cell=constants.keep_cell)
    constants, symmetry = standardise(chosen, settings.rotational_invariance)
    check_dimensions(constants.crystal, settings)
    if crystal.is_sheet and not settings.thickness:
        settings = settings.updated(thickness=round(crystal.thickness, 3))
        warn(f"the structure is a sheet, and κ is for a thickness of {settings.thickness:g} Å: set 'thickness'")

    return constants, settings.updated(scattering=scattering), symmetry


def pose(constants: ForceConstants, settings: KappaSettings, memory: float) -> Problem:
    """Check the inputs of `compute_conductivity` for one mesh, for a process that has `memory` bytes."""
    constants, settings, symmetry = arrange(constants, settings)
    shape = settings.mesh
    assert shape
    points = float(np.prod(shape, dtype=float))
    size = mesh_bytes(points, len(symmetry), 3 * len(constants.crystal))
    require_memory(size, f"a mesh of {points:.3g} points", "use a coarser 'mesh'", memory)
    mesh = Mesh.build(shape, symmetry)
    if len(mesh.symmetry) < len(symmetry):
        warn(f"the mesh keeps {len(mesh.symmetry)} of the {len(symmetry)} symmetry operations, and so does κ")
    return Problem(constants, settings, mesh)


def check_dimensions(crystal: Crystal, settings: KappaSettings) -> None:
    """Raise `SettingsError` unless the mesh and the thickness suit a bulk crystal, or a sheet."""
    if settings.thickness and not crystal.is_sheet:
        raise SettingsError("'thickness' is for a sheet in vacuum, and this structure is a bulk crystal")
    if settings.mesh and np.array(settings.mesh)[~crystal.periodic].prod() > 1:
        wanted = "×".join("N" if joined else "1" for joined in crystal.periodic)
        raise SettingsError(f"the structure is a sheet in vacuum, so 'mesh' must be {wanted}")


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


def warn_of_idle_settings(crystal: Crystal, settings: KappaSettings) -> None:
    """Warn of each setting that differs from its default, and that the others leave without effect."""
    reasons = {
        "mesh_tolerance": settings.mesh and "with a given 'mesh'",
        "most_points": settings.mesh and "with a given 'mesh'",
        "smearing_scale": settings.sigma and "with a fixed 'sigma'",
        "tolerance": settings.mc3 and settings.mc4 and "with 'mc3' and 'mc4'",
        "spectral_points": not settings.spectra and "without 'spectra'",
        "rotational_invariance": not crystal.is_sheet and "on κ of a bulk crystal",
    }
    for name, reason in reasons.items():
        if reason and getattr(settings, name) != KappaSettings.model_fields[name].default:
            warn(f"'{name}' has no effect {reason}")
