"""Label frames by any reference method."""

import warnings
from typing import Any

from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import (
    BaseRestartWorkChain,
    ExitCode,
    ProcessHandlerReport,
    WorkChain,
    calcfunction,
    process_handler,
    while_,
)

from aiida_mctheat.calculations.common import EXIT_STATUS, define_exit_codes
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.mlip.frames import Label, import_object, with_label
from aiida_mctheat.mlip.labelling import sort_outcomes
from aiida_mctheat.workflows.failures import pass_failure_on


class LabelWorkChain(BaseRestartWorkChain):
    """Run `LabelCalculation`, and again if it is cut short. Each new job finds the labels of the earlier ones."""

    _process_class = LabelCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(LabelCalculation, namespace="job")
        spec.expose_outputs(LabelCalculation, include=("labels", "results"))
        loop: Any = while_
        spec.outline(cls.setup, loop(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)
        define_exit_codes(spec)
        # The base class gives these two the statuses of two of our causes.
        spec.exit_code(397, "ERROR_SUB_PROCESS_EXCEPTED", message="the labelling job raised an exception")
        spec.exit_code(398, "ERROR_SUB_PROCESS_KILLED", message="the labelling job was killed by the user")

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = self.exposed_inputs(LabelCalculation, "job")

    @process_handler(priority=100)
    def handle_failure(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on after a job that was killed, by the scheduler (a status under 200) or otherwise."""
        if node.is_finished_ok:
            return None
        if node.exit_status == EXIT_STATUS["INCOMPLETE_OUTPUT"] or (node.exit_status or 0) < 200:
            self.report(f"labelling was cut short ({node.exit_message}); it goes on from the labels that are done")
            return ProcessHandlerReport(do_break=True)
        return ProcessHandlerReport(True, pass_failure_on(self, "label", node))


def _adapter(reference: ReferenceData) -> Any:
    settings: Any = reference.get_settings()
    return import_object(settings.adapter)(**settings.arguments)


@calcfunction
def split_frames(frames: FramesData) -> dict[str, orm.StructureData]:
    """One structure for each frame."""
    return {f"frame_{index}": orm.StructureData(ase=atoms) for index, atoms in enumerate(frames.get_atoms())}


@calcfunction
def gather_labels(frames: FramesData, reference: ReferenceData, **outputs: Any) -> Any:
    """Read the outputs of each frame's process through the adapter. Frames without any have failed."""
    adapter, outcomes = _adapter(reference), []
    for index, atoms in enumerate(frames.get_atoms()):
        try:
            if f"frame_{index}" not in outputs:
                raise MctheatError("its process failed")
            outcome: Any = with_label(atoms, Label(*adapter.get_label(outputs[f"frame_{index}"])))
        except Exception as error:  # the user's code
            outcome = error
        outcomes.append(outcome)
    try:
        with warnings.catch_warnings(record=True) as issued:
            warnings.simplefilter("always")
            labelled, summary = sort_outcomes(outcomes)
    except MctheatError as error:
        return ExitCode(EXIT_STATUS[error.cause], str(error))
    results = orm.Dict({**summary, "warnings": [str(warning.message) for warning in issued]})
    return {"labels": FramesData.from_atoms(labelled, labelled=True), "results": results}


class ProcessLabelWorkChain(WorkChain):
    """Label each frame with the process of a `ReferenceAdapter`, side by side."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(LabelCalculation, include=("frames", "reference"))
        spec.inputs.validator = None
        spec.expose_outputs(LabelCalculation, include=("labels", "results"))
        spec.outline(cls.run_processes, cls.gather)
        define_exit_codes(spec)

    def run_processes(self) -> Any:
        try:
            adapter = _adapter(self.inputs.reference)
        except MctheatError as error:
            return self.exit_codes[f"ERROR_{error.cause}"].format(message=str(error))
        for name, structure in split_frames(self.inputs.frames).items():
            self.to_context(**{name: self.submit(adapter.get_builder(structure))})
        return None

    def gather(self) -> Any:
        outputs = {
            name: node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).nested()
            for name, node in self.ctx.items()
            if node.is_finished_ok
        }
        results, node = gather_labels.run_get_node(self.inputs.frames, self.inputs.reference, **outputs)
        return self.out_many(results or {}) if node.is_finished_ok else pass_failure_on(self, "label", node)
