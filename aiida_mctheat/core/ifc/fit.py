"""Effective force constants: least squares for f = −Φu − Ψ³uu/2 − Ψ⁴uuu/6 (Castellano et al., section II A)."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.crystal import Supercell, find_symmetry, primitive, space_group
from aiida_mctheat.core.crystal.matching import match_frame
from aiida_mctheat.core.crystal.sheets import upright
from aiida_mctheat.core.crystal.symmetry import refine
from aiida_mctheat.core.errors import CutoffError, MctheatError, TooFewFramesError, warn
from aiida_mctheat.core.ifc.basis import SLACK, Basis, build_basis, find_clusters
from aiida_mctheat.core.ifc.born import BornCharges, warn_without_charges
from aiida_mctheat.core.ifc.constants import Dipoles, ForceConstants, Term
from aiida_mctheat.core.ifc.cost import require_fit_memory
from aiida_mctheat.core.ifc.design import Design
from aiida_mctheat.core.ifc.ewald import acoustic_excess, dipole_forces, split_at
from aiida_mctheat.core.ifc.pairs import impose_acoustic
from aiida_mctheat.core.ifc.quality import diagnose_fit, unexplained_share
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import allowed_subspace
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.core.settings import FitSettings

HELD_OUT_SHARE = 0.2
EQUATIONS_PER_UNKNOWN = 2
"""With fewer, the fit mostly reproduces its own noise."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Force constants and the quality of their fit. Lists run over the orders, from 2 up.

    Attributes:
        sigma_anh: root mean square of the forces that second order leaves, over that of the forces.
        residual_rms: root mean square of an atom's force vector left after each order, eV/Å.
        heldout_rms: the same on the last fifth of the frames, for a fit to the others; None if those are too few.
        unknowns: free parameters, after symmetry and sum rules.
    """

    force_constants: ForceConstants
    settings: FitSettings
    frames: int
    temperature: float | None
    force_rms: float
    sigma_anh: float
    residual_rms: list[float]
    heldout_rms: list[float] | None
    unknowns: list[int]

    @property
    def unexplained(self) -> float | None:
        """The share of the rms anharmonic force that the orders above 2 leave; None without them."""
        return unexplained_share(self.force_rms, self.residual_rms)

    def summary(self) -> dict[str, Any]:
        """Everything but the force constants, as JSON values."""
        names = "frames", "temperature", "force_rms", "sigma_anh", "residual_rms", "heldout_rms", "unknowns"
        return {
            **{name: getattr(self, name) for name in names},
            "unexplained": self.unexplained,
            "space_group": space_group(self.force_constants.crystal),
            "polar": bool(self.force_constants.dipoles),
            "settings": self.settings.as_dict(),
        }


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
    threads: int | None = None,
    progress: Progress = silent,
) -> Fit:
    """Fit force constants on the primitive cell, in one pass over the frames. `born` replaces the samples' own."""
    with threadpool_limits(limits=threads or default_threads()):
        fit = _fit(samples, settings, born or samples.born, progress)
    diagnose_fit(fit.summary())
    return fit


def _fit(samples: Samples, settings: FitSettings, born: BornCharges | None, progress: Progress) -> Fit:
    given = samples.supercell.unit
    samples = _on_ideal_sites(samples, settings.symmetry_tolerance)
    supercell, crystal = samples.supercell, samples.supercell.unit
    check_cutoffs(supercell, settings.cutoffs)
    if len(crystal) < len(given):
        warn(f"the cell is reduced to its primitive cell of {len(crystal)} atoms, to which meshes then refer")
    if not born:
        warn_without_charges(crystal)
    dipoles = split_at(born.on(crystal), settings.cutoffs[0]) if born else None
    method = settings.method or ("successive" if samples.thermal else "joint")
    require_fit_memory(crystal, settings)
    # The conditions bind the whole second order, of which the dipole term breaks them by itself.
    rotational = settings.rotational_invariance and not (dipoles and dipoles.charges.any())
    symmetry, bases, spaces = find_symmetry(crystal), [], []
    for order, cutoff in enumerate(settings.cutoffs, start=2):
        with stage(progress, f"symmetry and sum rules of order {order}"):
            bases.append(build_basis(find_clusters(crystal, order, cutoff), symmetry))
            spaces.append(allowed_subspace(bases[-1], crystal, rotational))
    unknowns = [space.shape[1] for space in spaces]
    _check_counts(samples, unknowns, settings.blocks)

    blocks = settings.blocks or round(1 / HELD_OUT_SHARE)
    edges = np.rint(np.linspace(0, samples.frames, blocks + 1)).astype(int)
    kept = blocks - round(HELD_OUT_SHARE * blocks)
    edges, kept = (edges, kept) if settings.blocks else (edges[[0, kept, -1]], 1)
    offset, known_forces = _long_range(bases[0], supercell, dipoles)
    designs = [Design(basis, supercell) for basis in bases]
    raw, squares = _accumulate(samples, supercell, designs, known_forces, edges, progress)
    if not squares > 0:
        raise MctheatError("all forces are zero")
    progress("least squares", 0, 1)
    to_free = linalg.block_diag(*spaces, 1.0)
    grams = [to_free.T @ gram @ to_free for gram in raw]
    whole: Any = sum(grams)

    orders = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *unknowns]))]
    models = _solve(whole, orders, method)
    residuals = _rms(whole, models, samples.frames * len(supercell))
    force_rms = float(np.sqrt(squares / (samples.frames * len(supercell))))
    errors = None
    if samples.thermal:  # finite displacements are all needed, and hold no noise to overfit
        late: Any = sum(grams[kept:])
        errors = _held_out(whole - late, late, orders, method, (samples.frames - edges[kept]) * len(supercell))
        if errors and errors[-1] > 1.5 * residuals[-1] + 1e-5 * force_rms:
            warn(f"the held-out error is {errors[-1]:.3g} eV/Å against a residual of {residuals[-1]:.3g}: add frames")

    def expand(models: list[Array]) -> dict[int, Array]:
        parts = zip(bases, spaces, models, orders, strict=True)
        return {basis.clusters.order: basis.expand(space @ model[part]).values for basis, space, model, part in parts}

    values = expand(models)
    replicas = [expand(_solve(whole - gram, orders, method)) for gram in grams if settings.blocks]
    deviations = {k: np.array([each[k] - values[k] for each in replicas], np.float32) for k in values if replicas}
    progress("least squares", 1, 1)
    values[2] += offset
    terms = {basis.clusters.order: Term(basis.clusters, values[basis.clusters.order]) for basis in bases}
    constants = ForceConstants(crystal, terms, dipoles, deviations)
    quality = force_rms, residuals[0] / force_rms, residuals, errors, unknowns
    return Fit(constants, settings.updated(method=method), samples.frames, samples.temperature, *quality)


def _on_ideal_sites(samples: Samples, tolerance: float | None) -> Samples:
    """The frames in a supercell of the symmetrised primitive cell."""
    small = primitive(upright(samples.supercell.unit.with_tolerance(tolerance))[0])[0]
    large = upright(samples.supercell.crystal)[0]
    # The two upright cells may hold different images of a sheet, whose origins then differ.
    supercell = replace((match_frame if small.is_sheet else Supercell.match)(small, large), unit=refine(small))
    # In a pattern of small displacements, the offsets of all the other atoms would outweigh the one that is moved.
    offsets = supercell.displacements(large.positions[None]) if samples.thermal else 0.0
    return replace(samples, supercell=supercell, chunks=lambda: ((u + offsets, f) for u, f in samples.chunks()))


def _long_range(
    pairs: Basis, supercell: Supercell, dipoles: Dipoles | None
) -> tuple[Array, Callable[[Array], Array | float]]:
    """The pair constants that complete the dipole term's acoustic rule, and the function that gives both's forces."""
    offset = Term(pairs.clusters, np.zeros((len(pairs.clusters), 3, 3)))
    if not dipoles:
        return offset.values, lambda _: 0.0
    offset = impose_acoustic(offset, supercell.unit, acoustic_excess(supercell.unit, dipoles))
    far = dipole_forces(supercell, dipoles)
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


def _held_out(early: Array, late: Array, orders: list[slice], method: str, vectors: int) -> list[float] | None:
    with contextlib.suppress(TooFewFramesError):
        if vectors:
            return _rms(late, _solve(early, orders, method), vectors)
    warn("too few frames to hold some out: nothing shows whether the force constants are overfitted")
    return None


def _check_counts(samples: Samples, unknowns: list[int], blocks: int | None) -> None:
    if 0 in unknowns:
        order = unknowns.index(0) + 2
        raise CutoffError(f"symmetry and sum rules leave no force constant of order {order}: lengthen its cutoff")
    in_frame = 3 * len(samples.supercell) - 3
    needed = -(-EQUATIONS_PER_UNKNOWN * sum(unknowns) // in_frame)
    if blocks and samples.frames < blocks:
        raise TooFewFramesError(f"{samples.frames} frames are too few for {blocks} blocks")
    if samples.frames < needed:
        raise TooFewFramesError(
            f"too few frames: {samples.frames} give {samples.frames * in_frame} equations for {sum(unknowns)} "
            f"unknowns. Use at least {needed} frames, better {5 * needed}, or shorten the cutoffs"
        )


def _accumulate(
    samples: Samples,
    supercell: Supercell,
    designs: list[Design],
    known_forces: Callable[[Array], Array | float],
    edges: Array,
    progress: Progress,
) -> tuple[Array, float]:
    """For the frames between each two `edges`, the Gram matrix of the regressors and, last, of the unknown forces.

    Also returns the sum of the squares of the whole forces.
    """
    size = sum(design.size for design in designs) + 1
    grams, squares, done = np.zeros((len(edges) - 1, size, size)), 0.0, 0
    progress("fit", done, samples.frames)
    for displacements, forces in samples.checked_chunks():
        squares += float((forces**2).sum())
        forces = forces - known_forces(displacements)
        split = (edges[1:-1] - done).clip(min=0)
        for gram, u, f in zip(grams, np.split(displacements, split), np.split(forces, split), strict=True):
            for atom in range(len(supercell.unit) if len(u) else 0):
                target = f[:, supercell.atoms == atom].transpose(2, 0, 1).reshape(1, -1)
                rows = np.concatenate([*(design.regressors(atom, u) for design in designs), target])
                gram += rows @ rows.T
        done += len(forces)
        progress("fit", done, samples.frames)
    return grams, squares


def _solve(gram: Array, orders: list[slice], method: str) -> list[Array]:
    """For each order, the vector c for which Σ c × regressor is the force that it and the lower orders explain.

    The part of c that belongs to the order holds its force constants. Projecting the lower orders out of an
    order's regressors is the same as fitting them along with it, and then discarding their share.
    """
    models = []
    model = np.zeros(len(gram) - 1)
    for order, part in enumerate(orders, start=2):
        active = part if method == "successive" else slice(0, part.stop)
        model = model.copy()
        model[active] += _least_squares(gram[active, active], gram[active, -1] - gram[active, :-1] @ model, order)
        models.append(model)
    if method == "joint":
        return [np.where(np.arange(len(model)) < part.stop, model, 0.0) for part in orders]
    return models


def _least_squares(matrix: Array, target: Array, order: int) -> Array:
    scale = np.sqrt(matrix.diagonal().clip(min=1e-200))
    try:
        factor = linalg.cho_factor(matrix / scale / scale[:, None])
        if factor[0].diagonal().min() > 1e-5:
            return linalg.cho_solve(factor, target / scale) / scale
    except linalg.LinAlgError:
        pass
    raise TooFewFramesError(
        f"too few independent frames: they do not determine the force constants of order {order}. "
        "Use more, and less alike, frames or shorten the cutoffs"
    )


def _rms(gram: Array, models: list[Array], vectors: int) -> list[float]:
    residuals = (np.append(-model, 1.0) for model in models)
    return [float(np.sqrt(max(r @ gram @ r, 0.0) / vectors)) for r in residuals]
