"""Any sampler's whole work as one job."""

import json
from typing import Any

from aiida import orm

from aiida_mctheat.calculations.command import STRUCTURE_FILE, Command, CommandCalculation, copies_of, structure_file
from aiida_mctheat.calculations.common import define_parameters, define_temperature
from aiida_mctheat.data import PotentialData, ReferenceData, SamplesData
from aiida_mctheat.sampling.sampler import parse_sampler


class SampleCalculation(CommandCalculation):
    """Find the mean structure and sample frames about it, with `mctheat sample`."""

    COMMAND = "sample"
    SAVED_FOLDER = "mctheat-labels"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData)
        spec.input("forces", valid_type=(PotentialData, ReferenceData))
        define_temperature(spec)
        define_parameters(spec, parse_sampler)
        spec.output("structure", valid_type=orm.StructureData, help="The mean primitive cell.")
        spec.output("samples", valid_type=SamplesData)
        spec.output("results", valid_type=orm.Dict)

    def get_command(self) -> Command:
        forces, texts = self.inputs.forces, structure_file(self.inputs.structure)
        texts["forces.json"] = json.dumps(forces.get_settings().as_dict())
        words = [STRUCTURE_FILE, "--temperature", str(self.inputs.temperature.value), "--forces", "forces.json"]
        words += ["--output", self.RESULT_FILE, "--store", self.store(forces)]
        return Command(words, parse_sampler(dict(self.inputs.parameters)), [self.RESULT_FILE], copies_of(forces), texts)
