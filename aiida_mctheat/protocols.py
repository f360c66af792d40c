"""Settings for every step, chosen from the structure.

Lengths are in units of the mean spacing of the atoms, (V/N)^⅓, so one protocol suits dense and open crystals alike.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis, shortest_vector
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.crystal.symmetry import (
    Symmetry,
    conventional_matrix,
    find_symmetry,
    primitive,
    space_group,
    symmetrise,
)
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.core.ifc.basis import find_clusters
from aiida_mctheat.core.ifc.fit import check_cutoffs
from aiida_mctheat.core.settings import FitSettings, KappaSettings
from aiida_mctheat.core.transport.problem import choose_scattering
from aiida_mctheat.md.settings import MdSettings
from aiida_mctheat.mlip.settings import LoopSettings, PotentialSettings

STEPS = ("npt", "nvt", "fit", "kappa")
TRAINING_STEPS = ("training", "model", "explore")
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
    training_images: float = 4.2
    reach: float = 1.85
    """Cutoff of a trained potential."""
    level: int = 16
    budget: int = 200
    batch: int = 24
    exploration: float = 5.0
    """ps of dynamics at each temperature in a round of training, after half as much equilibration."""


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
        training_images=3.9,
        reach=1.6,
        level=12,
        budget=100,
        batch=20,
        exploration=2.0,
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
    ),
}


def standard_crystal(crystal: Crystal) -> Crystal:
    """The symmetrised primitive cell, in the same axes. Supercells and meshes refer to it."""
    small = primitive(crystal, tolerance=STRUCTURE_TOLERANCE)[0]
    return symmetrise(small, find_symmetry(small, tolerance=STRUCTURE_TOLERANCE))


def describe(crystal: Crystal) -> str:
    """The symmetry that a workflow will keep. Warns if the structure narrowly misses a higher one."""
    standard = standard_crystal(crystal)
    group, looser = space_group(standard), space_group(standard, 10 * STRUCTURE_TOLERANCE)
    if looser != group:
        warn(f"the structure is {group}, but within {10 * STRUCTURE_TOLERANCE:g} Å of {looser}: refine it if need be")
    return f"{standard.formula}, {group}, {len(standard)} atoms in the primitive cell"


def choose_settings(
    crystal: Crystal, protocol: str, overrides: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, dict[str, Any]]:
    """The settings of each of `STEPS`, without the temperature.

    `overrides` has the same layout, with `md` for both `npt` and `nvt`. Later choices follow them: the cutoffs fit
    the supercell, and the frames suffice for the cutoffs.
    """
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    symmetry = find_symmetry(crystal)
    bond = float(crystal.bond_lengths().max())

    md = {
        "supercell": _supercell(crystal, max(level.images * crystal.spacing, 2.5 * bond)).tolist(),
        "timestep": _timestep(crystal, level),
        "equilibration": level.equilibration,
        **given.get("md", {}),
    }
    npt = {"ensemble": "npt", "frames": 10, "interval": level.npt / 10, **md, **given.get("npt", {})}
    nvt = {"ensemble": "nvt", "interval": level.interval, **md, **given.get("nvt", {})}
    supercell = MdSettings.at(ANY_TEMPERATURE, nvt).build(crystal)

    longest = (1 - SHRINKAGE) * shortest_vector(supercell.crystal.cell) / 2
    wanted = longest, *(max(factor * crystal.spacing, 1.05 * bond) for factor in level.cutoffs)
    cutoffs = [_cutoff(crystal, symmetry, order, reach, longest, level) for order, reach in enumerate(wanted, start=2)]
    fit = {"cutoffs": cutoffs, **given.get("fit", {})}
    cutoffs = list(FitSettings(**fit).cutoffs)
    check_cutoffs(supercell, cutoffs)
    count = sum(_parameters(crystal, symmetry, order, cutoff) for order, cutoff in enumerate(cutoffs, start=2))
    nvt = {"frames": max(level.frames, math.ceil(level.equations * count / (3 * len(supercell)))), **nvt}

    kappa = {"mesh": list(choose_shape(crystal, symmetry, level.mesh)), "tolerance": level.tolerance}
    settings = {"npt": npt, "nvt": nvt, "fit": fit, "kappa": {**kappa, **given.get("kappa", {})}}
    check_settings(crystal, settings)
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
    groups = ("md", *STEPS, *TRAINING_STEPS)
    for name, values in (overrides or {}).items():
        if name not in groups or not isinstance(values, Mapping):
            raise SettingsError(f"unknown setting {name!r}: settings go in the groups {', '.join(groups)}")
    return PROTOCOLS[protocol], dict(overrides or {})


def _timestep(crystal: Crystal, level: Protocol) -> float:
    return round(level.timestep * min(math.sqrt(crystal.masses.min()), 12), 2)


def check_settings(crystal: Crystal, settings: Mapping[str, Mapping[str, Any]]) -> None:
    """Raise now what the steps would raise about their settings only after hours of dynamics."""
    runs = {name: MdSettings.at(ANY_TEMPERATURE, settings[name]) for name in ("npt", "nvt")}
    for name, run in runs.items():
        if run.ensemble != name:
            raise SettingsError(f"the 'ensemble' of the {name} step must be '{name}'")
    cutoffs = FitSettings(**settings["fit"]).cutoffs
    check_cutoffs(runs["nvt"].build(crystal), cutoffs)
    kappa = KappaSettings.at(ANY_TEMPERATURE, settings["kappa"])
    choose_scattering(range(2, 2 + len(cutoffs)), kappa)
    for name in ("masses", "mass_variances"):
        if values := getattr(kappa, name):
            crystal.per_atom(values, name)


def _supercell(crystal: Crystal, distance: float) -> Array:
    """The smallest multiple of the primitive or the conventional cell whose images are `distance` Å apart."""
    candidates = []
    for base in (conventional_matrix(crystal), reduced_basis(crystal.cell)):
        lengths = np.linalg.norm(base @ crystal.cell, axis=1)
        for target in distance * np.linspace(1, 3, 101):
            matrix = np.ceil(target / lengths).astype(int)[:, None] * base
            if shortest_vector(matrix @ crystal.cell) >= distance:
                candidates.append(matrix)
                break
    return min(candidates, key=lambda matrix: round(abs(np.linalg.det(matrix))))


def _parameters(crystal: Crystal, symmetry: Symmetry, order: int, cutoff: float) -> float:
    """About how many parameters an order has before the sum rules."""
    return len(find_clusters(crystal, order, cutoff)) * 3**order / (math.factorial(order) * len(symmetry))


def _cutoff(crystal: Crystal, symmetry: Symmetry, order: int, wanted: float, longest: float, level: Protocol) -> float:
    """A cutoff near `wanted` Å in a gap between shells, so that thermal expansion moves no shell across it."""
    offsets = [crystal.neighbours(atom, 2 * longest)[2] for atom in range(len(crystal))]
    shells = np.unique(np.linalg.norm(np.concatenate(offsets), axis=1).round(4))[1:]
    middles, gaps = np.minimum((shells[1:] + shells[:-1]) / 2, longest), np.diff(shells)
    shortest = crystal.bond_lengths().max() - 1e-3
    usable = np.flatnonzero((shells[:-1] >= shortest) & (1.01 * shells[:-1] < longest))
    if not len(usable):
        raise SettingsError("the supercell is too small to hold the neighbours of every atom: enlarge it")
    while True:
        near = usable[(shells[usable] <= wanted) & (shells[usable + 1] >= 0.93 * min(wanted, longest))]
        # The farthest gap that is wide enough, or else the widest.
        chosen = max(near, key=lambda gap: (min(gaps[gap], 0.04 * wanted), gap), default=usable[0])
        cutoff = round(float(middles[chosen]), 3)
        if chosen == usable[0] or _parameters(crystal, symmetry, order, cutoff) <= level.parameters:
            return cutoff
        wanted = shells[chosen] - 1e-3
