"""Parsers of the jobs that run `mctheat`."""

import json
import zipfile
from pathlib import Path
from typing import ClassVar

import numpy as np
from aiida import orm
from aiida.engine import ExitCode

from aiida_mctheat import data
from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.calculations.kappa import result_files
from aiida_mctheat.calculations.sample import SampleCalculation
from aiida_mctheat.calculations.training import FitPotentialCalculation, LabelCalculation
from aiida_mctheat.core import FormatError, IncompleteOutputError, InterruptedJobError
from aiida_mctheat.formats import hdf5
from aiida_mctheat.formats.born import from_json
from aiida_mctheat.parsers.base import BaseParser
from aiida_mctheat.pipeline.plan import temperature_label


class _CommandParser(BaseParser):
    def last_file(self, folder: Path) -> Path:
        """The command writes it when all else is done."""
        return folder / CommandCalculation.RESULT_FILE

    def attach(self, path: Path) -> list[str]:
        """Attach the outputs, given the last file, and return the command's warnings."""
        raise NotImplementedError

    def read(self, folder: Path) -> ExitCode | None:
        if failure := self.text(CommandCalculation.ERROR_FILE):
            return self.fail(**json.loads(failure))
        if not (path := self.last_file(folder)).is_file():
            raise InterruptedJobError("mctheat ended without a result")
        try:
            warnings = self.attach(path)
        except (FormatError, OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise IncompleteOutputError(f"the result is truncated: {str(error).replace(f'{folder}/', '')}") from None
        for warning in warnings:
            self.logger.warning(warning)
        return None


class _Hdf5Parser(_CommandParser):
    OUTPUT: ClassVar[type[data.SamplesData | data.ForceConstantsData | data.ConductivityData]]

    def attach(self, path: Path) -> list[str]:
        node = self.OUTPUT.from_file(path)
        self.out(self.OUTPUT.KIND, node)
        return list(node.summary["warnings"])


class FitParser(_Hdf5Parser):
    """Store the force constants."""

    OUTPUT = data.ForceConstantsData


class KappaParser(_Hdf5Parser):
    """Store the conductivity of each temperature."""

    OUTPUT = data.ConductivityData

    def last_file(self, folder: Path) -> Path:
        """The temperatures end in any order, so it is one that is missing, or else the first."""
        paths = [folder / name for name in result_files(self.node.inputs).values()]
        return next((path for path in paths if not path.is_file()), paths[0])

    def attach(self, path: Path) -> list[str]:
        for temperature, name in list(result_files(self.node.inputs).items())[1:]:
            self.out(f"further.{temperature_label(temperature)}", self.OUTPUT.from_file(path.with_name(name)))
        return super().attach(path)


class SampleParser(_Hdf5Parser):
    """Store the frames, and the mean structure that they refer to."""

    OUTPUT = data.SamplesData

    def read(self, folder: Path) -> ExitCode | None:
        if not (wanted := folder / SampleCalculation.WANTED_FILE).is_file():
            return super().read(folder)
        try:
            self.out("frames", data.FramesData.from_file(wanted, labelled=False))
        except FormatError:
            raise IncompleteOutputError("the frames to label are truncated") from None
        return None

    def attach(self, path: Path) -> list[str]:
        self.out("structure", data.to_structure(hdf5.read_samples(path).supercell.unit))
        self.out("results", orm.Dict(hdf5.read_summary(path)))
        return super().attach(path)


class _SummaryParser(_CommandParser):
    """Store the command's JSON as `results`."""

    def last_file(self, folder: Path) -> Path:
        return folder / CommandCalculation.SUMMARY_FILE

    def attach(self, path: Path) -> list[str]:
        summary = json.loads(path.read_text())
        self.out("results", orm.Dict(summary))
        return list(summary["warnings"])


class BornParser(_SummaryParser):
    """Store the Born charges."""

    def attach(self, path: Path) -> list[str]:
        values = json.loads(path.read_text())
        said = values.pop("warnings", ())
        self.out("born", data.BornData.from_born(from_json(values), said))
        return super().attach(path)


class LabelParser(_SummaryParser):
    """Store the labels."""

    def attach(self, path: Path) -> list[str]:
        self.out("labels", data.FramesData.from_file(path.with_name(LabelCalculation.RESULT_FILE)))
        return super().attach(path)


class FitPotentialParser(_SummaryParser):
    """Store the potential, and the data of its parity plots."""

    def attach(self, path: Path) -> list[str]:
        self.out("potential", data.PotentialData.from_folder(path.with_name(FitPotentialCalculation.RESULT_FILE)))
        with np.load(path.with_name(FitPotentialCalculation.PARITY_FILE)) as arrays:
            self.out("parity", orm.ArrayData(dict(arrays)))
        return super().attach(path)
