"""The fit as a calculation job."""

import json
from typing import Any

from aiida import orm

from aiida_mctheat.calculations.command import Command, CommandCalculation, copies_of, copies_of_labels
from aiida_mctheat.calculations.common import define_parameters
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.data import BornData, ForceConstantsData, FramesData, PotentialData, SamplesData
from aiida_mctheat.forces.lammps.potential import DESCRIPTION_FILE


class FitCalculation(CommandCalculation):
    """Fit force constants to samples with `mctheat fit`."""

    NAME = "fit"
    CACHE_VERSION = 6

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("samples", valid_type=SamplesData, help="Displacements and forces.")
        spec.input("born", valid_type=BornData, required=False, help="In place of any that the samples have.")
        text = "A reference's labels on some of the frames, which correct the `potential` that gave the samples."
        spec.input_namespace("labels", valid_type=FramesData, dynamic=True, required=False, help=text)
        spec.input("potential", valid_type=PotentialData, required=False)
        text = "So many of the most extreme frames are among the `labels`. The other labelled frames count as random."
        spec.input("extremes", valid_type=orm.Int, required=False, help=text)
        define_parameters(spec, lambda values: FitSettings(**values))
        spec.output("force_constants", valid_type=ForceConstantsData)

    def get_command(self) -> Command:
        settings, source = FitSettings(**self.inputs.parameters.get_dict()), self.inputs.samples
        words = ["source.h5", "--output", self.RESULT_FILE]
        texts = {"born.json": json.dumps(self.inputs.born.base.attributes.all)} if "born" in self.inputs else {}
        if texts:
            words += ["--born", *texts]
        copies = copies_of_labels(self.inputs)
        words += [word for _, _, path in copies for word in ("--labels", path)]
        if "potential" in self.inputs:
            copies += copies_of(self.inputs.potential, "trained/")
            texts[f"trained/{DESCRIPTION_FILE}"] = self.inputs.potential.get_potential().as_json()
            words += ["--trained", "trained"]
        if "extremes" in self.inputs:
            words += ["--extremes", str(self.inputs.extremes.value)]
        return Command(words, settings, [self.RESULT_FILE], [(source, source.FILENAME, "source.h5"), *copies], texts)
