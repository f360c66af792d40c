"""The cores and memory that this process may use."""

import os
from pathlib import Path

from aiida_mctheat import __version__
from aiida_mctheat.core.errors import TooLargeError


def available_cores() -> int:
    """Cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_threads(ranks_on_node: int = 1) -> int:
    """`OMP_NUM_THREADS` if it is set, else every available core; never more than this rank's share of the node."""
    cores = max(1, min(available_cores(), (os.cpu_count() or 1) // ranks_on_node))
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(wanted), cores) if wanted.isdigit() and int(wanted) else cores


def memory_limit() -> float:
    """Bytes of the machine's memory, or of a container's or a batch job's share of it."""
    import psutil

    limits = [psutil.virtual_memory().total]
    root = Path("/sys/fs/cgroup")
    try:
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":", 2)[2].lstrip("/"))
        files = [root / folder / "memory.max" for folder in (group, *group.parents)]
        limits += [int(text) for file in files if file.exists() and (text := file.read_text().strip()).isdigit()]
    except (OSError, IndexError):
        pass
    return float(min(limits))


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
