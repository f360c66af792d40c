"""End the jobs of a command that is stopped, and wait until they are gone."""

import contextlib
import os
import signal
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
from aiida import orm
from aiida.schedulers.datastructures import JobState

PATIENCE = 5.0  # Seconds for a job to save its work and end.


def runs_here(computer: orm.Computer) -> bool:
    """Whether a computer's jobs are plain processes of this machine."""
    return (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")


def is_alive(number: int) -> bool:
    """Whether a process of this machine still runs."""
    try:
        return bool(psutil.Process(number).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _wait(running: Callable[[], bool], pause: float) -> None:
    deadline = time.monotonic() + PATIENCE
    while running() and time.monotonic() < deadline:
        time.sleep(pause)


def _cancel_here(jobs: Sequence[Any]) -> None:
    groups, processes = [], []
    for job in jobs:
        with contextlib.suppress(psutil.Error, OSError):
            shell = psutil.Process(int(job.get_job_id()))
            if Path(shell.cwd()).samefile(job.get_remote_workdir()):  # the number may have gone to another process
                # AiiDA gives each job a group of its own, but MPI ranks leave it.
                groups.append(os.getpgid(shell.pid))
                processes += [shell, *shell.children(recursive=True)]

    def send(number: int) -> None:
        for group in set(groups) - {os.getpgrp()}:
            with contextlib.suppress(OSError):
                os.killpg(group, number)
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)

    send(signal.SIGINT)  # it tells mctheat that this is the user's wish, and not the end of its time
    send(signal.SIGTERM)
    _wait(lambda: any(is_alive(process.pid) for process in processes), 0.05)
    send(signal.SIGKILL)


def _cancel_there(jobs: Sequence[Any]) -> None:
    computer, numbers = jobs[0].computer, [job.get_job_id() for job in jobs]
    with jobs[0].get_authinfo().get_transport() as transport:
        scheduler = computer.get_scheduler()
        scheduler.set_transport(transport)

        def running() -> bool:
            by_user = scheduler.get_feature("can_query_by_user")
            found = scheduler.get_jobs(user="$USER") if by_user else scheduler.get_jobs(jobs=numbers)
            return any(each.job_id in numbers and each.job_state != JobState.DONE for each in found)

        accepted = True
        for number in numbers:
            if computer.scheduler_type == "core.direct":  # AiiDA would look for the job's children on this machine
                transport.exec_command_wait(f"group=$(ps -o pgid= -p {int(number)}) && kill -- -$((group))")
            elif not scheduler.kill_job(number):
                accepted = False
        _wait(running, 0.5)
        if not accepted and running():
            raise OSError("the scheduler refuses to cancel it")


def cancel(jobs: Sequence[Any]) -> list[str]:
    """End the jobs of these nodes. Returns a text for each that may still be running."""
    left = []
    for computer in {job.computer.pk: job.computer for job in jobs}.values():
        own = [job for job in jobs if job.computer.pk == computer.pk]
        try:
            (_cancel_here if runs_here(computer) else _cancel_there)(own)
        except Exception as error:  # each transport has its own
            left += [f"job {job.get_job_id()} on {computer.label} ({error})" for job in own]
    return left
