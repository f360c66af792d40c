"""What all our jobs share: exit codes, default resources, and the checking of inputs."""

import functools
from collections.abc import Callable
from typing import Any

from aiida import orm

from aiida_mctheat.core.errors import MctheatError

EXIT_STATUS = {
    "MISSING_EXECUTABLE": 301,
    "INCOMPLETE_OUTPUT": 302,
    "INVALID_INPUT": 303,
    "INVALID_SETTINGS": 304,
    "INVALID_FILE": 305,
    "OUT_OF_MEMORY": 306,
    "LAMMPS_FAILED": 310,
    "UNSTABLE_DYNAMICS": 311,
    "NOT_CRYSTALLINE": 312,
    "SYMMETRY_BROKEN": 313,
    "INVALID_CUTOFF": 320,
    "TOO_FEW_FRAMES": 321,
    "IMAGINARY_MODES": 330,
    "NO_SOLUTION": 331,
}
"""The status of each cause. It is the same in every job and work chain."""


def define_exit_codes(spec: Any) -> None:
    """Add an exit code for each cause. A failure is never taken from the cache."""
    for cause, status in EXIT_STATUS.items():
        spec.exit_code(status, f"ERROR_{cause}", message="{message}", invalidates_cache=True)


def define_job(spec: Any, parser: str) -> None:
    """Set the exit codes, the parser and a default of one core."""
    define_exit_codes(spec)
    options = spec.inputs["metadata"]["options"]
    options["parser_name"].default = parser
    options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}


def validator(check: Callable[[Any], Any]) -> Callable[[Any, Any], str | None]:
    """Make a port's validator of a function that raises our errors."""

    @functools.wraps(check, assigned=("__module__", "__name__", "__qualname__", "__doc__"), updated=())
    def validate(value: Any, _: Any) -> str | None:
        try:
            check(value)
        except MctheatError as error:
            return str(error)
        return None

    del validate.__wrapped__  # the engine counts the arguments
    return validate


@validator
def validate_temperature(temperature: Any) -> None:
    """It must be positive."""
    if not temperature.value > 0:
        raise MctheatError(f"the temperature must be positive, not {temperature.value} K")


def define_temperature(spec: Any) -> None:
    """Add the temperature as a port of its own, so that all temperatures share one node of parameters."""
    kinds = orm.Float, orm.Int
    spec.input("temperature", valid_type=kinds, serializer=orm.to_aiida_type, validator=validate_temperature, help="K.")
