"""Settings for every step, chosen from the structure by a protocol."""

import math
from collections.abc import Mapping
from typing import Any

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell, choose_shape, find_symmetry
from aiida_mctheat.core.crystal.sublattices import widest_supercell
from aiida_mctheat.core.ifc.cost import whole_size
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.ifc.fit import check_cutoffs
from aiida_mctheat.core.settings import FitSettings, KappaOptions, Settings
from aiida_mctheat.md_transport.settings import HeatSettings, SeriesSettings
from aiida_mctheat.mlip.settings import CorrectionSettings, LoopSettings, PotentialSettings
from aiida_mctheat.protocols.cells import choose_supercell, standard_crystal, with_axes_of
from aiida_mctheat.protocols.check import Steps, check_settings, sampler_of, sampling_steps, warn_of_other_masses
from aiida_mctheat.protocols.convergence import BLOCKS, SHARES, ConvergenceSettings
from aiida_mctheat.protocols.growth import GrowthSettings, parameters_of
from aiida_mctheat.protocols.presets import PROTOCOLS
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.sampler import Sampler, sampler_class, sampler_name

Chosen = dict[str, dict[str, Any]]
STEPS = ("npt", "nvt", "sample", "fit", "kappa")
TRAINING_STEPS = ("training", "model", "explore")
HEAT_STEPS = ("series", "run")
GROUPS: dict[str, type[Settings]] = {
    **dict.fromkeys(("md", "npt", "nvt"), MdSettings),
    "fit": FitSettings,
    "kappa": KappaOptions,
    "convergence": ConvergenceSettings,
    "growth": GrowthSettings,
    "training": LoopSettings,
    "model": PotentialSettings,
    "explore": MdSettings,
    "correction": CorrectionSettings,
    "series": SeriesSettings,
    "run": HeatSettings,
}
SHRINKAGE = 0.04  # The cutoffs stay valid if the NPT cell is this much shorter than the given one.
POD_CUTOFF = 1.6  # In spacings of the atoms. A longer one may fit the forces better, and gives a worse κ.
MOST_GROWTH = 8  # Of the parameters of an order, which grow with the atoms of a cell that is not small.
LARGEST_WHOLE = 128  # Atoms of a supercell that is fitted whole. Half of a larger one holds all that matters.
FEWEST_CORRELATED = 8 * BLOCKS  # Frames of canonical sampling, for blocks that outlast their correlation.
LARGEST_WEIGHTED = 1500  # Atoms of a supercell whose fit has weights, which cost their square.
OF_THE_CELL = "pressure", "cell", "measured_at", "held_axes"
MOST_SITES = 10**5  # Of a supercell whose frames are fitted.
MOST_STATIC_PARAMETERS = 8000  # Of an order of small displacements, which have no thermal noise to overfit.


def choose_settings(
    crystal: Crystal,
    protocol: str,
    overrides: Steps | None = None,
    *,
    quick: bool = True,
    corrected: bool = False,
    wide: bool = False,
) -> Chosen:
    """The settings of `npt` and `nvt`, or of `sample` if `overrides` has that; and of `fit` and `kappa`.

    `overrides` has the same layout, with `md` for both `npt` and `nvt`. Later choices follow them: the cutoffs fit
    the supercell, and the frames suffice for the cutoffs. Forces that are not `quick` get a small supercell and few
    frames. A model, whose cost goes as its atoms, gets a `wide` supercell. `corrected` is for a potential that its
    reference will correct.
    """
    level, given = _look_up(protocol, overrides)
    given, crystal = with_axes_of(crystal, given), standard_crystal(crystal)
    if wide or not quick:
        own = level["model" if wide else "sample"]
        level = {**level, **{group: {**level[group], **own} for group in ("md", "canonical", "fit")}}

    settings = {step: _dynamics(crystal, level, step, given) for step in ("npt", "nvt")}
    if "cell" in settings["npt"]:  # the frames' stress counts only if the cell is held
        settings["nvt"].setdefault("cell", settings["npt"]["cell"])
    if one_job := "sample" in given:
        settings = {"sample": _one_job(settings["npt"], settings["nvt"], given)}
    sampler, sampling = sampler_of(settings), settings[sampling_steps(settings)[-1]]
    supercell = sampler.build(crystal)
    if len(supercell) > MOST_SITES:
        raise SettingsError(f"'supercell' has {len(supercell)} atoms, and force constants seldom need over a thousand")

    fit = _fit(supercell, level, given, sampler if one_job else None)
    enough = not one_job and sampling.get("frames", math.inf) >= 2 * BLOCKS
    if (corrected or enough) and "convergence" not in given:
        fit.setdefault("blocks", BLOCKS)
    if sampler.THERMAL and "convergence" not in given:
        fit.setdefault("shortened", bool(fit.get("blocks")))
    if sampler.THERMAL:
        fit.setdefault("centred", True)
    if sampler.THERMAL and len(supercell) <= LARGEST_WEIGHTED and not crystal.is_sheet:
        fit.setdefault("weighted", True)
    chosen = FitSettings(**fit)
    check_cutoffs(supercell, chosen.cutoffs)
    count = parameters_of(chosen, supercell, Shells(crystal, (1 - SHRINKAGE) * supercell.reach))
    frames = max(level["md"]["frames"], math.ceil(level["fit"]["equations"] * count / (3 * len(supercell))))
    if one_job:  # each block holds whole pairs ±u
        frames += -frames % (2 * BLOCKS)
    if sampler.sampler == "canonical":
        frames, own = max(frames, FEWEST_CORRELATED), level["canonical"]
        if "frames" not in sampling and "convergence" not in given:
            sampling.setdefault("kappa_tolerance", own["kappa_tolerance"])
        if sampling.get("kappa_tolerance"):
            most = max(min(own["most_quick"], own["most_forces"] // len(supercell)), frames) if wide else None
            frames = min(
                frames, sampling.setdefault("most_frames", most or own["most_quick" if quick else "most_dear"])
            )
    sampling.setdefault("frames", frames)

    settings |= {"fit": fit, "kappa": choose_kappa(crystal, protocol, overrides)}
    check_settings(crystal, settings)
    if {"masses", "composition"} & set(settings["kappa"]):
        warn_of_other_masses(crystal, settings)
    return settings


def _one_job(npt: dict[str, Any], nvt: dict[str, Any], given: Steps) -> dict[str, Any]:
    """The settings of `sample`. It takes what it can use of those of the dynamics, and its statistics from κ."""
    own: dict[str, Any] = {"sampler": sampler_name(given["sample"]), **given["sample"]}
    fields = sampler_class(own["sampler"]).model_fields
    shared = nvt | {key: value for key, value in npt.items() if key in OF_THE_CELL}
    shared["classical"] = given.get("kappa", {}).get("classical", False)
    if "npt" in fields:
        lengths = {key: value for key, value in npt.items() if key != "ensemble" and value != shared.get(key)}
        own["npt"] = {**lengths, "frames": npt["frames"], "interval": npt["interval"], **own.get("npt", {})}
    return {**{key: value for key, value in shared.items() if key in fields}, **own}


def _cutoffs(supercell: Supercell, level: Mapping[str, Any], growth: float, two_shells: bool) -> list[float]:
    """Those of orders 2 to 4 for a protocol's `fit`, whose parameters may have so much `growth` with the cell."""
    crystal = supercell.unit
    most = level["parameters"] * min(max(len(crystal) / level["cell"], 1), growth)
    longest, bond = (1 - SHRINKAGE) * supercell.reach, float(crystal.bond_lengths().max())
    shells, cutoffs = Shells(crystal, longest), []
    wanted = longest, *(max(factor * crystal.spacing, 1.05 * bond) for factor in level["cutoffs"])
    for order, reach, share in zip((2, 3, 4), wanted, level["shares"], strict=True):
        cutoff = shells.near(order, reach, round(share * most))
        longer = shells.longer(cutoff) if two_shells and not shells.shorter(cutoff) else None
        cutoffs.append(longer if longer and shells.parameters(order, longer) <= share * most else cutoff)
    return cutoffs


def _fit(supercell: Supercell, level: Steps, given: Steps, sampler: Sampler | None) -> dict[str, Any]:
    """The settings of `fit`, for the frames of NVT or of a sampler's one job."""
    crystal, own, whole = supercell.unit, given.get("fit", {}), level["fit"]["parameters"]
    thermal = not sampler or sampler.THERMAL  # only thermal frames suit the iterative fit
    # It takes two shells to tell the error of a cutoff, unless a search finds it.
    cutoffs = _cutoffs(supercell, level["fit"], MOST_GROWTH if thermal else 1, thermal and "convergence" not in given)
    fit: dict[str, Any] = {"cutoffs": cutoffs, "method": "orthogonal"}
    if not thermal:
        fit, whole = {"cutoffs": cutoffs[:2], "method": "joint"}, max(whole, MOST_STATIC_PARAMETERS)
        fit |= {"fixed_cutoffs": True} if "convergence" in given else {}
    elif sampler and "convergence" not in given:
        fit["blocks"] = BLOCKS
    free = "cutoffs" not in own and "convergence" not in given
    if sampler and free and len(supercell) <= LARGEST_WHOLE and not crystal.is_sheet:
        fit["whole_supercell"] = [order for order in (2, 3) if whole_size(supercell, order)[1] <= whole]
    return {**fit, **own}


def choose_correction(protocol: str, overrides: Steps | None = None) -> dict[str, Any]:
    """The settings of `correction`. With `convergence`, its tolerance is a share of that."""
    level, given = _look_up(protocol, overrides)
    own = dict(level["correction"])
    if "convergence" in given:
        own["tolerance"] = SHARES["potential"] * ConvergenceSettings(**given["convergence"]).tolerance
    return CorrectionSettings(**{**own, **given.get("correction", {})}).as_dict()


def choose_growth(protocol: str, overrides: Steps | None, dear: bool) -> dict[str, Any]:
    """The settings of `growth`. What the user has chosen stays, and `dear` forces get more atoms only to be stable."""
    level, given = _look_up(protocol, overrides)
    own = dict(level["growth"])
    if dear:
        own |= {"supercell_tolerance": None, "most_atoms": level["sample"]["most_atoms"]}
    if any("supercell" in given.get(step, {}) for step in ("md", "nvt", "sample")):
        own["most_atoms"] = 0
    if {"cutoffs", "whole_supercell"} & set(given.get("fit", {})):
        own |= {"cutoff_tolerance": None, "most_atoms": 0}
    return GrowthSettings(**{**own, **given.get("growth", {})}).as_dict()


def choose_kappa(crystal: Crystal, protocol: str, overrides: Steps | None = None) -> dict[str, Any]:
    """The settings of `kappa` for a primitive crystal, without the temperature."""
    level, given = _look_up(protocol, overrides)
    own = level["kappa"]
    kappa = {"tolerance": own["tolerance"]}
    if "convergence" in given:
        kappa["mesh"] = list(choose_shape(crystal, find_symmetry(crystal), own["mesh"]))
    elif not given.get("kappa", {}).get("mesh"):
        kappa["mesh_tolerance"] = own["mesh_tolerance"]
    if own["analysis"]:
        kappa |= {"spectra": True, "insight": True}
    return {**kappa, **given.get("kappa", {})}


def _dynamics(crystal: Crystal, level: Steps, step: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of `npt`, or of `nvt` but for its frames."""
    own = {**given.get("md", {}), **given.get(step, {})}
    md = level["md"]
    lengths = {"frames": 10, "interval": md["npt"] / 10} if step == "npt" else {"interval": md["interval"]}
    if "supercell" not in own:
        distance = max(md["images"] * crystal.spacing, 2.5 * float(crystal.bond_lengths().max()))
        matrix = choose_supercell(crystal, distance, step == "npt" and own.get("beads", 1) != 1)
        widest = widest_supercell(crystal, md["atoms"]) if "atoms" in md else None
        if widest is not None and Supercell.build(crystal, widest).reach > Supercell.build(crystal, matrix).reach:
            matrix = widest
        own["supercell"] = matrix.tolist()
    start = {"ensemble": step, "timestep": _timestep(crystal, level), "equilibration": md["equilibration"]}
    return start | lengths | own


def choose_heat(crystal: Crystal, method: str, protocol: str, overrides: Steps | None = None) -> Chosen:
    """The settings of `npt` and of `HEAT_STEPS`, for the method `aemd` or `green_kubo`."""
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    npt = _dynamics(crystal, level, "npt", given)
    width = round(level["md"]["images"] * crystal.spacing, 1)
    series: dict[str, Any] = {"width": width, "repeats": level["heat"]["repeats"]}
    run: dict[str, Any] = {"method": method, **{key: npt[key] for key in ("timestep", "seed") if key in npt}}
    run["equilibration"] = 2 * level["md"]["equilibration"]
    if method == "aemd":
        series["lengths"] = [round(factor * crystal.spacing) for factor in level["heat"]["boxes"]]
        run["duration"] = level["md"]["equilibration"]
    else:  # a few samples in the fastest period
        run |= {"duration": level["heat"]["flux_time"], "interval": npt["timestep"] / 100}
    settings = {"npt": npt, "series": {**series, **given.get("series", {})}, "run": {**run, **given.get("run", {})}}
    MdSettings(**npt).build(crystal)
    SeriesSettings(**settings["series"])
    return settings


def choose_training(crystal: Crystal, protocol: str, overrides: Steps | None = None) -> Chosen:
    """The settings of each of `TRAINING_STEPS`. The dynamics takes the time step, pressure, cell and seed of `md`."""
    level, given = _look_up(protocol, overrides)
    crystal = standard_crystal(crystal)
    shared = {key: each for key, each in given.get("md", {}).items() if key in ("timestep", "pressure", "cell", "seed")}
    own = level["training"]
    reach = own["cutoff"] if given.get("model", {}).get("family") == "mtp" else POD_CUTOFF
    cutoff = round(max(reach * crystal.spacing, 1.5 * float(crystal.bond_lengths().max())), 1)
    defaults: Chosen = {
        "training": {"budget": own["budget"], "initial": own["batch"], "batch": own["batch"]},
        "model": {"cutoff": cutoff, "level": own["level"]},
        "explore": {
            "ensemble": "explore",
            "supercell": choose_supercell(crystal, own["images"] * crystal.spacing).tolist(),
            "timestep": _timestep(crystal, level),
            "thermostat_time": 0.25,  # to reach the temperature within a short run
            "equilibration": own["exploration"] / 2,
            "interval": 0.1,
            "frames": round(own["exploration"] / 0.1),
            **shared,
        },
    }
    settings = {step: {**values, **given.get(step, {})} for step, values in defaults.items()}
    LoopSettings(**settings["training"])
    PotentialSettings(**settings["model"])
    MdSettings(**settings["explore"])
    return settings


def _look_up(protocol: str, overrides: Steps | None) -> tuple[Steps, Steps]:
    if protocol not in PROTOCOLS:
        raise SettingsError(f"unknown protocol {protocol!r} (known: {', '.join(PROTOCOLS)})")
    for name, values in (overrides or {}).items():
        if name not in (*GROUPS, "sample") or not isinstance(values, Mapping):
            raise SettingsError(f"unknown setting {name!r}: settings go in the groups sample, {', '.join(GROUPS)}")
        if name in GROUPS:  # each sampler has its own
            GROUPS[name].check_names(values)
    return PROTOCOLS[protocol], dict(overrides or {})


def _timestep(crystal: Crystal, level: Steps) -> float:
    return round(level["md"]["timestep"] * min(math.sqrt(crystal.masses.min()), 12), 2)
