"""From a trained potential's force constants to its reference's: Ψ = Ψ[trained, all frames] + Ψ[difference, a few].

The two can differ hugely on a few extreme frames, which a random few would miss. So those frames are labelled one and
all, and the random ones stand for the rest.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.units import GPa

from aiida_mctheat.core import Array, FormatError, TooFewFramesError
from aiida_mctheat.core.calibration import STRAIN_POWER
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labels import Label, configuration, evaluate, label_of, read_frames
from aiida_mctheat.forces.lammps.library import make_calculator
from aiida_mctheat.forces.lammps.potential import DESCRIPTION_FILE, Potential
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.sampling.relaxation import Coordinates, largest, start_relaxation, stress_of

Summary = Mapping[str, Any]
EQUATIONS_PER_UNKNOWN = 3
LARGEST_STRAIN = 0.002
OUTLIER = 2.0  # An outlier's largest difference of a force is so many times that of a typical random frame.
BOND = 1.2  # A neighbour is bonded if it lies within so many times the distance of the nearest.


class Picks(NamedTuple):
    """How many frames are labelled: some at random, and the most extreme."""

    random: int = 0
    extreme: int = 0


def next_picks(settings: CorrectionSettings, fit: Summary, sites: int, done: Picks, error: float | None) -> Picks:
    """The frames to have labelled, given the summary of the last fit and its `error`. Returning `done` ends it.

    Extreme frames are added until the last `settings.extremes` of them are no outliers, or they take half the budget.
    """
    most = min(settings.budget, fit["frames"])
    fewest = max(3, math.ceil(EQUATIONS_PER_UNKNOWN * sum(fit["unknowns"]) / (3 * sites - 3)))
    if most < fewest:
        return done
    random = max(done.random, min(most, max(settings.initial, fewest)))
    outliers = fit.get("correction", {}).get("last_outlier", 0)
    extreme = 2 * outliers + settings.extremes if outliers + settings.extremes > done.extreme else done.extreme
    extreme = min(extreme, most // 2, most - random)
    if done.random and extreme == done.extreme and (error is None or error > settings.tolerance):
        growth = 2 if error is None else np.clip(1.2 * (error / settings.tolerance) ** 2, 1.5, 4)
        random = min(most - extreme, math.ceil(random * growth))
    return Picks(random, extreme)


def _bonds(supercell: Supercell) -> tuple[Array, Array, Array]:
    """Of each bond of the unit cell: the sites (bonds, copies) at its two ends, and its vector (bonds, 3) in Å."""
    unit, starts, ends, vectors = supercell.unit, [], [], []
    for atom, shortest in enumerate(unit.bond_lengths()):
        sites = np.flatnonzero(supercell.atoms == atom)
        for partner, cell, vector in zip(*unit.neighbours(atom, BOND * shortest), strict=True):
            if vector.any():
                starts.append(sites)
                ends.append(supercell.index(np.full(len(sites), partner), supercell.cells[sites] + cell))
                vectors.append(vector)
    return np.array(starts), np.array(ends), np.array(vectors)


def most_extreme_first(samples: Samples) -> Array:
    """(frames,) their numbers, by the largest deviation of a bond's length in units of that bond's own spread."""
    starts, ends, vectors = _bonds(samples.supercell)
    parts = []
    for displacements, _ in samples.chunks():
        lengths = np.linalg.norm(displacements[:, ends] - displacements[:, starts] + vectors[:, None], axis=-1)
        parts.append([lengths.min(axis=2), lengths.max(axis=2), lengths.mean(axis=2), (lengths**2).mean(axis=2)])
    shortest, longest, means, squares = np.concatenate(parts, axis=1)
    mean = means.mean(axis=0)
    spread = np.sqrt((squares.mean(axis=0) - mean**2).clip(min=1e-20))
    scores = (np.maximum(longest - mean, mean - shortest) / spread).max(axis=1)
    return np.argsort(-scores, kind="stable")


def pick_frames(samples: Samples, done: Picks, wanted: Picks) -> list[Atoms]:
    """Those that are `wanted` beyond the ones that are `done`. Any first few random ones lie far apart in time."""
    ranking = most_extreme_first(samples).tolist()
    order = sorted(range(samples.frames), key=lambda number: f"{number:032b}"[::-1])

    def numbers(picks: Picks) -> set[int]:
        extreme = set(ranking[: picks.extreme])
        return extreme | set([number for number in order if number not in extreme][: picks.random])

    new, ideal = numbers(wanted) - numbers(done), samples.supercell.crystal
    return [configuration(ideal, frame) for number, frame in enumerate(_frames(samples)) if number in new]


def _frames(samples: Samples) -> Iterator[Array]:
    return (frame for displacements, _ in samples.chunks() for frame in displacements)


def _displacements(supercell: Supercell, labelled: Sequence[Atoms]) -> Array:
    """(frames, sites, 3) Å."""
    ideal = supercell.crystal
    for number, atoms in enumerate(labelled, start=1):
        if not (np.array_equal(atoms.numbers, ideal.numbers) and np.allclose(atoms.cell[:], ideal.cell, atol=1e-5)):
            raise FormatError(f"labelled frame {number} does not have the cell and the atoms of the other frames")
    return supercell.displacements(np.array([atoms.get_scaled_positions() for atoms in labelled]))


def _gap(atoms: Atoms, trained: Calculator) -> Label:
    """The reference's label less that of the `trained` calculator."""
    wanted, found = label_of(atoms), evaluate(atoms, trained)
    stress = None if wanted.stress is None or found.stress is None else wanted.stress - found.stress
    return Label(0.0, wanted.forces - found.forces, stress)


def compare(supercell: Supercell, labelled: Sequence[Atoms], trained: Calculator) -> tuple[Samples, dict[str, Any]]:
    """The reference's forces on frames of a supercell less those of the `trained` calculator, and a summary.

    With stresses, the summary has the `pressure` in GPa that the reference adds, and the largest `strain` or shift
    by which its mean structure differs, with a standard error.
    """
    displacements, gaps = _displacements(supercell, labelled), [_gap(atoms, trained) for atoms in labelled]
    forces = np.array([gap.forces for gap in gaps])
    summary = {"frames": len(gaps), "force_rms": float(np.sqrt(3 * np.mean(forces**2)))}
    if len(gaps) > 1 and all(gap.stress is not None for gap in gaps):
        coordinates = Coordinates(supercell, 0.0)
        newton = start_relaxation(coordinates, lambda cells: [evaluate(cell, trained) for cell in cells])[0]
        steps = np.array([newton.step(coordinates.gradient(newton.x, gap.forces, stress_of(gap))) for gap in gaps])
        stresses: Any = [gap.stress for gap in gaps]
        summary["pressure"] = float(-np.mean(stresses, axis=0)[:3].mean() / GPa)
        summary["strain"] = largest(steps.mean(axis=0))
        summary["strain_error"] = largest(steps.std(axis=0, ddof=1)) / math.sqrt(len(gaps))
    return Samples.from_arrays(supercell, displacements, forces), summary


class Correction(NamedTuple):
    """What a fit takes, and the summary of `compare`."""

    samples: Samples  # All frames, with the reference's forces on the extreme ones.
    differences: Samples  # Those of the random frames, times the share of all frames that they stand for.
    summary: dict[str, Any]


def correction_of(samples: Samples, labelled: Sequence[Atoms], trained: Calculator, extremes: int = 0) -> Correction:
    """For labels of random frames, and of so many of the most extreme. Any of those may be missing.

    The summary also has the count of `extremes`, and the rank among them of the `last_outlier`, or 0.
    """
    moved = _displacements(samples.supercell, labelled)
    ranks = {number: rank for rank, number in enumerate(most_extreme_first(samples)[:extremes].tolist(), start=1)}
    places = {}
    for number, frame in enumerate(_frames(samples)):
        if number in ranks and (misses := np.abs(moved - frame + frame.mean(axis=0)).max(axis=(1, 2))).min() < 1e-3:
            places[number] = int(misses.argmin())
    random = [atoms for place, atoms in enumerate(labelled) if place not in places.values()]
    if not random:
        raise TooFewFramesError(f"all {len(labelled)} labelled frames are extreme ones: label some at random too")
    differences, summary = compare(samples.supercell, random, trained)
    gaps = {number: _gap(labelled[place], trained).forces for number, place in places.items()}
    typical = np.median(np.concatenate([np.abs(forces).max(axis=(1, 2)) for _, forces in differences.chunks()]))
    outliers = [ranks[number] for number, gap in gaps.items() if np.abs(gap).max() > OUTLIER * typical + 1e-6]
    summary |= {"frames": len(labelled), "extremes": len(gaps), "last_outlier": max(outliers, default=0)}
    share = 1 - len(gaps) / samples.frames
    rest = replace(differences, chunks=lambda: ((u, share * f) for u, f in differences.chunks()))

    def chunks() -> Iterator[tuple[Array, Array]]:
        first = 0
        for displacements, forces in samples.chunks():
            yield displacements, np.array([each + gaps.get(n, 0.0) for n, each in enumerate(forces, start=first)])
            first += len(forces)

    return Correction(replace(samples, chunks=chunks), rest, summary)


def correction_from_files(samples: Samples, labels: Sequence[Path], folder: Path, extremes: int = 0) -> Correction:
    """`correction_of` for files of extended XYZ, and the folder of a potential."""
    if not (potential := Potential.load(folder)):
        raise FormatError(f"{folder} has no {DESCRIPTION_FILE}")
    labelled = [atoms for path in labels for atoms in read_frames(path, labelled=True)]
    trained = make_calculator(potential, folder, samples.supercell.unit.elements)
    return correction_of(samples, labelled, trained, extremes)


def potential_error(summary: Summary | None, error: float | None, relaxed: bool) -> float | None:
    """The relative `error` of κ from the labelled frames, with that from a cell which the trained potential relaxed."""
    if error is None or not (summary and relaxed):
        return error
    return math.hypot(error, STRAIN_POWER * summary.get("strain", 0.0))


def reservations(summary: Summary | None, error: float | None, tolerance: float | None, relaxed: bool) -> list[str]:
    """The warnings for κ of a trained potential, given the summary of `compare` if it was corrected."""
    if not summary:
        text = "κ is that of a trained potential. Its distance from κ of the reference is unmeasured, and has been 20%"
        return [f"{text}: give the reference beside it, with enough correction.budget"]
    texts = []
    if error is None:
        texts.append(f"the error that {summary['frames']} frames of the reference leave in κ could not be measured")
    elif tolerance and error > tolerance:
        left = f"{summary['frames']} frames of the reference leave an error of {error:.1%}"
        advice = "raise correction.budget and the number of frames, or train a better potential"
        texts.append(f"{left}, which is over the tolerance of {100 * tolerance:g}%: {advice}")
    if relaxed and "strain" not in summary:
        texts.append("the reference gives no stress, so the cell is that of the trained potential, unchecked")
    elif relaxed and summary["strain"] > max(LARGEST_STRAIN, 2 * summary["strain_error"]):
        texts.append(
            f"by the reference's stress, {summary['pressure']:+.2g} GPa, its own structure differs by "
            f"{summary['strain']:.2%}. That may change κ by {STRAIN_POWER} times as much, which its error includes: "
            "train a better potential, or hold a known cell"
        )
    return texts
