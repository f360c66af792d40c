"""Magnetic moments in μ_B: (atoms,) along one axis, or (atoms, 3) Cartesian vectors.

Without spin–orbit coupling, forces do not change when all the moments are turned or reversed together.
"""

import numpy as np

from aiida_mctheat.core import Array

SAME_MOMENT = 0.05  # μ_B within which two moments are roundings of one.


def is_magnetic(moments: Array | None) -> bool:
    """Whether there are moments, and they are not all zero."""
    return moments is not None and bool(np.abs(moments).max() >= SAME_MOMENT)


def as_vectors(moments: Array) -> Array:
    """(atoms, 3). Moments along one axis point along z."""
    return moments if moments.ndim == 2 else np.outer(moments, [0, 0, 1])


def from_angles(sizes: Array, polar: Array, azimuth: Array) -> Array:
    """(atoms, 3) from sizes, and angles in degrees from z and about it, each (atoms,)."""
    polar, azimuth = np.radians([polar, azimuth])
    return (sizes * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]).T


def collinear_if_possible(moments: Array) -> Array:
    """The signed sizes (atoms,) of moments that share an axis, and any others as they are."""
    if moments.ndim == 1:
        return moments
    sizes = np.linalg.norm(moments, axis=1)
    axis = moments[np.argmax(sizes > sizes.max() - SAME_MOMENT)]
    axis = axis / (np.linalg.norm(axis) or 1)
    return moments @ axis if np.linalg.norm(np.cross(moments, axis), axis=1).max() < SAME_MOMENT else moments


def moment_kinds(moments: Array) -> Array:
    """(atoms,) a number shared by the atoms of one moment."""
    distinct, which = np.unique(as_vectors(moments).round(3), axis=0, return_inverse=True)
    return (np.linalg.norm(distinct[:, None] - distinct, axis=-1) < SAME_MOMENT).argmax(axis=1)[which]


def keeping_order(moments: Array, rotations: Array, images: Array) -> Array:
    """(ops,) which operations are symmetries of the forces, by their rotations (ops, 3, 3) and images (ops, atoms).

    These are the ones that move the moments as one rotation or reversal of them all would. If a mere translation is
    such a one, only those that keep each moment count, so that the magnetic cell is the primitive one.
    """
    before = as_vectors(moments)
    after = before[images]
    left, _, right = np.linalg.svd(before.T @ after)  # the best such rotation is left @ right
    turned = np.linalg.norm(after - before @ left @ right, axis=-1).max(axis=1) < SAME_MOMENT
    kept = np.linalg.norm(after - before, axis=-1).max(axis=1) < SAME_MOMENT
    translations = (rotations == np.eye(3)).all(axis=(1, 2))
    return kept if (translations & turned & ~kept).any() else turned | kept
