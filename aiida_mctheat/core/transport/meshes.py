"""Finer and finer meshes, and how far the last one's κ is from their limit."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, calibration, reciprocal_or_zero
from aiida_mctheat.core.crystal import choose_shape
from aiida_mctheat.core.crystal.graded import STRIDE
from aiida_mctheat.core.integration.long_waves import Tail
from aiida_mctheat.core.settings import Grid, KappaOptions
from aiida_mctheat.core.transport.result import relative_size, relative_sizes
from aiida_mctheat.core.transport.setup import Setup

COARSEST = {False: 30.0, True: 17.0}
"""Å, as for `choose_shape`, of a uniform mesh and of the outer nodes of a graded one. Silicon gets 9³ and 24³."""
MOST_ELEMENTS = {False: 4e6, True: 3e7}
"""Of the eigenvectors on the finest mesh of each kind. This and the next two hold only without `most_points`."""
LARGE_CELLS = {False: (1400, 1e8), True: (48**3, 4e7)}
"""The points that a large cell may have all the same, unless its eigenvectors have more elements than the second
number: on all of a uniform mesh, or on the irreducible points of a graded one."""
COSTLY = 6e12
"""Operations on the last mesh needed, beyond which a distant limit is given up: a few minutes of one core. It grows
as the square of a cell of over 8 atoms, and with a tighter `mesh_tolerance` than the default."""
GROWTH = 1.33
SMEARING = "integration", "sigma", "smearing_scale"


class Step(NamedTuple):
    """A mesh to try."""

    options: KappaOptions
    graded: bool = False

    @property
    def name(self) -> str:
        return f"mesh {'×'.join(map(str, self.options.mesh or ()))}"


def _shapes(setup: Setup, graded: bool) -> Iterator[Grid]:
    """Finer and finer meshes, without end. An even count of outer nodes keeps them off the zone's boundary."""
    crystal, sizes = setup.constants.crystal, np.ones(3, int)
    lengths = (COARSEST[graded] * GROWTH**step for step in itertools.count())
    for shape, _ in itertools.groupby(choose_shape(crystal, setup.symmetry, each) for each in lengths):
        # Each is finer along every axis, since two meshes with the same divisions along one share its error.
        sizes = np.maximum(shape, sizes + 2 * crystal.periodic) if graded else np.array(shape)
        a, b, c = (STRIDE * (size + 1) if graded and size > 1 else size for size in sizes.tolist())
        yield a, b, c


def _allowed(setup: Setup, graded: bool) -> list[Grid]:
    each = (3 * len(setup.constants.crystal)) ** 2
    points, elements = LARGE_CELLS[graded]
    large = min(points, elements / each * (len(setup.symmetry) if graded else 1))
    most = setup.options.most_points or max(MOST_ELEMENTS[graded] / each, large)
    shapes = list(itertools.takewhile(lambda shape: math.prod(shape) <= most, _shapes(setup, graded)))
    return shapes if setup.options.most_points else shapes[:8]


def mesh_series(setup: Setup, uniform: bool = False) -> list[Step]:
    """The given mesh; or graded ones, unless `uniform` ones are asked for, or fewer than two are small enough."""
    options = setup.options
    if options.mesh:
        return [Step(options.updated(integration=options.integration or "gaussian"))]
    graded = not uniform and len(_allowed(setup, True)) > 1
    shapes = _allowed(setup, graded) or [next(_shapes(setup, False))]
    smeared = not graded or options.sigma or options.smearing_scale != calibration.SMEARING_SCALE
    options = options.updated(
        integration=options.integration or ("gaussian" if smeared else "tetrahedron"),
        tolerance=min(options.tolerance, options.mesh_tolerance / 2.5),  # the changes must stand out from the noise
    )
    steps = [Step(options.updated(mesh=shape), graded) for shape in shapes]
    if graded:  # the first mesh only serves to judge the second
        steps[0] = Step(steps[0].options.updated(tolerance=options.mesh_tolerance / 2), graded)
    return steps


def without_smearing(setup: Setup) -> Setup | None:
    """The setup with the default integration, if it has a series of meshes and that differs from its own."""
    if setup.options.mesh or not (setup.options.scattering or setup.options.processes):
        return None
    defaults = {name: KappaOptions.model_fields[name].default for name in SMEARING}
    sharp = replace(setup, options=setup.options.updated(**defaults))
    return sharp if mesh_series(sharp) != mesh_series(setup) else None


def sampling_tolerance(options: KappaOptions, kappa: Array, coarser: Array | None) -> float:
    """That of a κ (3, 3). One that is too far from the κ of a `coarser` mesh to be the limit may be noisier."""
    change = 0.0 if coarser is None else relative_size(kappa - coarser, kappa)
    unsettled = calibration.CHANGE_ERROR * change > options.mesh_tolerance
    return max(options.tolerance, unsettled * min(change / 4, 0.05))


def is_out_of_reach(setup: Setup, error: float, work: float) -> bool:
    """Whether a mesh that took `work` operations leaves an `error` that needs several more, and too costly ones."""
    tolerance = setup.options.mesh_tolerance
    tightness, size = KappaOptions().mesh_tolerance / tolerance, len(setup.constants.crystal) / 8
    allowed = COSTLY * max(1, tightness) ** 3 * max(1, size) ** 2
    # Each finer mesh halves the error, for about four times the work.
    return not setup.options.most_points and error > 2 * tolerance and work * (error / tolerance) ** 2 > allowed


def points_to_go_on(setup: Setup, solved: Sequence[Grid], graded: bool) -> int:
    """The `most_points` that allows one more mesh than those solved, and enough in all to tell the error."""
    finer = (size for size in map(math.prod, _shapes(setup, graded)) if size > math.prod(solved[-1]))
    return next(itertools.islice(finer, max(0, 2 - graded - len(solved)), None))


def graded_error(kappas: Sequence[Array], tail: Tail) -> Array | None:
    """(3,) the relative standard errors of the last κ (3, 3) of a graded series, or None for a single one.

    Their errors mostly have no steady sign, so nothing is extrapolated, and they fall by about half from mesh to mesh.
    Where κ does drift one way, the error is at least the rest of a geometric series of its changes.
    """
    if len(kappas) < 2:
        return None
    steps = np.diff(kappas[-3:], axis=0)
    last = relative_sizes(steps[-1], kappas[-1])
    least = calibration.LEAST_GRADED_ERROR * calibration.SLOWEST_DRIFT ** (len(kappas) - 2)
    change = np.maximum(calibration.CHANGE_ERROR * last, least)
    if len(steps) > 1:
        earlier = relative_sizes(steps[0], kappas[-1])
        steady = steps[0].diagonal() * steps[1].diagonal() > 0
        ratio = steady * np.minimum(last * reciprocal_or_zero(earlier), calibration.SLOWEST_DRIFT)
        drift = np.minimum(last, earlier) * ratio / (1 - ratio)
        change = np.max([change, calibration.EARLIER_CHANGE_ERROR * earlier, drift], axis=0)
    return np.hypot(change, np.hypot(calibration.TAIL_ERROR * tail.share, calibration.DOUBT_ERROR * tail.doubt))


def uniform_error(shapes: Sequence[Grid], kappas: Sequence[Array]) -> Array | None:
    """(3,) the relative distances of the last κ (3, 3) from the limit of uniform meshes; None with fewer than three.

    The last three are fitted by κ∞ − b/N^p, with p from 1 to 2 for N divisions. The error is at least the last change.
    """
    if len(shapes) < 3:
        return None
    axes = np.count_nonzero(np.array(shapes) > 1, axis=1)
    steps = 1 / np.prod(shapes, axis=1, dtype=float) ** (1 / axes)
    values = np.array([kappa.diagonal() for kappa in kappas[-3:]])
    fits = []
    for power in np.linspace(1, 2, 11):
        design = np.column_stack([np.ones(3), (steps[-3:] / steps[-1]) ** power])
        coefficients = np.linalg.lstsq(design, values)[0]
        fits.append((np.abs(design @ coefficients - values).max(), power, coefficients[0]))
    changes = np.diag(min(fits)[2] - values[-1]), kappas[-1] - kappas[-2]
    least = calibration.LEAST_UNIFORM_ERROR * calibration.SLOWEST_DRIFT ** (len(shapes) - 3)
    return np.maximum(*(relative_sizes(change, kappas[-1]) for change in changes)).clip(min=least)
