"""The conductivity as a calculation job."""

from typing import Any

from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.calculations.common import define_temperature, validator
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
