"""The forces of some frames as a linear function of the parameters of one order, and its transpose, without a matrix.

The frames are held in single precision, in blocks of as many as the force kernel takes at once.
"""

import threading
from collections.abc import Callable, Iterable

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.polynomial import Polynomial
from aiida_mctheat.core.kernels.forces import BLOCK_BYTES, correlate, make_space, replace_by_gradient
from aiida_mctheat.core.kernels.lanes import aligned_zeros

FRAMES_IN_BLOCK = BLOCK_BYTES // 4


def in_blocks(vectors: Array) -> Array:
    """(blocks, 3 × sites, frames in a block) for vectors (frames, sites, 3). The last block is filled with zeros."""
    padded = np.pad(vectors.reshape(len(vectors), -1), ((0, -len(vectors) % FRAMES_IN_BLOCK), (0, 0)))
    result = aligned_zeros((len(padded) // FRAMES_IN_BLOCK, padded.shape[1], FRAMES_IN_BLOCK), np.float32)
    result[:] = padded.reshape(len(result), FRAMES_IN_BLOCK, -1).swapaxes(1, 2)
    return result


class Products:
    """For displacements and forces as `in_blocks` has them."""

    def __init__(self, basis: Basis, supercell: Supercell) -> None:
        self._polynomial = polynomial = Polynomial.of([basis.clusters])
        used = np.zeros(len(basis.clusters), bool)
        used[polynomial.filling.indices // 3**basis.clusters.order] = True
        self._numbers = -(polynomial.filling @ basis.matrix(used))
        origins = supercell.cells[supercell.atoms == 0]
        self._sites = supercell.index(polynomial.sites[:, 0], origins[:, None] + polynomial.sites[:, 1:])
        self._rows, self._threads = 3 * len(supercell), threading.local()

    def _space(self) -> tuple[tuple[Array, ...], Array]:
        own = self._threads
        if not hasattr(own, "space"):
            own.space = make_space(self._polynomial, self._rows, np.float32)
            own.sums = aligned_zeros((self._numbers.shape[0], FRAMES_IN_BLOCK // 4), np.float32)
        return own.space, own.sums

    def forces(self, parameters: Array, displacements: Array, each: Callable[..., Iterable] = map) -> Array:
        """Those of some parameters (size,). `each` is like `map`, and may give the blocks to threads."""
        polynomial, result = self._polynomial, aligned_zeros(displacements.shape, np.float32)
        tables = (polynomial.starts, polynomial.columns, (self._numbers @ parameters).astype(np.float32))
        result[:] = displacements

        def replace(block: Array) -> None:
            replace_by_gradient(tables, polynomial.factors, self._sites, block, FRAMES_IN_BLOCK, self._space()[0])

        list(each(replace, result))
        return result

    def overlaps(self, forces: Array, displacements: Array, each: Callable[..., Iterable] = map) -> Array:
        """(size,) the sum of the products of some forces with those of each parameter."""
        polynomial = self._polynomial

        def of_block(block: int) -> Array:
            space, sums = self._space()
            tables, sums[:] = (polynomial.starts, polynomial.columns, sums[0]), 0
            correlate(tables, polynomial.factors, self._sites, displacements[block], forces[block], space, sums)
            return sums @ np.ones(sums.shape[1], np.float32)

        return sum(each(of_block, range(len(forces))), np.zeros(self._numbers.shape[0])) @ self._numbers
