"""From a crystal and its forces to κ(T): any training, and then each temperature."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from aiida_mctheat.core import MctheatError
from aiida_mctheat.pipeline.frames import Found
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.requests import Kappa
from aiida_mctheat.pipeline.script import Loop, Product, Script, ask, ask_all
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.pipeline.training import Train, Training


class Curve(NamedTuple):
    """Any training, and what each temperature has found, in rising order."""

    training: Training | None
    found: list[Found]

    @property
    def failures(self) -> list[str]:
        """Why each temperature that has no result has none."""
        return [f"{each.temperature:g} K failed in {each.failure}" for each in self.found if each.failure]


class Series(Loop[Curve]):
    """Train a potential if the plan says so, and run its temperatures. The finished ones outlive the rest."""

    plan: Plan

    def script(self) -> Script[Curve]:
        plan, training = self.plan, None
        if plan.trains:
            explored = (float(plan.constants_temperature),) if plan.constants_temperature else plan.temperatures
            training = yield from ask(Train(replace(plan, temperatures=explored)))
            plan = replace(plan, potential=training.potential)
        waiting = sorted(plan.temperatures)
        found: list[Found] = []
        if not plan.force_constants and plan.shares_constants:
            first = yield from ask(_at(plan, waiting.pop(0)))
            found.append(first)
            if not first.force_constants:
                return Curve(training, found)
            plan = replace(plan, force_constants=first.force_constants, cutoff_trials=first.cutoff_trials)
        known = yield from _shared_kappa(plan, waiting)
        warm_starts = not plan.force_constants and plan.sampler.RESUMES
        count = 1 if warm_starts else plan.max_concurrent or len(waiting)
        while waiting:
            batch, waiting = waiting[:count], waiting[count:]
            found += yield from ask_all([_at(plan, temperature, known.get(temperature)) for temperature in batch])
            if warm_starts and found[-1].samples:
                plan = replace(plan, start=found[-1].samples)
        return Curve(training, found)


def _at(plan: Plan, temperature: float, conductivity: Product | None = None) -> Temperature:
    return Temperature(replace(plan, temperatures=(temperature,), conductivity=conductivity))


def _shared_kappa(plan: Plan, temperatures: Sequence[float]) -> Script[dict[float, Product]]:
    """κ by temperature from one step, where all have the same force constants. If it fails, each gets its own."""
    if not plan.force_constants or plan.convergence or len(temperatures) < 2:
        return {}
    try:
        found = yield from ask(Kappa(plan.steps["kappa"], plan.force_constants, temperatures))
    except MctheatError:
        return {}
    return dict(zip(temperatures, found, strict=True))
