"""Runs that measure κ directly, as a check on the theory: which to make, and their files."""

import math
from statistics import fmean
from types import ModuleType
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.crystal import Crystal, Supercell, conventional_matrix
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.md_transport import aemd, green_kubo
from aiida_mctheat.md_transport.settings import HeatSettings, SeriesSettings
from aiida_mctheat.sampling.dynamics import script

METHODS: dict[str, ModuleType] = {"aemd": aemd, "green_kubo": green_kubo}


def check_run(potential: Potential, settings: HeatSettings, temperature: float) -> None:
    """Raise `SettingsError` unless the settings are right for the potential and the temperature."""
    settings.difference(temperature)
    if settings.method == "green_kubo" and not potential.is_pairwise:
        doubt = f"{potential.pair_style!r} is not known to be one"
        raise SettingsError(f"LAMMPS' heat flux is right for pair potentials only, and {doubt}: use AEMD")


def plan_runs(crystal: Crystal, series: SeriesSettings, shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each run by its label, for a primitive crystal.

    `shared` are those of `HeatSettings` but the supercell. For AEMD their `duration` is that of the
    shortest box, and grows as L^1.5, between the ballistic and the diffusive law.
    """
    base = np.eye(3, dtype=int) if crystal.is_sheet else conventional_matrix(crystal)
    long = shared.get("method") == "aemd"
    if long != bool(series.lengths):
        raise SettingsError("AEMD needs 'lengths', and Green–Kubo takes none")
    if not crystal.periodic[series.axis]:
        raise SettingsError("'axis' crosses the vacuum of the sheet")
    base = base[[series.axis, *(axis for axis in range(3) if axis != series.axis)]]
    block = Supercell.build(crystal, base).crystal
    repeats = np.where(block.periodic, np.ceil(series.width / block.heights), 1).astype(int)
    counts = sorted({2 * max(1, round(length / block.heights[0] / 2)) for length in series.lengths}) or [repeats[0]]
    runs = {}
    for count in reversed(counts):  # the longest takes longest
        matrix = np.array([count, *repeats[1:]])[:, None] * base
        duration = math.ceil(shared["duration"] * (count / counts[0]) ** 1.5)
        for repeat in range(series.repeats):
            seed = 1000 * (10**6 * shared.get("seed", 0) + int(count)) + repeat
            own = {"supercell": matrix.tolist(), "duration": duration, "seed": seed}
            runs[f"cells_{count}_{repeat}"] = shared | own
    return runs


def combine(method: str, summaries: list[dict[str, Any]], signals: list[dict[str, Array]]) -> dict[str, Any]:
    """κ and its error from the summary and the signal of each run, with the warnings of all."""
    if method == "aemd":
        results = aemd.combine(summaries)
    else:
        times = min((signal["time"] for signal in signals), key=len)
        split = all("sigma_anh" in summary for summary in summaries)
        parts = {name: [signal[name] for signal in signals] for name in green_kubo.PARTS if split}
        results = green_kubo.combine(times, [signal["integrals"] for signal in signals], parts)
        if split:
            results["sigma_anh"] = fmean(summary["sigma_anh"] for summary in summaries)
    warnings = dict.fromkeys(text for summary in (results, *summaries) for text in summary["warnings"])
    return {**results, "warnings": list(warnings)}


def input_files(
    crystal: Crystal, potential: Potential, settings: HeatSettings, temperature: float, seconds: float | None = None
) -> dict[str, str]:
    """The files that the main script reads, by name, for a job that has so many seconds."""
    supercell = settings.build(crystal)
    lines = METHODS[settings.method].dynamics(supercell.crystal, settings, temperature, potential.units)
    return script.run_files(supercell, potential, settings, lines, seconds)
