"""The threads and the MPI ranks that share a calculation."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from aiida_mctheat.core.arrays import Array

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Team:
    """`threads` threads in each rank of an mpi4py `communicator`, or in this process alone."""

    threads: int = 1
    communicator: Any = None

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

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """All that `each` yields."""
        return list(self.each(function, items))
