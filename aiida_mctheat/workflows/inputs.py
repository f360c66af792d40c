"""Inputs that several work chains take."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.calculations.common import validator
from aiida_mctheat.calculations.resources import check_options, for_scheduler, on_one_machine
from aiida_mctheat.core.errors import SettingsError


def temperature_label(temperature: float) -> str:
    """The link label of a temperature: `T_300` or `T_77_5`."""
    return "T_" + f"{temperature:.6f}".rstrip("0").rstrip(".").replace(".", "_")


def check_temperatures(temperatures: Sequence[Any]) -> None:
    """Raise `SettingsError` unless they are distinct positive numbers, and at least one."""
    if not temperatures or not all(isinstance(value, Real) and 0 < float(value) < math.inf for value in temperatures):
        raise SettingsError(f"the temperatures must be one or more positive numbers, not {list(temperatures)}")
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


def fill_step(
    step: Any, code: orm.AbstractCode | str, settings: dict[str, Any] | None, options: Mapping[str, Any] | None
) -> None:
    """Set the code, the parameters and the options in one step's namespace of a builder."""
    step.code = orm.load_code(code) if isinstance(code, str) else code
    if settings is not None:
        step.parameters = orm.Dict(settings)
    computer, resources = step.code.computer, on_one_machine((settings or {}).get("beads", 1))
    if computer:
        resources = for_scheduler(resources, computer)
    if resources != on_one_machine():
        step.metadata.options.resources = resources
    try:
        step.metadata.options.update(copy.deepcopy(dict(options or {})))
    except (AttributeError, TypeError, ValueError) as error:
        raise SettingsError(f"the jobs' options are not valid: {error}") from None
    if computer:
        check_options(options or {}, computer)
