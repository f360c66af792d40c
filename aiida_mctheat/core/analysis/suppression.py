"""How much heat the walls of a film or a wire leave to carriers with one lifetime each. All three solutions are exact.

The carriers are given as `heats` (count,), what each adds to the bulk κ along the flow, and `paths` (count,), the part
of its mean free path that points toward the walls. Paths and sizes have one unit, and the results that of the heats.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array

CLASSES_PER_DECADE = 12
SHORTEST = 1e-9
"""Of the longest path. A shorter one counts as this."""
CHORDS = 48


def _classes(heats: Array, paths: Array) -> tuple[Array, Array]:
    """Carriers of like paths as one. The harmonic mean keeps the ballistic conductance, which is heat over path."""
    paths = np.maximum(paths, SHORTEST * paths.max())
    classes = (CLASSES_PER_DECADE * np.log10(paths.max() / paths)).astype(int)
    total, ballistic = np.bincount(classes, heats)[::-1], np.bincount(classes, heats / paths)[::-1]
    kept = total > 1e-10 * total.sum()
    return total[kept], total[kept] / ballistic[kept]


def _between_walls(flights: Array, specularity: float) -> Array:
    """Fuchs and Sondheimer's factor, for the way from one wall to the next in mean free paths."""
    scattered = -np.expm1(-flights)
    return 1 - (1 - specularity) * scattered / (flights * (1 - specularity + specularity * scattered))


def along_film(heats: Array, paths: Array, thicknesses: Array, specularity: float) -> Array:
    """(sizes,) κ in the plane. The walls reflect the share `specularity` as mirrors, and the rest diffusely."""
    heats, paths = _classes(heats, paths)
    return _between_walls(thicknesses[:, None] / paths, specularity) @ heats


def along_wire(heats: Array, paths: Array, diameters: Array, specularity: float) -> Array:
    """(sizes,) κ along a round wire. A mirrored carrier repeats its chord, so this is a mean over films."""
    angles = (np.arange(CHORDS) + 0.5) * np.pi / 2 / CHORDS
    chords = diameters[:, None] * np.cos(angles)
    films = along_film(heats, paths, chords.ravel(), specularity).reshape(chords.shape)
    return films @ np.cos(angles) ** 2 * 2 / CHORDS


def across_film(heats: Array, paths: Array, thicknesses: Array) -> Array:
    """(sizes,) heat flux × thickness / ΔT, between two contacts that absorb every carrier and emit thermal ones.

    The temperature is a slope plus boundary layers exp(−x/ν). Energy is conserved if Σ heats/(ν² − paths²) = 0, which
    has a root between each two paths. Only the slope carries heat, and the contacts fix it with the layers.
    """
    heats, paths = _classes(heats, paths)
    low, high = paths[:-1], paths[1:]
    for _ in range(44):
        depths = (low + high) / 2
        beyond = (heats / ((depths[:, None] - paths) * (depths[:, None] + paths))).sum(axis=1) > 0
        low, high = np.where(beyond, depths, low), np.where(beyond, high, depths)
    ratios = paths[:, None] / ((low + high) / 2)
    slopes = []
    for thickness in thicknesses:
        layers = 1 / (1 - ratios) - np.exp(-2 * thickness / (low + high)) / (1 + ratios)
        matrix = np.column_stack([1 + 2 * paths / thickness, layers / np.abs(layers).max(axis=0, initial=0)])
        slopes.append(np.linalg.solve(matrix, np.ones(len(paths)))[0])
    return heats.sum() * np.array(slopes)
