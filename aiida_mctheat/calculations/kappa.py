"""The conductivity as a calculation job."""

from typing import Any

from aiida import orm

from aiida_mctheat.calculations.command import Command, CommandCalculation
from aiida_mctheat.calculations.common import define_parameters, define_temperature, validator
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, KappaOptions, KappaSettings
from aiida_mctheat.data import ConductivityData, ForceConstantsData


@validator
def _validate_further(temperatures: orm.List) -> None:
    for value in temperatures.get_list():
        KappaSettings(temperature=value)


def result_files(inputs: Any) -> dict[float, str]:
    """The file that a job with these inputs writes for each temperature, with its own first."""
    further = inputs.further_temperatures.get_list() if "further_temperatures" in inputs else []
    temperatures = list(dict.fromkeys(map(float, [inputs.temperature.value, *further])))
    names = [f"result-{each:.10g}K.h5" for each in temperatures] if temperatures[1:] else [KappaCalculation.RESULT_FILE]
    return dict(zip(temperatures, names, strict=True))


class KappaCalculation(CommandCalculation):
    """Compute the conductivity from force constants with `mctheat kappa`."""

    NAME = "kappa"
    SAVED_FOLDER = "mctheat-checkpoints"
    SET_BY_A_CHAIN = "force_constants", "temperature", "further_temperatures"
    USES_MPI = True
    CACHE_VERSION = 8

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("force_constants", valid_type=ForceConstantsData)
        define_temperature(spec)
        define_parameters(spec, lambda values: KappaOptions(**values))
        checks = {"valid_type": orm.List, "serializer": orm.to_aiida_type, "validator": _validate_further}
        spec.input("further_temperatures", **checks, required=False, help="K. They share the work of the first.")
        spec.output("conductivity", valid_type=ConductivityData)
        spec.output_namespace("further", valid_type=ConductivityData, dynamic=True, required=False, help="As T_300.")

    def get_command(self) -> Command:
        settings = KappaSettings.at(self.inputs.temperature.value, self.inputs.parameters.get_dict())
        source, words = self.inputs.force_constants, ["source.h5", "--output", self.RESULT_FILE]
        words += ["--checkpoint", self.saved_path]
        if len(files := result_files(self.inputs)) > 1:
            words += ["--temperatures", ",".join(map(repr, files))]
        if seconds := self.options.get("max_wallclock_seconds"):  # a short job must save before it is killed
            words += ["--checkpoint-interval", f"{min(CHECKPOINT_INTERVAL, seconds / 30):.3g}"]
        if size := self.options.get("max_memory_kb"):
            words += ["--max-memory", str(size * 1024 / 1e9)]
        return Command(words, settings, list(files.values()), [(source, source.FILENAME, "source.h5")])
