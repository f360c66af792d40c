"""Find the codes of a workflow, and run it in this process."""

from contextlib import nullcontext
from typing import Any

from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching

from aiida_mctheat.cli import local


def find_codes(lammps: str | None, computer: str | None, mtp: bool, profile: str) -> list[Any]:
    """The codes of LAMMPS and of mctheat, on a computer or else on this machine."""
    if computer:
        return [local.find_code(name, computer) for name in ("mctheat-lmp" if mtp else "lmp", "mctheat")]
    executables = (
        local.find_executable(lammps or ("mctheat-lmp" if mtp else "lmp"), "give its path with --lammps"),
        local.find_executable("mctheat", "install aiida-mctheat with pip"),
    )
    return [local.local_code(executable, profile) for executable in executables]


def run(builder: Any, cache: bool) -> Any:
    """Run a work chain to its end, and return its node."""
    local.show_progress()
    with enable_caching() if cache else nullcontext():
        return run_get_node(builder)[1]
