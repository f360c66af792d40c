"""Carry the cause of a failure up through the work chains."""

import re
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, WorkChain

from aiida_mctheat.calculations.common import EXIT_STATUS
from aiida_mctheat.core import MctheatError

STOPPED = "its command was stopped"


def was_stopped(node: orm.ProcessNode) -> bool:
    """Whether a process ended because the user stopped its command, which is no fault of its own."""
    return STOPPED in (node.exit_message, node.process_status)


def why_failed(node: orm.ProcessNode) -> str:
    """The exit message of a process, or else how it ended."""
    if node.exit_message:
        return node.exit_message
    return node.exception.strip().splitlines()[-1] if node.exception else "it was killed"


def cause_of(node: orm.ProcessNode) -> str:
    """The label of a failed process's exit code, after `ERROR_`."""
    return next((cause for cause, status in EXIT_STATUS.items() if status == node.exit_status), "STEP_FAILED")


def diagnosis_of(node: orm.ProcessNode) -> dict[str, Any] | None:
    """That of an instability which has ended a process, or its first child to fail, from the job that found it."""
    if "diagnosis" in node.outputs:
        return node.outputs.diagnosis.get_dict()
    failed = [child for child in sorted(node.called, key=lambda child: child.ctime) if child.is_failed]
    # A chain passes on the status of its last failure. Earlier ones have been cured.
    own = [child for child in failed if child.exit_status == node.exit_status][-1:]
    return next(filter(None, map(diagnosis_of, own or failed)), None)


def failure_of(step: str, node: orm.ProcessNode) -> MctheatError:
    """That of a failed process, with its cause. It names any `step`, and the number of its job or work chain."""
    message = why_failed(node)
    if step:
        # A restart work chain has named the job already.
        job = re.match(r"\w+ (<\d+>: .*)", message, re.DOTALL) if "job" in node.inputs else None
        message = f"{step} {job[1]}" if job else f"{step} <{node.pk}>: {message}"
    error = MctheatError(message)
    error.cause, error.diagnosis = cause_of(node), diagnosis_of(node)
    return error


def exit_code_of(chain: WorkChain, error: MctheatError) -> ExitCode:
    """That of a work chain which an error ends."""
    return chain.exit_codes[f"ERROR_{error.cause}"].format(message=str(error))


def pass_failure_on(chain: WorkChain, step: str, node: orm.ProcessNode) -> ExitCode:
    """The exit code of a work chain whose step has failed: the step's own, if it is one of ours."""
    return exit_code_of(chain, failure_of(step, node))
