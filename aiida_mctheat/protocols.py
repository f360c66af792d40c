"""Settings for every step, chosen from the structure.

Lengths are in units of the mean spacing of the atoms, (V/N)^⅓, so one protocol suits dense and open crystals alike.
"""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aiida_mctheat.convergence import ConvergenceSettings
from aiida_mctheat.core.arrays import Array, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis, shortest_vector
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.crystal.sheets import roomy_height, upright
from aiida_mctheat.core.crystal.symmetry import (
    conventional_matrix,
    find_symmetry,
    primitive,
    space_group,
    symmetrise,
    warn_of_near_miss,
)
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.ifc.fit import check_cutoffs
from aiida_mctheat.core.settings import FitSettings, KappaSettings, Settings
from aiida_mctheat.core.transport.masses import assign_masses
from aiida_mctheat.core.transport.problem import check_dimensions, choose_scattering
from aiida_mctheat.md.heat import SeriesSettings
from aiida_mctheat.md.settings import HeatSettings, MdSettings
from aiida_mctheat.mlip.settings import LoopSettings, PotentialSettings

STEPS = ("npt", "nvt", "fit", "kappa")
TRAINING_STEPS = ("training", "model", "explore")
HEAT_STEPS = ("series", "run")
GROUPS: dict[str, type[Settings]] = {
    **dict.fromkeys(("md", "npt", "nvt"), MdSettings),
    "fit": FitSettings,
    "kappa": KappaSettings,
    "convergence": ConvergenceSettings,
    "training": LoopSettings,
    "model": PotentialSettings,
    "explore": MdSettings,
    "series": SeriesSettings,
    "run": HeatSettings,
}
ANY_TEMPERATURE = 300.0
STRUCTURE_TOLERANCE = 0.01
"""Å. Structure files often have three decimals, and the dynamics relaxes them anyway."""
SHRINKAGE = 0.04
"""The cutoffs stay valid if the NPT cell is this much shorter than the given one."""


@dataclass(frozen=True)
class Protocol:
    """One level of accuracy. The defaults are those of `balanced`."""

    images: float = 7.0
    """Least distance between periodic images."""
    cutoffs: tuple[float, float] = (2.1, 1.5)
    """Orders 3 and 4. Second order reaches as far as the supercell allows."""
    parameters: int = 6000
    """Cutoffs shrink until an order has no more than this many, which matters in cells of low symmetry."""
    timestep: float = 0.3
    """fs for each √amu of the lightest atom."""
    equilibration: float = 10.0
    """ps."""
    npt: float = 50.0
    """ps."""
    interval: float = 0.5
    """ps between frames."""
    frames: int = 150
    equations: int = 30
    """Force components for each parameter; more frames are added to reach it."""
    mesh: float = 55.0
    """Å, as for `choose_shape`."""
    tolerance: float = 0.01
    analysis: bool = True
    """Whether κ comes with its spectra and its insight."""
    training_images: float = 4.2
    reach: float = 1.85
    """Cutoff of a trained potential."""
    level: int = 16
    budget: int = 200
    batch: int = 24
    exploration: float = 5.0
    """ps of dynamics at each temperature in a round of training, after half as much equilibration."""
    boxes: tuple[float, ...] = (40, 80, 160, 320, 640)
    """The lengths of AEMD."""
    repeats: int = 3
    flux_time: float = 1000.0
    """ps of each Green–Kubo run."""


PROTOCOLS = {
    "fast": Protocol(
        images=5.5,
        cutoffs=(1.7, 1.45),
        parameters=2500,
        timestep=0.38,
        equilibration=6.0,
        npt=20.0,
        interval=0.4,
        frames=80,
        equations=10,
        mesh=38.0,
        tolerance=0.02,
        analysis=False,
        training_images=3.9,
        reach=1.6,
        level=12,
        budget=100,
        batch=20,
        exploration=2.0,
        boxes=(20, 40, 80, 160),
        repeats=2,
        flux_time=500.0,
    ),
    "balanced": Protocol(),
    "stringent": Protocol(
        images=8.4,
        cutoffs=(2.7, 1.75),
        parameters=12000,
        timestep=0.19,
        equilibration=20.0,
        npt=200.0,
        interval=1.0,
        frames=400,
        equations=60,
        mesh=85.0,
        tolerance=0.005,
        training_images=5.5,
        reach=2.2,
        level=22,
        budget=500,
        batch=50,
        exploration=10.0,
        boxes=(100, 200, 400, 800, 1600, 3200),
        repeats=5,
        flux_time=4000.0,
    ),
}


def standard_crystal(crystal: Crystal) -> Crystal:
    """The symmetrised primitive cell, in the same axes. Supercells and meshes refer to it."""
    tolerance = crystal.symmetry_tolerance or STRUCTURE_TOLERANCE
    small = primitive(_boxed(crystal), tolerance)[0]
    return symmetrise(small, find_symmetry(small, tolerance))


def _boxed(crystal: Crystal) -> Crystal:
    """A sheet with its normal as the third vector, in the middle of the cell. A bulk crystal stays as it is."""
    sheet = upright(crystal, roomy_height(crystal))[0]
    if not sheet.is_sheet:
        return sheet
    order = (sheet.periodic.argmin() + np.arange(1, 4)) % 3
    positions = sheet.positions[:, order]
    positions[:, 2] += (1 - positions[:, 2].min() - positions[:, 2].max()) / 2
    return replace(sheet, cell=sheet.cell[order], positions=positions)


def describe(crystal: Crystal) -> str:
    """The symmetry that a workflow will keep. Warns if the structure narrowly misses a higher one."""
    standard = standard_crystal(crystal)
    warn_of_near_miss(_boxed(crystal).with_tolerance(crystal.symmetry_tolerance or STRUCTURE_TOLERANCE))
    return f"{standard.formula}, {space_group(standard)}, {len(standard)} atoms in the primitive cell"


def choose_settings(
    crystal: Crystal, protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, dict[str, Any]]:
    """The settings of each of `STEPS`, without the temperature.

    `overrides` has the same layout, with `md` for both `npt` and `nvt`. Later choices follow them: the cutoffs fit
    the supercell, and the frames suffice for the cutoffs.
    """
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    bond = float(crystal.bond_lengths().max())

    npt, nvt = (_dynamics(crystal, level, step, given) for step in ("npt", "nvt"))
    supercell = MdSettings.at(ANY_TEMPERATURE, nvt).build(crystal)

    longest = (1 - SHRINKAGE) * supercell.reach
    shells = Shells(crystal, longest)
    wanted = longest, *(max(factor * crystal.spacing, 1.05 * bond) for factor in level.cutoffs)
    cutoffs = [shells.near(order, reach, level.parameters) for order, reach in enumerate(wanted, start=2)]
    fit = {"cutoffs": cutoffs, "method": "orthogonal", **given.get("fit", {})}
    cutoffs = list(FitSettings(**fit).cutoffs)
    check_cutoffs(supercell, cutoffs)
    count = sum(shells.parameters(order, cutoff) for order, cutoff in enumerate(cutoffs, start=2))
    nvt = {"frames": max(level.frames, math.ceil(level.equations * count / (3 * len(supercell)))), **nvt}

    settings = {"npt": npt, "nvt": nvt, "fit": fit, "kappa": choose_kappa(crystal, protocol, overrides)}
    check_settings(crystal, settings)
    return settings


def choose_kappa(
    crystal: Crystal, protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, Any]:
    """The settings of `kappa` for a primitive crystal, without the temperature."""
    level, given = _look_up(protocol, overrides)
    kappa = {"mesh": list(choose_shape(crystal, find_symmetry(crystal), level.mesh)), "tolerance": level.tolerance}
    if "mesh_tolerance" in given.get("kappa", {}) and "convergence" not in given:
        del kappa["mesh"]
    kappa |= {"spectra": True, "insight": True} if level.analysis else {}
    return {**kappa, **given.get("kappa", {})}


def _dynamics(crystal: Crystal, level: Protocol, step: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of `npt`, or of `nvt` but for its frames."""
    own = {**given.get("md", {}), **given.get(step, {})}
    lengths = {"frames": 10, "interval": level.npt / 10} if step == "npt" else {"interval": level.interval}
    if "supercell" not in own:
        distance = max(level.images * crystal.spacing, 2.5 * float(crystal.bond_lengths().max()))
        own["supercell"] = _supercell(crystal, distance, step == "npt" and own.get("beads", 1) != 1).tolist()
    return {
        "ensemble": step,
        "timestep": _timestep(crystal, level),
        "equilibration": level.equilibration,
        **lengths,
        **own,
    }


def choose_heat(
    crystal: Crystal, method: str, protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, dict[str, Any]]:
    """The settings of `npt` and of `HEAT_STEPS`, for the method `aemd` or `green_kubo`."""
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    npt = _dynamics(crystal, level, "npt", given)
    series: dict[str, Any] = {"width": round(level.images * crystal.spacing, 1), "repeats": level.repeats}
    run: dict[str, Any] = {"method": method, **{key: npt[key] for key in ("timestep", "seed") if key in npt}}
    if method == "aemd":
        series["lengths"] = [round(factor * crystal.spacing) for factor in level.boxes]
        run |= {"equilibration": 2 * level.equilibration, "duration": level.equilibration}
    else:  # a few samples in the fastest period
        run |= {
            "equilibration": 2 * level.equilibration,
            "duration": level.flux_time,
            "interval": npt["timestep"] / 100,
        }
    settings = {"npt": npt, "series": {**series, **given.get("series", {})}, "run": {**run, **given.get("run", {})}}
    MdSettings.at(ANY_TEMPERATURE, npt).build(crystal)
    SeriesSettings(**settings["series"])
    return settings


def choose_training(
    crystal: Crystal, protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, dict[str, Any]]:
    """The settings of each of `TRAINING_STEPS`. The dynamics takes the time step, pressure and seed of `md`."""
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    shared = {key: value for key, value in given.get("md", {}).items() if key in ("timestep", "pressure", "seed")}
    cutoff = round(max(level.reach * crystal.spacing, 1.5 * float(crystal.bond_lengths().max())), 1)
    defaults: dict[str, dict[str, Any]] = {
        "training": {"budget": level.budget, "initial": level.batch, "batch": level.batch},
        "model": {"cutoff": cutoff, "level": level.level},
        "explore": {
            "ensemble": "explore",
            "supercell": _supercell(crystal, level.training_images * crystal.spacing).tolist(),
            "timestep": _timestep(crystal, level),
            "thermostat_time": 0.25,  # to reach the temperature within a short run
            "equilibration": level.exploration / 2,
            "interval": 0.1,
            "frames": round(level.exploration / 0.1),
            **shared,
        },
    }
    settings = {step: {**values, **given.get(step, {})} for step, values in defaults.items()}
    LoopSettings(**settings["training"])
    PotentialSettings(**settings["model"])
    MdSettings.at(ANY_TEMPERATURE, settings["explore"])
    return settings


def _look_up(protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None) -> tuple[Protocol, dict[str, Any]]:
    if protocol not in PROTOCOLS:
        raise SettingsError(f"unknown protocol {protocol!r} (known: {', '.join(PROTOCOLS)})")
    for name, values in (overrides or {}).items():
        if name not in GROUPS or not isinstance(values, Mapping):
            raise SettingsError(f"unknown setting {name!r}: settings go in the groups {', '.join(GROUPS)}")
        GROUPS[name].check_names(values)
    return PROTOCOLS[protocol], dict(overrides or {})


def _timestep(crystal: Crystal, level: Protocol) -> float:
    return round(level.timestep * min(math.sqrt(crystal.masses.min()), 12), 2)


def check_settings(crystal: Crystal, settings: Mapping[str, Mapping[str, Any]]) -> None:
    """Raise now what the steps would raise about their settings only after hours of dynamics."""
    runs = {name: MdSettings.at(ANY_TEMPERATURE, settings[name]) for name in ("npt", "nvt")}
    for name, run in runs.items():
        if run.ensemble != name:
            raise SettingsError(f"the 'ensemble' of the {name} step must be '{name}'")
        run.build(crystal)
    cutoffs = FitSettings(**settings["fit"]).cutoffs
    check_cutoffs(runs["nvt"].build(crystal), cutoffs)
    check_kappa(crystal, range(2, 2 + len(cutoffs)), settings["kappa"])


def check_kappa(crystal: Crystal, orders: Container[int], values: Mapping[str, Any]) -> Crystal:
    """The crystal with the masses of κ's settings. Raises `SettingsError` unless those suit it and these orders."""
    kappa = KappaSettings.at(ANY_TEMPERATURE, values)
    scattering = choose_scattering(orders, kappa)
    check_dimensions(crystal, kappa)
    return assign_masses(crystal, kappa, "isotope" in scattering)


def _supercell(crystal: Crystal, distance: float, rectangular: bool = False) -> Array:
    """The smallest multiple of the primitive or the conventional cell whose images are `distance` Å apart."""
    periodic, candidates = crystal.periodic, []
    bases = [_rectangular_cell(crystal) if rectangular else reduced_basis(crystal.cell, periodic)]
    if not (rectangular or crystal.is_sheet):
        bases.insert(0, conventional_matrix(crystal))
    for base in bases:
        lengths = np.linalg.norm(base @ crystal.cell, axis=1)
        for target in distance * np.linspace(1, 3, 101):
            matrix = np.where(periodic, np.ceil(target / lengths), 1).astype(int)[:, None] * base
            if shortest_vector(matrix @ crystal.cell, periodic) >= distance:
                candidates.append(matrix)
                break
    return min(candidates, key=lambda matrix: round(abs(np.linalg.det(matrix))))


def _rectangular_cell(crystal: Crystal) -> Array:
    """The (3, 3) integer matrix of the smallest cell with right angles."""
    steps = integer_box(np.full(3, 3)) @ reduced_basis(crystal.cell, crystal.periodic)
    steps = steps[steps.any(axis=1)]
    vectors = steps @ crystal.cell
    square = np.triu(np.abs(vectors @ vectors.T) < 1e-6, 1)
    cells = [steps[[i, j, k]] for i, j in np.argwhere(square) for k in np.flatnonzero(square[i] & square[j])]
    if crystal.is_sheet:
        cells = [cell[np.argsort(np.abs(cell[:, 2]))] for cell in cells if np.abs(cell[:, 2]).sum() == 1]
    if not cells:
        raise SettingsError(
            "LAMMPS' path-integral barostat needs a rectangular cell, which this lattice lacks: set npt.beads to 1"
        )
    return min(cells, key=lambda cell: round(abs(np.linalg.det(cell))))
