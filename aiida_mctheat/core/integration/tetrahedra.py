"""δ by the linear tetrahedron method (Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223, without their correction).

The energy and the rest of a term are linear within each tetrahedron. A point then has the weight Σ M(x)/24 over its 24
tetrahedra, where M is the normalised cubic B-spline on the energies of the corners, with that of the point taken twice.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal, mesh_steps, superbase


class Tetrahedra(NamedTuple):
    """Those of the Delaunay triangulation, which has the shortest edges, around a point of a mesh."""

    shape: Array  # (3,) of the mesh.
    offsets: Array  # (15, 3) integer steps to the point itself, and then to its neighbours.
    corners: Array  # (3, 32) the other corners of each tetrahedron, as indices into those.

    @classmethod
    def of(cls, crystal: Crystal, shape: Array) -> Self:
        # Each ordering of the four vectors walks once around a tetrahedron. A subset of them leads to a neighbour.
        subsets = np.arange(15)[:, None] >> np.arange(4) & 1
        corners = np.zeros((3, 32), int)  # padded to whole registers with some that have no volume
        corners[:, :24] = (1 << np.array(list(itertools.permutations(range(4))))).cumsum(axis=1)[:, :3].T
        return cls(shape, subsets @ superbase(mesh_steps(crystal, shape)), corners)
