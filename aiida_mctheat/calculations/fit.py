"""The fit as a calculation job."""

from typing import Any

from aiida.common.datastructures import CodeInfo

from aiida_mctheat.calculations.command import CommandCalculation
from aiida_mctheat.calculations.common import Allocation, validator
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.data.results import ForceConstantsData, SamplesData


@validator
def validate_parameters(parameters: Any) -> None:
    """They must be `FitSettings`."""
    FitSettings(**parameters.get_dict())


class FitCalculation(CommandCalculation):
    """Fit force constants to samples with `mctheat fit`."""

    COMMAND = "fit"
    SOURCE_PORT = "samples"
    CACHE_VERSION = 1

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("samples", valid_type=SamplesData, help="Displacements and forces.")
        spec.inputs["parameters"].validator = validate_parameters
        spec.output("force_constants", valid_type=ForceConstantsData)

    def get_settings(self) -> FitSettings:
        return FitSettings(**self.inputs.parameters.get_dict())

    def use_resources(self, code: CodeInfo, granted: Allocation) -> None:
        code.withmpi = granted.with_mpi and granted.ranks == 1
        code.cmdline_params = [*(code.cmdline_params or ()), "--threads", str(granted.cores_in_machine)]
