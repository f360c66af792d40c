"""Refuse now what a workflow's steps would refuse only after hours of sampling."""

from collections.abc import Container, Mapping
from typing import Any

from aiida_mctheat.core import SettingsError, unheard, warn
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc.cost import require_fit_memory
from aiida_mctheat.core.ifc.fit import check_cutoffs
from aiida_mctheat.core.runtime.checkpoint import fingerprint
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.settings import FitSettings, KappaOptions
from aiida_mctheat.core.transport.masses import assign_masses
from aiida_mctheat.core.transport.meshes import mesh_series
from aiida_mctheat.core.transport.plausible import check_ranges
from aiida_mctheat.core.transport.setup import Setup, check_dimensions, check_lines, choose_scattering, make_processes
from aiida_mctheat.protocols.stand_in import stand_in
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.sampler import Sampler, parse_sampler

Steps = Mapping[str, Mapping[str, Any]]  # Settings by step.
_fitting: set[str] = set()  # What is known to fit in memory. Each work chain of a workflow asks again.


def sampling_steps(steps: Container[str]) -> tuple[str, ...]:
    """Those that find the mean cell and the frames: any sampler's one job, or else LAMMPS' own two."""
    return ("sample",) if "sample" in steps else ("npt", "nvt")


def sampler_of(settings: Steps) -> Sampler:
    """The settings of the step that makes the frames."""
    return parse_sampler({"sampler": "md", **settings[sampling_steps(settings)[-1]]})


def check_settings(crystal: Crystal, settings: Steps) -> None:
    """Raise now what the steps would raise about their settings only after hours of dynamics."""
    for name in {"npt", "nvt"} & set(settings):
        if (run := MdSettings(**settings[name])).ensemble != name:
            raise SettingsError(f"the 'ensemble' of the {name} step must be '{name}'")
        run.build(crystal)
    cutoffs = FitSettings(**settings["fit"]).cutoffs
    check_cutoffs(sampler_of(settings).build(crystal), cutoffs)
    check_kappa(crystal, range(2, 2 + len(cutoffs)), settings["kappa"])


def warn_of_other_masses(crystal: Crystal, settings: Steps) -> None:
    """Warn if quantum nuclei are sampled with masses that are far from those of κ."""
    sampler = sampler_of(settings)
    quantum = getattr(sampler, "beads", 1) > 1 or not getattr(sampler, "classical", True)
    if quantum and abs(check_kappa(crystal, (2, 3, 4), settings["kappa"]).masses / crystal.masses - 1).max() > 0.1:
        warn("the masses of κ do not change the sampler's zero-point motion: give such masses with the structure")


def check_kappa(crystal: Crystal, orders: Container[int], values: Mapping[str, Any]) -> Crystal:
    """The crystal with the masses of κ's settings. Raises `SettingsError` unless those suit it and these orders."""
    kappa = KappaOptions(**values)
    check_ranges(crystal, kappa)
    scattering = choose_scattering(orders, kappa)
    check_dimensions(crystal, kappa)
    check_lines(crystal, kappa, scattering)
    return assign_masses(crystal, kappa, "isotope" in scattering)


def require_workflow_memory(supercell: Supercell, steps: Steps, limits: Mapping[str, float | None]) -> None:
    """Raise `TooLargeError` if the step `fit` or `kappa` on a primitive cell needs more bytes than its limit."""
    settings, unit = FitSettings(**steps["fit"]), supercell.unit
    arrays = [unit.cell, unit.positions, unit.numbers, unit.masses, supercell.matrix]
    if (key := fingerprint(repr((steps["fit"], steps["kappa"], limits)), arrays)) in _fitting:
        return
    if limit := limits["fit"]:
        require_fit_memory(supercell, settings, limit)
    if limit := limits["kappa"]:
        constants = stand_in(supercell.unit, settings.cutoffs)
        with unheard():  # any warnings would be of the stand-in
            setup = Setup.of(constants, KappaOptions(**steps["kappa"]))
            make_processes(setup.on(mesh_series(setup, uniform=True)[0].options, Workers(1, limit)))
    _fitting.add(key)
