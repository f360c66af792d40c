"""The conductivity as a calculation job."""

from typing import Any

from aiida.common.datastructures import CodeInfo

from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.calculations.common import Allocation, define_temperature, validator
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData
from aiida_mctheat.protocols import ANY_TEMPERATURE


@validator
def validate_parameters(parameters: Any) -> None:
    """They must be `KappaSettings` without the temperature."""
    KappaSettings.at(ANY_TEMPERATURE, parameters.get_dict())


class KappaCalculation(CommandCalculation):
    """Compute the conductivity from force constants with `mctheat kappa`."""

    COMMAND = "kappa"
    SOURCE_PORT = "force_constants"
    CACHE_VERSION = 1

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("force_constants", valid_type=ForceConstantsData)
        define_temperature(spec)
        spec.inputs["parameters"].validator = validate_parameters
        spec.output("conductivity", valid_type=ConductivityData)

    def get_settings(self) -> KappaSettings:
        return KappaSettings.at(self.inputs.temperature.value, self.inputs.parameters.get_dict())

    def use_resources(self, code: CodeInfo, granted: Allocation) -> None:
        code.withmpi = granted.with_mpi
        threads = granted.cores_in_rank if granted.with_mpi else granted.cores_in_machine
        memory = ["--max-memory", str(size * 1024 / 1e9)] if (size := self.options.get("max_memory_kb")) else []
        code.cmdline_params = [*(code.cmdline_params or ()), "--threads", str(threads), *memory]
