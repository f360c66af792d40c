"""The fit as a calculation job."""

import json
from typing import Any

from aiida_mctheat.calculations.command import Command, CommandCalculation
from aiida_mctheat.calculations.common import define_parameters
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.data import BornData, ForceConstantsData, SamplesData


class FitCalculation(CommandCalculation):
    """Fit force constants to samples with `mctheat fit`."""

    COMMAND = "fit"
    CACHE_VERSION = 3

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("samples", valid_type=SamplesData, help="Displacements and forces.")
        spec.input("born", valid_type=BornData, required=False, help="In place of any that the samples have.")
        define_parameters(spec, lambda values: FitSettings(**values))
        spec.output("force_constants", valid_type=ForceConstantsData)

    def get_command(self) -> Command:
        settings, source = FitSettings(**self.inputs.parameters.get_dict()), self.inputs.samples
        words = ["source.h5", "--output", self.RESULT_FILE]
        texts = {"born.json": json.dumps(self.inputs.born.base.attributes.all)} if "born" in self.inputs else {}
        if texts:
            words += ["--born", *texts]
        return Command(words, settings, [self.RESULT_FILE], [(source, source.FILENAME, "source.h5")], texts)
