"""The base of all our jobs."""

import re
from typing import Any, ClassVar

from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.engine import CalcJob, ExitCode, ProcessState
from aiida.engine.daemon.execmanager import submit_calculation
from aiida.engine.processes.calcjobs import tasks
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job
from plumpy.process_states import Interruption

from aiida_mctheat.calculations.common import EXIT_STATUS, FewQueries, define_exit_codes
from aiida_mctheat.calculations.resources import LIMIT_OPTION, check_options, for_scheduler, on_one_machine
from aiida_mctheat.core import SettingsError

UNFINISHED = EXIT_STATUS["OUT_OF_TIME"], EXIT_STATUS["INTERRUPTED"]
REFUSALS = (  # Waiting mends none of these, unlike a full queue or a scheduler that does not answer.
    # Slurm
    r"Requested time limit is invalid|Invalid (partition|qos|generic resource|feature)|node configuration is not avail",
    r"Memory specification can not be satisfied|More processors requested than|Node count specification invalid",
    r"(QOS|Assoc)Max\w+Per(Job|Node)",
    # PBS and Torque, SGE, LSF
    r"violates queue and/or server resource limits|exceeds queue resource limits|Unknown queue",
    r"parallel environment .* does not exist|no suitable queues",
    r"Cannot exceed queue's hard limit|No such queue|Too many (processors|tasks) requested",
)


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


def _refusal(node: Any, error: Exception) -> ExitCode | None:
    lines = str(error).rpartition("stderr=")[2].splitlines()
    if not (reasons := [line.strip() for line in lines if re.search("|".join(REFUSALS), line, re.IGNORECASE)]):
        return None
    names = "resources", "max_wallclock_seconds", "max_memory_kb", "queue_name", "qos"
    asked = ", ".join(f"{name}={node.get_option(name)}" for name in names if node.get_option(name))
    message = f"{node.computer.label} refused the job ({'; '.join(reasons)}). Change its options: {asked}"
    return ExitCode(EXIT_STATUS["SUBMISSION_REFUSED"], message, invalidates_cache=True)


async def _submit(node: orm.CalcJobNode, queue: Any, cancellable: Any) -> Any:
    """One attempt of our own. AiiDA would submit a job that is refused for good again for minutes, then pause it."""
    outcome = None
    if node.get_job_id() is None:
        try:
            async with queue.request_transport(node.get_authinfo()) as request:
                transport = await cancellable.with_interrupt(request)
                try:
                    outcome = submit_calculation(node, transport)
                except Exception as error:  # the queue would log a traceback
                    outcome = _refusal(node, error)
        except Interruption:
            raise
        except Exception:  # the queue has logged why there is no connection
            outcome = None
    if outcome is None:
        return await tasks.task_submit_job(node, queue, cancellable)
    node.set_state(CalcJobState.WITHSCHEDULER)
    return outcome


class Waiting(tasks.Waiting):
    """AiiDA's state of a job that waits, with `_submit`."""

    async def _launch_task(self, coro: Any, *args: Any, **kwargs: Any) -> Any:
        return await super()._launch_task(_submit if coro is tasks.task_submit_job else coro, *args, **kwargs)


class Job(FewQueries, CalcJob):
    """It runs under any of AiiDA's schedulers, and fails at once if that refuses it."""

    NAME: ClassVar[str]  # That of its entry point and its parser's, after `mctheat.`.
    TIMES = "status=$?; times; (exit $status)"  # Ends its script: the shell prints the CPU time of all it has run.

    def __init__(self, inputs: Any = None, *args: Any, **kwargs: Any) -> None:
        super().__init__(inputs and _with_native_resources(inputs), *args, **kwargs)

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_exit_codes(spec)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = f"mctheat.{cls.NAME}"
        options["resources"].default = lambda: on_one_machine()
        text = "A restart may raise `max_wallclock_seconds` up to this. By default it raises nothing."
        spec.input(f"metadata.options.{LIMIT_OPTION}", valid_type=int, required=False, help=text)
        text = "If the crystal is unstable: the wavevector, the pattern and any distorted structure."
        spec.output("diagnosis", valid_type=orm.Dict, required=False, help=text)
        spec.output("distorted", valid_type=orm.StructureData, required=False, help="That structure.")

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

    def carried_files(self, *patterns: str) -> list[tuple[str, str, str]]:
        """The `remote_copy_list` that brings the saved work from `parent_folder`."""
        parent = self.inputs.get("parent_folder")
        if not parent or parent.is_cleaned:
            return []
        return [(parent.computer.uuid, f"{parent.get_remote_path()}/{pattern}", ".") for pattern in patterns]
