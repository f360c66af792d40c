"""Every job runs in one of these work chains, which start it again after a fault."""

import re
from collections.abc import Hashable
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ProcessHandlerReport, ToContext, process_handler

from aiida_mctheat.calculations.common import EXIT_STATUS, FewQueries, define_exit_codes
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.job import UNFINISHED
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import HeatCalculation, MdCalculation
from aiida_mctheat.calculations.resources import LIMIT_OPTION, wallclock_limit, with_fewer_ranks
from aiida_mctheat.calculations.sample import SampleCalculation
from aiida_mctheat.calculations.training import BornCalculation, FitPotentialCalculation, LabelCalculation
from aiida_mctheat.sampling.dynamics.resume import PROGRESS_FILE
from aiida_mctheat.sampling.dynamics.settings import MOST_EXTENSIONS, MOST_HALVINGS
from aiida_mctheat.workflows.base import loop, when
from aiida_mctheat.workflows.failures import pass_failure_on, was_stopped
from aiida_mctheat.workflows.labelling import ProcessLabelWorkChain

MOST_JOBS = 80
MOST_BATCHES = 1000  # The jobs of a sampler, which with an adapter are one for each step of its chains.
RETRIES = 3  # For each cause but the wall time of a job that keeps its progress.
PATIENCE = 8  # A step gives up when so many jobs in a row have run out of time at the same point.


class RestartWorkChain(FewQueries, BaseRestartWorkChain):
    """Run the job in `job`. If a fault cannot be handled, it fails with the job's own exit code."""

    STEP: ClassVar[str]
    KEEPS_PROGRESS = False  # Whether a new job finds the work of the last.

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace="job")
        spec.inputs["max_iterations"].default = lambda: orm.Int(MOST_JOBS)
        spec.expose_outputs(cls._process_class, exclude=("retrieved", "remote_stash", "diagnosis", "distorted"))
        spec.outline(cls.setup, loop(cls.should_run_process)(*cls.iteration()), cls.results)
        define_exit_codes(spec)
        # The base class gives these the statuses of other causes of ours.
        too_many = "the job has not finished in `max_iterations`: raise that, or the option max_wallclock_seconds"
        spec.exit_code(396, "ERROR_MAXIMUM_ITERATIONS_EXCEEDED", message=too_many)
        spec.exit_code(397, "ERROR_SUB_PROCESS_EXCEPTED", message="the job raised an exception")
        spec.exit_code(398, "ERROR_SUB_PROCESS_KILLED", message="the job was killed by the user")

    @classmethod
    def iteration(cls) -> list[Any]:
        """The steps of the outline for each job."""
        return [cls.run_process, cls.inspect_process]

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = self.exposed_inputs(self.process_class, "job")
        metadata = self.ctx.inputs["metadata"] = dict(self.ctx.inputs["metadata"])
        metadata["options"] = dict(metadata["options"])
        self._options.pop(LIMIT_OPTION, None)  # it would be part of the job's hash

    def on_terminated(self) -> None:
        """Once this chain has given up, the cache must not replay its interrupted jobs to the next one."""
        super().on_terminated()
        if self.node.is_failed:
            for child in self.ctx.get("children", ()):
                if child.exit_status in UNFINISHED:
                    for same in child.base.caching.get_all_same_nodes():
                        same.base.caching.is_valid_cache = False

    @property
    def _options(self) -> dict[str, Any]:
        return self.ctx.inputs["metadata"]["options"]

    def _failures(self, cause: str) -> int:
        return sum(child.exit_status == EXIT_STATUS[cause] and not was_stopped(child) for child in self.ctx.children)

    def _meets(self, node: orm.CalcJobNode, cause: str, retries: int = RETRIES) -> bool:
        """Whether the job failed of this cause, and no more than `retries` have."""
        return node.exit_status == EXIT_STATUS[cause] and self._failures(cause) <= retries

    def _retry(self, node: orm.CalcJobNode, action: str, afresh: bool = False) -> ProcessHandlerReport:
        """Let the next job go on from this one, or start afresh. Some jobs find their earlier work by themselves."""
        job: Any = self.process_class
        if job.needs_parent(self.ctx.inputs["code"]):
            self.ctx.inputs.pop("parent_folder", None)
            if not afresh:
                self.ctx.inputs["parent_folder"] = node.outputs.remote_folder
        self.report(f"{self.STEP} <{node.pk}>: {node.exit_message}. Action: {action}")
        return ProcessHandlerReport(do_break=True)

    def point_reached(self, node: orm.CalcJobNode) -> Hashable:
        """What is the same for two jobs only if the work has not advanced between them."""
        return node.pk

    def _is_stuck(self) -> bool:
        last = self.ctx.children[-PATIENCE:]
        if sum(child.exit_status == EXIT_STATUS["OUT_OF_TIME"] for child in last) < PATIENCE:
            return False
        return len({self.point_reached(child) for child in last}) == 1

    @process_handler(priority=600)
    def handle_wall_time(self, node: Any) -> ProcessHandlerReport | None:
        """Go on from the saved work. A job that saves none, or keeps running out, gets more time if that is allowed."""
        if node.exit_status != EXIT_STATUS["OUT_OF_TIME"]:
            return None
        seconds = self._options.get("max_wallclock_seconds")
        limit = wallclock_limit(self.inputs.job.metadata.options, node.computer) or seconds
        longer = min(2 * seconds, limit) if seconds and limit else limit
        goes_on = self.KEEPS_PROGRESS and not self._is_stuck()
        if longer == seconds and not goes_on:
            code = pass_failure_on(self, self.STEP, node)
            return ProcessHandlerReport(True, code._replace(message=f"{code.message}. {self._advice(node, seconds)}"))
        action = "going on from the saved work" if self.KEEPS_PROGRESS else "starting again"
        if longer != seconds and not (goes_on and self._failures("OUT_OF_TIME") % 5):
            self._options["max_wallclock_seconds"] = longer
            action += f" with {longer} s"
        return self._retry(node, action)

    def _advice(self, node: Any, seconds: int | None) -> str:
        time = f"{seconds} s" if seconds else "the queue's default time"
        if self.KEEPS_PROGRESS:
            reason = f"{PATIENCE} jobs in a row saved no new work in {time}"
        else:
            reason = f"This step saves no work on the way, and does not fit in {time}"
        if seconds and seconds == wallclock_limit({}, node.computer):
            remedy = f"`mctheat setup {node.computer.label} --wallclock-limit` allows no more: raise that limit"
        elif LIMIT_OPTION in self.inputs.job.metadata.options:
            remedy = f"Raise the option {LIMIT_OPTION}"
        else:
            remedy = f"Raise the option max_wallclock_seconds, or let restarts raise it with {LIMIT_OPTION}"
        return f"{reason}. {remedy}, or make the step smaller. With --cache, the finished jobs are not repeated"

    @process_handler(priority=500)
    def handle_memory(self, node: Any) -> ProcessHandlerReport | None:
        """Ask for twice the memory, up to the computer's; or else put half as many ranks on each machine."""
        if not self._meets(node, "OUT_OF_MEMORY"):
            return None
        size, most = self._options.get("max_memory_kb"), node.computer.get_default_memory_per_machine()
        fewer = with_fewer_ranks(self._options["resources"], node.computer)
        if size and not (most and size >= most):
            self._options["max_memory_kb"] = size = min(2 * size, most or 2 * size)
            action = f"asking for {size} kB"
        elif fewer and self._process_class is KappaCalculation:  # each of its ranks holds all the phonons
            self._options["resources"] = fewer
            ranks, threads = fewer["num_mpiprocs_per_machine"], fewer["num_cores_per_mpiproc"]
            action = f"running {ranks} ranks of {threads} threads on each machine"
        else:
            return None
        return self._retry(node, action)

    @process_handler(priority=400)
    def handle_killed(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on after a job that was cancelled or killed, or whose machine failed."""
        if not self._meets(node, "INTERRUPTED"):
            return None
        return self._retry(node, "going on from the saved work" if self.KEEPS_PROGRESS else "starting again")

    @process_handler(priority=300)
    def handle_truncated_output(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Start again, since the damage may lie in an earlier job's files."""
        if not self._meets(node, "INCOMPLETE_OUTPUT"):
            return None
        self.ctx.inputs["metadata"]["disable_cache"] = True
        return self._retry(node, "starting again", afresh=True)

    @process_handler(priority=1)
    def handle_other_failure(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Pass on what no other handler has taken."""
        return None if node.is_finished_ok else ProcessHandlerReport(True, pass_failure_on(self, self.STEP, node))


class _RunWorkChain(RestartWorkChain):
    STEP = "dynamics"
    KEEPS_PROGRESS = True

    def point_reached(self, node: orm.CalcJobNode) -> Hashable:
        files = node.outputs.retrieved
        return files.get_object_content(PROGRESS_FILE) if PROGRESS_FILE in files.list_object_names() else None

    def _change(self, **values: Any) -> None:
        self.ctx.inputs["parameters"] = orm.Dict({**self.ctx.inputs["parameters"].get_dict(), **values})

    @process_handler(priority=200)
    def handle_lost_atoms(self, node: Any) -> ProcessHandlerReport | None:
        """Start again with half the time step."""
        if not self._meets(node, "UNSTABLE_DYNAMICS", MOST_HALVINGS):
            return None
        timestep = node.process_class.get_settings(node.inputs).timestep / 2
        self._change(timestep=timestep)
        return self._retry(node, f"starting again with a step of {timestep:g} fs", afresh=True)

    @process_handler(priority=100)
    def handle_unsettled(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Run on, for an NPT cell that still drifts or a contrast that has not decayed."""
        if not self._meets(node, "NOT_SETTLED", MOST_EXTENSIONS):
            return None
        self._change(**node.outputs.results["run_on"])
        return self._retry(node, "running on")


class MdWorkChain(_RunWorkChain):
    """`MdCalculation`, which goes on from LAMMPS' restart file."""

    _process_class = MdCalculation


class HeatRunWorkChain(_RunWorkChain):
    """`HeatCalculation`, which goes on from LAMMPS' restart file."""

    _process_class = HeatCalculation


class SampleWorkChain(RestartWorkChain):
    """`SampleCalculation`, which finds the labels of the earlier jobs. An adapter labels between two of them."""

    _process_class, STEP, KEEPS_PROGRESS = SampleCalculation, "sample", True

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["max_iterations"].default = lambda: orm.Int(MOST_BATCHES)

    @classmethod
    def iteration(cls) -> list[Any]:
        return [*super().iteration(), when(cls.wants_labels)(cls.label_frames, cls.take_labels)]

    @process_handler(priority=700)
    def handle_wanted_labels(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Run again once the frames are labelled."""
        return ProcessHandlerReport(do_break=True) if "frames" in node.outputs else None

    def wants_labels(self) -> bool:
        return "frames" in self.ctx.children[-1].outputs

    def label_frames(self) -> Any:
        frames = self.ctx.children[-1].outputs.frames
        self.report(f"sample: labelling {frames.count} cells")
        return ToContext(label=self.submit(ProcessLabelWorkChain, frames=frames, reference=self.inputs.job.forces))

    def take_labels(self) -> Any:
        if not self.ctx.label.is_finished_ok:
            return pass_failure_on(self, "label", self.ctx.label)
        if (results := self.ctx.label.outputs.results)["failures"]:  # a sampler can spare no frame
            return self.exit_codes.ERROR_LABELLING_FAILED.format(message=results["warnings"][-1])
        known = dict(self.ctx.inputs.get("labels", {}))
        self.ctx.inputs["labels"] = {**known, f"batch_{len(known):03d}": self.ctx.label.outputs.labels}
        return None


class FitWorkChain(RestartWorkChain):
    """`FitCalculation`."""

    _process_class, STEP = FitCalculation, "fit"


class KappaWorkChain(RestartWorkChain):
    """`KappaCalculation`, which goes on from its checkpoint."""

    _process_class, STEP, KEEPS_PROGRESS = KappaCalculation, "kappa", True

    def point_reached(self, node: orm.CalcJobNode) -> Hashable:
        return tuple(re.findall(r"\d+ of \d+ \S+ resumed from the checkpoint", node.get_scheduler_stderr() or ""))


class LabelWorkChain(RestartWorkChain):
    """`LabelCalculation`, which finds the labels of the earlier jobs."""

    _process_class, STEP, KEEPS_PROGRESS = LabelCalculation, "label", True


class FitPotentialWorkChain(RestartWorkChain):
    """`FitPotentialCalculation`."""

    _process_class, STEP = FitPotentialCalculation, "model"


class BornWorkChain(RestartWorkChain):
    """`BornCalculation`."""

    _process_class, STEP = BornCalculation, "born"
