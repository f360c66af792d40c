"""Generalised force constants by least squares, each order on what the lower ones leave."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array, Progress, silent
from aiida_mctheat.core.crystal.cell import shortest_vector
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.crystal.symmetry import find_symmetry, primitive, space_group, symmetrise
from aiida_mctheat.core.errors import CutoffError, MctheatError, TooFewFramesError, warn
from aiida_mctheat.core.ifc.basis import SLACK, build_basis, find_clusters
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.design import Design
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import allowed_subspace
from aiida_mctheat.core.machine import default_threads, require_memory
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

    def summary(self) -> dict[str, Any]:
        """Everything but the force constants, as JSON values."""
        names = "frames", "temperature", "force_rms", "sigma_anh", "residual_rms", "heldout_rms", "unknowns"
        return {
            **{name: getattr(self, name) for name in names},
            "space_group": space_group(self.force_constants.crystal),
            "settings": self.settings.as_dict(),
        }


def check_cutoffs(supercell: Supercell, cutoffs: Sequence[float]) -> None:
    """Raise `CutoffError` unless each cutoff, in Å, holds a bond and no two images of one atom."""
    limit = shortest_vector(supercell.crystal.cell) / 2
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
    samples: Samples, settings: FitSettings, *, threads: int | None = None, progress: Progress = silent
) -> Fit:
    """Fit force constants on the primitive cell, in one pass over the frames."""
    with threadpool_limits(limits=threads or default_threads()):
        return _fit(samples, settings, progress)


def _fit(samples: Samples, settings: FitSettings, progress: Progress) -> Fit:
    crystal = symmetrise(primitive(samples.supercell.unit)[0])
    supercell = Supercell.match(crystal, samples.supercell.crystal)
    check_cutoffs(supercell, settings.cutoffs)
    symmetry = find_symmetry(crystal)
    if len(crystal) < len(samples.supercell.unit):
        warn(f"the cell is reduced to its primitive cell of {len(crystal)} atoms, to which meshes then refer")
    bases = []
    for order, cutoff in enumerate(settings.cutoffs, start=2):
        clusters = find_clusters(crystal, order, cutoff)
        require_memory(
            3 * 8 * 9**order * len(clusters), f"order {order}, with {len(clusters)} clusters,", "shorten its cutoff"
        )
        bases.append(build_basis(clusters, symmetry))
    size = sum(basis.size for basis in bases)
    require_memory(8 * 8 * size**2, f"a fit of {size} parameters", "shorten the cutoffs")
    spaces = [allowed_subspace(basis, crystal, settings.rotational_invariance) for basis in bases]
    unknowns = [space.shape[1] for space in spaces]
    _check_counts(samples, unknowns)

    held_out = round(HELD_OUT_SHARE * samples.frames)
    designs = [Design(basis, supercell) for basis in bases]
    to_free = linalg.block_diag(*spaces, 1.0)
    early, late = (to_free.T @ gram @ to_free for gram in _accumulate(samples, supercell, designs, held_out, progress))
    whole = early + late
    if not whole[-1, -1] > 0:
        raise MctheatError("all forces are zero")

    orders = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *unknowns]))]
    models = _solve(whole, orders, settings.method)
    residuals = _rms(whole, models, samples.frames * len(supercell))
    try:
        errors = _rms(late, _solve(early, orders, settings.method), held_out * len(supercell)) if held_out else None
    except TooFewFramesError:
        errors = None
    force_rms = float(np.sqrt(whole[-1, -1] / (samples.frames * len(supercell))))
    if errors is None:
        warn("too few frames to hold some out: nothing shows whether the force constants are overfitted")
    elif errors[-1] > 1.5 * residuals[-1] + 1e-5 * force_rms:
        warn(f"the held-out error is {errors[-1]:.3g} eV/Å against a residual of {residuals[-1]:.3g}: add frames")

    terms = {
        basis.clusters.order: basis.expand(space @ model[part])
        for basis, space, model, part in zip(bases, spaces, models, orders, strict=True)
    }
    quality = force_rms, residuals[0] / force_rms, residuals, errors, unknowns
    return Fit(ForceConstants(crystal, terms), settings, samples.frames, samples.temperature, *quality)


def _check_counts(samples: Samples, unknowns: list[int]) -> None:
    if 0 in unknowns:
        order = unknowns.index(0) + 2
        raise CutoffError(f"symmetry and sum rules leave no force constant of order {order}: lengthen its cutoff")
    in_frame = 3 * len(samples.supercell) - 3
    needed = -(-EQUATIONS_PER_UNKNOWN * sum(unknowns) // in_frame)
    if samples.frames < needed:
        raise TooFewFramesError(
            f"too few frames: {samples.frames} give {samples.frames * in_frame} equations for {sum(unknowns)} "
            f"unknowns. Use at least {needed} frames, better {5 * needed}, or shorten the cutoffs"
        )


def _accumulate(
    samples: Samples, supercell: Supercell, designs: list[Design], held_out: int, progress: Progress
) -> Array:
    """Gram matrices of the regressors and, last, the forces: for the early frames and for the held-out ones."""
    size = sum(design.size for design in designs) + 1
    grams = np.zeros((2, size, size))
    done = 0
    progress("fit", done, samples.frames)
    for displacements, forces in samples.checked_chunks():
        split = [max(0, samples.frames - held_out - done)]
        for gram, u, f in zip(grams, np.split(displacements, split), np.split(forces, split), strict=True):
            for atom in range(len(supercell.unit) if len(u) else 0):
                target = f[:, supercell.atoms == atom].transpose(2, 0, 1).reshape(1, -1)
                rows = np.concatenate([*(design.regressors(atom, u) for design in designs), target])
                gram += rows @ rows.T
        done += len(forces)
        progress("fit", done, samples.frames)
    return grams


def _solve(gram: Array, orders: list[slice], method: str) -> list[Array]:
    """For each order, the vector c for which Σ c × regressor is the force that it and the lower orders explain.

    The part of c that belongs to the order holds its force constants. Projecting the lower orders out of an
    order's regressors is the same as fitting them along with it, and then discarding their share.
    """
    models = []
    model = np.zeros(len(gram) - 1)
    for order, part in enumerate(orders, start=2):
        active = slice(0, part.stop) if method == "orthogonal" else part
        model = model.copy()
        model[active] += _least_squares(gram[active, active], gram[active, -1] - gram[active, :-1] @ model, order)
        models.append(model)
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
