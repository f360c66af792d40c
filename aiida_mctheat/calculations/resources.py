"""What a job asks of its scheduler: resources in the form that the scheduler takes, and a time within the limit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.common.exceptions import ConfigurationError
from aiida.schedulers.datastructures import JobResource, ParEnvJobResource
from aiida.schedulers.plugins.lsf import LsfJobResource

from aiida_mctheat.core import SettingsError

LIMIT_OPTION = "wallclock_limit_seconds"
LIMIT_PROPERTY = "mctheat_wallclock_limit_seconds"
PARALLEL_ENV_PROPERTY = "mctheat_parallel_env"


def on_one_machine(ranks: int = 1) -> dict[str, Any]:
    """Resources that `for_scheduler` can give to any of AiiDA's schedulers."""
    return {"num_machines": 1, "num_mpiprocs_per_machine": ranks}


def for_scheduler(resources: Mapping[str, Any], computer: orm.Computer) -> dict[str, Any]:
    """The same resources, with ranks on one machine written as slots for SGE and LSF, which count nothing else."""
    kind, result = computer.get_scheduler().job_resource_class, dict(resources)
    ranks = result.get("num_mpiprocs_per_machine", 1)
    if issubclass(kind, ParEnvJobResource | LsfJobResource) and result == on_one_machine(ranks):
        result = {"tot_num_mpiprocs": ranks}
    if issubclass(kind, ParEnvJobResource):  # each site names its own, and SGE reads the star as any of them
        result.setdefault("parallel_env", computer.get_property(PARALLEL_ENV_PROPERTY, None) or "*")
    return result


def grant(resources: Mapping[str, Any], computer: orm.Computer) -> JobResource:
    """The resources as the computer's scheduler completes them. Raises `SettingsError` if it refuses them."""
    scheduler, values = computer.get_scheduler(), for_scheduler(resources, computer)
    scheduler.preprocess_resources(values, computer.get_default_mpiprocs_per_machine())
    try:
        return scheduler.create_job_resource(**values)
    except (ValueError, TypeError, ZeroDivisionError, ConfigurationError) as error:
        where = f"{computer.label} ({computer.scheduler_type})"
        raise SettingsError(f"the resources {dict(resources)} are not valid for {where}: {error}") from None


class Allocation(NamedTuple):
    """The MPI ranks to start, the cores of each, and the cores of one machine."""

    ranks: int
    cores_in_rank: int
    cores_in_machine: int
    with_mpi: bool


def allocation(options: Any, code: orm.AbstractCode, computer: Any) -> Allocation:
    """What a job's resources grant. Several ranks mean MPI, unless an option or the code says otherwise."""
    granted = grant(options.get("resources") or on_one_machine(), computer)
    ranks, on_machine = granted.get_tot_num_mpiprocs(), granted.get("num_mpiprocs_per_machine") or 1
    cores = max(1, granted.get("num_cores_per_mpiproc") or (granted.get("num_cores_per_machine") or 0) // on_machine)
    choices = options.get("withmpi"), code.with_mpi, ranks > 1
    return Allocation(ranks, cores, cores * on_machine, next(choice for choice in choices if choice is not None))


def with_fewer_ranks(resources: Mapping[str, Any], computer: orm.Computer) -> dict[str, Any] | None:
    """The same machines and cores, shared by half the ranks or fewer. None if there is no such form."""
    granted = grant(resources, computer)
    ranks = granted.get("num_mpiprocs_per_machine") or 1
    if ranks == 1:
        return None
    cores = max(ranks, granted.num_cores_per_machine or ranks * (granted.num_cores_per_mpiproc or 1))
    fewer = next(count for count in range(ranks // 2, 0, -1) if cores % count == 0)
    result = {"num_machines": granted.num_machines, "num_mpiprocs_per_machine": fewer}
    result["num_cores_per_mpiproc"] = cores // fewer
    if resources.get("num_cores_per_machine"):
        result["num_cores_per_machine"] = cores
    return result


def wallclock_limit(options: Mapping[str, Any], computer: orm.Computer) -> int | None:
    """The lower of the limits in the options and on the computer, if either states one."""
    stated = options.get(LIMIT_OPTION), computer.get_property(LIMIT_PROPERTY, None)
    return min((seconds for seconds in stated if seconds is not None), default=None)


def check_options(options: Mapping[str, Any], computer: orm.Computer) -> None:
    """Raise `SettingsError` unless the scheduler takes the resources, and the time is within its limit."""
    grant(options.get("resources") or on_one_machine(), computer)
    for name in ("max_wallclock_seconds", LIMIT_OPTION):
        if options.get(name) is not None and options[name] < 1:
            raise SettingsError(f"the option {name} must be positive, not {options[name]}")
    seconds, limit = options.get("max_wallclock_seconds"), wallclock_limit(options, computer)
    if seconds and limit and seconds > limit:
        source = LIMIT_OPTION if limit == options.get(LIMIT_OPTION) else f"`mctheat setup {computer.label}`"
        raise SettingsError(f"max_wallclock_seconds is {seconds}, over the limit of {limit} s that {source} has set")
