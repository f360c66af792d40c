"""Force constants and settings, checked against each other and standardised once for all meshes and temperatures."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aiida_mctheat.core import ImaginaryModesError, SettingsError, warn
from aiida_mctheat.core.calibration import SMEARING_SCALE
from aiida_mctheat.core.crystal import Crystal, Mesh, Symmetry, keeps_mesh
from aiida_mctheat.core.crystal.graded import GradedMesh
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.harmonic.bands import dispersion
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.born import warn_without_charges
from aiida_mctheat.core.ifc.invariance import standardise
from aiida_mctheat.core.ifc.stress import tension_text, tensions, warn_of_stress
from aiida_mctheat.core.ifc.vacuum import missing_vacuum, with_vacuum
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.scattering.memory import mesh_bytes, require_room
from aiida_mctheat.core.scattering.process import chosen_processes, process_class
from aiida_mctheat.core.scattering.sums import Sum
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.settings import SCATTERING, KappaOptions
from aiida_mctheat.core.transport.masses import assign_masses
from aiida_mctheat.core.transport.plausible import check_ranges, check_sigma


@dataclass(frozen=True, eq=False)
class Setup:
    """A conductivity to compute."""

    constants: ForceConstants  # On the primitive cell, with the orders that scatter, and the masses and variances.
    options: KappaOptions  # With the scattering, the defaults of any further process, and any thickness filled in.
    symmetry: Symmetry  # The operations under which the constants hold.

    @classmethod
    def of(cls, constants: ForceConstants, options: KappaOptions) -> Self:
        constants, options = _as_sheet(constants, options)
        if options.stress_free:
            constants = replace(constants, stress=np.zeros((3, 3)))
        check_ranges(constants.crystal, options)
        scattering = choose_scattering(constants.terms, options)
        check_lines(constants.crystal, options, scattering)
        if options.has_lines:  # they set their own widths
            options = options.updated(self_consistent=True, sigma=None, smearing_scale=SMEARING_SCALE)
        crystal = constants.crystal.with_tolerance(options.symmetry_tolerance)
        crystal = assign_masses(crystal, options, "isotope" in scattering)
        if not constants.dipoles:
            warn_without_charges(crystal)
        options = options.updated(scattering=scattering)
        processes = chosen_processes(options)
        terms = {order: constants.terms[order] for order in sorted({2, *(each.ORDER for each in processes.values())})}
        chosen = replace(constants, crystal=crystal, terms=terms, keep_cell=constants.keep_cell and bool(options.mesh))
        constants, symmetry = standardise(chosen, options.rotational_invariance)
        check_dimensions(constants.crystal, options)
        if options.sigma:
            check_sigma(options.sigma, float(np.abs(dispersion(constants, np.array([[0.1, 0.2, 0.3]]))).max()))
        if crystal.is_sheet:
            _require_flat(constants)
        if crystal.is_sheet and not options.thickness:
            options = options.updated(thickness=round(crystal.thickness, 3))
            warn(f"the structure is a sheet, and κ is for a thickness of {options.thickness:g} Å: set 'thickness'")
        if options.mesh and (kept := int(keeps_mesh(options.mesh, symmetry).sum())) < len(symmetry):
            warn(f"the mesh keeps {kept} of the {len(symmetry)} symmetry operations, and so does κ")
        further = {name: processes[name].as_dict() for name in options.processes or ()}
        return cls(constants, options.updated(processes=further), symmetry)

    def on(self, options: KappaOptions, workers: Workers, graded: bool = False) -> System:
        """The system for a variant of the options that has a mesh, uniform or `graded`."""
        assert options.mesh
        points = float(math.prod(options.mesh))
        size = mesh_bytes(points, len(self.symmetry), 3 * len(self.constants.crystal))
        require_memory(size, f"a mesh of {points:.3g} points", "use a coarser 'mesh'", workers.memory)
        if options.has_lines and options.line_mesh:  # the exact size follows from their phonons, which may not fit
            size = 8e4 * math.prod(options.line_mesh) * len(self.constants.crystal)  # the least bytes for each atom
            require_memory(size, f"a 'line_mesh' of {options.line_mesh}", "use a coarser one", workers.memory)
        mesh = Mesh.build(options.mesh, self.symmetry)
        return System(self.constants, options, GradedMesh.of(mesh, self.constants.crystal) if graded else mesh, workers)


def _as_sheet(constants: ForceConstants, options: KappaOptions) -> tuple[ForceConstants, KappaOptions]:
    """Give a sheet the vacuum that its cell lacks. That cell's height is its thickness, unless one is set."""
    if (axis := missing_vacuum(constants.terms[2], constants.crystal)) is None:
        return constants, options
    thickness = options.thickness or round(float(constants.crystal.heights[axis]), 6)
    warn(
        f"no force constant joins the layers along lattice vector {axis + 1}, so κ is that of a sheet, "
        f"{thickness:g} Å thick. A bulk crystal would need a longer cutoff, or a higher supercell"
    )
    return with_vacuum(constants, axis), options.updated(thickness=thickness)


def _require_flat(sheet: ForceConstants) -> None:
    """Raise `ImaginaryModesError` if it is compressed. A coarse mesh could miss the long waves in which it buckles."""
    assert sheet.stress is not None
    (least, *_), axes = np.linalg.eigh(sheet.stress)
    if least < -1e-9:
        step = sheet.crystal.cell @ axes[:, 0]
        lowest = dispersion(sheet, np.outer(np.geomspace(1e-3, 0.5, 60), step / np.abs(step).max())).min()
        raise ImaginaryModesError(
            f"the sheet is compressed, with a tension of {tension_text(tensions(sheet.stress, sheet.crystal))}, so it "
            f"buckles: its flexural branch is imaginary, by up to {-lowest:#.2g}i THz. Relax its cell. If it is "
            "relaxed already, set 'stress_free'"
        )
    warn_of_stress(sheet.stress, sheet.crystal)


def check_lines(crystal: Crystal, options: KappaOptions, scattering: list[str]) -> None:
    """Raise `SettingsError` unless any self-consistent lines suit the crystal and the scattering."""
    if options.has_lines and "3ph" not in scattering and "4ph" not in scattering:
        raise SettingsError("self-consistent lines need '3ph' or '4ph' scattering")
    if options.has_lines and "4ph" not in scattering:
        warn(
            "without '4ph' scattering nothing interferes with the wings of self-consistent lines, which then scatter "
            "too much: κ of silicon at 300 K comes out 7% lower"
        )
    if options.has_lines and crystal.is_sheet:
        raise SettingsError(
            "self-consistent lines are for bulk crystals: the long flexural waves of a sheet are partners that their "
            "supercell lacks"
        )


def make_processes(system: System, states: Sequence[Statistics] = ()) -> dict[str, Sum]:
    """The sums of those that the options ask for. Raises `TooLargeError` unless they will fit."""
    sums = dict[str, Sum]()
    for name, process in chosen_processes(system.options).items():
        sums |= {f"{name} {part}".strip(): each for part, each in process.sums(system, states).items()}
    require_room(system, sums)
    return sums


def check_dimensions(crystal: Crystal, settings: KappaOptions) -> None:
    """Raise `SettingsError` unless the mesh and the thickness suit a bulk crystal, or a sheet."""
    if settings.thickness and not crystal.is_sheet:
        raise SettingsError("'thickness' is for a sheet in vacuum, and this structure is a bulk crystal")
    if settings.mesh and np.array(settings.mesh)[~crystal.periodic].prod() > 1:
        wanted = "×".join("N" if joined else "1" for joined in crystal.periodic)
        raise SettingsError(f"the structure is a sheet in vacuum, so 'mesh' must be {wanted}")


def choose_scattering(orders: Container[int], settings: KappaOptions) -> list[str]:
    """Those of `SCATTERING` to include. Raises `SettingsError` unless the orders there are suit every process."""
    allowed = [name for name in SCATTERING if process_class(name).ORDER in orders]
    others = settings.boundary_length or settings.processes
    if settings.scattering is None and 3 not in orders and 4 not in orders and not others:
        raise SettingsError(
            "the force constants stop at second order, so phonons do not scatter each other: fit a third order, "
            "or ask for isotope or boundary scattering alone"
        )
    wanted = allowed if settings.scattering is None else settings.scattering
    for name, process in chosen_processes(settings).items():
        if process.ORDER not in orders:
            raise SettingsError(f"'{name}' scattering needs force constants of order {process.ORDER}; there are none")
    if not wanted and not others:
        raise SettingsError("nothing scatters: name a process in 'scattering', or set 'boundary_length'")
    if settings.integration == "tetrahedron" and "4ph" not in wanted and not settings.spectra and settings.sigma:
        warn("'sigma' has no effect with tetrahedra, unless there are four phonons or spectra")
    for setting, name in (("mc3", "3ph"), ("mc4", "4ph"), ("mass_variances", "isotope")):
        if getattr(settings, setting) and name not in wanted:
            warn(f"'{setting}' has no effect without '{name}' scattering")
    return [name for name in allowed if name in wanted]


def warn_of_idle_settings(crystal: Crystal, settings: KappaOptions) -> None:
    """Warn of each setting that differs from its default, and that the others leave without effect."""
    in_time = settings.engine == "time-domain"
    with_lines = settings.has_lines and "with self-consistent lines, which have their own widths"
    reasons = {
        "mesh_tolerance": settings.mesh and "with a given 'mesh'",
        "most_points": settings.mesh and "with a given 'mesh'",
        "sigma": with_lines,
        "smearing_scale": with_lines or (settings.sigma and "with a fixed 'sigma'"),
        "interference": not with_lines and "without 'self_consistent'",
        "line_mesh": not with_lines and "without 'self_consistent'",
        "mc3": in_time and "with the time-domain engine",
        "mc4": in_time and "with the time-domain engine",
        "tolerance": settings.mc3 and settings.mc4 and not (in_time or with_lines) and "with 'mc3' and 'mc4'",
        "spectral_points": not settings.spectra and "without 'spectra'",
        "rotational_invariance": not crystal.is_sheet and "on κ of a bulk crystal",
        "stress_free": not crystal.is_sheet and "on κ of a bulk crystal",
    }
    for name, reason in reasons.items():
        if reason and getattr(settings, name) != KappaOptions.model_fields[name].default:
            warn(f"'{name}' has no effect {reason}")
