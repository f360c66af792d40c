"""The energy of a cell as a polynomial of the displacements, in the form that makes its gradient quick to evaluate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from aiida_mctheat.core import Array, row_keys
from aiida_mctheat.core.ifc.constants import Clusters, PeriodicClusters

if TYPE_CHECKING:
    from scipy.sparse import csr_array

PACKED = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # The place of each product of two components of one displacement.


class Monomials(NamedTuple):
    """The distinct products of displacements in some clusters."""

    elements: Array  # (monomials,) where the force constant of each is among the flattened values.
    weights: Array  # (monomials,) the factor on that constant in the energy.
    sites: Array  # (monomials, order) rising `site_keys`.
    axes: Array  # (monomials, order) rising within each site.


def site_keys(atoms: Array, cells: Array) -> Array:
    """One integer for each site, in an order that no translation changes."""
    return ((cells + 2**11) @ 2 ** np.array([24, 12, 0])) * 2**20 + atoms


def count_clusters(clusters: Clusters) -> int:
    """Those of the infinite crystal, in one ordering each."""
    return int((np.diff(site_keys(clusters.atoms, clusters.cells)) >= 0).all(axis=1).sum())


def find_monomials(clusters: Clusters) -> Monomials:
    """Those of clusters that come in every ordering."""
    # No order of the sites of a supercell survives its translations, so each site of such a cluster is the first once.
    order, fixed = clusters.order, int(isinstance(clusters, PeriodicClusters))
    sites, axes = site_keys(clusters.atoms, clusters.cells), np.indices([3] * order).reshape(order, -1).T
    kept = np.flatnonzero((np.diff(sites[:, fixed:]) >= 0).all(axis=1))
    rising = (np.diff(sites[kept, fixed:]) > 0)[:, None] | (np.diff(axes[:, fixed:]) >= 0)
    cluster, element = np.nonzero(rising.all(axis=2))
    factors = 3 * sites[kept[cluster]] + axes[element]
    run, repeats = np.ones(len(factors)), np.full(len(factors), float(order**fixed))
    for same in np.diff(factors[:, fixed:]).T == 0:
        run = run * same + 1
        repeats *= run
    return Monomials(kept[cluster] * 3**order + element, 1 / repeats, *np.divmod(np.sort(factors), 3))


@dataclass(frozen=True, eq=False)
class Polynomial:
    """E = ½ XᵀAX for the clusters of some orders. Each X is a product of two displacements, or a single one."""

    sites: Array  # (sites, 4) those that the cell's clusters reach, each an atom and a lattice vector.
    factors: Array  # (products, 2) of each X, as 3 × site + axis. The one after the last stands for 1.
    starts: Array  # With `columns`, the places of the entries of A, each three numbers down a column.
    columns: Array
    filling: "csr_array"  # From the flattened constants, order by order, to those numbers.

    @classmethod
    def of(cls, orders: Sequence[Clusters]) -> Self:
        from scipy import sparse

        parts = [find_monomials(clusters) for clusters in orders]
        keys = np.unique(np.concatenate([part.sites.ravel() for part in parts]))
        halves = np.concatenate([_halves(part, keys) for part in parts])
        # Three products that differ in their last axis alone make a group, and so do the halves of a packed square.
        (first, second), (a, b) = np.divmod(halves, 3)[0].reshape(-1, 2).T, (halves % 3).reshape(-1, 2).T
        places = np.where(first == second, PACKED[a, b], np.where(second == len(keys), a, 3 * a + b))
        groups = np.unique(row_keys(np.column_stack([first, second, places // 3])), return_inverse=True)[1]
        products = (3 * groups + places % 3).reshape(-1, 2)
        factors = np.full((3 * groups.max() + 3, 2), 3 * len(keys), np.int32)
        factors[products.ravel()] = halves.reshape(-1, 2)

        rows, columns = products.ravel(), products[:, ::-1].ravel()
        entries, numbers = np.unique(rows // 3 * len(factors) + columns, return_inverse=True)
        offsets = np.cumsum([0, *(len(clusters) * 3**clusters.order for clusters in orders)])
        elements = np.concatenate([part.elements + offset for part, offset in zip(parts, offsets, strict=False)])
        weights, shape = np.concatenate([part.weights for part in parts]), (3 * len(entries), offsets[-1])
        filling = sparse.csr_array((weights.repeat(2), (3 * numbers + rows % 3, elements.repeat(2))), shape=shape)
        starts = np.searchsorted(entries, np.arange(len(factors) // 3 + 1) * len(factors))
        sites = np.column_stack([keys % 2**20, (keys[:, None] >> np.array([44, 32, 20])) % 2**12 - 2**11])
        return cls(sites, factors, starts, (entries % len(factors)).astype(np.int32), filling)

    @property
    def operations(self) -> int:
        """Floating-point operations in the gradient of one cell's energy."""
        return 6 * len(self.columns) + 5 * len(self.factors)

    def matrix(self, values: Sequence[Array], dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """A as `starts`, `columns` and numbers, for the force constants of each order."""
        numbers = self.filling @ np.concatenate([each.ravel() for each in values])
        return self.starts, self.columns, numbers.astype(dtype)


def _halves(monomials: Monomials, keys: Array) -> Array:
    """(monomials, 2, 2) the factors of the two X. Those of one site go together, since they have fewer products."""
    factors = 3 * np.searchsorted(keys, monomials.sites) + monomials.axes
    order, same = factors.shape[1], np.diff(monomials.sites, axis=1) == 0
    factors = np.column_stack([factors, np.full(len(factors), 3 * len(keys))])
    usual, other = {2: ([0, 2, 1, 2],) * 2, 3: ([0, 3, 1, 2], [2, 3, 0, 1]), 4: ([0, 1, 2, 3], [1, 2, 0, 3])}[order]
    swapped = same[:, 1] & ~same[:, 0] & ~same[:, 2] if order == 4 else same[:, 0]
    return np.where(swapped[:, None], factors[:, other], factors[:, usual]).reshape(-1, 2, 2)
