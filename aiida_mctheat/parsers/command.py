"""Parsers of the jobs that run `mctheat`."""

import json
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from aiida import orm
from aiida.engine import ExitCode

from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.calculations.training import FitPotentialCalculation, LabelCalculation
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData
from aiida_mctheat.md.output import IncompleteOutputError
from aiida_mctheat.parsers.base import BaseParser


class _CommandParser(BaseParser):
    LAST_FILE: ClassVar[str]
    """The command writes it when all else is done."""

    def attach(self, path: Path) -> list[str]:
        """Attach the outputs, given the last file, and return the command's warnings."""
        raise NotImplementedError

    def read(self, folder: Path) -> ExitCode | None:
        if failure := self.text(CommandCalculation.ERROR_FILE):
            return self.fail(**json.loads(failure))
        if not (folder / self.LAST_FILE).is_file():
            raise IncompleteOutputError("mctheat ended without a result: the job was killed or ran out of time")
        for warning in self.attach(folder / self.LAST_FILE):
            self.logger.warning(warning)
        return None


class _Hdf5Parser(_CommandParser):
    LAST_FILE = CommandCalculation.RESULT_FILE
    OUTPUT: ClassVar[Any]

    def attach(self, path: Path) -> list[str]:
        node = self.OUTPUT.from_file(path)
        self.out(self.OUTPUT.KIND, node)
        return list(node.summary["warnings"])


class FitParser(_Hdf5Parser):
    """Store the force constants."""

    OUTPUT = ForceConstantsData


class KappaParser(_Hdf5Parser):
    """Store the conductivity."""

    OUTPUT = ConductivityData


class SummaryParser(_CommandParser):
    """Store the command's JSON as `results`."""

    LAST_FILE = CommandCalculation.SUMMARY_FILE

    def attach(self, path: Path) -> list[str]:
        try:
            summary = json.loads(path.read_text())
        except ValueError:
            raise IncompleteOutputError(f"{path.name} is truncated") from None
        self.out("results", orm.Dict(summary))
        return list(summary["warnings"])


class LabelParser(SummaryParser):
    """Store the labels."""

    def attach(self, path: Path) -> list[str]:
        self.out("labels", FramesData.from_file(path.with_name(LabelCalculation.RESULT_FILE)))
        return super().attach(path)


class FitPotentialParser(SummaryParser):
    """Store the potential, and the data of its parity plots."""

    def attach(self, path: Path) -> list[str]:
        self.out("potential", PotentialData.from_folder(path.with_name(FitPotentialCalculation.RESULT_FILE)))
        with np.load(path.with_name(FitPotentialCalculation.PARITY_FILE)) as arrays:
            self.out("parity", orm.ArrayData(dict(arrays)))
        return super().attach(path)
