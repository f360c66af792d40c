"""Train a potential on frames of its own dynamics."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder, ToContext, calcfunction

from aiida_mctheat.calculations.common import define_parameters, temperature_label, validator
from aiida_mctheat.calculations.md import MdCalculation
from aiida_mctheat.calculations.training import FitPotentialCalculation, LabelCalculation
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data import FramesData, PotentialData, ReferenceData, to_crystal
from aiida_mctheat.mlip import configurations
from aiida_mctheat.mlip.settings import LoopSettings
from aiida_mctheat.mlip.training import settled
from aiida_mctheat.protocols.choose import choose_training
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.workflows.base import StepsWorkChain, fill_step, loop, when
from aiida_mctheat.workflows.checks import check_source
from aiida_mctheat.workflows.failures import pass_failure_on
from aiida_mctheat.workflows.inputs import check_temperatures, define_temperatures
from aiida_mctheat.workflows.restart import FitPotentialWorkChain, LabelWorkChain, MdWorkChain
from aiida_mctheat.workflows.temperature import SET_BY_THE_CHAIN, primitive_structure

STOPS = {"settled": "the errors have settled", "given": "no more are asked for", "budget": "the budget is spent"}


@calcfunction
def span_temperatures(temperatures: orm.List, parameters: orm.Dict) -> dict[str, orm.Float]:
    """Those to explore."""
    values = LoopSettings(**parameters.get_dict()).span(temperatures.get_list())
    return {temperature_label(value): orm.Float(value) for value in values}


@calcfunction
def choose_frames(
    structure: orm.StructureData,
    temperatures: orm.List,
    parameters: orm.Dict,
    md: orm.Dict,
    size: orm.Dict,
    fit: orm.Dict | None = None,
    **runs: FramesData,
) -> FramesData:
    """The next batch: the relaxed crystal, frames drawn from the runs, and rattled cells for any that those lack."""
    loop, crystal, hottest = LoopSettings(**parameters.get_dict()), to_crystal(structure), max(temperatures)
    supercell = MdSettings(**md.get_dict()).build(crystal)
    rng = np.random.default_rng([loop.seed, size["round"]])
    if relaxed := fit and fit["lattice"].get("potential"):
        crystal = replace(crystal, cell=np.array(relaxed["cell"]), positions=np.array(relaxed["positions"]))
    frames = [configurations.perfect_cell(supercell, crystal)]
    frames += configurations.draw_frames([runs[key].get_atoms() for key in sorted(runs)], size["count"] - 1, rng)
    frames += configurations.rattled_cells(supercell, hottest, loop.strain, size["count"] - len(frames), rng)
    return FramesData.from_atoms(frames, labelled=False)


@calcfunction
def reseed(md: orm.Dict, round_number: orm.Int) -> orm.Dict:
    """The settings of the dynamics, with a seed for this round."""
    return orm.Dict({**md.get_dict(), "seed": 1000 * md.get_dict().get("seed", 0) + round_number.value})


@calcfunction
def conclude(stop: orm.Str, parity: orm.ArrayData, **nodes: Any) -> Any:
    """All labels in one node, the errors of every round, and the parity plots, from `fit_*` and `labels_*`.

    The warnings include those of each `labelling_*`.
    """
    from aiida_mctheat.report.plots import save_parity_plot

    rounds = [nodes[key].get_dict() for key in sorted(nodes) if key.startswith("fit_")]
    keys = "cells", "training_errors", "batch_errors"
    results = {
        **{key: value for key, value in rounds[-1].items() if key != "potential"},
        "stop": stop.value,
        "rounds": [{key: summary[key] for key in keys if key in summary} for summary in rounds],
    }
    said = [text for key in sorted(nodes) if key.startswith("labelling_") for text in nodes[key]["warnings"]]
    results["warnings"] = list(dict.fromkeys([*said, *results["warnings"]]))
    if stop.value == "budget":
        results["warnings"] = [*results["warnings"], "the labelling budget was spent before the errors had settled"]
    image = io.BytesIO()
    save_parity_plot(dict(parity.get_iterarrays()), image)
    frames = [atoms for key in sorted(nodes) if key.startswith("labels_") for atoms in nodes[key].get_atoms()]
    return {
        "results": orm.Dict(results),
        "labels": FramesData.from_atoms(frames, labelled=True),
        "parity_plot": orm.SinglefileData.from_bytes(image.getvalue(), filename="parity.png"),
    }


def check_training(inputs: Any) -> None:
    """Raise `SettingsError` unless there is something to train on, and the means to label it."""
    loop = LoopSettings(**inputs["parameters"].get_dict())
    if "labels" in inputs and not inputs["labels"].labelled:
        raise SettingsError("the frames given as `labels` have none")
    if "labels" not in inputs and ("reference" not in inputs or loop.budget < 2):
        raise SettingsError("training needs a labelled set, or a reference method and a budget of labels")
    if "reference" in inputs and "structure" in inputs:
        check_source(inputs["reference"], to_crystal(inputs["structure"]))
    if inputs["explore"]["parameters"]["ensemble"] != "explore":
        raise SettingsError("the 'ensemble' of the explore step must be 'explore'")


class TrainWorkChain(StepsWorkChain):
    """Label, fit, explore with the fit, and label again, until the errors on new frames settle or the budget ends."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData)
        define_temperatures(spec)
        define_parameters(spec, lambda values: LoopSettings(**values))
        spec.input("reference", valid_type=ReferenceData, required=False, help="Without it, `labels` is all there is.")
        spec.input("labels", valid_type=FramesData, required=False, help="A labelled set to start from.")
        spec.expose_inputs(LabelCalculation, namespace="label", exclude=("frames", "reference"))
        spec.expose_inputs(FitPotentialCalculation, "model", exclude=("structure", "labels", "batch", "previous"))
        spec.expose_inputs(MdCalculation, namespace="explore", exclude=SET_BY_THE_CHAIN)
        spec.inputs.validator = validator(check_training)
        spec.outline(
            cls.set_up,
            when(cls.has_no_labels)(cls.label_frames, cls.take_labels),
            cls.fit_potential,
            cls.judge,
            loop(cls.goes_on)(cls.explore, cls.label_frames, cls.take_labels, cls.fit_potential, cls.judge),
            cls.finish,
        )
        spec.output("potential", valid_type=PotentialData)
        spec.output("labels", valid_type=FramesData, help="The whole training set.")
        spec.output("results", valid_type=orm.Dict, help="Why the loop stopped, the errors, and the lattice constants.")
        spec.output("parity", valid_type=orm.ArrayData, help="Labels and predictions.")
        spec.output("parity_plot", valid_type=orm.SinglefileData)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: orm.AbstractCode | str,
        mctheat_code: orm.AbstractCode | str,
        structure: orm.StructureData,
        temperatures: Sequence[float],
        protocol: str = DEFAULT_PROTOCOL,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        reference: ReferenceData | None = None,
        labels: FramesData | None = None,
    ) -> ProcessBuilder:
        """A builder for a reference method, a labelled set, or both.

        `overrides` has the settings of `training`, `model` and `explore`, and `options` go to every job.
        """
        check_temperatures(list(temperatures))
        builder: Any = cls.get_builder()
        builder.structure = structure
        builder.temperatures = orm.List([float(value) for value in temperatures])
        settings = choose_training(to_crystal(structure), protocol, overrides)
        fill_training(builder, lammps_code, mctheat_code, settings, options, reference=reference, labels=labels)
        return builder

    def set_up(self) -> None:
        self.ctx.structure = primitive_structure(self.inputs.structure)
        self.ctx.labels = {"round_00": self.inputs.labels} if "labels" in self.inputs else {}
        self.ctx.fits, self.ctx.runs, self.ctx.spent, self.ctx.stop = {}, [], 0, None
        nodes = span_temperatures(self.inputs.temperatures, self.inputs.parameters).values()
        self.ctx.temperatures = sorted(nodes, key=lambda node: node.value)

    @property
    def _round(self) -> str:
        return f"round_{len(self.ctx.fits):02d}"

    @property
    def _settings(self) -> LoopSettings:
        return LoopSettings(**self.inputs.parameters.get_dict())

    def has_no_labels(self) -> bool:
        return not self.ctx.labels

    def goes_on(self) -> bool:
        return not self.ctx.stop

    def explore(self) -> None:
        inputs = {"structure": self.ctx.structure, "potential": self.ctx.fit.outputs.potential}
        inputs["parameters"] = reseed(self.inputs.explore.parameters, orm.Int(len(self.ctx.fits)))
        self.ctx.runs = [f"run_{index}" for index in range(len(self.ctx.temperatures))]
        for name, temperature in zip(self.ctx.runs, self.ctx.temperatures, strict=True):
            node = self.start(MdWorkChain, "explore", f"explore_{self._round}", **inputs, temperature=temperature)
            self.to_context(**{name: node})

    def label_frames(self) -> Any:
        runs = {name: self.ctx[name] for name in self.ctx.runs}
        if failed := [node for node in runs.values() if not node.is_finished_ok]:
            return pass_failure_on(self, "explore", failed[0])
        self.ctx.stable = all(node.outputs.results["stable"] for node in runs.values())
        if not self.ctx.stable:
            self.report("the dynamics blew up; its sane frames are kept")
        count = min(self._settings.batch if runs else self._settings.initial, self._settings.budget - self.ctx.spent)
        self.ctx.spent += count
        nodes = {name: node.outputs.frames for name, node in runs.items()}
        if runs:
            nodes["fit"] = self.ctx.fit.outputs.results
        settings = self.inputs.temperatures, self.inputs.parameters, self.inputs.explore.parameters
        size = orm.Dict({"round": len(self.ctx.fits), "count": count})
        frames = choose_frames(self.ctx.structure, *settings, size, **nodes)
        self.report(f"training, round {len(self.ctx.fits)}: labelling {count} cells")
        return ToContext(label=self.start_labelling(LabelWorkChain, f"label_{self._round}", frames))

    def take_labels(self) -> Any:
        if not self.ctx.label.is_finished_ok:
            return pass_failure_on(self, "label", self.ctx.label)
        for warning in (results := self.ctx.label.outputs.results)["warnings"]:
            self.report(warning)
        self.ctx.setdefault("labellings", {})[self._round] = results
        self.ctx.labels[self._round] = self.ctx.label.outputs.labels
        return None

    def fit_potential(self) -> Any:
        labels = dict(self.ctx.labels)
        inputs = {"structure": self.ctx.structure, "labels": labels}
        if self.ctx.fits:
            inputs |= {"batch": labels.pop(self._round), "previous": self.ctx.fit.outputs.potential}
        return ToContext(fit=self.start(FitPotentialWorkChain, "model", f"fit_{self._round}", **inputs))

    def judge(self) -> Any:
        if not self.ctx.fit.is_finished_ok:
            return pass_failure_on(self, "model", self.ctx.fit)
        results = self.ctx.fits[self._round] = self.ctx.fit.outputs.results
        batches = [self.ctx.fits[key].get_dict().get("batch_errors") for key in sorted(self.ctx.fits)][-2:]
        if now := batches[-1]:
            self.report(f"training: the force error on the new cells was {1000 * now['forces_rmse']:.1f} meV/Å")
        comparable = len(batches) == 2 and all(batches) and self.ctx.stable
        if comparable and settled(batches[0], now, self._settings.tolerance):
            self.ctx.stop = "settled"
        elif "reference" not in self.inputs or not self._settings.budget:
            self.ctx.stop = "given"
        elif self._settings.budget - self.ctx.spent < 2:
            self.ctx.stop = "budget"
        if self.ctx.stop:
            self.report(f"training ends with {results['cells']} cells: {STOPS[self.ctx.stop]}")
        return None

    def finish(self) -> None:
        outputs = self.ctx.fit.outputs
        self.out_many({"potential": outputs.potential, "parity": outputs.parity})
        nodes = {f"fit_{key}": node for key, node in self.ctx.fits.items()}
        nodes |= {f"labels_{key}": node for key, node in self.ctx.labels.items()}
        nodes |= {f"labelling_{key}": node for key, node in self.ctx.get("labellings", {}).items()}
        self.out_many(conclude(orm.Str(self.ctx.stop), outputs.parity, **nodes))


def fill_training(builder: Any, lammps_code: Any, mctheat_code: Any, settings: Any, options: Any, **nodes: Any) -> None:
    """Set the ports of training, in a builder or in one of its namespaces."""
    builder.parameters = orm.Dict(settings["training"])
    builder.update({name: node for name, node in nodes.items() if node is not None})
    fill_step(builder.label, mctheat_code, None, options)
    fill_step(builder.model, mctheat_code, settings["model"], options)
    fill_step(builder.explore, lammps_code, settings["explore"], options)
    check_training(builder)
