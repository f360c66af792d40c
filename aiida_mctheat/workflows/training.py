"""Train a potential on frames of its own dynamics."""

import io
from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, calcfunction

from aiida_mctheat.calculations.common import define_parameters, validator
from aiida_mctheat.calculations.md import MdCalculation
from aiida_mctheat.calculations.training import FitPotentialCalculation, LabelCalculation
from aiida_mctheat.data import FramesData, PotentialData, ReferenceData, to_crystal
from aiida_mctheat.mlip.settings import LoopSettings
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.plan import check_temperatures, temperature_label
from aiida_mctheat.pipeline.script import Request, Script
from aiida_mctheat.pipeline.training import Train, Training, next_batch, reseeded, training_summary
from aiida_mctheat.protocols.check import Steps
from aiida_mctheat.protocols.choose import choose_training
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL
from aiida_mctheat.workflows.base import SET_BY_THE_CHAIN, Code, Options, fill_step
from aiida_mctheat.workflows.checks import check_source
from aiida_mctheat.workflows.driver import PipelineWorkChain, by_round, recorded
from aiida_mctheat.workflows.inputs import Inputs, define_temperatures, plan_of
from aiida_mctheat.workflows.restart import FitPotentialWorkChain, MdWorkChain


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
    system = parameters.get_dict(), md.get_dict(), to_crystal(structure), max(temperatures)
    explored = fit.get_dict() if fit else {}, [runs[key].get_atoms() for key in sorted(runs)]
    return FramesData.from_atoms(next_batch(*system, size["round"], size["count"], *explored), labelled=False)


@calcfunction
def reseed(md: orm.Dict, round_number: orm.Int) -> orm.Dict:
    """The settings of the dynamics, with a seed for this round."""
    return orm.Dict(reseeded(md.get_dict(), round_number.value))


@calcfunction
def conclude(stop: orm.Str, parity: orm.ArrayData, **nodes: Any) -> Any:
    """All labels in one node, the errors of every round, and the parity plots, from `fit_*` and `labels_*`.

    The warnings include those of each `labelling_*`.
    """
    from aiida_mctheat.report.plots import save_parity_plot

    def named(prefix: str) -> list[Any]:
        return [nodes[key] for key in sorted(nodes) if key.startswith(prefix)]

    fits, labellings = ([node.get_dict() for node in named(prefix)] for prefix in ("fit_", "labelling_"))
    results = training_summary(stop.value, fits, labellings)
    image = io.BytesIO()
    save_parity_plot(dict(parity.get_iterarrays()), image)
    frames = [atoms for node in named("labels_") for atoms in node.get_atoms()]
    return {
        "results": orm.Dict(results),
        "labels": FramesData.from_atoms(frames, labelled=True),
        "parity_plot": orm.SinglefileData.from_bytes(image.getvalue(), filename="parity.png"),
    }


def check_training(inputs: Inputs) -> None:
    """Raise `SettingsError` unless there is something to train on, and the means to label it."""
    Train(plan_of(inputs)).check()
    if "reference" in inputs and "structure" in inputs:
        check_source(inputs["reference"], to_crystal(inputs["structure"]))


class TrainWorkChain(PipelineWorkChain):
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
        spec.output("potential", valid_type=PotentialData)
        spec.output("labels", valid_type=FramesData, help="The whole training set.")
        spec.output("results", valid_type=orm.Dict, help="Why the loop stopped, the errors, and the lattice constants.")
        spec.output("parity", valid_type=orm.ArrayData, help="Labels and predictions.")
        spec.output("parity_plot", valid_type=orm.SinglefileData)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: Code,
        mctheat_code: Code,
        structure: orm.StructureData,
        temperatures: Sequence[float],
        protocol: str = DEFAULT_PROTOCOL,
        overrides: Steps | None = None,
        options: Options = None,
        *,
        reference: ReferenceData | None = None,
        labels: FramesData | None = None,
        dispersion: str = "auto",
    ) -> ProcessBuilder:
        """A builder for a reference method, a labelled set, or both.

        The arguments are those of `ConductivityWorkChain`'s. `overrides` has `training`, `model` and `explore`.
        """
        check_temperatures(list(temperatures))
        builder: Any = cls.get_builder()
        builder.structure = structure
        builder.temperatures = orm.List([float(value) for value in temperatures])
        settings = choose_training(to_crystal(structure), protocol, overrides)
        reference = reference and reference.with_dispersion(to_crystal(structure), dispersion, overrides or {})
        fill_training(builder, lammps_code, mctheat_code, settings, options, reference=reference, labels=labels)
        return builder

    def script(self) -> Script[Training]:
        return Train(plan_of(self.inputs)).script()

    def set_up(self) -> None:
        super().set_up()
        self.ctx.known += span_temperatures(self.inputs.temperatures, self.inputs.parameters).values()

    def launch(self, request: Request[Any]) -> orm.ProcessNode:
        match request:
            case requests.Explore():
                inputs = {"structure": request.structure.content, "potential": request.potential.content}
                inputs["parameters"] = reseed(self.inputs.explore.parameters, orm.Int(request.round))
                inputs["temperature"] = self.node_of(request.temperature)
                return self.start(MdWorkChain, "explore", f"explore_round_{request.round:02d}", **inputs)
            case requests.ChooseFrames():
                nodes = {f"run_{index}": run.content for index, run in enumerate(request.runs)}
                nodes |= {"fit": request.fit.content} if request.fit else {}
                settings = self.inputs.temperatures, self.inputs.parameters, self.inputs.explore.parameters
                size = orm.Dict({"round": request.round, "count": request.count})
                return recorded(choose_frames, request.structure.content, *settings, size, **nodes)
            case requests.FitPotential():
                labels = by_round(request.labels)
                last, inputs = max(labels), {"structure": request.structure.content, "labels": labels}
                if request.previous:
                    inputs |= {"batch": labels.pop(last), "previous": request.previous.content}
                return self.start(FitPotentialWorkChain, "model", f"fit_{last}", **inputs)
            case requests.Conclude():
                fits = [fit.results for fit in request.fits]
                parts = {"fit": fits, "labels": request.labels, "labelling": request.labellings}
                nodes = {f"{name}_{key}": node for name, each in parts.items() for key, node in by_round(each).items()}
                return recorded(conclude, orm.Str(request.stop), request.fits[-1].parity.content, **nodes)
        return super().launch(request)

    def conclude(self, training: Training) -> None:
        super().conclude(training)
        self.out("parity_plot", training.results.content.creator.outputs.parity_plot)


def fill_training(builder: Any, lammps: Code, mctheat: Code, settings: Steps, options: Options, **nodes: Any) -> None:
    """Set the ports of training, in a builder or in one of its namespaces. `nodes` are `reference` and `labels`."""
    builder.parameters = orm.Dict(dict(settings["training"]))
    builder.update({name: node for name, node in nodes.items() if node})
    fill_step(builder.label, mctheat, None, options)
    fill_step(builder.model, mctheat, settings["model"], options)
    fill_step(builder.explore, lammps, settings["explore"], options)
    check_training(builder)
