"""The mean cell and the frames of one temperature, in the plan's supercell or in a larger one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aiida_mctheat.core import Array, MctheatError, SettingsError, prefixed
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc.cutoffs import follow_strain
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.pipeline.growth import Attempt
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.requests import FindCell, Fit, FollowCell, Primitive, SampleFrames
from aiida_mctheat.pipeline.script import Product, Script, Structure, Summary, ask
from aiida_mctheat.protocols.check import check_settings, sampling_steps
from aiida_mctheat.protocols.convergence import BLOCKS
from aiida_mctheat.sampling.sampler import ROOM_TEMPERATURE, SupercellSettings


@dataclass
class Found:
    """What one temperature has made. After a `failure`, it still holds what the steps before that had made."""

    temperature: float
    structure: Structure | None = None
    samples: Product | None = None
    force_constants: Product | None = None
    cutoff_trials: Mapping[str, Product] = field(default_factory=dict)
    conductivity: Product | None = None
    results: Product | None = None
    failure: MctheatError | None = None


def cutoffs_in(mean: Crystal, given: Crystal, fit: Summary, sampling: Summary) -> dict[str, Any]:
    """The settings of the fit, with cutoffs that hold in the mean cell what they held in the given one."""
    return {**fit, "cutoffs": follow_strain(fit["cutoffs"], given, _supercell(mean, sampling))}


def _supercell(crystal: Crystal, sampling: Summary) -> Supercell:
    return SupercellSettings(supercell=sampling["supercell"]).build(crystal)


class Frames:
    """Those of a plan of one temperature. What it makes goes into the record of what is `found`."""

    def __init__(self, plan: Plan, found: Found) -> None:
        self._plan, self._found, self._steps = plan, found, dict(plan.steps)
        self._first, self._last = sampling_steps(plan.steps)[0], sampling_steps(plan.steps)[-1]
        self._temperature = float(plan.constants_temperature or plan.temperatures[0])

    def first(self) -> Script[tuple[Structure, Supercell, Product, Summary]]:
        """The mean crystal, its supercell, the frames, and the settings of their fit."""
        plan, steps, last = self._plan, self._steps, self._last
        self._given = given = yield from ask(Primitive())
        earlier, most = plan.start.summary if plan.start else {}, plan.growth.most_atoms if plan.growth else 0
        own = plan.sampler.matrix.tolist()
        if has_grown := earlier.get("supercell", own) != own and earlier["sites"] <= most:  # so this one would too
            steps[last] = {**steps[last], "supercell": earlier["supercell"]}
        yield from self._hold_cell()
        mean, samples = yield from self._find_cell(plan.start)
        fit = steps["fit"]
        if plan.cutoffs_follow_cell:
            fit = (yield from ask(FollowCell(fit, given, mean, last, steps[last]))).summary
        supercell = _supercell(mean.crystal, steps[last])
        if has_grown:
            fit = self._widened(fit, supercell)
        try:  # the cell may have shrunk under the cutoffs
            check_settings(mean.crystal, {**steps, "fit": fit})
        except MctheatError as error:
            raise prefixed("the mean cell: ", error) from None
        self._found.samples = samples or (yield from ask(SampleFrames(steps[last], mean, self._temperature)))
        return mean, supercell, self._found.samples, fit

    def again(self, matrix: Array, before: Attempt) -> Script[Attempt]:
        """An attempt in the supercell of a (3, 3) matrix, with at least as many forces as one `before` it."""
        steps, last, sites = self._steps, self._last, len(Supercell.build(self._given.crystal, matrix))
        forces = before.samples.summary["frames"] * len(before.supercell)
        frames = max(self._plan.sampler.frames, 2 * BLOCKS * math.ceil(forces / sites / (2 * BLOCKS)))  # whole pairs ±u
        steps[last] = {**steps[last], "supercell": matrix.tolist(), "frames": frames}
        mean, samples = (yield from self._find_cell(None)) if last == "sample" else (before.mean, None)
        samples = samples or (yield from ask(SampleFrames(steps[last], mean, self._temperature)))
        supercell = _supercell(mean.crystal, steps[last])
        cutoffs = follow_strain(before.fit["cutoffs"], before.supercell.unit, supercell)
        fit = self._widened({**before.fit, "cutoffs": cutoffs}, supercell)
        return Attempt(mean, supercell, samples, fit, (yield from ask(Fit(fit, samples))))

    def _widened(self, fit: Summary, supercell: Supercell) -> Summary:
        assert self._plan.growth, "only growth changes the supercell"
        wider = self._plan.growth.widened(FitSettings(**fit), supercell)
        return {**fit, "cutoffs": list(wider.cutoffs), "whole_supercell": []}

    def _find_cell(self, start: Product | None) -> Script[tuple[Structure, Product | None]]:
        step = self._first
        mean, samples = yield from ask(FindCell(step, self._steps[step], self._given, self._temperature, start))
        self._found.structure = mean
        return mean, samples

    def _hold_cell(self) -> Script[None]:
        """Give a measured cell the stress that holds it at its own temperature, under which it then expands."""
        plan, step = self._plan, self._first
        settings = self._steps[step]
        measured_at = settings.get("measured_at", ROOM_TEMPERATURE)
        if settings.get("cell") != "measured" or self._temperature == measured_at or not plan.sampler.THERMAL:
            return
        if not (stress := plan.start.summary.get("held_stress") if plan.start else None):
            yield f"{self._temperature:g} K: first finding the stress on the measured cell at {measured_at:g} K"
            _, samples = yield from ask(FindCell(step, settings, self._given, measured_at, None))
            if not (stress := samples and samples.summary.get("held_stress")):
                raise SettingsError("these forces have no stress, so the cell cannot expand: set 'cell' to 'fixed'")
        self._steps[step] = {**settings, "stress": stress}
