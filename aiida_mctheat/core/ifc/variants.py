"""Fits that differ a little from the whole one, from which κ gets its errors: with fewer frames, or a shorter range."""

from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import SHORTENING
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.basis import Basis
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.regression import Equations, Parameters

ONE_SHELL = 1.05  # The ratio of distances within which bonds count as alike.
Jackknife = tuple[dict[int, Term], list[dict[int, Term]]]
"""The terms of all frames by order, and how they change without each block of frames."""


def jackknife(regression: Parameters, equations: Equations, models: list[Array], blocks: int) -> Jackknife:
    """For the `models` of all frames."""
    terms = regression.terms(models)
    replicas = (regression.terms(equations.solve([block])) for block in range(blocks))
    return terms, [{k: replace(each[k], values=each[k].values - terms[k].values) for k in terms} for each in replicas]


def shortenings(regression: Parameters, equations: Equations, models: list[Array]) -> dict[int, Term]:
    """How each order changes if it is fitted without its outermost clusters.

    An order of one shell has none to lose. The other cutoff is then left out too, lest it pass for both.
    """
    inner = {basis.clusters.order: _inner(basis, regression.supercell.unit) for basis in regression.bases}
    anharmonic = all(kept is not None for order, kept in inner.items() if order > 2)
    chosen = {order: kept for order, kept in inner.items() if kept is not None and (order == 2 or anharmonic)}
    shorter = [equations.restricted(k, chosen[k]) if k in chosen else each for k, each in enumerate(models, start=2)]
    changes = regression.terms([each - model for each, model in zip(shorter, models, strict=True)])
    return {order: changes[order] for order in chosen}


def _inner(basis: Basis, crystal: Crystal) -> Array | None:
    """(size,) whether each parameter is of a cluster within the shortened range, which keeps the shortest bond."""
    offsets = basis.clusters.offsets(crystal)
    widths = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1).max(axis=(1, 2))
    widths = np.array([widths[orbit.members].min() for orbit in basis.orbits])  # those of a supercell have images
    inner = widths <= max(widths.max() / SHORTENING[basis.clusters.order], ONE_SHELL * crystal.bond_lengths().min())
    return None if inner.all() else inner.repeat([orbit.invariant.shape[1] for orbit in basis.orbits])
