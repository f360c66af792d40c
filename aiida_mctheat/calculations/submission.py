"""End a job that the scheduler refuses for good. AiiDA would submit it again for minutes, and then pause it."""

import re
from typing import Any

from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.engine import ExitCode
from aiida.engine.daemon.execmanager import submit_calculation
from aiida.engine.processes.calcjobs import tasks
from plumpy.process_states import Interruption

from aiida_mctheat.calculations.common import EXIT_STATUS

REFUSALS = (
    # Slurm
    r"Requested time limit is invalid|Invalid (partition|qos|generic resource|feature)|node configuration is not avail",
    r"Memory specification can not be satisfied|More processors requested than|Node count specification invalid",
    r"(QOS|Assoc)Max\w+Per(Job|Node)",
    # PBS and Torque, SGE, LSF
    r"violates queue and/or server resource limits|exceeds queue resource limits|Unknown queue",
    r"parallel environment .* does not exist|no suitable queues",
    r"Cannot exceed queue's hard limit|No such queue|Too many (processors|tasks) requested",
)
"""Waiting mends none of these, unlike a full queue or a scheduler that does not answer."""


def _refusal(node: Any, error: Exception) -> ExitCode | None:
    lines = str(error).rpartition("stderr=")[2].splitlines()
    if not (reasons := [line.strip() for line in lines if re.search("|".join(REFUSALS), line, re.IGNORECASE)]):
        return None
    names = "resources", "max_wallclock_seconds", "max_memory_kb", "queue_name", "qos"
    asked = ", ".join(f"{name}={node.get_option(name)}" for name in names if node.get_option(name))
    message = f"{node.computer.label} refused the job ({'; '.join(reasons)}). Change its options: {asked}"
    return ExitCode(EXIT_STATUS["SUBMISSION_REFUSED"], message, invalidates_cache=True)


async def _submit(node: orm.CalcJobNode, queue: Any, cancellable: Any) -> Any:
    """One attempt of our own, before AiiDA's."""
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
