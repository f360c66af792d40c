"""The base of the work chains that follow a script of the pipeline. Each of its requests becomes a process."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ExitCode, calcfunction

from aiida_mctheat.core import MctheatError
from aiida_mctheat.data import to_crystal, to_structure
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.correction import Correct, Corrected
from aiida_mctheat.pipeline.frames import Found
from aiida_mctheat.pipeline.plan import temperature_label
from aiida_mctheat.pipeline.script import Product, Progression, Request, Script
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.pipeline.training import Train, Training
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.workflows.base import StepsWorkChain, loop
from aiida_mctheat.workflows.failures import exit_code_of, failure_of
from aiida_mctheat.workflows.inputs import product_of
from aiida_mctheat.workflows.labelling import ProcessLabelWorkChain
from aiida_mctheat.workflows.restart import FitWorkChain, KappaWorkChain, LabelWorkChain

OUTCOMES: dict[type, Any] = {
    requests.FindCell: requests.MeanCell,
    requests.SampleFrames: "samples",
    requests.MoreFrames: "samples",
    requests.Fit: "force_constants",
    requests.Label: requests.Labelled,
    requests.Explore: requests.Explored,
    requests.FitPotential: requests.Trained,
    requests.Conclude: requests.Labelled,
    Correct: Corrected,
    Train: Training,
}
"""For a request, the port that has its outcome, or the tuple whose fields name the ports. The default is `result`."""


@calcfunction
def primitive_structure(structure: orm.StructureData) -> orm.StructureData:
    """The symmetrised primitive cell, in the same axes."""
    return to_structure(standard_crystal(to_crystal(structure)))


def outcome_of(request: Request[Any], node: orm.ProcessNode) -> object:
    """What a process that has ended means to the script that asked for it."""
    outputs = node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).nested()
    failure = None if node.is_finished_ok else failure_of(request.step, node)
    if isinstance(request, Temperature):
        return Found(request.temperature, **product_of(outputs), failure=failure)
    if failure:
        return failure
    if isinstance(request, requests.Kappa):
        further = [outputs["further"][temperature_label(each)] for each in request.temperatures[1:]]
        return [product_of(each) for each in (outputs["conductivity"], *further)]
    kind = OUTCOMES.get(type(request), "result")
    if isinstance(kind, str):
        return product_of(outputs[kind])
    return kind(**{name: product_of(outputs[name]) for name in kind._fields if name in outputs})


def recorded(function: Any, *arguments: Any, **keywords: Any) -> orm.ProcessNode:
    """The node of a call of a calculation function."""
    return function.run_get_node(*arguments, **keywords)[1]


def by_round(products: Sequence[Product]) -> dict[str, orm.Data]:
    """The nodes of some products, as `round_00` and so on."""
    return {f"round_{number:02d}": product.content for number, product in enumerate(products)}


class PipelineWorkChain(StepsWorkChain):
    """It keeps only the processes that it has started. After a restart of the daemon, they bring the script back."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.outline(cls.set_up, loop(cls.has_requests)(cls.carry_out), cls.finish)

    def script(self) -> Script[Any]:
        """That of the loop which the inputs ask for."""
        raise NotImplementedError

    def conclude(self, result: Any) -> ExitCode | None:
        """Attach the outputs, given what the script has returned: by default a tuple whose fields name the ports."""
        self.out_many({name: product.content for name, product in result._asdict().items() if product})
        return None

    def launch(self, request: Request[Any]) -> orm.ProcessNode:
        """Start the process of a request. A subclass adds the requests of its own script."""
        match request:
            case requests.Primitive():
                return recorded(primitive_structure, self.inputs.structure)
            case requests.Fit():
                inputs = {"samples": request.samples.content, **self.given("born")}
                if request.labels:
                    inputs |= {"labels": by_round(request.labels), "extremes": orm.Int(request.extremes)}
                    inputs |= self.given("potential")
                return self.start(FitWorkChain, "fit", parameters=self.node_of(request.parameters, "fit"), **inputs)
            case requests.Kappa():
                first, *further = request.temperatures
                inputs = {"force_constants": request.force_constants.content, "temperature": self.node_of(first)}
                if further:
                    inputs["further_temperatures"] = orm.List(further)
                parameters = self.node_of(request.parameters, "kappa")
                return self.start(KappaWorkChain, "kappa", parameters=parameters, **inputs)
            case requests.Label():
                inputs = {"frames": request.frames.content, "reference": self.inputs.reference}
                if isinstance(self.inputs.reference.get_settings(), ProcessSource):
                    return self.submit(ProcessLabelWorkChain, **inputs)
                label = "label" if request.round is None else f"label_round_{request.round:02d}"
                return self.start(LabelWorkChain, "label", label, **inputs)
        raise TypeError(f"{type(self).__name__} cannot carry out {request}")

    def node_of(self, value: Any, step: str = "") -> orm.Data:
        """The node of a temperature, or of the settings of a step: one that is known, or else a new one."""
        own = [self.inputs[step]["parameters"]] if step else self.given("temperature", "constants_temperature").values()
        for node in (*self.ctx.known, *own):
            if node == value:
                return node
        self.ctx.known.append(orm.to_aiida_type(dict(value) if isinstance(value, Mapping) else value).store())
        return self.ctx.known[-1]

    @cached_property
    def _progression(self) -> Progression[Any]:
        return Progression(self.script())

    def _catch_up(self) -> Progression[Any]:
        progression = self._progression
        for nodes in self.ctx.batches[progression.answered :]:
            progression.answer([outcome_of(*pair) for pair in zip(progression.requests, nodes, strict=True)])
        return progression

    def set_up(self) -> None:
        self.ctx.batches, self.ctx.known = [], []

    def has_requests(self) -> bool:
        progression = self._catch_up()
        for note in progression.notes:
            self.report(note)
        return bool(progression.requests)

    def carry_out(self) -> None:
        nodes = [self.launch(request) for request in self._catch_up().requests]
        self.ctx.batches.append(nodes)
        self.to_context(**{f"process_{node.pk}": node for node in nodes if not node.is_terminated})

    def finish(self) -> ExitCode | None:
        try:
            result = self._catch_up().result()
        except MctheatError as error:
            return exit_code_of(self, error)
        return self.conclude(result)
