"""Any sampler's whole work as one job."""

import json
from typing import Any

from aiida import orm

from aiida_mctheat.calculations.command import Command, CommandCalculation, copies_of, copies_of_labels
from aiida_mctheat.calculations.common import define_parameters, define_temperature
from aiida_mctheat.data import FramesData, PotentialData, ReferenceData, SamplesData
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.sampling.sampler import parse_sampler


class SampleCalculation(CommandCalculation):
    """Find the mean structure and sample frames about it, with `mctheat sample`.

    If the forces come from an AiiDA process, the job goes as far as its `labels` reach, and asks for more `frames`.
    """

    NAME = "sample"
    CACHE_VERSION = 3
    SAVED_FOLDER = "mctheat-labels"
    WANTED_FILE = "wanted.extxyz"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData)
        spec.input("forces", valid_type=(PotentialData, ReferenceData))
        spec.input("start", valid_type=SamplesData, required=False, help="The frames of another temperature.")
        spec.input_namespace("labels", valid_type=FramesData, dynamic=True, required=False)
        define_temperature(spec)
        define_parameters(spec, parse_sampler)
        spec.output("structure", valid_type=orm.StructureData, required=False, help="The mean primitive cell.")
        spec.output("samples", valid_type=SamplesData, required=False)
        spec.output("results", valid_type=orm.Dict, required=False)
        spec.output("frames", valid_type=FramesData, required=False, help="In place of the others: those to label.")

    def get_command(self) -> Command:
        forces = self.inputs.forces
        texts = {"forces.json": json.dumps(forces.get_settings().as_dict())}
        words = ["--temperature", str(self.inputs.temperature.value), "--forces", "forces.json"]
        words += ["--output", self.RESULT_FILE, "--store", self.store(forces)]
        copies = copies_of_labels(self.inputs)
        words += [word for _, _, path in copies for word in ("--labels", path)]
        if isinstance(forces.get_settings(), ProcessSource):
            words += ["--wanted", self.WANTED_FILE]
        if "start" in self.inputs:
            copies.append((self.inputs.start, SamplesData.FILENAME, "start.h5"))
            words += ["--start", "start.h5"]
        sampler, results = parse_sampler(dict(self.inputs.parameters)), [self.RESULT_FILE, self.WANTED_FILE]
        return Command(words, sampler, results, copies + copies_of(forces), texts)
