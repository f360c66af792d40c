"""What a quick fit of the second order alone shows of some frames, before and after their whole fit."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, TooFewFramesError
from aiida_mctheat.core.crystal import find_symmetry
from aiida_mctheat.core.ifc.basis import find_clusters
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.cost import count_parameters, whole_size
from aiida_mctheat.core.ifc.periodic import unfolded
from aiida_mctheat.core.ifc.regression import KnownForces, Recipe, Regression
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.stress import LEAST_RANGE, effective, inferred_stress, significant_stress, spectral_norm
from aiida_mctheat.core.ifc.vacuum import layer_in_vacuum, missing_vacuum, single_axes


class HarmonicFit(NamedTuple):
    """A second order without Huang's conditions, and the mean |f|² of an atom that it would leave of other frames."""

    pairs: Term
    residual: float


def _harmonic_fit(samples: Samples, cutoff: float | None, known: KnownForces | None = None) -> HarmonicFit | None:
    """That within a cutoff in Å, or over the whole supercell. None if it is too large, or the frames are too few."""
    supercell, crystal = samples.supercell, samples.supercell.unit
    if cutoff:
        size = count_parameters(find_clusters(crystal, 2, cutoff), find_symmetry(crystal))
    else:
        size = whole_size(supercell, 2)[1]
    components = samples.frames * (3 * len(supercell) - 3)
    if not 0 < size <= min(2500, components / 2):  # it should not take longer than the whole fit
        return None
    regression = Regression(supercell, {2: cutoff}, rotational=False)
    equations = regression.equations(samples, np.array([0, samples.frames]), Recipe("joint"), known)
    with contextlib.suppress(TooFewFramesError):
        models = equations.solve()
        residual = equations.misfit(models[0], [0]) / (samples.frames * len(supercell))
        # Each unknown takes up the noise of one equation, or of two if the frames come in pairs ±u.
        residual /= max(1 - 2 * regression.unknowns[0] / components, 0.1)
        return HarmonicFit(unfolded(regression.terms(models)[2], supercell), residual)
    return None


def residual_shares(samples: Samples, residuals: Sequence[float], known: KnownForces, whole: bool) -> dict[str, float]:
    """The shares of the squared force that a fit leaves, given its rms `residuals` in eV/Å after each order.

    `noise` shows in the net force on each frame. `pairs` is what a second order over the whole supercell would take
    up, unless the fit's is `whole`. It is absent if the frames cannot tell.
    """
    drift = sum(float((forces.sum(axis=1) ** 2).sum()) for _, forces in samples.chunks())
    squares = {"noise": drift / (samples.frames * len(samples.supercell))}
    if whole:
        squares["pairs"] = 0.0
    elif found := _harmonic_fit(samples, None, known):
        squares["pairs"] = residuals[0] ** 2 - found.residual
    return {cause: float(np.clip(square / residuals[-1] ** 2, 0, 1)) for cause, square in squares.items()}


def stress_to_impose(samples: Samples, cutoff: float) -> Array:
    """The stress (3, 3) with which a fit of this cutoff in Å should impose Huang's conditions."""
    supercell, crystal = samples.supercell, samples.supercell.unit
    if samples.stress is not None:
        return significant_stress(samples.stress, crystal)
    allowed = find_symmetry(crystal).average(np.array([[1, 2, 3], [2, 5, 7], [3, 7, 13]]))
    if spectral_norm(effective(allowed, crystal)) < 1e-3:  # a cubic crystal
        return np.zeros((3, 3))
    wanted = (LEAST_RANGE + 1) * float(crystal.bond_lengths().min())
    found = _harmonic_fit(samples, max(cutoff, wanted) if 1.5 * wanted < supercell.reach else None)
    return inferred_stress(found.pairs, crystal) if found else np.zeros((3, 3))


def open_axis(samples: Samples) -> int | None:
    """The axis along which the forces are those of a sheet, though the supercell is one layer high with no vacuum."""
    crystal = samples.supercell.unit
    if crystal.is_sheet or not (axes := single_axes(crystal, samples.supercell.matrix)):
        return None
    axis = missing_vacuum(found.pairs, crystal) if (found := _harmonic_fit(samples, None)) else None
    return axis if axis in axes else None


def in_vacuum(samples: Samples, axis: int) -> Samples:
    """The same frames, with a vacuum along their `open_axis`."""
    supercell = samples.supercell
    sheet, shifts = layer_in_vacuum(supercell.unit, axis)
    return replace(samples, supercell=replace(supercell, unit=sheet, cells=supercell.cells + shifts[supercell.atoms]))
