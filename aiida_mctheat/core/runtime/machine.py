"""The cores and memory that this process may use."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from aiida_mctheat import __version__
from aiida_mctheat.core import TooLargeError

PROCESS = Path("/proc/self")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, in version 2 and in version 1."""
    try:
        groups = [line.split(":", 2)[1:] for line in (PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (PROCESS / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for mount in mounts:
        root, folder, kind, options = mount[3], Path(mount[4]), mount[-3], mount[-1].split(",")
        for controllers, name in groups:
            first = kind == "cgroup" and controller in options and controller in controllers.split(",")
            if first or (kind == "cgroup2" and not controllers):
                # A container has its own group mounted, whatever that is called outside.
                group = PurePosixPath(name)
                group = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
                yield from (folder / each for each in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive integers in those of some files that exist. No limit is written as `max` or as −1."""
    words = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]


def available_cores() -> int:
    """Cores that this process may run on, and that its control groups give it the time of."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = (_numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for folder in _control_groups("cpu"))
    return min([cores, *(math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2)])


def default_threads(ranks_on_node: int = 1) -> int:
    """`OMP_NUM_THREADS` if it is set, else every available core; never more than this rank's share of the node."""
    cores = max(1, min(available_cores(), (os.cpu_count() or 1) // ranks_on_node))
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(wanted), cores) if wanted.isdigit() and int(wanted) else cores


def node_memory() -> float:
    """Bytes of the machine's memory, or of a container's or a batch job's share of it."""
    import psutil

    limits = (_numbers(folder, "memory.max", "memory.limit_in_bytes") for folder in _control_groups("memory"))
    return float(min([psutil.virtual_memory().total, *(limit for found in limits for limit in found)]))


def process_memory() -> float:
    """Bytes that `ulimit -v` and `ulimit -d` leave this process, beside what it has mapped and not used."""
    import psutil

    used, room = psutil.Process().memory_info(), math.inf
    for kind, mapped in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - max(mapped - used.rss, 0))
    return float(room)


def memory_limit() -> float:
    """Bytes that this process can use."""
    return min(node_memory(), process_memory())


def require_memory(size: float, what: str, remedy: str, limit: float | None = None) -> None:
    """Raise `TooLargeError` if `size` bytes exceed `limit`, by default the memory there is."""
    limit = limit or memory_limit()
    if size > limit:
        raise TooLargeError(f"{what} needs about {size / 1e9:.3g} GB of memory, of {limit / 1e9:.3g} GB: {remedy}")


def keep_ase_serial() -> None:
    """Call before mpi4py is imported. ASE would otherwise read files on one rank only, and warn about it."""
    from ase.parallel import world

    world.size  # noqa: B018 (the first use settles it)


def is_compatible(version: str) -> bool:
    """Whether another computer's version of this package differs from ours in the last digit at most."""
    return version.split(".")[:2] == __version__.split(".")[:2]
