"""Label frames by an AiiDA process of the user's choice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ExitCode, WorkChain, calcfunction
from ase import Atoms

from aiida_mctheat.calculations.common import EXIT_STATUS, define_exit_codes
from aiida_mctheat.calculations.training import LabelCalculation
from aiida_mctheat.core import MctheatError, collected, unheard
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.data import FramesData, ReferenceData
from aiida_mctheat.data.structure import structure_of
from aiida_mctheat.forces.labelling import sort_outcomes
from aiida_mctheat.forces.labels import NOMINAL, NOTES, Label, with_label
from aiida_mctheat.workflows.base import loop
from aiida_mctheat.workflows.failures import exit_code_of, pass_failure_on


def make_adapter(reference: ReferenceData, **changes: Any) -> Any:
    """That of a reference which is an AiiDA process, with any changes to its arguments."""
    settings: Any = reference.get_settings()
    return import_object(settings.adapter)(**settings.arguments | changes)


def warnings_of(adapter: Any, atoms: Atoms, outputs: Mapping[str, Any]) -> list[str]:
    """Those of an adapter, which need not be a `ReferenceAdapter`, about a cell."""
    return list(adapter.get_warnings(structure_of(atoms), outputs)) if hasattr(adapter, "get_warnings") else []


@calcfunction
def split_frames(frames: FramesData) -> dict[str, orm.StructureData]:
    """One structure for each frame. An attribute holds its cell before any strain."""
    structures = {}
    for index, atoms in enumerate(frames.get_atoms()):
        structures[f"frame_{index}"] = node = structure_of(atoms)
        node.base.attributes.set(NOMINAL, np.reshape(atoms.info.get(NOMINAL, atoms.cell[:]), (3, 3)).tolist())
    return structures


@calcfunction
def gather_labels(frames: FramesData, reference: ReferenceData, **outputs: Any) -> Any:
    """Read the outputs of each frame's process through the adapter. Frames without any have failed."""
    adapter, outcomes, notes = make_adapter(reference), [], set()
    for index, atoms in enumerate(frames.get_atoms()):
        try:
            if f"frame_{index}" not in outputs:
                raise MctheatError("its process failed")
            outcome: Any = with_label(atoms, Label(*adapter.get_label(outputs[f"frame_{index}"])))
            if said := warnings_of(adapter, atoms, outputs[f"frame_{index}"]):
                notes.update(said)
                outcome.info[NOTES] = " | ".join(said)
        except Exception as error:  # the user's code
            outcome = error
        outcomes.append(outcome)
    try:
        with unheard(), collected() as issued:
            labelled, summary = sort_outcomes(outcomes)
    except MctheatError as error:
        return ExitCode(EXIT_STATUS[error.cause], str(error))
    results = orm.Dict({**summary, "warnings": [*sorted(notes), *issued]})
    return {"labels": FramesData.from_atoms(labelled, labelled=True), "results": results}


class ProcessLabelWorkChain(WorkChain):
    """Label each frame with the process of a `ReferenceAdapter`, side by side."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(LabelCalculation, include=("frames", "reference"))
        spec.inputs.validator = None
        spec.expose_outputs(LabelCalculation, include=("labels", "results"))
        spec.outline(cls.set_up, loop(cls.some_wait)(cls.run_processes, cls.revise), cls.gather)
        define_exit_codes(spec)

    def set_up(self) -> None:
        self.ctx.structures, self.ctx.changes = dict(split_frames(self.inputs.frames)), {}
        self.ctx.waiting = dict(self.ctx.structures)

    def some_wait(self) -> bool:
        return bool(self.ctx.waiting)

    def run_processes(self) -> Any:
        try:
            adapter = make_adapter(self.inputs.reference, **self.ctx.changes)
            for name in list(self.ctx.waiting)[: getattr(adapter, "max_concurrent", None)]:
                self.to_context(**{name: self.submit(adapter.get_builder(self.ctx.waiting.pop(name)))})
        except MctheatError as error:
            return exit_code_of(self, error)
        return None

    def revise(self) -> None:
        adapter = make_adapter(self.inputs.reference)
        if self.ctx.changes or not hasattr(adapter, "revise"):
            return
        if changes := adapter.revise(list(self._finished().values())):
            self.report(f"labelling all cells again, with {changes}")
            self.ctx.changes, self.ctx.waiting = changes, dict(self.ctx.structures)

    def _finished(self) -> dict[str, Any]:
        """The outputs of each frame's process that has finished well."""
        return {
            name: node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).nested()
            for name, node in self.ctx.items()
            if name.startswith("frame_") and node.is_finished_ok
        }

    def gather(self) -> Any:
        results, node = gather_labels.run_get_node(self.inputs.frames, self.inputs.reference, **self._finished())
        return self.out_many(results or {}) if node.is_finished_ok else pass_failure_on(self, "label", node)
