"""Compile the kernels of κ in another process, while the first run after installing samples and fits."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from aiida_mctheat.core import unheard
from aiida_mctheat.core.conductivity import compute_conductivity
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.kernels import jit
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.protocols.stand_in import stand_in


def compile_kernels() -> None:
    """Put those of the default κ in the cache, by a tiny calculation."""
    constants = stand_in(Crystal.of(2.0 * (1 - np.eye(3)), np.zeros((1, 3)), np.array([14])), [3.0] * 3)
    sums = {"mesh": (4, 4, 4), "mc3": (2, 2, 2), "mc4": (2, 2, 2)}
    with unheard():
        for more in ({"integration": "tetrahedron"}, {"spectra": True}):
            compute_conductivity(constants, KappaSettings.at(300, sums | more), threads=1)


@contextmanager
def compiling_ahead(threads: int) -> Iterator[None]:
    """Have `compile_kernels` run beside this block, unless there is only one thread or it has run before."""
    done = jit.CACHE_FOLDER / "compiled" if jit.CACHE_FOLDER else None
    if threads == 1 or not done or not jit.is_shared(done.parent) or done.exists():
        yield
        return
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, "-m", __name__, str(done)], stdin=quiet, stdout=quiet, stderr=quiet
    ) as child:
        try:
            yield
        finally:
            child.kill()


if __name__ == "__main__":
    compile_kernels()
    Path(sys.argv[1]).touch()
