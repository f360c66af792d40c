"""A term without its weakest clusters, for sums whose cost goes with their number."""

import itertools

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.constants import ClusterIndex, Clusters, Term, acoustic_groups


def prune(term: Term, crystal: Crystal, share: float) -> Term:
    """Drop the clusters with a `share` of Σ |Ψ|² d², for their diameters d, and restore the acoustic sum rule."""
    clusters, offsets = term.clusters, term.clusters.offsets(crystal)
    squares = ((offsets[:, :, None] - offsets[:, None]) ** 2).sum(axis=3).max(axis=(1, 2))
    # The diameter gives a wide cluster the weight that it has for long waves.
    weights = (term.values**2).reshape(len(clusters), -1).sum(axis=1) * squares
    ordered = np.sort(weights)
    # The margin keeps the clusters that symmetry relates together.
    kept = (weights >= (1 - 1e-4) * ordered[np.searchsorted(ordered.cumsum(), share * ordered.sum())]) | (squares == 0)
    return _with_sum_rule(Clusters(clusters.atoms[kept], clusters.cells[kept]), term.values[kept])


def _with_sum_rule(clusters: Clusters, values: Array) -> Term:
    """The nearest term that obeys the rule on every leg, by conjugate gradients."""
    index, groups = ClusterIndex(clusters), acoustic_groups(clusters)
    orders = [list(order) for order in itertools.permutations(range(clusters.order))]
    found = [index.find(clusters.atoms[:, order], clusters.cells[:, order]) for order in orders]
    whole, sizes = np.min(found, axis=0) >= 0, np.bincount(groups).reshape(-1, *[1] * clusters.order)

    def symmetric(tensors: Array) -> Array:
        turned = [tensors[at].transpose(0, *np.argsort(order) + 1) for order, at in zip(orders, found, strict=True)]
        return (np.mean(turned, axis=0).T * whole).T

    def excess(tensors: Array) -> Array:
        sums = np.zeros((len(sizes), *tensors.shape[1:]))
        np.add.at(sums, groups, tensors)
        return symmetric((sums / sizes)[groups])

    values = symmetric(values)
    direction = residual = excess(values)
    for _ in range(400):
        if np.abs(residual).max() <= 1e-7 * np.abs(values).max():
            break
        product, before = excess(direction), np.vdot(residual, residual)
        step = before / np.vdot(direction, product)
        values, residual = values - step * direction, residual - step * product
        direction = residual + np.vdot(residual, residual) / before * direction
    return Term(Clusters(clusters.atoms[whole], clusters.cells[whole]), values[whole])
