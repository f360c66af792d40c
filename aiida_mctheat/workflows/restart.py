"""Every job runs in one of these work chains, which start it again after a fault."""

from typing import Any, ClassVar

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ProcessHandlerReport, process_handler, while_

from aiida_mctheat.calculations.common import EXIT_STATUS, define_exit_codes
from aiida_mctheat.calculations.fit import FitCalculation
from aiida_mctheat.calculations.kappa import KappaCalculation
from aiida_mctheat.calculations.md import HeatCalculation, MdCalculation
from aiida_mctheat.calculations.training import BornCalculation, FitPotentialCalculation, LabelCalculation
from aiida_mctheat.workflows.failures import pass_failure_on

MOST_JOBS = 20
RETRIES = 3
"""For each cause but the wall time of a job that keeps its progress."""


class RestartWorkChain(BaseRestartWorkChain):
    """Run the job in `job`. If a fault cannot be handled, it fails with the job's own exit code."""

    STEP: ClassVar[str]
    KEEPS_PROGRESS = False
    """Whether a new job finds the work of the last."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace="job")
        spec.inputs["max_iterations"].default = lambda: orm.Int(MOST_JOBS)
        spec.expose_outputs(cls._process_class, exclude=("retrieved", "remote_stash"))
        loop: Any = while_
        spec.outline(cls.setup, loop(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)
        define_exit_codes(spec)
        # The base class gives these the statuses of other causes of ours.
        spec.exit_code(396, "ERROR_MAXIMUM_ITERATIONS_EXCEEDED", message="the job has not finished in `max_iterations`")
        spec.exit_code(397, "ERROR_SUB_PROCESS_EXCEPTED", message="the job raised an exception")
        spec.exit_code(398, "ERROR_SUB_PROCESS_KILLED", message="the job was killed by the user")

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = self.exposed_inputs(self.process_class, "job")
        metadata = self.ctx.inputs["metadata"] = dict(self.ctx.inputs["metadata"])
        metadata["options"] = dict(metadata["options"])

    def on_terminated(self) -> None:
        """Once this chain has given up, the cache must not replay its interrupted jobs to the next one."""
        super().on_terminated()
        if self.node.is_failed:
            for child in self.ctx.get("children", ()):
                if child.exit_status in (EXIT_STATUS["OUT_OF_TIME"], EXIT_STATUS["INTERRUPTED"]):
                    for twin in child.base.caching.get_all_same_nodes():
                        twin.base.caching.is_valid_cache = False

    @property
    def _options(self) -> dict[str, Any]:
        return self.ctx.inputs["metadata"]["options"]

    def _failures(self, cause: str) -> int:
        return sum(child.exit_status == EXIT_STATUS[cause] for child in self.ctx.children)

    def _meets(self, node: orm.CalcJobNode, cause: str, retries: int = RETRIES) -> bool:
        """Whether the job failed of this cause, and no more than `retries` have."""
        return node.exit_status == EXIT_STATUS[cause] and self._failures(cause) <= retries

    def _retry(self, node: orm.CalcJobNode, action: str) -> ProcessHandlerReport:
        self.report(f"{self.STEP} <{node.pk}>: {node.exit_message}. Action: {action}")
        return ProcessHandlerReport(do_break=True)

    def go_on_from(self, node: orm.CalcJobNode | None) -> None:
        """Let the next job go on from this one, or start afresh. Most jobs find their earlier work by themselves."""

    @process_handler(priority=600)
    def handle_wall_time(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on from the saved work. A job that saves none, or keeps running out, gets twice the time."""
        if not self._meets(node, "OUT_OF_TIME", MOST_JOBS**2 if self.KEEPS_PROGRESS else RETRIES):
            return None
        self.go_on_from(node)
        actions = ["going on from the saved work" if self.KEEPS_PROGRESS else "starting again"]
        seconds = self._options.get("max_wallclock_seconds")
        if seconds and not (self.KEEPS_PROGRESS and self._failures("OUT_OF_TIME") % 5):
            self._options["max_wallclock_seconds"] = 2 * seconds
            actions.append(f"with {2 * seconds} s")
        return self._retry(node, " ".join(actions))

    @process_handler(priority=500)
    def handle_memory(self, node: Any) -> ProcessHandlerReport | None:
        """Ask for twice the memory, up to the computer's; or else put half as many ranks on each machine."""
        if not self._meets(node, "OUT_OF_MEMORY"):
            return None
        size, most = self._options.get("max_memory_kb"), node.computer.get_default_memory_per_machine()
        resources = dict(self._options["resources"])
        ranks = resources.get("num_mpiprocs_per_machine", 1)
        if size and not (most and size >= most):
            self._options["max_memory_kb"] = size = min(2 * size, most or 2 * size)
            action = f"asking for {size} kB"
        elif ranks % 2 == 0 and self._process_class is KappaCalculation:  # each of its ranks holds all the phonons
            cores = 2 * resources.get("num_cores_per_mpiproc", 1)
            resources.pop("tot_num_mpiprocs", None)
            self._options["resources"] = resources | {
                "num_mpiprocs_per_machine": ranks // 2,
                "num_cores_per_mpiproc": cores,
            }
            action = f"running {ranks // 2} ranks of {cores} threads on each machine"
        else:
            return None
        self.go_on_from(node)
        return self._retry(node, action)

    @process_handler(priority=400)
    def handle_killed(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on after a job that was cancelled or killed, or whose machine failed."""
        if not self._meets(node, "INTERRUPTED"):
            return None
        self.go_on_from(node)
        return self._retry(node, "going on from the saved work" if self.KEEPS_PROGRESS else "starting again")

    @process_handler(priority=300)
    def handle_truncated_output(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Start again, since the damage may lie in an earlier job's files."""
        if not self._meets(node, "INCOMPLETE_OUTPUT"):
            return None
        self.go_on_from(None)
        self.ctx.inputs["metadata"]["disable_cache"] = True
        return self._retry(node, "starting again")

    @process_handler(priority=1)
    def handle_other_failure(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Pass on what no other handler has taken."""
        return None if node.is_finished_ok else ProcessHandlerReport(True, pass_failure_on(self, self.STEP, node))


class _RunWorkChain(RestartWorkChain):
    STEP = "dynamics"
    KEEPS_PROGRESS = True

    def go_on_from(self, node: orm.CalcJobNode | None) -> None:
        self.ctx.inputs.pop("parent_folder", None)
        if node:
            self.ctx.inputs["parent_folder"] = node.outputs.remote_folder

    def _change(self, **values: Any) -> None:
        self.ctx.inputs["parameters"] = orm.Dict({**self.ctx.inputs["parameters"].get_dict(), **values})

    @process_handler(priority=200)
    def handle_lost_atoms(self, node: Any) -> ProcessHandlerReport | None:
        """Start again with half the time step."""
        if not self._meets(node, "UNSTABLE_DYNAMICS", 2):
            return None
        timestep = node.process_class.get_settings(node.inputs).timestep / 2
        self._change(timestep=timestep)
        self.go_on_from(None)
        return self._retry(node, f"starting again with a step of {timestep:g} fs")

    @process_handler(priority=100)
    def handle_unsettled(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Run on, for an NPT cell that still drifts or a contrast that has not decayed."""
        if not self._meets(node, "NOT_SETTLED", 2 * RETRIES):
            return None
        self._change(**node.outputs.results["run_on"])
        self.go_on_from(node)
        return self._retry(node, "running on")


class MdWorkChain(_RunWorkChain):
    """`MdCalculation`, which goes on from LAMMPS' restart file."""

    _process_class = MdCalculation


class HeatRunWorkChain(_RunWorkChain):
    """`HeatCalculation`, which goes on from LAMMPS' restart file."""

    _process_class = HeatCalculation


class FitWorkChain(RestartWorkChain):
    """`FitCalculation`."""

    _process_class, STEP = FitCalculation, "fit"


class KappaWorkChain(RestartWorkChain):
    """`KappaCalculation`, which goes on from its checkpoint."""

    _process_class, STEP, KEEPS_PROGRESS = KappaCalculation, "kappa", True


class LabelWorkChain(RestartWorkChain):
    """`LabelCalculation`, which finds the labels of the earlier jobs."""

    _process_class, STEP, KEEPS_PROGRESS = LabelCalculation, "label", True


class FitPotentialWorkChain(RestartWorkChain):
    """`FitPotentialCalculation`."""

    _process_class, STEP = FitPotentialCalculation, "model"


class BornWorkChain(RestartWorkChain):
    """`BornCalculation`."""

    _process_class, STEP = BornCalculation, "born"
