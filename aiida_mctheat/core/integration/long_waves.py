"""The heat of the waves that are too long for a mesh, from the power law of the longest that it has.

Near Γ an acoustic mode carries heat as q⁻ᵖ, so a sum without Γ falls short of the integral. With b = exp(−q²/R²), the
sums Σ b κ for two radii give the p of a branch. Its modes under the inner window then get the weight that makes the sum
exact for that power. In d dimensions, κ has a limit only if p < d.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.crystal import Mesh
from aiida_mctheat.core.crystal.graded import GradedMesh

RADII = 1.5, 3.0  # In spacings of the mesh.
POWERS = np.linspace(0, 6, 121)
LIMITING_POWERS = 1, 1, 2
"""Those of the longest waves in a bulk crystal: Landau and Rumer's for transverse ones, and Herring's for longitudinal
ones. A steeper law must bend toward these, so it is not followed, but counted as a doubt. A sheet's are one less."""


class Tail(NamedTuple):
    """What the longest waves add to κ."""

    factors: Array  # (nq, n) on the modes' weights, which add those waves.
    share: Array  # (3,) of κ along each axis that they add.
    doubt: Array  # (3,) the share that each axis would gain or lose if its own powers went on to Γ.
    diverging: Array  # (3,) the share in the longest waves of the branches whose power has no limit.


def long_wave_tail(mesh: Mesh, heats: Array, viscous: float = 0.0) -> Tail:
    """For (nq, n, 3) what each mode, with its weight, adds to the diagonal of κ. A uniform mesh gets none.

    `viscous` goes from 0 to 1 as the partners' lines grow wider than the longest waves are fast. Those are then damped
    as Akhiezer found, and all have the power 2.
    """
    factors, totals = np.ones(heats.shape[:2]), heats.sum(axis=(0, 1))
    if not isinstance(mesh, GradedMesh) or not totals.max() > 0:
        return Tail(factors, *np.zeros((3, 3)))
    axes, radii = int((mesh.shape > 1).sum()), mesh.radii[1:]
    windows = np.exp(-((radii / np.array(RADII)[:, None]) ** 2))
    models = (windows * mesh.weights[1:]) @ radii[:, None] ** -POWERS
    finite = POWERS[axes - 0.49 > POWERS]
    integrals = [(axes - 1) * math.pi * RADII[0] ** (axes - p) * math.gamma((axes - p) / 2) for p in finite]
    shortfalls = np.array(integrals) / models[0, : len(finite)] - 1

    def power(inner: Array, outer: Array) -> Array:
        return np.interp(inner * reciprocal_or_zero(outer), models[0] / models[1], POWERS)

    # By branch and axis, as shares of κ.
    inner, outer = np.tensordot(windows, heats[1:, :3].clip(min=0), axes=1) / np.maximum(totals, 1e-3 * totals.max())
    steepest = np.array(LIMITING_POWERS) * (1 - viscous) + 2 * viscous + axes - 3
    added = np.interp(power(inner.sum(axis=1), outer.sum(axis=1)).clip(max=steepest), finite, shortfalls)
    factors[1:, :3] += np.outer(windows[0], added)
    share, powers = added @ inner, power(inner, outer)
    followed = (np.interp(powers, finite, shortfalls) * inner).sum(axis=0)
    return Tail(factors, share / (1 + share), (followed - share) / (1 + share), (inner * (powers >= axes)).sum(axis=0))
