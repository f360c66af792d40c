"""Finer and finer meshes, and how far the last one's κ is from their limit, by κ(N) = κ∞ − b/N^p."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.settings import Grid, KappaOptions
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.setup import Setup

COARSEST = 30.0
"""Å, as for `choose_shape`. It gives silicon 9³."""
GROWTH = 1.33
MOST_MESHES = 8
MOST_ELEMENTS = 4e6
"""Of the eigenvectors on the finest mesh. Both limits hold only if `most_points` is left out."""


def _shapes(setup: Setup) -> Iterator[Grid]:
    """Finer and finer meshes, without end."""
    lengths = (COARSEST * GROWTH**step for step in itertools.count())
    shapes = (choose_shape(setup.constants.crystal, setup.symmetry, length) for length in lengths)
    return (shape for shape, _ in itertools.groupby(shapes))


def mesh_series(setup: Setup) -> list[KappaOptions]:
    """The options of each mesh to try: those given if they have a mesh."""
    options, series = setup.options, _shapes(setup)
    if options.mesh:
        return [options]
    most = options.most_points or MOST_ELEMENTS / (3 * len(setup.constants.crystal)) ** 2
    shapes = [next(series), *itertools.takewhile(lambda shape: math.prod(shape) <= most, series)]
    # The differences between meshes must stand out from the noise.
    tolerance, count = (
        min(options.tolerance, options.mesh_tolerance / 2.5),
        None if options.most_points else MOST_MESHES,
    )
    return [options.updated(mesh=shape, tolerance=tolerance) for shape in shapes[:count]]


def points_to_go_on(setup: Setup, solved: Sequence[Grid]) -> int:
    """The `most_points` that allows one more mesh than those solved, and three in all."""
    finer = (size for size in map(math.prod, _shapes(setup)) if size > math.prod(solved[-1]))
    return next(itertools.islice(finer, max(0, 2 - len(solved)), None))


def mesh_error(shapes: Sequence[Grid], kappas: Sequence[Array]) -> float | None:
    """The relative distance of the last κ (3, 3) from the limit, or None with fewer than three meshes.

    The last three are fitted by κ∞ − b/N^p, with p from 1 to 2 for N divisions. The error is at least the last change.
    """
    if len(shapes) < 3:
        return None
    steps = np.array(
        [1 / np.prod(shape, dtype=float) ** (1 / np.count_nonzero(np.array(shape) > 1)) for shape in shapes]
    )
    values = np.array([kappa.diagonal() for kappa in kappas[-3:]])
    fits = []
    for power in np.linspace(1, 2, 11):
        design = np.column_stack([np.ones(3), (steps[-3:] / steps[-1]) ** power])
        coefficients = np.linalg.lstsq(design, values)[0]
        fits.append((np.abs(design @ coefficients - values).max(), power, coefficients[0]))
    changes = np.diag(min(fits)[2] - values[-1]), kappas[-1] - kappas[-2]
    return max(relative_size(change, kappas[-1]) for change in changes)
