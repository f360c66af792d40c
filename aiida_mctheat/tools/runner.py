"""AiiDA's runner for a command that waits: it polls next to nothing, and leaves nothing behind when it is stopped."""

import asyncio
import contextlib
import shlex
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.engine import CalcJob, Process, ProcessBuilder, ProcessState
from aiida.engine.persistence import AiiDAPersister
from aiida.engine.processes.calcjobs.manager import JobManager
from aiida.engine.runners import Runner
from aiida.manage.caching import enable_caching

from aiida_mctheat.calculations.job import Job
from aiida_mctheat.core import MctheatError, SettingsError
from aiida_mctheat.drivers import meter
from aiida_mctheat.tools import cancelling, profiles, stopping
from aiida_mctheat.tools.board import Board
from aiida_mctheat.workflows.failures import STOPPED

TICK = 0.2  # Seconds between two looks at what costs nothing to see.
GLANCE = 0.05  # The same for what the next step waits on.
QUIET = 60.0  # Seconds between two of AiiDA's own looks at a job on this machine.
GRACE = 3.0  # Seconds for a job that is being submitted or stored, once the command is to stop.
UNDER_WAY = CalcJobState.SUBMITTING, CalcJobState.STASHING, CalcJobState.RETRIEVING, CalcJobState.PARSING


class _Jobs(JobManager):
    """Watch a job on this machine by its process number. Each of AiiDA's looks runs `ps` and writes to the database."""

    def __init__(self, queue: Any) -> None:
        super().__init__(queue)
        self._seen: set[Hashable] = set()

    async def _update(self, authinfo: orm.AuthInfo, job_id: Any) -> Any:
        if job_id in self._seen and cancelling.runs_here(authinfo.computer):
            for _ in range(round(QUIET / GLANCE)):
                if not cancelling.is_alive(int(job_id)):
                    self._seen.discard(job_id)
                    return None
                await asyncio.sleep(GLANCE)
        self._seen.add(job_id)
        with super().request_job_info_update(authinfo, job_id) as request:
            return await request

    @contextlib.contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[Any]:
        task = asyncio.ensure_future(self._update(authinfo, job_id))
        try:
            yield task
        finally:
            task.cancel()


class _NoCheckpoints(AiiDAPersister):
    """No daemon takes these processes over, and a stopped command resumes from the cache. Checkpoints are slow."""

    def save_checkpoint(self, process: Any, tag: str | None = None) -> None:
        pass

    def delete_checkpoint(self, pid: Hashable, tag: str | None = None) -> None:
        pass


class ForegroundRunner(Runner):
    """It knows all its processes, so it needs neither a broker nor the database to follow them or to end them."""

    def __init__(self) -> None:
        super().__init__(poll_interval=1, persister=_NoCheckpoints())
        self._jobs = _Jobs(self.transport)
        self._processes: dict[Any, Process] = {}

    @property
    def job_manager(self) -> JobManager:
        return self._jobs

    @property
    def is_daemon_runner(self) -> bool:
        """AiiDA asks this only to see whether a calculation function may take over Ctrl-C."""
        return True

    @property
    def jobs(self) -> list[CalcJob]:
        """Those that have not ended."""
        return [each for each in self._processes.values() if isinstance(each, CalcJob) and not each.has_terminated()]

    def instantiate_process(self, process: Any, **inputs: Any) -> Any:
        made = super().instantiate_process(process, **inputs)
        self._processes[made.pid] = made
        made.future().add_done_callback(lambda _: self._processes.pop(made.pid))
        return made

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        if pk in self._processes:
            self._processes[pk].future().add_done_callback(lambda _: callback())
        else:
            super().call_on_process_finish(pk, callback)

    async def _follow(self, process: Process, board: Board) -> None:
        task = self.loop.create_task(process.step_until_terminated())
        while not (task.done() or stopping.requested()):
            await asyncio.wait([task], timeout=TICK)
            board.look(self.jobs)
            for job in self.jobs:
                if job.paused:
                    self._unpause(job)
        if task.done():
            process.future().result()
        deadline = time.monotonic() + GRACE
        while time.monotonic() < deadline and any(job.node.get_state() in UNDER_WAY for job in self.jobs):
            await asyncio.sleep(GLANCE)

    def _unpause(self, job: Any) -> None:
        """AiiDA pauses a job whose computer keeps failing, and `verdi process play` cannot reach this runner."""
        if job.node.get_job_id() is None:
            advice = f"`verdi process report {job.pid}` says why. Mend that, and run the command again with --cache"
            raise MctheatError(f"the job <{job.pid}> cannot be started on {job.node.computer.label}: {advice}")
        job.play()

    async def _cancel_tasks(self) -> None:
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _end_all(self) -> list[str]:
        """Returns the jobs that could not be cancelled."""
        if all(each.has_terminated() for each in self._processes.values()):
            return []
        self.run_until_complete(self._cancel_tasks())  # type: ignore[arg-type]
        started = [job for job in self.jobs if job.node.get_job_id()]
        left_running = cancelling.cancel([job.node for job in started])
        for process in reversed(list(self._processes.values())):
            if process.has_terminated():
                continue
            if process in started and isinstance(process, Job) and process.needs_parent(process.inputs.code):
                # As an interrupted job it stays in the cache, where it leads the next run to its saved work.
                code = process.exit_codes.ERROR_INTERRUPTED.format(message=STOPPED)
                process.node.set_process_status(None)
                process.transition_to(process.create_state(ProcessState.FINISHED, code, False))
            else:
                process.kill(STOPPED, force_kill=True)
        return left_running

    def follow(self, builder: ProcessBuilder, cache: bool) -> orm.ProcessNode:
        """Run a work chain to its end, and return its node. A signal ends all its jobs and processes first."""
        profiles.show_progress()
        board = Board()
        with stopping.deferred(), enable_caching() if cache else contextlib.nullcontext(), meter.describing(board.line):
            try:
                process = self.instantiate_process(builder)
            except ValueError as error:  # the engine's checks of the inputs
                raise SettingsError(str(error)) from None
            try:
                self.run_until_complete(self._follow(process, board))  # type: ignore[arg-type]
            finally:
                stopping.advise(_advice(cache, self._end_all()))
        return process.node


def _advice(cache: bool, left_running: list[str]) -> str:
    words = ["mctheat", *sys.argv[1:]]
    if not cache:
        words.insert(words.index("--") if "--" in words else len(words), "--cache")
    command = shlex.join(words)
    warning = f"These could not be cancelled: {'; '.join(left_running)}. " if left_running else ""
    return f"{warning}The finished jobs are stored. To resume with --cache, which does not repeat them:\n  {command}"
