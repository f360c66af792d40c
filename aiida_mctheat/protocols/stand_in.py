"""Force constants that cost as much as a crystal's own will, for a crystal whose own are not known yet."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges, ClusterIndex, Clusters, Dipoles, ForceConstants, Term
from aiida_mctheat.core.ifc.basis import find_clusters
from aiida_mctheat.core.ifc.ewald import split_at

MORSE = {2: 4.0, 3: -18.0, 4: 63.0}  # The derivatives of a typical bond by order, eV/Å^order.
TRANSVERSE = 0.1  # Share of a bond's stiffness that acts across it, which makes any structure stable.


def stand_in(
    crystal: Crystal,
    cutoffs: Sequence[float],
    born: BornCharges | None = None,
    blocks: int = 0,
    shortened: bool = False,
) -> ForceConstants:
    """Springs between all pairs, on all the clusters within `cutoffs` in Å, with the variants of a fit."""
    terms = {order: _springs(crystal, order, cutoff) for order, cutoff in enumerate(cutoffs, start=2)}
    dipoles = None
    if born:  # too weak to make the springs unstable
        whole = split_at(born.on(crystal), cutoffs[0])
        dipoles = Dipoles(1e-2 * whole.charges, whole.dielectric, whole.split)
    unchanged = {order: np.broadcast_to(0.0, (blocks, *term.values.shape)) for order, term in terms.items() if blocks}
    shorter = {order: np.broadcast_to(0.0, term.values.shape) for order, term in terms.items() if shortened}
    return ForceConstants(crystal, terms, dipoles, unchanged, shortened=shorter)


def _springs(crystal: Crystal, order: int, cutoff: float) -> Term:
    clusters, pairs = find_clusters(crystal, order, cutoff), find_clusters(crystal, 2, cutoff)
    vectors = pairs.offsets(crystal)[:, 1]
    lengths = np.linalg.norm(vectors, axis=1)
    bonds = Clusters(pairs.atoms[lengths > 0], pairs.cells[lengths > 0])
    directions, lengths = vectors[lengths > 0] / lengths[lengths > 0, None], lengths[lengths > 0]
    tensors = reduce(lambda left, right: np.einsum("b...,bi->b...i", left, right), [directions] * order)
    if order == 2:
        tensors = tensors + TRANSVERSE * np.eye(3)
    tensors = (tensors.T * MORSE[order] * (lengths.min() / lengths) ** 6).T
    values, index = np.zeros((len(clusters), *[3] * order)), ClusterIndex(clusters)
    for rest in np.ndindex(*[2] * (order - 1)):
        ends = [0, *rest]
        np.add.at(values, index.find(bonds.atoms[:, ends], bonds.cells[:, ends]), (-1) ** (order - sum(rest)) * tensors)
    return Term(clusters, values)
