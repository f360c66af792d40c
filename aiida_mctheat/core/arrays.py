"""Type names and array helpers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the steps done and the steps in all. With no steps, the name is a message."""


def silent(stage: str, done: int, total: int) -> None:
    """Report no progress."""


@contextmanager
def stage(progress: Progress, name: str) -> Iterator[None]:
    """Report a stage of one step."""
    progress(name, 0, 1)
    yield
    progress(name, 1, 1)


def reciprocal_or_zero(values: Array) -> Array:
    """1/values, and zero where the values are zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def integer_box(reach: Array) -> Array:
    """All integer vectors with |n_i| ≤ reach_i, shape (count, 3)."""
    reach = np.asarray(reach, dtype=int)
    return np.indices(tuple(2 * reach + 1)).reshape(3, -1).T - reach


def row_keys(rows: Array) -> Array:
    """One integer for each row of an integer table, equal for equal rows and in their lexical order."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        low = column.min()
        span = int(column.max() - low) + 1
        if (int(keys.max()) + 1) * span >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + (column - low)
    return keys
