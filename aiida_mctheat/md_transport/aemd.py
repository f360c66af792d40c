"""κ by the approach to equilibrium: two halves of a long box are held apart in temperature, and then released.

ΔT(t) = ΔT(0) Σ_m 8/((2m+1)²π²) exp(−(2m+1)² t/τ)        κ(L) = L C/(4π² S τ)
κ(L) = Σ_i κ_i / (1 + (2πΛ_i/L)²)
"""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # its parts load on first use, and take a second that most commands need not spend

from aiida_mctheat.core import Array, units
from aiida_mctheat.core.analysis.curves import size_law
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.lammps.units import Units
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import resume, script
from aiida_mctheat.sampling.dynamics.analysis import Summary, thermal_summary
from aiida_mctheat.sampling.dynamics.output import read_series

HALVES, ENERGIES = "halves", "energies"  # The kinds of record.
TERMS = 10
LEAST_DECAY = 1.0  # Decay times that a run must last.
LONGEST_PATH = 3.0  # 2πΛ is sought up to so many times the longest box. The data say nothing of longer ones.
RESAMPLINGS = 200


def dynamics(ideal: Crystal, settings: HeatSettings, temperature: float, system: Units) -> list[str]:
    """The script, for a supercell whose sites are in order along its first vector."""
    seeds, steps, half = resume.seeds(settings, temperature, 2), settings.steps, len(ideal) // 2
    difference = settings.difference(temperature)
    targets = {"hot": temperature + difference / 2, "cold": temperature - difference / 2}
    mean = f"ave/time {script.window(settings)}"
    # A crystal on its sites has no potential energy, and takes half of what it is given.
    starts = [f'"velocity {name} scale {2 * target}"' for name, target in targets.items()]
    damping = system.time(settings.thermostat_time)
    thermostats = zip(targets.items(), seeds[1:], strict=True)
    return [
        *script.start_lines(temperature, seeds[0], targets["hot"]),
        f"group hot id 1:{half}",
        "group cold subtract all hot",
        "compute energy all pe/atom",
        *(f"compute {name} {name} temp" for name in targets),
        *(f"compute {name}_pe {name} reduce ave c_energy" for name in targets),
        *(f"variable {name}_pe equal c_{name}_pe/{system.ev}" for name in targets),
        f'if "$(step) == 0" then {" ".join(starts)} "velocity all zero linear"',
        "fix motion all nve",
        f"fix halves all {mean} c_hot c_cold file {resume.record_file(HALVES)} {script.DIGITS}",
        *(f"fix {name} {name} langevin {at} {at} {damping} {seed} zero yes" for (name, at), seed in thermostats),
        f"fix energies all {mean} v_hot_pe v_cold_pe file {resume.record_file(ENERGIES)} {script.DIGITS}",
        f"if \"$(step) < {steps[0]}\" then '{resume.run_until(steps[0], settings)}'",
        *(f"unfix {name}" for name in (*targets, "energies")),
        resume.run_until(steps[-1], settings),
    ]


def fit_decay(times: Array, differences: Array) -> tuple[float, float]:
    """τ, in the unit of the times, and ΔT(0) by least squares, with `TERMS` terms of the heat equation's solution."""
    squares = (2 * np.arange(TERMS) + 1.0) ** 2

    def fitted(logarithm: float) -> tuple[float, float]:
        shape = np.exp(-np.outer(times / np.exp(logarithm), squares)) @ (8 / np.pi**2 / squares)
        amplitude = max(shape @ differences / (shape @ shape), 0.0)
        return float(((differences - amplitude * shape) ** 2).sum()), amplitude

    grid = np.linspace(np.log(times[1] - times[0]), np.log(1e3 * times[-1]), 60)
    best = int(np.clip(np.argmin([fitted(value)[0] for value in grid]), 1, len(grid) - 2))
    found = scipy.optimize.minimize_scalar(lambda value: fitted(value)[0], bounds=grid[[best - 1, best + 1]]).x
    return float(np.exp(found)), float(fitted(found)[1])


def analyse(folder: Path, crystal: Crystal, settings: HeatSettings, temperature: float) -> tuple[dict, Summary]:
    """The `time` (ps) and the `difference` (K) after the release, and a summary with κ for this length.

    The heat capacity is measured between the halves while they are held. If the run is too short, the summary has
    `unsettled`, which says so, and `run_on`, the settings to go on with.
    """
    ideal, steps, stride = settings.build(crystal).crystal, settings.steps, settings.stride
    held = range(stride * (steps[0] // stride // 2 + 1), steps[0] + 1, stride)
    before, energies = (read_series(folder, name, held, 2).mean(axis=0) for name in (HALVES, ENERGIES))
    halves = read_series(folder, HALVES, steps[1:], 2)
    summary = thermal_summary(folder, float(halves.mean()), temperature, len(ideal))
    capacity = 1.5 + np.diff(energies)[0] * units.EV / units.BOLTZMANN / np.diff(before)[0]
    if not 2 < capacity < 4.5:
        summary["warnings"].append(f"the halves give a heat capacity of {capacity:.2f} k_B an atom, so 3 is used")
        capacity = 3.0

    times = (np.arange(len(halves)) + 0.5) * stride * settings.timestep / 1000
    differences = halves[:, 0] - halves[:, 1]
    decay_time, amplitude = fit_decay(times, differences)
    if times[-1] < LEAST_DECAY * decay_time:
        summary["unsettled"] = f"the run lasts {times[-1]:.3g} ps, and its decay time is about {decay_time:.3g} ps"
        longer = np.clip(1.2 * LEAST_DECAY * decay_time, 1.3 * settings.duration, 4 * settings.duration)
        summary["run_on"] = {"duration": round(float(longer), 1)}
    length, density = float(ideal.heights[0]), len(ideal) / ideal.filled_volume(settings.thickness)
    diffusivity = length**2 / (4 * np.pi**2 * decay_time)
    summary |= {"length": length, "direction": (np.linalg.inv(ideal.cell)[:, 0] * length).tolist()}
    summary |= {"decay_time": decay_time, "amplitude": amplitude, "heat_capacity": float(capacity)}
    summary["kappa"] = float(units.KAPPA_TO_SI * capacity * density * diffusivity)
    return {"time": times, "difference": differences}, summary


def extrapolate(lengths: Array, kappas: Array, errors: Array, terms: int) -> tuple[Array, Array]:
    """The bulk values (terms,) and the mean free paths (terms,) of `size_law`, by weighted least squares."""

    def solve(logarithms: Iterable[float]) -> tuple[Array, Array]:
        design = np.column_stack([size_law(lengths, [1.0], [np.exp(value)]) for value in logarithms]) / errors[:, None]
        values = scipy.optimize.nnls(design, kappas / errors)[0]
        return values, design @ values - kappas / errors

    bounds = np.log(np.array([0.02 * lengths.min(), LONGEST_PATH * lengths.max()]) / (2 * np.pi))
    trials = itertools.combinations(np.linspace(bounds[0], bounds[1], 14)[1:-1], terms)
    start = min(trials, key=lambda trial: (solve(trial)[1] ** 2).sum())
    found = np.sort(scipy.optimize.least_squares(lambda trial: solve(trial)[1], start, bounds=bounds).x)
    return solve(found)[0], np.exp(found)


def combine(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """κ(L) with errors from the repeats, and its limit, from the summaries of `analyse`."""
    lengths, groups = np.unique([round(run["length"], 3) for run in runs], return_inverse=True)
    values, sites, capacities = (np.array([run[key] for run in runs]) for key in ("kappa", "sites", "heat_capacity"))
    # All runs share one heat capacity, which the largest know best.
    capacity = np.average(capacities, weights=sites)
    values = values * capacity / capacities
    counts = np.bincount(groups)
    # Noise enters τ, to which κ is inverse. Its relative size goes as 1/√atoms, so all repeats estimate one number.
    kappas = counts / np.bincount(groups, 1 / values)
    freedom = len(runs) - len(lengths)
    scatter = np.sqrt((sites * (kappas[groups] / values - 1) ** 2).sum() / freedom) if freedom else 0.0
    errors = kappas * (scatter or 1.0) / np.sqrt(np.bincount(groups, sites))
    warnings = [] if freedom else ["no length is repeated, so there are no error bars"]

    terms = min(2, len(lengths) // 2)
    parts, paths = extrapolate(lengths, kappas, errors, terms) if terms else (kappas, np.zeros(1))
    error = float(errors[0])
    if terms:
        trials = kappas + errors * np.random.default_rng(0).normal(size=(RESAMPLINGS if scatter else 1, len(lengths)))
        limits = [extrapolate(lengths, trial, errors, terms)[0].sum() for trial in trials]
        error = float(np.diff(np.percentile(limits, [15.87, 84.13]))[0] / 2)
    if terms < 2:
        fallback = "one term is fitted, which tends to fall short" if terms else "κ is that of the one length"
        warnings.append(f"the four parameters of the extrapolation need four lengths, not {len(lengths)}: {fallback}")
    if parts.sum() > 1.3 * kappas[-1]:
        warnings.append(f"the limit is {parts.sum() / kappas[-1] - 1:.0%} above the longest box's κ: add longer ones")
    return {
        "kappa": float(parts.sum()),
        "kappa_error": error if scatter else None,
        "direction": runs[0]["direction"],
        "heat_capacity": float(capacity),
        "lengths": lengths.tolist(),
        "kappa_by_length": kappas.tolist(),
        "error_by_length": errors.tolist() if scatter else None,
        "terms": [{"kappa": float(part), "path": float(path)} for part, path in zip(parts, paths, strict=True)],
        "warnings": warnings,
    }
