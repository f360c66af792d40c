"""`--dry-run` of a workflow: the cost of each step of its builder."""

import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_mctheat.calculations.flags import code_flags
from aiida_mctheat.calculations.resources import allocation
from aiida_mctheat.cli.forecast import steps
from aiida_mctheat.cli.forecast.steps import Cost, TooSlowError
from aiida_mctheat.core import MctheatError, stage, warn
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.data import to_crystal
from aiida_mctheat.drivers import meter
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.mlip.settings import LoopSettings
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import sampling_steps
from aiida_mctheat.protocols.convergence import BLOCKS
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.tools.profiles import find_executable
from aiida_mctheat.workflows.checks import most_memory
from aiida_mctheat.workflows.inputs import plan_of

OVERHEAD = 2.0  # Seconds that AiiDA spends on each job.


def _cores(step: Any) -> tuple[int, int]:
    """The ranks of a step's job, and all its cores."""
    granted = allocation(step.metadata.options, step.code, step.code.computer)
    return granted.ranks, granted.ranks * granted.cores_in_rank


class DryRun:
    """Trials on this machine, which may lack what the `remote` computer of a LAMMPS `code` has."""

    def __init__(self, structure: orm.StructureData, code: orm.InstalledCode, remote: bool) -> None:
        self.steps: list[dict[str, Any]] = []
        self._crystal, self._remote = standard_crystal(to_crystal(structure)), remote
        self._lammps = [str(code.filepath_executable), *code_flags(code)]
        if remote:
            self._lammps = [str(find_executable("mctheat-lmp" if self._lammps[0].endswith("mctheat-lmp") else "lmp"))]
        self._potential: Potential | None = None
        self._scratch = tempfile.TemporaryDirectory()
        self._folder = Path(tempfile.mkdtemp(dir=self._scratch.name))  # the potential's

    def _add(self, name: str, jobs: int, step: Any, measure: Callable[..., Cost], *arguments: Any) -> None:
        """Add a step, whose cost `measure` finds from the step's inputs and any further arguments."""
        try:
            with stage(meter.progress, f"timing {name}"):
                cost = measure(step, *arguments)
        except MctheatError as error:
            if not (self._remote or isinstance(error, TooSlowError)):  # the job would fail alike
                raise
            warn(f"{name} cannot be timed on this machine: {error}")
            cost = Cost(None, None, "not timed")
        seconds = cost.seconds and cost.seconds + OVERHEAD
        self.steps.append({"step": name, "jobs": jobs, **cost._asdict(), "seconds": seconds})
        if cost.memory and cost.memory > (most := most_memory(step) or math.inf):
            warn(f"{name} may need {cost.memory / 1e9:.3g} GB of memory, of {most / 1e9:.3g} GB")

    def _dynamics(self, step: Any, temperature: float) -> Cost:
        if not self._potential:
            raise TooSlowError("there is no run of LAMMPS to try")
        settings, ranks = MdSettings(**step.parameters.get_dict()), _cores(step)[0]
        one = steps.dynamics_cost(self._crystal, settings, temperature, self._potential, self._folder, self._lammps)
        return Cost(one.seconds and one.seconds / ranks, one.memory and one.memory * ranks, one.size)

    def _labels(self, step: Any, source: Any, supercell: Supercell, count: int) -> Cost:
        if not source or isinstance(settings := source.get_settings(), ProcessSource):
            raise TooSlowError("its forces come from an AiiDA process, or from a potential yet to be trained")
        folder = Path(tempfile.mkdtemp(dir=self._scratch.name))
        source.base.repository.copy_tree(folder)
        return steps.label_cost(supercell, count, settings, folder, str(find_executable("mctheat")), _cores(step)[1])

    def _model(self, step: Any, supercell: Supercell, cells: int) -> Cost:
        cost, self._potential = steps.model_cost(supercell, cells, step.parameters.get_dict(), self._folder)
        return cost

    def _kappa(self, step: Any, fit: dict[str, Any], settings: KappaSettings, born: Any) -> Cost:
        return steps.kappa_cost(self._crystal, fit, settings, born, _cores(step)[1])

    def training(self, inputs: Any, temperatures: Sequence[float]) -> None:
        """Add the steps of a training that spends its whole budget."""
        loop, reference = LoopSettings(**inputs.parameters.get_dict()), inputs.get("reference")
        given = inputs.labels.count if inputs.get("labels") else 0
        added = loop.budget if reference else 0
        rounds = 1 + math.ceil(max(0, added - (0 if given else loop.initial)) / loop.batch)
        supercell = MdSettings(**inputs.explore.parameters.get_dict()).build(self._crystal)
        if added:
            batches = rounds - bool(given)
            self._add("label", batches, inputs.label, self._labels, reference, supercell, math.ceil(added / batches))
        cells = given + math.ceil(added * (rounds + 1) / (2 * rounds))
        self._add("model", rounds, inputs.model, self._model, supercell, cells)
        if rounds > 1:
            runs = (rounds - 1) * len(loop.span(temperatures))
            self._add("explore", runs, inputs.explore, self._dynamics, min(temperatures))

    def temperatures(self, builder: Any) -> None:
        """Add the steps up to κ: of a correction its labels, and of `convergence` the first trial and meshes."""
        if node := builder.get("potential"):
            node.base.repository.copy_tree(self._folder)
            self._potential = node.get_potential()
        plan = plan_of(builder)
        count, coldest, settings, sampler = len(plan.temperatures), min(plan.temperatures), plan.steps, plan.sampler
        fits, supercell = 1 if plan.shares_constants else count, sampler.build(self._crystal)
        for name in sampling_steps(settings):
            if name == "sample":
                source = builder.get("forces") or builder.get("potential")
                self._add(name, fits, builder.sample, self._labels, source, supercell, sampler.expected_calls())
            else:
                self._add(name, fits, builder[name], self._dynamics, coldest)
        owner = builder if builder.get("reference") else builder.training
        if owner.get("reference") and (budget := min(builder.correction["budget"], sampler.frames)):
            self._add("correction", fits, owner.label, self._labels, owner.reference, supercell, budget)
        fit, kappas = dict(settings["fit"]), {"kappa": settings["kappa"]}
        if search := plan.convergence:
            fit["blocks"] = BLOCKS
            kappas = {"trial": search.trial_kappa(kappas["kappa"]), "kappa": search.last_kappa(kappas["kappa"])}
            warn(f"--converge may add frames, and up to {search.most_trials - 1} larger fits, each with its trial")
        born = builder.get("born") and builder.born.get_born()
        self._add("fit", fits, builder.fit, lambda job: steps.fit_cost(supercell, sampler.frames, fit, _cores(job)[1]))
        for name, values in kappas.items():
            self._add(name, count, builder.kappa, self._kappa, fit, KappaSettings.at(coldest, values), born)

    def summary(self) -> dict[str, Any]:
        """The `steps`, the `seconds` of all their jobs one after another, and the `memory` of the largest."""
        self._scratch.cleanup()
        seconds = sum(step["jobs"] * (step["seconds"] or 0) for step in self.steps)
        return {"steps": self.steps, "seconds": seconds, "memory": max(step["memory"] or 0 for step in self.steps)}
