"""The threads and the MPI ranks that share a calculation."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import numpy as np

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.runtime.machine import default_threads, node_memory, process_memory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Communicator: TypeAlias = "Intracomm | None"
T = TypeVar("T")
R = TypeVar("R")
MOST_THREADS = 4096


@dataclass(frozen=True)
class Workers:
    """`threads` threads and `memory` bytes in each rank of an mpi4py `communicator`, or in this process alone."""

    threads: int
    memory: float
    communicator: Communicator = None

    @classmethod
    def available(cls, threads: int | None, max_memory: float | None, communicator: Communicator) -> Self:
        """Share each node's cores, and its memory or `max_memory` GB of it, among the ranks on it."""
        neighbours = 1
        if communicator:
            from mpi4py import MPI

            node = communicator.Split_type(MPI.COMM_TYPE_SHARED)
            neighbours = node.size
            node.Free()
        threads = threads or default_threads(neighbours)
        if not 0 < threads <= MOST_THREADS:
            raise SettingsError(f"'threads' is {threads}: give from 1 to {MOST_THREADS}, and best one for each core")
        if not (max_memory or 0) >= 0:  # also NaN
            raise SettingsError(f"'max_memory' is {max_memory}: give a positive number of GB")
        memory = min((1e9 * max_memory if max_memory else node_memory()) / neighbours, process_memory())
        memory = min(communicator.allgather(memory)) if communicator else memory
        return cls(threads, memory, communicator)

    @property
    def rank(self) -> int:
        return int(self.communicator.rank) if self.communicator else 0

    @property
    def ranks(self) -> int:
        return int(self.communicator.size) if self.communicator else 1

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """The items that are this rank's."""
        return items[self.rank :: self.ranks]

    def total(self, array: Array) -> Array:
        """The sum over the ranks. Each element is nonzero on one rank at most, so no rounding enters."""
        if not self.communicator:
            return array
        result = np.empty(array.shape)
        self.communicator.Allreduce(np.ascontiguousarray(array, dtype=float), result)
        return result

    def gather(self, own: dict[int, T]) -> dict[int, T]:
        """The items of all ranks."""
        parts = self.communicator.allgather(own) if self.communicator else [own]
        return {key: value for part in parts for key, value in part.items()}

    def agree(self, value: T) -> T:
        """The first rank's value. Ranks on different CPUs round differently, and must not decide differently."""
        return self.communicator.bcast(value) if self.communicator else value

    def lead(self, drive: Callable[[Callable[[Array], Array]], R], joint: Callable[[Array], Array]) -> R:
        """Run `drive` on the first rank alone, with all ranks joining in each call that it makes to `joint`."""
        result: Any = None
        if self.rank == 0:
            result = drive(lambda argument: joint(self.agree(argument)))
            self.agree(None)
        else:
            while (argument := self.agree(result)) is not None:
                joint(argument)
        return self.agree(result)

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """Yield `function` of each item, in order, while this rank's threads work ahead."""
        if self.threads == 1 or len(items) < 2:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)
