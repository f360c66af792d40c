"""The linear map from a basis's parameters to the forces in a supercell."""

import math
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, row_keys
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.ifc.basis import Basis


class _Block(NamedTuple):
    """What one orbit adds to the forces on one atom."""

    partners: Array  # (order − 1, clusters) among its neighbours.
    weights: Array  # (3 × parameters, 3^(order − 1) × clusters) from products of displacements to forces.
    columns: slice


class Design:
    """The regressors of one order. Their rows run over Cartesian axes, frames and the copies of one atom."""

    def __init__(self, basis: Basis, supercell: Supercell) -> None:
        self.size = basis.size
        clusters = basis.clusters
        sites = np.concatenate([clusters.atoms[..., None], clusters.cells], axis=-1)
        _, first, labels = np.unique(row_keys(sites.reshape(-1, 4)), return_index=True, return_inverse=True)
        distinct = sites.reshape(-1, 4)[first]
        partners = labels.reshape(len(clusters), -1)[:, 1:]
        # The orderings of the other sites give equal forces: keep one, and count them.
        ascending = (np.diff(partners, axis=1) >= 0).all(axis=1)
        repeats = np.tril(partners[:, :, None] == partners[:, None]).sum(axis=2).prod(axis=1)

        self._neighbours: list[Array] = []
        self._blocks: list[list[_Block]] = []
        for atom in range(len(supercell.unit)):
            mine = ascending & (clusters.atoms[:, 0] == atom)
            used = np.unique(partners[mine])
            origins = supercell.cells[supercell.atoms == atom]
            self._neighbours.append(supercell.index(distinct[used, :1], distinct[used, None, 1:] + origins))
            blocks = []
            for orbit in basis.orbits:
                members = orbit.members[mine[orbit.members]]
                if len(members):
                    tensors = -orbit.tensors(mine[orbit.members]) / repeats[members, None, None]
                    weights = tensors.reshape(len(members), 3, -1, tensors.shape[2]).transpose(3, 1, 2, 0)
                    indices = np.searchsorted(used, partners[members].T)
                    blocks.append(_Block(indices, weights.reshape(3 * len(weights), -1), orbit.columns))
            self._blocks.append(blocks)

    def regressors(self, atom: int, displacements: Array) -> Array:
        """(parameters, 3 × frames × copies) forces on the copies of an atom, for displacements (frames, sites, 3)."""
        around = displacements[:, self._neighbours[atom]].transpose(3, 1, 0, 2)
        around = np.ascontiguousarray(around).reshape(3, around.shape[1], -1)
        count = around.shape[2]
        result = np.zeros((self.size, 3, count))
        for block in self._blocks[atom]:
            step = max(32, math.ceil(2**17 / block.weights.shape[1]))  # few enough products to stay in cache
            for start in range(0, count, step):
                part = slice(start, start + step)
                products = around[:, block.partners[0], part]
                for partners in block.partners[1:]:
                    products = products[..., None, :, :] * around[:, partners, part]
                forces = block.weights @ products.reshape(block.weights.shape[1], -1)
                result[block.columns, :, part] = forces.reshape(-1, 3, forces.shape[1])
        return result.reshape(self.size, -1)
