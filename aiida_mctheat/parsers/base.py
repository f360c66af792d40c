"""Turn our errors, and a job that never started, into exit codes."""

import re
from pathlib import Path
from typing import Any

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.md.output import IncompleteOutputError

NOT_STARTED = re.compile(
    r"^.*(: (No such file or directory|(command )?not found|Permission denied|Is a directory|cannot execute.*)$"
    r"|execvp error|unable to launch|error while loading shared libraries).*",
    re.MULTILINE,
)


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

    def fail(self, cause: str, message: str) -> ExitCode:
        """The exit code of a cause."""
        code = self.exit_codes.get(f"ERROR_{cause}", self.exit_codes.ERROR_INVALID_INPUT)
        return code.format(message=message)

    def parse(self, **kwargs: Any) -> ExitCode | None:
        try:
            return self.read(Path(kwargs["retrieved_temporary_folder"]))
        except IncompleteOutputError as error:
            if self.node.exit_status:  # the scheduler knows better: wall time, memory or a failed node
                return ExitCode(self.node.exit_status, self.node.exit_message, invalidates_cache=True)
            errors = self.text(self.node.get_option("scheduler_stderr"))
            if found := NOT_STARTED.search(errors):
                label = self.node.inputs.code.full_label
                return self.fail(
                    "MISSING_EXECUTABLE", f"the executable of {label} is missing or cannot start: {found[0]}"
                )
            last = f" (standard error ends: {errors.strip().splitlines()[-1][:300]})" if errors.strip() else ""
            return self.fail(error.cause, f"{error}{last}")
        except MctheatError as error:
            return self.fail(error.cause, str(error))
