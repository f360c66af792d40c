"""`make test-bounds` really catches an index out of range, wherever a kernel may hold it."""

import importlib
import re
from pathlib import Path

import numba
import numpy as np
import pytest

import aiida_mctheat
from aiida_mctheat.core.kernels.jit import helper, inline, kernel
from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES, broadcast, copy_element, load, store

pytestmark = pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="is left to `make test-bounds`")
SIZE, LANES = 40, REGISTER_BYTES // 8


@inline
def innermost(values, way, at):
    if way == 1:
        values[at] = 1
    elif way == 2:
        store(values, 0, load(values, at))
    elif way == 3:
        store(values, at, load(values, 0))
    elif way == 4:
        store(values, 0, broadcast(values, at))
    else:
        copy_element(values, 0, values, at)


@helper
def between(values, way, at):
    innermost(values, way, at)


@kernel
def touch(values, way, at):
    if way:
        between(values, way, at)
    else:
        values[at] = 1


@pytest.mark.parametrize(("way", "count"), [(0, 1), (1, 1), (2, LANES), (3, LANES), (4, 1), (5, 1)])
def test_the_last_element_is_reached_and_the_next_is_not(way, count):
    values = np.zeros(3 * SIZE)[SIZE:-SIZE]
    touch(values, way, SIZE - count)
    for at in (SIZE - count + 1, -1 if way > 1 else -SIZE - 1):
        with pytest.raises(IndexError):
            touch(values, way, at)


def test_the_tests_before_this_one_have_run_every_kernel():
    package, runs = Path(aiida_mctheat.__file__).parent, {}
    for path in package.rglob("*.py"):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE):
            runs[name] = getattr(importlib.import_module(module), name).signatures
    assert runs
    assert [name for name, signatures in runs.items() if not signatures] == []
