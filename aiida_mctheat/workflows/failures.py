"""Carry the cause of a failure up through the work chains."""

import re
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_mctheat.calculations.common import EXIT_STATUS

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


def pass_failure_on(chain: Any, step: str, node: orm.ProcessNode) -> ExitCode:
    """The exit code of a work chain whose step has failed: the step's own, if it is one of ours."""
    cause = cause_of(node)
    # A restart work chain has named the job already.
    job = re.match(r"\w+ (<\d+>: .*)", why_failed(node), re.DOTALL) if "job" in node.inputs else None
    return chain.exit_codes[f"ERROR_{cause}"].format(
        message=f"{step} {job[1] if job else f'<{node.pk}>: {why_failed(node)}'}"
    )
