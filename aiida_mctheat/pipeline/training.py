"""The loop that trains a potential on frames of its own dynamics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.mlip import configurations
from aiida_mctheat.mlip.settings import LoopSettings
from aiida_mctheat.mlip.training import settled
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.requests import ChooseFrames, Conclude, Explore, FitPotential, Label, Primitive, Trained
from aiida_mctheat.pipeline.script import Loop, Product, Script, Summary, ask, ask_all
from aiida_mctheat.sampling.dynamics.settings import MdSettings

Runs = Sequence[Sequence[Atoms]]  # The frames of each.
STOPS = {"settled": "the errors have settled", "given": "no more are asked for", "budget": "the budget is spent"}
SMALLEST_BATCH = 2  # The perfect crystal, and one more cell.


class Training(NamedTuple):
    """The last potential and its parity data, the summary of all rounds, and the whole training set."""

    potential: Product
    parity: Product
    results: Product
    labels: Product


class Train(Loop[Training]):
    """Label, fit, explore with the fit, and label again, until the errors on new frames settle or the budget ends."""

    step = "training"
    plan: Plan

    @property
    def _settings(self) -> LoopSettings:
        return LoopSettings(**self.plan.steps["training"])

    def check(self) -> None:
        """Raise `SettingsError` unless there is something to train on, and the means to label it."""
        plan = self.plan
        if plan.labels and not plan.labels.summary["labelled"]:
            raise SettingsError("the frames given as `labels` have none")
        if not plan.labels and not (plan.has_reference and self._settings.budget >= SMALLEST_BATCH):
            raise SettingsError("training needs a labelled set, or a reference method and a budget of labels")
        if plan.steps["explore"]["ensemble"] != "explore":
            raise SettingsError("the 'ensemble' of the explore step must be 'explore'")

    def _why_stop(self, fits: Sequence[Trained], stable: bool, spent: int) -> str | None:
        settings = self._settings
        before, now = [None, *(fit.results.summary.get("batch_errors") for fit in fits)][-2:]
        if stable and before and now and settled(before, now, settings.tolerance):
            return "settled"
        if not (self.plan.has_reference and settings.budget):
            return "given"
        return "budget" if settings.budget - spent < SMALLEST_BATCH else None

    def script(self) -> Script[Training]:
        steps, temperatures, settings = self.plan.steps, self.plan.temperatures, self._settings
        explore = steps["explore"]
        span = settings.span(temperatures)
        structure = yield from ask(Primitive())
        labels = [self.plan.labels] if self.plan.labels else []
        fits: list[Trained] = []
        labellings: list[Product] = []
        spent, stop = 0, None
        while not stop:
            number, last, runs = len(fits), fits[-1] if fits else None, []
            if last:
                runs = yield from ask_all([Explore(explore, structure, t, last.potential, number) for t in span])
            if not (stable := all(run.results.summary["stable"] for run in runs)):
                yield "the dynamics blew up; its sane frames are kept"
            if last or not labels:
                count = min(settings.batch if last else settings.initial, settings.budget - spent)
                spent += count
                system = steps["training"], explore, structure, temperatures
                explored = last and last.results, [run.frames for run in runs]
                frames = yield from ask(ChooseFrames(*system, number, count, *explored))
                yield f"training, round {number}: labelling {count} cells"
                labelled = yield from ask(Label(frames, number))
                yield from labelled.results.summary["warnings"]
                labels.append(labelled.labels)
                labellings.append(labelled.results)
            fit = yield from ask(FitPotential(steps["model"], structure, tuple(labels), last and last.potential))
            fits.append(fit)
            if errors := fit.results.summary.get("batch_errors"):
                yield f"training: the force error on the new cells was {1000 * errors['forces_rmse']:.1f} meV/Å"
            stop = self._why_stop(fits, stable, spent)
        yield f"training ends with {fit.results.summary['cells']} cells: {STOPS[stop]}"
        conclusion = yield from ask(Conclude(stop, fits, labels, labellings))
        return Training(fit.potential, fit.parity, conclusion.results, conclusion.labels)


def reseeded(explore: Summary, number: int) -> dict[str, Any]:
    """The settings of the dynamics, with a seed for the round of this number."""
    return {**explore, "seed": 1000 * explore.get("seed", 0) + number}


def next_batch(
    training: Summary, md: Summary, crystal: Crystal, hottest: float, number: int, count: int, fit: Summary, runs: Runs
) -> list[Atoms]:
    """The cells of `ChooseFrames`: the relaxed crystal, frames of the runs, and rattled cells to fill up."""
    settings = LoopSettings(**training)
    supercell = MdSettings(**md).build(crystal)
    rng = np.random.default_rng([settings.seed, number])
    if fit and (relaxed := fit["lattice"].get("potential")):
        crystal = replace(crystal, cell=np.array(relaxed["cell"]), positions=np.array(relaxed["positions"]))
    frames = [configurations.perfect_cell(supercell, crystal)]
    frames += configurations.draw_frames(runs, count - 1, rng)
    return frames + configurations.rattled_cells(supercell, hottest, settings.strain, count - len(frames), rng)


def training_summary(stop: str, fits: Sequence[Summary], labellings: Sequence[Summary]) -> dict[str, Any]:
    """That of the last fit, with the errors of every round and the warnings of every labelling."""
    warnings = list(dict.fromkeys(text for summary in (*labellings, fits[-1]) for text in summary["warnings"]))
    if stop == "budget":
        warnings.append("the labelling budget was spent before the errors had settled")
    keys = "cells", "training_errors", "batch_errors"
    return {
        **{key: value for key, value in fits[-1].items() if key != "potential"},
        "stop": stop,
        "rounds": [{key: fit[key] for key in keys if key in fit} for fit in fits],
        "warnings": warnings,
    }
