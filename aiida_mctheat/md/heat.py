"""Runs that measure κ directly, as a check on the theory: which to make, and their files."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.crystal.symmetry import conventional_matrix
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.md import aemd, green_kubo, resume, script
from aiida_mctheat.md.potential import Potential
from aiida_mctheat.md.settings import HeatSettings

METHODS: dict[str, Any] = {"aemd": aemd, "green_kubo": green_kubo}


class SeriesSettings(Settings):
    """The boxes and their repeats."""

    lengths: tuple[PositiveFloat, ...] = ()
    """AEMD: Å along the flow of heat. Each is rounded to an even number of conventional cells."""
    width: PositiveFloat = 15.0
    """Least Å across the flow, or in every direction for Green–Kubo."""
    axis: Literal[0, 1, 2] = 0
    """AEMD: the vector of the conventional cell along which the box is long."""
    repeats: Annotated[PositiveInt, Field(le=1000)] = 3


def check_potential(potential: Potential, method: str) -> None:
    """Raise `SettingsError` unless the method is right for the potential."""
    if method == "green_kubo" and not potential.is_pairwise:
        raise SettingsError(
            f"LAMMPS' heat flux is right for pair potentials only, and {potential.pair_style!r} is not known "
            "to be one: use AEMD"
        )


def plan_runs(crystal: Crystal, series: SeriesSettings, shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each run by its label, for a primitive crystal.

    `shared` are those of `HeatSettings` but the temperature and the supercell. For AEMD their `duration` is that of the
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
            runs[f"cells_{count}_{repeat}"] = {
                **shared,
                "supercell": matrix.tolist(),
                "duration": duration,
                "seed": seed,
            }
    return runs


def input_files(
    crystal: Crystal, potential: Potential, settings: HeatSettings, seconds: float | None
) -> dict[str, str]:
    """The files that the main script reads, by name, for a job that has so many seconds."""
    ideal = settings.build(crystal).crystal
    lines = [*resume.time_limit(seconds), *METHODS[settings.method].dynamics(ideal, settings, potential.units)]
    return script.run_files(ideal, potential, potential.types(crystal.elements), settings, lines)
