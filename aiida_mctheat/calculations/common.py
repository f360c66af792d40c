"""What all our jobs share: exit codes, and the checking of inputs."""

import functools
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import Process

from aiida_mctheat.core import MctheatError

EXIT_STATUS = {  # That of each cause. It is the same in every job and work chain.
    "MISSING_EXECUTABLE": 301,
    "INCOMPLETE_OUTPUT": 302,
    "INVALID_INPUT": 303,
    "INVALID_SETTINGS": 304,
    "INVALID_FILE": 305,
    "OUT_OF_MEMORY": 306,
    "MISSING_ELEMENT": 307,
    "VERSION_MISMATCH": 308,
    "LAMMPS_FAILED": 310,
    "UNSTABLE_DYNAMICS": 311,
    "NOT_CRYSTALLINE": 312,
    "SYMMETRY_BROKEN": 313,
    "NOT_SETTLED": 314,
    "OUT_OF_TIME": 315,
    "INTERRUPTED": 316,
    "SUBMISSION_REFUSED": 317,
    "INVALID_CUTOFF": 320,
    "TOO_FEW_FRAMES": 321,
    "IMAGINARY_MODES": 330,
    "NO_SOLUTION": 331,
    "MISSING_PSEUDOPOTENTIAL": 340,
    "SCF_NOT_CONVERGED": 341,
    "LABELLING_FAILED": 342,
    "STEP_FAILED": 399,
}


class FewQueries(Process):
    """AiiDA asks the database for a process's outputs at each change of its state, though most bring no new one."""

    _linked: frozenset[str] = frozenset()

    def update_outputs(self) -> None:
        if (names := frozenset(self._flat_outputs())) != self._linked:
            super().update_outputs()
            self._linked = names


def define_exit_codes(spec: Any) -> None:
    """Add an exit code for each cause. A failure is never taken from the cache."""
    for cause, status in EXIT_STATUS.items():
        spec.exit_code(status, f"ERROR_{cause}", message="{message}", invalidates_cache=True)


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
def validate_temperature(temperature: orm.Float | orm.Int) -> None:
    """It must be positive."""
    if not temperature.value > 0:
        raise MctheatError(f"the temperature must be positive, not {temperature.value} K")


def define_parameters(spec: Any, check: Callable[[dict[str, Any]], Any]) -> None:
    """Add the settings as a port. `check` raises our errors for bad ones."""
    checks = {"valid_type": orm.Dict, "validator": validator(lambda parameters: check(parameters.get_dict()))}
    spec.input("parameters", **checks, serializer=orm.to_aiida_type, help="The settings.")


def define_temperature(spec: Any, name: str = "temperature", text: str = "K.") -> None:
    """Add a temperature as a port of its own, so that all share one node of parameters. Any other name is optional."""
    checks = {"valid_type": (orm.Float, orm.Int), "serializer": orm.to_aiida_type, "validator": validate_temperature}
    spec.input(name, **checks, required=name == "temperature", help=text)
