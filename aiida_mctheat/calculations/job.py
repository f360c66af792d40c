"""The base of all our jobs."""

from typing import Any

from aiida import orm
from aiida.engine import CalcJob, ProcessState
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from aiida_mctheat.calculations.common import EXIT_STATUS, Allocation, allocation
from aiida_mctheat.calculations.resources import check_options, for_scheduler, on_one_machine
from aiida_mctheat.calculations.submission import Waiting
from aiida_mctheat.core.errors import SettingsError

UNFINISHED = EXIT_STATUS["OUT_OF_TIME"], EXIT_STATUS["INTERRUPTED"]


def _computer(inputs: Any) -> orm.Computer | None:
    return getattr(inputs.get("code"), "computer", None) or inputs.get("metadata", {}).get("computer")


def _with_native_resources(inputs: Any) -> Any:
    """A port's default cannot depend on the computer, so it is translated here."""
    if not (computer := _computer(inputs)):
        return inputs
    metadata = dict(inputs.get("metadata", {}))
    options = dict(metadata.get("options", {}))
    given = options.get("resources", on_one_machine())
    if not isinstance(given, dict) or (native := for_scheduler(given, computer)) == given:
        return inputs
    return {**inputs, "metadata": {**metadata, "options": {**options, "resources": native}}}


def validate_job(inputs: Any, context: Any) -> str | None:
    """AiiDA's checks of a job's inputs, and ours of its options."""
    try:
        if computer := _computer(inputs):
            check_options(inputs.get("metadata", {}).get("options", {}), computer)
    except SettingsError as error:
        return str(error)
    return validate_calc_job(_with_native_resources(inputs), context)


class Job(CalcJob):
    """It runs under any of AiiDA's schedulers, and fails at once if that refuses it."""

    def __init__(self, inputs: Any = None, *args: Any, **kwargs: Any) -> None:
        super().__init__(inputs and _with_native_resources(inputs), *args, **kwargs)

    @classmethod
    def get_state_classes(cls) -> Any:
        return {**super().get_state_classes(), ProcessState.WAITING: Waiting}

    @classmethod
    def needs_parent(cls, code: orm.AbstractCode) -> bool:
        """Whether a job finds the work of an earlier one only through `parent_folder`."""
        return False

    @classmethod
    def is_valid_cache(cls, node: orm.ProcessNode) -> bool:
        """An unfinished job leads to the next one through its folder, unless one with the same inputs has finished."""
        if node.exit_status not in UNFINISHED:
            return super().is_valid_cache(node)
        if not cls.needs_parent(node.inputs.code):
            return False
        filters = {"extras._aiida_hash": node.base.caching.get_hash(), "attributes.exit_status": 0}
        finished = orm.QueryBuilder().append(orm.CalcJobNode, filters=filters).all(flat=True)
        return not any(job.base.caching.is_valid_cache for job in finished)

    @property
    def granted(self) -> Allocation:
        return allocation(self.options, self.inputs.code, self.node.computer)

    def carried_files(self, *patterns: str) -> list[tuple[str, str, str]]:
        """The `remote_copy_list` that brings the saved work from `parent_folder`."""
        parent = self.inputs.get("parent_folder")
        if not parent or parent.is_cleaned:
            return []
        return [(parent.computer.uuid, f"{parent.get_remote_path()}/{pattern}", ".") for pattern in patterns]
