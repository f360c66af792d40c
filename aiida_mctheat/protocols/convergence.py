"""Which frames and cutoffs to try next, and the error budget at the end.

Frames and cutoffs are judged by κ on the protocol's mesh. The last κ converges the mesh by itself.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveInt

from aiida_mctheat.core.crystal import Crystal, Supercell, find_symmetry
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.core.transport.result import relative_size, total_error
from aiida_mctheat.core.uncertainty.frames import MESH_LENGTH
from aiida_mctheat.report.tables import SOURCES

SHARES = {"sampling": 0.2, "md": 0.5, "mesh": 0.5} | dict.fromkeys(
    ("cutoff_2", "cutoff_3", "cutoff_4", "potential"), 1 / 3
)
"""Of the tolerance. They add in squares to a little under one."""
BLOCKS = 8
FOR_THE_RESULT = "most_points", "spectral_points", "self_consistent", "anharmonic_current", "interference", "line_mesh"
"""Settings of κ that trials do without. The relative errors that these measure hardly depend on them."""


class ConvergenceSettings(Settings):
    """The error to reach, and the most to spend on it."""

    tolerance: Annotated[float, Field(ge=1e-9, lt=1)] = 0.05
    """Relative, with all sources added in squares."""
    most_frames: PositiveInt = 2000
    most_trials: PositiveInt = 12
    """Fits, each with its κ."""
    most_parameters: PositiveInt = 8000
    """Of one order."""

    def trial_kappa(self, kappa: Mapping[str, Any]) -> dict[str, Any]:
        """The settings of κ for a trial."""
        kept = {name: value for name, value in kappa.items() if name not in FOR_THE_RESULT}
        return {**kept, "tolerance": SHARES["sampling"] * self.tolerance, "spectra": False, "insight": False}

    def last_kappa(self, kappa: Mapping[str, Any]) -> dict[str, Any]:
        """The settings of κ for the result."""
        shares = {"tolerance": SHARES["sampling"], "mesh_tolerance": SHARES["mesh"]}
        return {**kappa, "mesh": None, **{name: share * self.tolerance for name, share in shares.items()}}


def probe_kappa(crystal: Crystal, kappa: Mapping[str, Any]) -> dict[str, Any]:
    """The cheapest settings of κ that give the errors of its frames. They are the same if those are as cheap."""
    coarse = list(choose_shape(crystal, find_symmetry(crystal), MESH_LENGTH))
    if kappa.get("mesh") and np.prod(kappa["mesh"]) <= np.prod(coarse):
        return dict(kappa)
    kept = {name: value for name, value in kappa.items() if name not in (*FOR_THE_RESULT, "mesh_tolerance")}
    return {**kept, "mesh": coarse, "spectra": False, "insight": False}


class Trial(NamedTuple):
    """A fit to make. One with `blocks` may become the result, and gets the error of its frames."""

    frames: int
    cutoffs: list[float]
    blocks: int | None = BLOCKS


class Verdict(NamedTuple):
    """The end of a search.

    Attributes:
        best: the number of the trial to keep.
        errors: the relative error of each cutoff; None where it was not measured.
        pairs: for each that was, the numbers of the trials before and after the change that measured it.
    """

    best: int
    errors: dict[str, float | None]
    pairs: dict[str, list[int]]


def change_of_kappa(before: Mapping[str, Any], after: Mapping[str, Any]) -> float:
    """The relative change between the summaries of two conductivities."""
    return relative_size(np.subtract(after["kappa"], before["kappa"]), np.array(before["kappa"]))


Outcome = Mapping[str, Any] | None
"""The summary of a trial's κ, or None if it failed."""


def _search(supercell: Supercell, first: Trial, settings: ConvergenceSettings) -> Generator[Any, Outcome, None]:
    """Yield pairs of the next trial, or None at the end, and the verdict so far. Each is sent its trial's outcome."""
    shells = Shells(supercell.unit, 0.999 * supercell.reach)
    errors: dict[str, float | None] = {f"cutoff_{order}": None for order in range(2, 2 + len(first.cutoffs))}
    best, number, count, pairs = first, 0, 1, dict[str, list[int]]()
    known: Any = yield first, Verdict(0, errors, pairs)

    def attempt(trial: Trial, name: str | None = None) -> Generator[Any, Outcome, float | None]:
        """Keep the trial if it has blocks, and return by how much it changed κ. That is the error of any `name`."""
        nonlocal best, number, known, count
        found = yield trial, Verdict(number, errors, pairs)
        count += 1
        if not found:
            return None
        change = change_of_kappa(known, found)
        if name:
            errors[name], pairs[name] = change, [number, count - 1]
        if trial.blocks:
            best, number, known = trial, count - 1, found
        return change

    def add_frames() -> Generator[Any, Outcome, None]:
        share = SHARES["md"] * settings.tolerance
        while (error := known["error_budget"].get("md") or math.inf) > share and best.frames < settings.most_frames:
            frames = min(settings.most_frames, math.ceil(best.frames * np.clip(1.3 * (error / share) ** 2, 1.5, 4)))
            if (yield from attempt(best._replace(frames=frames))) is None:
                return

    def changed(index: int, cutoff: float, blocks: int | None) -> Trial:
        return Trial(best.frames, [*best.cutoffs[:index], cutoff, *best.cutoffs[index + 1 :]], blocks)

    yield from add_frames()
    for index, name in enumerate(errors):
        while (longer := shells.longer(best.cutoffs[index])) and (
            shells.parameters(index + 2, longer) <= settings.most_parameters
        ):
            change = yield from attempt(changed(index, longer, BLOCKS), name)
            if change is None or change <= SHARES[name] * settings.tolerance:
                break
        if errors[name] is None and (shorter := shells.shorter(best.cutoffs[index])):
            yield from attempt(changed(index, shorter, None), name)
    yield from add_frames()
    yield None, Verdict(number, errors, pairs)


def advance(
    supercell: Supercell, first: Trial, settings: ConvergenceSettings, outcomes: Sequence[Outcome]
) -> Trial | Verdict:
    """The next trial, or the verdict, given the outcomes of the trials so far. The first must have succeeded."""
    search = _search(supercell, first, settings)
    trial, verdict = next(search)
    for outcome in outcomes:
        trial, verdict = search.send(outcome)
    return trial if trial and len(outcomes) < settings.most_trials else verdict


def judge(budget: Mapping[str, float | None], tolerance: float) -> list[str]:
    """The sources in which κ is not converged: none if all are known, and together within the tolerance."""
    missed = total_error(budget) > tolerance
    return [
        name for name, error in budget.items() if error is None or (missed and error > SHARES.get(name, 0) * tolerance)
    ]


def complaint(budget: Mapping[str, float | None], tolerance: float) -> list[str]:
    """The warning for a κ that is not converged, if it is not."""
    parts = [
        f"{SOURCES[name]} ({'not measured' if budget[name] is None else format(budget[name], '.1%')})"
        for name in judge(budget, tolerance)
    ]
    return [f"κ is not converged to {100 * tolerance:g}% in {'; '.join(parts)}"] if parts else []
