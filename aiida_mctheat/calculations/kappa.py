"""The conductivity as a calculation job."""

from typing import Any

from aiida_mctheat.calculations.command import Command, CommandCalculation
from aiida_mctheat.calculations.common import define_parameters, define_temperature
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, KappaOptions, KappaSettings
from aiida_mctheat.data import ConductivityData, ForceConstantsData


class KappaCalculation(CommandCalculation):
    """Compute the conductivity from force constants with `mctheat kappa`."""

    COMMAND = "kappa"
    SAVED_FOLDER = "mctheat-checkpoints"
    USES_MPI = True
    CACHE_VERSION = 3

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("force_constants", valid_type=ForceConstantsData)
        define_temperature(spec)
        define_parameters(spec, lambda values: KappaOptions(**values))
        spec.output("conductivity", valid_type=ConductivityData)

    def get_command(self) -> Command:
        settings = KappaSettings.at(self.inputs.temperature.value, self.inputs.parameters.get_dict())
        source, words = self.inputs.force_constants, ["source.h5", "--output", self.RESULT_FILE]
        words += ["--checkpoint", self.saved_path]
        if seconds := self.options.get("max_wallclock_seconds"):  # a short job must save before it is killed
            words += ["--checkpoint-interval", f"{min(CHECKPOINT_INTERVAL, seconds / 30):.3g}"]
        if size := self.options.get("max_memory_kb"):
            words += ["--max-memory", str(size * 1024 / 1e9)]
        return Command(words, settings, [self.RESULT_FILE], [(source, source.FILENAME, "source.h5")])
