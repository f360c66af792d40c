"""The list of temperatures that several work chains take."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.calculations.common import temperature_label, validator
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.transport.plausible import check_temperature


def check_temperatures(temperatures: Sequence[Any]) -> None:
    """Raise `SettingsError` unless they are distinct and plausible, and at least one."""
    if not temperatures or not all(isinstance(value, Real) and 0 < float(value) < math.inf for value in temperatures):
        raise SettingsError(f"the temperatures must be one or more positive numbers, not {list(temperatures)}")
    for value in temperatures:
        check_temperature(value)
    if len(set(map(temperature_label, temperatures))) < len(temperatures):
        raise SettingsError(f"a temperature is given twice in {list(temperatures)}")


@validator
def validate_temperatures(temperatures: orm.List) -> None:
    """`check_temperatures`, for the port."""
    check_temperatures(temperatures.get_list())


@calcfunction
def split_temperatures(temperatures: orm.List) -> dict[str, orm.Float]:
    """One node for each temperature."""
    return {temperature_label(value): orm.Float(value) for value in temperatures.get_list()}


def define_temperatures(spec: Any) -> None:
    """Add the list of temperatures."""
    spec.input(
        "temperatures", valid_type=orm.List, serializer=orm.to_aiida_type, validator=validate_temperatures, help="K."
    )
