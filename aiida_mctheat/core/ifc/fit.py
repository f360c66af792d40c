"""Effective force constants: least squares for f = −Φu − Ψ³uu/2 − Ψ⁴uuu/6 (Castellano et al., section II A)."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array, Progress, silent
from aiida_mctheat.core.crystal import Supercell, find_symmetry, primitive, sheet_across, upright
from aiida_mctheat.core.crystal.matching import match_frame
from aiida_mctheat.core.crystal.symmetry import refine
from aiida_mctheat.core.errors import (
    CutoffError,
    MctheatError,
    SettingsError,
    TooFewFramesError,
    TooLargeError,
    collected,
    warn,
)
from aiida_mctheat.core.ifc.basis import SLACK, Basis
from aiida_mctheat.core.ifc.born import BornCharges, warn_without_charges
from aiida_mctheat.core.ifc.constants import Dipoles, ForceConstants, Term, ThermalForces
from aiida_mctheat.core.ifc.cost import require_fit_memory
from aiida_mctheat.core.ifc.ewald import acoustic_excess, dipole_forces, split_at
from aiida_mctheat.core.ifc.origin import about_frames, fit_origin
from aiida_mctheat.core.ifc.pairs import impose_acoustic
from aiida_mctheat.core.ifc.periodic import unfolded
from aiida_mctheat.core.ifc.quality import LARGEST_UNEXPLAINED, MAIN_CAUSE, Fit, diagnose_fit
from aiida_mctheat.core.ifc.regression import Equations, KnownForces, Parameters, Ranges, Recipe, Regression
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.stress import tensions, warn_of_stress
from aiida_mctheat.core.ifc.sum_rules import stressed
from aiida_mctheat.core.ifc.survey import in_vacuum, open_axis, residual_shares, stress_to_impose
from aiida_mctheat.core.ifc.variants import Jackknife, jackknife, shortenings
from aiida_mctheat.core.ifc.weights import weights_of
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.core.settings import FitSettings


def check_cutoffs(supercell: Supercell, cutoffs: Sequence[float]) -> None:
    """Raise `CutoffError` unless each cutoff, in Å, holds a bond and no two images of one atom."""
    limit = supercell.reach
    bond = supercell.unit.bond_lengths().min()
    for order, cutoff in enumerate(cutoffs, start=2):
        if cutoff + SLACK >= limit:
            raise CutoffError(
                f"the cutoff of order {order}, {cutoff:g} Å, is too long for the supercell: it must be under "
                f"{limit:.3f} Å, half the shortest distance between periodic images"
            )
        if cutoff + SLACK < bond:
            raise CutoffError(f"the cutoff of order {order}, {cutoff:g} Å, is under the shortest bond, {bond:.3f} Å")


def fit_force_constants(
    samples: Samples,
    settings: FitSettings,
    *,
    born: BornCharges | None = None,
    differences: Samples | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Fit:
    """Fit force constants on the primitive cell.

    Args:
        samples: displacements in Å and forces in eV/Å.
        settings: the cutoffs in Å, from order 2 up, and the method.
        born: Born charges and ε∞ in place of the samples' own. Their dipole forces are not fitted.
        differences: a few frames of the same supercell, with a reference's forces less those that `samples` have.
            The fit is linear in the forces, so adding their force constants gives the reference's.
        threads: by default `OMP_NUM_THREADS`, or every core.
        progress: is called with the name of each stage, its steps done and its steps in all.

    Returns:
        The force constants in eV and Å, and the quality of their fit.
    """
    threads = threads or default_threads()
    with collected(samples.warnings) as said, threadpool_limits(limits=threads):
        fit = _fit_crystal(replace(samples, born=born or samples.born), settings, differences, threads, progress)
        diagnose_fit(fit)
    origin = samples.origin | fit_origin(fit.summary() | about_frames(samples, {}))
    return replace(fit, force_constants=replace(fit.force_constants, warnings=tuple(said), origin=origin))


def _fit_crystal(
    samples: Samples, settings: FitSettings, differences: Samples | None, threads: int, progress: Progress
) -> Fit:
    """`_fit` on the ideal sites, with the vacuum, the stress and the range of order 2 that the frames show."""
    given = samples.supercell.unit
    samples = _on_ideal_sites(samples, settings.symmetry_tolerance)
    differences = differences and _on_ideal_sites(differences, settings.symmetry_tolerance)
    heights = samples.supercell.unit.heights
    axis = open_axis(samples) if max(settings.cutoffs) + SLACK >= samples.supercell.reach else None
    if axis is not None:
        warn(f"the forces do not join the layers, so this is a sheet whose cell is {heights[axis]:.4g} Å thick")
        samples, differences = in_vacuum(samples, axis), differences and in_vacuum(differences, axis)
    supercell, crystal = samples.supercell, samples.supercell.unit
    if samples.stress is not None:  # what breaks the symmetry is the noise of the frames
        samples = replace(samples, stress=find_symmetry(crystal).average(samples.stress))
    check_cutoffs(supercell, settings.cutoffs)
    if len(crystal) < len(given):
        warn(f"the cell is reduced to its primitive cell of {len(crystal)} atoms, to which meshes then refer")
    born = samples.born and samples.born.on(crystal)
    if not born:
        warn_without_charges(crystal)
    # The conditions bind the whole second order, of which the dipole term breaks them by itself.
    rotational = settings.rotational_invariance and not (born and born.charges.any())
    stress = None
    if rotational:
        stress = np.zeros((3, 3)) if settings.stress_free else stress_to_impose(samples, settings.cutoffs[0])

    def fit_with(chosen: FitSettings) -> Fit:
        return _fit(replace(samples, born=born, stress=stress), chosen, differences, threads, progress)

    fit = fit_with(settings)
    if not (samples.thermal or settings.fixed_cutoffs):
        fit = _with_whole_pairs(fit, fit_with)
    if stress is not None:
        warn_of_stress(stress, crystal)
    if crystal.is_sheet and (known := stress if samples.stress is None else samples.stress) is not None:
        fit = replace(fit, tension=tensions(known, crystal))
    if axis is None:
        return fit
    thin = sheet_across(crystal, axis, heights[axis])  # which tells κ the thickness
    return replace(fit, force_constants=fit.force_constants.moved_to(*thin))


def _with_whole_pairs(fit: Fit, fit_with: Callable[[FitSettings], Fit]) -> Fit:
    """A fit to small displacements, or one with the whole second order if its cutoff has left much of that out.

    Such frames are too few and too alike for the third order not to take up what the second leaves.
    """
    if fit.left.get("pairs", 0) < MAIN_CAUSE:
        return fit
    with contextlib.suppress(TooFewFramesError, TooLargeError):
        whole = fit_with(fit.settings.updated(whole_supercell=[2, *fit.settings.whole_supercell]))
        if whole.residual_rms[-1] ** 2 < (1 - MAIN_CAUSE) * fit.residual_rms[-1] ** 2:
            warn(
                f"the forces reach beyond the {fit.settings.cutoffs[0]:g} Å of order 2, which would spoil order 3, so "
                "order 2 is fitted over the whole supercell. The setting 'fixed_cutoffs' prevents that"
            )
            return whole
        return replace(fit, left={**fit.left, "pairs": 0.0})
    return fit


def _fit(samples: Samples, settings: FitSettings, differences: Samples | None, threads: int, progress: Progress) -> Fit:
    """If the samples have a stress, the second order obeys the rotational and Huang conditions under it."""
    supercell, crystal = samples.supercell, samples.supercell.unit
    born, stress = samples.born, samples.stress
    dipoles = split_at(born, settings.ranges[2] or supercell.reach) if born else None
    method = settings.method or ("successive" if samples.thermal else "joint")
    for name in ("weighted", "centred"):
        if getattr(settings, name) and not samples.thermal:
            raise SettingsError(f"the setting '{name}' is for thermal frames, and these are small displacements")
    recipe = Recipe(method, settings.centred)
    size = require_fit_memory(supercell, settings, frames=samples.frames, rattled=_is_rattled(samples))
    weights, rotational = weights_of(samples) if settings.weighted else None, stress is not None
    regression = _regression(supercell, settings.ranges, size.iterative, rotational, threads, progress, weights)
    _check_counts(samples, regression, settings.blocks)

    edges = _edges(samples, settings.blocks) if settings.blocks else _edges(samples, 5)[[0, 4, 5]]
    kept = settings.blocks - round(settings.blocks / 5) if settings.blocks else 1  # the last fifth is held out
    offset, known_forces = _known_part(regression.bases[0], supercell, dipoles, stress)
    equations = regression.equations(samples, edges, recipe, known_forces, progress)
    if not (squares := equations.squares) > 0:
        raise MctheatError("all forces are zero")
    progress("least squares", 0, 1)
    models, every = equations.solve(), range(len(edges) - 1)
    if equations.warning:
        warn(equations.warning)
    vectors = samples.frames * len(supercell)
    residuals, force_rms = _rms(equations, models, every, vectors), math.sqrt(squares / vectors)
    errors = None
    if samples.thermal:  # finite displacements are all needed, and hold no noise to overfit
        errors = _held_out(equations, every[kept:], (samples.frames - edges[kept]) * len(supercell))
        if errors and errors[-1] > 1.5 * residuals[-1] + 1e-5 * force_rms:
            warn(f"the held-out error is {errors[-1]:.3g} eV/Å against a residual of {residuals[-1]:.3g}: add frames")

    terms, changes = jackknife(regression, equations, models, settings.blocks or 0)
    terms[2] = replace(terms[2], values=terms[2].values + offset)
    corrected: list[dict[int, Term]] = []
    explained = -np.diff(np.square([force_rms, *residuals, 0.0])).clip(max=0)
    if differences:
        added, corrected = _correction(regression, differences, recipe)
        before = [np.square(term.values).sum() for term in terms.values()]
        terms = {order: replace(term, values=term.values + added[order].values) for order, term in terms.items()}
        # The reference's forces are not known on all frames. Their size follows that of the constants.
        after = [np.square(term.values).sum() for term in terms.values()]
        explained[1:-1] *= np.divide(after, np.maximum(before, 1e-300))[1:]
    deviations = {
        order: np.array([unfolded(each[order], supercell).values for each in changes + corrected], np.float32)
        for order in terms
        if changes or corrected
    }
    shorter = shortenings(regression, equations, models) if settings.shortened else {}
    shortened = {order: unfolded(change, supercell).values.astype(np.float32) for order, change in shorter.items()}
    progress("least squares", 1, 1)
    terms = {order: unfolded(term, supercell) for order, term in terms.items()}
    thermal = None
    if samples.thermal and samples.temperature and method != "joint":
        thermal = ThermalForces(samples.temperature, explained, 3 * vectors)
    constants = ForceConstants(crystal, terms, dipoles, deviations, False, len(corrected), thermal, stress)
    constants = replace(constants, shortened=shortened)
    quality = force_rms, residuals[0] / force_rms, residuals, errors, regression.unknowns
    fit = Fit(constants, settings.updated(method=method), samples.frames, samples.temperature, *quality)
    # Small displacements should leave far less than thermal frames, so they are looked into sooner.
    if (fit.unexplained or 0) <= (LARGEST_UNEXPLAINED if samples.thermal else 0.1):
        return fit
    return replace(fit, left=residual_shares(samples, residuals, known_forces, whole=not settings.ranges[2]))


def _is_rattled(samples: Samples) -> bool:
    """Whether most atoms move in each frame, and by about as much."""
    if samples.thermal:
        return True
    lengths = np.linalg.norm(next(samples.chunks())[0], axis=2)
    return bool(np.median(lengths) > 0.3 * lengths.max())


def _edges(samples: Samples, blocks: int) -> Array:
    return np.rint(np.linspace(0, samples.frames, blocks + 1)).astype(int)


def _regression(
    supercell: Supercell,
    ranges: Ranges,
    iterative: bool,
    rotational: bool,
    threads: int,
    progress: Progress,
    weights: Array | None,
) -> Parameters:
    """Those of one route of the fit, with any `weights` of `weights_of`. All but the plain dense one need Numba."""
    if iterative:
        from aiida_mctheat.core.ifc.iterative import IterativeRegression

        return IterativeRegression(supercell, ranges, rotational, threads, progress, weights)
    if weights is not None:
        from aiida_mctheat.core.ifc.weighted import WeightedRegression

        return WeightedRegression(supercell, ranges, rotational, threads, progress, weights)
    return Regression(supercell, ranges, rotational, progress)


def _correction(regression: Parameters, differences: Samples, recipe: Recipe) -> Jackknife:
    """`jackknife` for the differences to a reference."""
    if not np.array_equal(differences.supercell.atoms, regression.supercell.atoms):
        raise MctheatError("the frames that correct the forces are not of the same supercell")
    blocks = min(max(differences.frames, 3), 10)
    _check_counts(differences, regression, blocks)
    equations = regression.equations(differences, _edges(differences, blocks), recipe)
    if equations.warning:
        warn(f"in the correction, {equations.warning}")
    return jackknife(regression, equations, equations.solve(), blocks)


def _on_ideal_sites(samples: Samples, tolerance: float | None) -> Samples:
    """The frames in a supercell of the symmetrised primitive cell."""
    small = primitive(upright(samples.supercell.unit.with_tolerance(tolerance))[0])[0]
    large = upright(samples.supercell.crystal)[0]
    # The two upright cells may hold different images of a sheet, whose origins then differ.
    supercell = replace((match_frame if small.is_sheet else Supercell.match)(small, large), unit=refine(small))
    # In a pattern of small displacements, the offsets of all the other atoms would outweigh the one that is moved.
    offsets = supercell.displacements(large.positions[None]) if samples.thermal else 0.0
    return replace(samples, supercell=supercell, chunks=lambda: ((u + offsets, f) for u, f in samples.chunks()))


def _known_part(
    pairs: Basis, supercell: Supercell, dipoles: Dipoles | None, stress: Array | None
) -> tuple[Array, KnownForces]:
    """The pair constants that bear a stress and complete the dipole term's acoustic rule, and the forces of all."""
    offset = pairs.expand(stressed(pairs, supercell.unit, np.zeros((3, 3)) if stress is None else stress))
    if not (dipoles or offset.values.any()):
        return offset.values, lambda _: 0.0
    offset = impose_acoustic(offset, supercell.unit, acoustic_excess(supercell.unit, dipoles))
    far = dipole_forces(supercell, dipoles) if dipoles else np.zeros_like
    (first, second), cells = pairs.clusters.atoms.T, pairs.clusters.cells[:, 1]
    strong = np.abs(offset.values).max(axis=(1, 2)) > 1e-12

    def forces(displacements: Array) -> Array:
        result = far(displacements)
        for atom in np.unique(first[strong]):
            own, sites = strong & (first == atom), supercell.atoms == atom
            partners = supercell.index(second[own], supercell.cells[sites, None] + cells[own])
            result[:, sites] -= np.tensordot(displacements[:, partners], offset.values[own], axes=([2, 3], [0, 2]))
        return result

    return offset.values, forces


def _held_out(equations: Equations, late: Sequence[int], vectors: int) -> list[float] | None:
    with contextlib.suppress(TooFewFramesError):
        if vectors:
            return _rms(equations, equations.solve(late), late, vectors)
    warn("too few frames to hold some out: nothing shows whether the force constants are overfitted")
    return None


def _check_counts(samples: Samples, regression: Parameters, blocks: int | None) -> None:
    if 0 in (unknowns := regression.unknowns):
        order = unknowns.index(0) + 2
        raise CutoffError(f"symmetry and sum rules leave no force constant of order {order}: lengthen its cutoff")
    in_frame = 3 * len(samples.supercell) - 3
    needed = math.ceil(max(2 * unknowns[0], regression.EQUATIONS_PER_UNKNOWN * sum(unknowns)) / in_frame)
    if blocks and samples.frames < blocks:
        raise TooFewFramesError(f"{samples.frames} frames are too few for {blocks} blocks")
    if samples.frames < needed:
        helps = samples.thermal and samples.frames * in_frame >= max(2 * unknowns[0], sum(unknowns))
        regularised = ", or set 'solver' to iterative for a regularised fit" if helps else ""
        raise TooFewFramesError(
            f"too few frames: {samples.frames} give {samples.frames * in_frame} equations for {sum(unknowns)} "
            f"unknowns. Use at least {needed} frames, better {5 * needed}, or shorten the cutoffs{regularised}"
        )


def _rms(equations: Equations, models: list[Array], blocks: Sequence[int], vectors: int) -> list[float]:
    return [math.sqrt(equations.misfit(model, blocks) / vectors) for model in models]
