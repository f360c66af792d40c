"""Turn our errors, and a job that never started, into exit codes."""

import re
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser
from ase import Atoms

from aiida_mctheat import __version__
from aiida_mctheat.core import IncompleteOutputError, InterruptedJobError, MctheatError, OutOfTimeError, TooLargeError
from aiida_mctheat.data.structure import structure_of

NOT_STARTED = re.compile(
    r"^.*(: (No such file or directory|(command )?not found|Permission denied|Is a directory|cannot execute.*)$"
    r"|execvp error|unable to launch|error while loading shared libraries).*",
    re.MULTILINE,
)
# AiiDA reads these from the scheduler's accounting, which not every cluster keeps.
NO_MEMORY = re.compile(r"exceeded.*memory limit|oom[-_ ]kill|job killed: v?mem|std::bad_alloc", re.IGNORECASE)
NO_TIME = re.compile(r"DUE TO TIME LIMIT|job killed: walltime")
LSF_ENDINGS = re.compile(r"^TERM_(MEMLIMIT|RUNLIMIT): job killed", re.MULTILINE)  # LSF reports on standard output.
CANCELLED = re.compile(r"JOB .* CANCELLED AT")


class BaseParser(Parser):
    """Subclasses implement `read`, and raise our errors in it."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the outputs, given the folder of temporarily retrieved files."""
        raise NotImplementedError

    def text(self, name: str | None) -> str:
        """A retrieved file, or nothing if it is missing."""
        repository = self.retrieved.base.repository
        if name not in repository.list_object_names():
            return ""
        return repository.get_object_content(name, mode="rb").decode(errors="replace")

    def fail(self, cause: str, message: str, diagnosis: dict[str, Any] | None = None) -> ExitCode:
        """The exit code of a cause. Any diagnosis of an instability becomes an output."""
        if diagnosis:
            self.out("diagnosis", orm.Dict(diagnosis))
            if "structure" in diagnosis:
                self.out("distorted", structure_of(Atoms(**diagnosis["structure"])))
        code = self.exit_codes.get(f"ERROR_{cause}", self.exit_codes.ERROR_INVALID_INPUT)
        return code.format(message=message)

    def check_scheduler(self) -> None:
        """Raise our error if the scheduler, or the shell of the job, has said that it ended it."""
        status, errors = self.node.exit_status, self.text(self.node.get_option("scheduler_stderr"))
        codes, lsf = self.exit_codes, LSF_ENDINGS.findall(self.text(self.node.get_option("scheduler_stdout")))
        if status == codes.ERROR_SCHEDULER_OUT_OF_MEMORY.status or NO_MEMORY.search(errors) or "MEMLIMIT" in lsf:
            raise TooLargeError("the job was killed for using too much memory")
        if status == codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status or NO_TIME.search(errors) or "RUNLIMIT" in lsf:
            raise OutOfTimeError("the job was killed at the end of its wall time")
        if status or CANCELLED.search(errors):
            raise InterruptedJobError(self.node.exit_message or "the job was cancelled")

    def _explain(self, error: IncompleteOutputError) -> ExitCode:
        errors, label = self.text(self.node.get_option("scheduler_stderr")), self.node.inputs.code.full_label
        if found := NOT_STARTED.search(errors):
            return self.fail("MISSING_EXECUTABLE", f"the executable of {label} is missing or cannot start: {found[0]}")
        if found := re.search(r"No such (option|command).*", errors):
            return self.fail("VERSION_MISMATCH", f"{label} is not mctheat {__version__}: {found[0]}")
        self.check_scheduler()
        last = f" (standard error ends: {errors.strip().splitlines()[-1][:300]})" if errors.strip() else ""
        return self.fail("STEP_FAILED" if "Traceback (most" in errors else error.cause, f"{error}{last}")

    def parse(self, **kwargs: Any) -> ExitCode | None:
        try:
            try:
                return self.read(Path(kwargs["retrieved_temporary_folder"])) or ExitCode(0)
            except IncompleteOutputError as error:
                return self._explain(error)
        except MctheatError as error:
            return self.fail(error.cause, str(error), error.diagnosis)
