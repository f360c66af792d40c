"""Parsers of the jobs that run `mctheat`."""

import json
from pathlib import Path
from typing import Any, ClassVar

from aiida.engine import ExitCode

from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData
from aiida_mctheat.md.output import IncompleteOutputError
from aiida_mctheat.parsers.base import BaseParser


class _CommandParser(BaseParser):
    OUTPUT: ClassVar[Any]

    def read(self, folder: Path) -> ExitCode | None:
        if failure := self.text(CommandCalculation.ERROR_FILE):
            return self.fail(**json.loads(failure))
        path = folder / CommandCalculation.RESULT_FILE
        if not path.is_file():
            raise IncompleteOutputError("mctheat ended without a result: the job was killed or ran out of time")
        node = self.OUTPUT.from_file(path)
        for warning in node.summary["warnings"]:
            self.logger.warning(warning)
        self.out(self.OUTPUT.KIND, node)
        return None


class FitParser(_CommandParser):
    """Store the force constants."""

    OUTPUT = ForceConstantsData


class KappaParser(_CommandParser):
    """Store the conductivity."""

    OUTPUT = ConductivityData
