"""The mean cell beside the given one: how it has changed, and the stress on it."""

from dataclasses import replace

import numpy as np
from ase.units import GPa

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import LARGE_STRESS, LARGEST_CHANGE, NOTABLE_CHANGE
from aiida_mctheat.core.crystal import Crystal, find_symmetry
from aiida_mctheat.core.crystal.distortion import pattern_text, with_structure
from aiida_mctheat.core.crystal.symmetry import describe_symmetry, symmetry_density
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.sampling.phases import symmetry_broken
from aiida_mctheat.sampling.sampler import CellSettings, Sampled

SAME_SITE, OTHER_SITE = 0.03, 0.15
"""Å. A relaxation finds a symmetric site to within the first, and no rounded file misses one by the second."""


def _change_beyond(limits: dict[str, float], given: Crystal, mean: Crystal, pressure: float) -> str | None:
    """In words, the first change that is over its limit, and that a `pressure` in GPa does not explain."""
    edges = given.cell[given.periodic], mean.cell[given.periodic]
    stretches = np.sqrt(np.linalg.eigvals(np.linalg.solve(*(rows @ rows.T for rows in edges))).real)
    ratios = [("area" if given.is_sheet else "volume", stretches.prod()), *(("length", value) for value in stretches)]
    # Murnaghan's equation of state bounds what the pressure can do.
    modulus, slope = 1.0, 5.0  # the bulk modulus in GPa of the softest solids, and its slope against pressure
    squeeze = (1 + slope * abs(pressure) / modulus) ** (1 / slope)
    for name, ratio in ratios:
        low, high = 1 - limits[name], 1 + limits[name]
        slack = np.sqrt(squeeze) if name == "length" else squeeze
        if not (low / slack <= ratio <= high if pressure >= 0 else low <= ratio <= high * slack):
            what = "length along one axis" if name == "length" else name
            return f"{what} has {'grown' if ratio > 1 else 'shrunk'} by {abs(ratio - 1):.0%}"
    return None


def cell_warnings(given: Crystal, mean: Crystal, pressure: float, source: ForceSource | None = None) -> list[str]:
    """A warning if the cell, at a `pressure` in GPa, is so far from the given one that κ is another."""
    suspect = _change_beyond(LARGEST_CHANGE, given, mean, pressure)
    if not (change := suspect or _change_beyond(NOTABLE_CHANGE, given, mean, pressure)):
        return []
    sentences = [f"the cell's {change} from the given structure, at {pressure:g} GPa, and κ depends strongly on that"]
    if suspect:
        checks = ["the structure's own scale and pressure", *(source.doubts if source else ())]
        sentences.append(f"Check {', and '.join(checks)}")
    if not pressure:  # a fixed cell takes none
        sentences.append("If the given lattice is right for this temperature, hold it with --cell fixed (md.cell)")
    return [". ".join(sentences)]


def _new_phase(given: Crystal, mean: Crystal) -> str | None:
    """In words, any higher symmetry that a relaxation has led to."""
    near = mean.with_tolerance(SAME_SITE)
    if symmetry_density(near) <= symmetry_density(given, SAME_SITE):
        return None
    before, after = describe_symmetry(given), describe_symmetry(near)
    return f"the given structure is {before}, and with these forces it turns into {after}"


def require_same_phase(given: Crystal, static: Crystal) -> None:
    """Raise `SymmetryBrokenError` if the atoms go far from their `given` sites, to another phase, even at 0 K."""
    moves = (static.positions - given.positions) @ given.cell
    farthest = float(np.linalg.norm(moves, axis=1).max())
    if farthest < OTHER_SITE or not (change := _new_phase(given, static)):
        return
    diagnosis = {"wavevector": [0.0, 0.0, 0.0], "pattern": pattern_text(given, moves), "is_real": True}
    signs = f"{change}, by a plain relaxation at 0 K in which atoms move by up to {farthest:.2f} Å"
    advice = "If the given phase is the real one, the forces are at fault: try others, or hold it with --cell measured"
    raise symmetry_broken(signs, with_structure(diagnosis, static, SAME_SITE), advice)


def stress_warnings(mean: Crystal, stress: Array | None, settings: CellSettings) -> list[str]:
    """A warning if a cell that is held, wholly or in part, has a large mean stress (3, 3) in eV/Å³."""
    if stress is None or mean.is_sheet or (settings.cell == "relaxed" and not settings.held_axes):
        return []
    values = np.linalg.eigvalsh(find_symmetry(mean).average(stress)) + settings.pressure * GPa
    if abs(largest := values[np.abs(values).argmax()]) * mean.volume / len(mean) < LARGE_STRESS:
        return []
    load = f"{'a tension' if largest > 0 else 'a pressure'} of {abs(largest) / GPa:.3g} GPa"
    advice = (
        "Compare with a relaxed cell, or use forces whose own lattice is nearer, such as those with --dispersion d3"
    )
    return [f"the held cell is under {load}, which moves every phonon and may make some unstable. {advice}"]


def with_cell(
    samples: Samples, given: Crystal, stress: Array | None, settings: CellSettings, source: ForceSource
) -> Sampled:
    """Frames with the mean stress (3, 3) in eV/Å³ of their cell, and a summary of it beside the `given` one."""
    mean = samples.supercell.unit
    pressure = None if stress is None or mean.is_sheet else float(-np.trace(stress) / 3 / GPa)
    summary: dict[str, object] = {"cell": settings.cell, "volume": mean.volume, "mean_pressure": pressure}
    if settings.cell == "measured":
        summary["measured_at"] = settings.measured_at
    if settings.cell == "measured" and stress is not None:
        summary["held_stress"] = (
            find_symmetry(given).average(stress) / GPa if settings.load is None else settings.load
        ).tolist()
    warnings = cell_warnings(given, mean, settings.pressure, source)
    if change := _new_phase(given, mean):
        warnings.append(f"{change}. κ is that of the new phase")
    warnings += stress_warnings(mean, stress, settings)
    return replace(samples, stress=held_stress(mean, stress, settings)), {**summary, "warnings": warnings}


def held_stress(crystal: Crystal, stress: Array | None, settings: CellSettings) -> Array | None:
    """`Samples.stress`, from the mean stress (3, 3) in eV/Å³. What a relaxation leaves beside its load is noise."""
    if settings.load is not None and not settings.held_axes:
        stress = settings.load * GPa * (settings.cell == "measured")  # a pressure does not enter Huang's conditions
    return None if stress is None else stress * crystal.volume / len(crystal)
