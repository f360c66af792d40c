"""From an NPT run the mean crystal, and from an NVT run the samples for the fit."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import GPa

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal, find_symmetry, stretch_to, symmetrise
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.ifc.stress import LEAST_KNOWN, tension_text, tensions
from aiida_mctheat.forces.lammps.log import UnstableDynamicsError
from aiida_mctheat.forces.lammps.system import box_axes
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.sampling.cell import cell_warnings, held_stress, stress_warnings
from aiida_mctheat.sampling.dynamics.output import read_frames, read_series
from aiida_mctheat.sampling.dynamics.script import COLUMNS, FRAMES, MEANS, TYPES, bead_tags
from aiida_mctheat.sampling.dynamics.settings import MdSettings, is_rectangular
from aiida_mctheat.sampling.dynamics.tether import SlideWatch
from aiida_mctheat.sampling.phases import FROZEN_SHARE, SymmetryBrokenError, as_it_lasts, lasting_rms, symmetry_broken

Summary = dict[str, Any]
LARGEST_STRAIN = 0.03  # Strain of the mean cell that symmetrising may discard.
LARGEST_DISTORTION = 0.1  # Lasting displacement from the symmetric sites that it may discard, in bond lengths.
FROZEN_TIME, FROZEN_FRAMES = 5.0, 10
"""ps and frames. With less of either, a slow vibration could pass for a lasting displacement."""
LARGEST_DRIFT = 0.003
LARGEST_CORRELATION = 0.3


def _means(folder: Path, settings: MdSettings) -> dict[str, Array]:
    """For each of `COLUMNS`, (frames,) its mean over each interval and over the beads."""
    tables = [read_series(folder, MEANS + tag, settings.steps[1:], len(COLUMNS)) for tag in bead_tags(settings.beads)]
    return dict(zip(COLUMNS, np.mean(tables, axis=0).T, strict=True))


def _frames(folder: Path, settings: MdSettings, sites: int, columns: int) -> Iterator[Array]:
    """(beads, sites, columns) for each frame. The positions are unwrapped, so their mean is the centroid."""
    beads = (read_frames(folder, FRAMES + tag, settings.steps[1:], sites, columns) for tag in bead_tags(settings.beads))
    return map(np.array, zip(*beads, strict=True))


def _drift(boxes: Array) -> float:
    """The largest relative change of the volume, an edge or a diagonal between a run's halves, beyond its noise."""
    lines = np.concatenate([boxes, boxes + np.roll(boxes, 1, axis=1)], axis=1)
    series = np.log(np.column_stack([np.linalg.det(boxes), np.linalg.norm(lines, axis=2)]))
    half = len(series) // 2
    if half < 2:
        return 0.0
    changes = np.abs(series[:half].mean(axis=0) - series[half:].mean(axis=0))
    # Differences within the later half measure the noise, and hardly see a drift.
    noise = np.sqrt((np.diff(series[half - 1 :], axis=0) ** 2).mean(axis=0) / half)
    return float(changes.max(where=changes > 4 * noise, initial=0))


def thermal_summary(folder: Path, measured: float, temperature: float, sites: int) -> Summary:
    """The start of the summary of the run in a folder, given its mean temperature in K."""
    if measured > 1.5 * temperature:
        advice = "shorten the time step, or equilibrate for longer"
        raise UnstableDynamicsError(f"the run was at {measured:.0f} K for a thermostat at {temperature:g} K: {advice}")
    summary: Summary = {"mean_temperature": measured, "sites": sites, "warnings": []}
    if abs(measured / temperature - 1) > 0.1:
        summary["warnings"].append(f"the run was at {measured:.0f} K, not {temperature:g} K: equilibrate for longer")
    if record := next(folder.glob(f"{TYPES}*.from-0"), None):
        summary["atom_types"] = [None if name == "NULL" else name for name in record.read_text().split()]
    return summary


def _summary(folder: Path, means: dict[str, Array], temperature: float, sites: int, sliding: Summary) -> Summary:
    summary = thermal_summary(folder, float(means["temp"].mean()), temperature, sites)
    warnings = summary["warnings"] + sliding["warnings"]
    return {**summary, **sliding, "mean_pressure": float(means["press"].mean() / 1e4), "warnings": warnings}


def _may_shear(crystal: Crystal, settings: MdSettings) -> bool:
    """Whether the symmetry lets a rectangular supercell lose its right angles."""
    matrix, plane = settings.build(crystal).matrix, crystal.in_plane(np.eye(3))
    axes = box_axes(matrix @ crystal.cell)[1]
    shear = plane @ axes.T @ np.array([[0, 2, 3], [2, 0, 7], [3, 7, 0]]) @ axes @ plane
    sheared = replace(crystal, cell=crystal.cell @ (np.eye(3) + 1e-5 * shear))
    return not is_rectangular(matrix @ symmetrise(sheared, find_symmetry(crystal)).cell)


def _require_taut(crystal: Crystal, settings: MdSettings, means: dict[str, Array], temperature: float) -> None:
    """Raise `SymmetryBrokenError` if a fixed cell compresses a sheet."""
    mean = -1.5e-4 * means["press"].mean() * GPa * crystal.volume / len(crystal)
    if crystal.is_sheet and settings.load is None and mean < -LEAST_KNOWN:
        tension = tension_text(tensions(mean * np.eye(3), crystal))
        cause = f"the fixed cell compresses the sheet at {temperature:g} K, so it buckles"
        raise SymmetryBrokenError(f"{cause}. Its mean tension is then {tension}: let the cell relax")


def mean_crystal(
    folder: Path, crystal: Crystal, settings: MdSettings, temperature: float, source: ForceSource | None = None
) -> tuple[Crystal, Summary]:
    """The mean cell and internal coordinates of an NPT run, with the symmetry and axes of `crystal`, and a summary.

    If the cell still drifts, or layers slide, the summary has `unsettled`, which says so, and `run_on`, the settings
    to go on with.
    """
    supercell = settings.build(crystal)
    means = _means(folder, settings)
    _require_taut(crystal, settings, means, temperature)
    boxes = np.zeros((settings.frames, 3, 3))
    for name, at in {"lx": (0, 0), "ly": (1, 1), "lz": (2, 2), "xy": (1, 0), "xz": (2, 0), "yz": (2, 1)}.items():
        boxes[:, at[0], at[1]] = means[name]
    frames = np.array([beads.mean(axis=0) for beads in _frames(folder, settings, len(supercell), 3)])
    if crystal.is_sheet:  # the barostat lets the third vector lean, and nothing in the vacuum brings it back
        cartesian = frames @ boxes
        boxes[:, 2] = box_axes(supercell.crystal.cell)[0][2]
        frames = cartesian @ np.linalg.inv(boxes)
    displacements = supercell.displacements(frames)
    watch = SlideWatch(supercell, settings)
    for block, values in enumerate(displacements, start=1):
        watch.check(values, f"after {settings.equilibration + block * settings.interval:g} ps of NPT")

    cell = np.linalg.solve(supercell.matrix, boxes.mean(axis=0))
    shifts = np.array([displacements[:, supercell.atoms == atom].mean(axis=(0, 1)) for atom in range(len(crystal))])
    positions = crystal.positions + shifts @ np.linalg.inv(crystal.cell)
    raw = replace(crystal, cell=stretch_to(crystal.cell, cell @ cell.T), positions=positions)
    result = symmetrise(raw, find_symmetry(crystal))

    strain = float(np.abs(np.linalg.svd(np.linalg.solve(result.cell, raw.cell), compute_uv=False) - 1).max())
    # Two stretches in a row add up to a small rotation, so start again from the given axes.
    result = replace(result, cell=stretch_to(crystal.cell, result.cell @ result.cell.T))
    allowed = ((result.positions - crystal.positions) @ crystal.cell)[supercell.atoms]
    summary = _summary(folder, means, temperature, len(supercell), watch.verdict(temperature, allowed))
    if "run_on" in summary:
        return crystal, summary
    changed = cell_warnings(crystal, result, settings.pressure, source)
    summary["warnings"] += changed + stress_warnings(result, -summary["mean_pressure"] * GPa * np.eye(3), settings)
    if settings.beads > 1 and settings.has_barostat and _may_shear(crystal, settings):
        text = "the symmetry leaves an angle of the cell free, and the barostat of path integrals has kept it as given"
        summary["warnings"].append(f"{text}: set npt.beads=1 to relax it")
    left = displacements - allowed
    half = len(left) // 2
    distortion = lasting_rms(left[:half].mean(axis=0), left[half:].mean(axis=0)) if half else 0.0
    if strain > LARGEST_STRAIN or distortion > LARGEST_DISTORTION * crystal.bond_lengths().min():
        signs = f"the mean cell is strained by {strain:.1%} and the atoms sit {distortion:.2f} Å off their sites"
        diagnosis = as_it_lasts(replace(supercell, unit=replace(result, cell=raw.cell)), left.mean(axis=0))
        signs = f"the crystal has lost its symmetry at {temperature:g} K: {signs}"
        raise symmetry_broken(signs, diagnosis, *(f"Also, {text}" for text in changed))

    volumes = np.linalg.det(boxes) / supercell.copies
    error = float(volumes.std(ddof=1) / np.sqrt(len(volumes))) if half else None
    if (drift := _drift(boxes)) > LARGEST_DRIFT:
        summary["unsettled"] = f"the NPT cell still drifts by {drift:.1%} after {settings.equilibration:g} ps"
        summary["run_on"] = {"equilibration": settings.steps[-1] // settings.stride * settings.interval}
    summary |= {"volume": result.volume, "volume_error": error, "cell": settings.cell}
    return result, {**summary, "strain": strain, "distortion": distortion}


def _isotropic(crystal: Crystal, pressure: float) -> Array | None:
    """The stress (3, 3) in eV/Å³ at a mean pressure in GPa, for a sheet whose symmetry makes it isotropic."""
    turns = find_symmetry(crystal).cartesian
    if not (crystal.is_sheet and (np.abs(turns @ turns - np.eye(3)) > 1e-3).any()):
        return None
    return -1.5 * pressure * GPa * crystal.in_plane(np.eye(3))


def nvt_samples(folder: Path, crystal: Crystal, settings: MdSettings, temperature: float) -> tuple[Samples, Summary]:
    """The frames of an NVT run in the axes of `crystal`, read as they are used, and a summary.

    If layers slide, the summary has `unsettled` and `run_on`, as that of `mean_crystal`.
    """
    supercell = settings.build(crystal)
    axes = box_axes(supercell.crystal.cell)[1]

    def chunks() -> Iterator[tuple[Array, Array]]:
        for beads in _frames(folder, settings, len(supercell), 6):
            centroid = beads.mean(axis=0, keepdims=True)
            yield supercell.displacements(centroid[..., :3]), centroid[..., 3:] @ axes

    samples = Samples(supercell, settings.frames, chunks, temperature)
    square, overlap, previous = 0.0, 0.0, np.zeros((1, len(supercell), 3))
    halves, watch = np.zeros((2, len(supercell), 3)), SlideWatch(supercell, settings)
    for frame, (displacements, _) in enumerate(chunks()):
        watch.check(displacements[0], f"in frame {frame + 1}")
        halves[2 * frame // settings.frames] += 2 * displacements[0] / settings.frames
        square += float((displacements**2).sum())
        overlap += float((displacements * previous).sum())
        previous = displacements
    summary = _summary(folder, _means(folder, settings), temperature, len(supercell), watch.verdict(temperature))
    if "run_on" in summary:
        return samples, summary
    stress = held_stress(crystal, _isotropic(crystal, summary["mean_pressure"]), settings)
    displacement = float(np.sqrt(square / (settings.frames * len(supercell))))
    # NPT's limit is a share of the bonds, which in a cold crystal is far more than the vibrations.
    lasting = lasting_rms(*crystal.in_plane(halves))
    long = settings.frames * settings.interval >= FROZEN_TIME and settings.frames >= FROZEN_FRAMES
    if long and lasting**2 > FROZEN_SHARE * displacement**2:
        cause = f"the crystal has lost its symmetry at {temperature:g} K, or is not relaxed"
        signs = f"the atoms sit {lasting:.2g} Å off their sites, of an rms displacement of {displacement:.2g} Å"
        raise symmetry_broken(f"{cause}: {signs}", as_it_lasts(supercell, halves.mean(axis=0)))
    correlation = overlap / square
    if abs(correlation) > LARGEST_CORRELATION:
        summary["warnings"].append(f"successive frames have a correlation of {correlation:.2f}: lengthen the interval")
    if settings.beads > 1:
        rings = (beads[..., :3] @ supercell.crystal.cell for beads in _frames(folder, settings, len(supercell), 6))
        summary["ring_radius"] = float(np.sqrt(3 * np.mean([ring.var(axis=0).mean() for ring in rings])))
    summary |= {"frame_correlation": correlation, "rms_displacement": displacement}
    return replace(samples, stress=stress), summary
