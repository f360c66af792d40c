"""From κ of sharp lines to κ of self-consistent ones, with the errors that the step adds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.cost import require_room_for_lines
from aiida_mctheat.core.self_consistent.estimate import Estimate, estimate_heat
from aiida_mctheat.core.self_consistent.transport import Modes, OneShot
from aiida_mctheat.core.spectra.self_energy import Kernels, spectra_of
from aiida_mctheat.core.transport.bte import solve_rta
from aiida_mctheat.core.transport.meshes import TAIL_ERROR
from aiida_mctheat.core.transport.result import Conductivity, relative_size
from aiida_mctheat.core.transport.solution import Solution

FINER = 6
"""The grid of the final spectra, over that of the bath. Their sum rules need it."""


def _one_shot(solution: Solution) -> OneShot:
    matrix = solution.matrix
    anharmonic = sum(
        (each.linewidths for each in matrix.processes.values() if each.ORDER > 2), np.zeros(matrix.system.shape)
    )
    single = solve_rta(matrix.system.phonons, solution.capacities, matrix.linewidths)
    return OneShot(anharmonic, (matrix.linewidths - anharmonic).clip(min=0), solution.mean_free - single)


def _shares(bath: Bath, modes: Modes) -> dict[str, Array]:
    """(nq, n, bins) of each kind of anharmonic scattering in the kernels. The interference counts for three phonons."""
    if len(bath.polynomials) == 1:
        return {f"{order}ph": np.ones(modes.memory.total.shape) for order in bath.polynomials}
    fourth = modes.memory.fourth * reciprocal_or_zero(modes.memory.total)
    fourth[..., 0] = fourth[..., 1]  # both kernels vanish there
    return {"3ph": 1 - fourth, "4ph": fourth}


def _kernels(bath: Bath, modes: Modes, shares: dict[str, Array], friction: Array) -> Kernels:
    bins, grid = np.arange(bath.bins), np.arange(FINER * (bath.bins - 1) + 1) / FINER

    def at(iq: int) -> list[Array]:
        whole = modes.kernels(iq)
        return [np.array([np.interp(grid, bins, row) for row in whole * share[iq]]) for share in shares.values()]

    return Kernels(bath.spacing / FINER, len(grid), list(shares), at, friction)


def _budget(result: Conductivity, solution: Solution, estimate: Estimate, kappa: Array, error: Array) -> dict[str, Any]:
    """That of a one-shot `result`, for a new κ (3, 3) and its sampling `error`."""
    added = {"sampling": relative_size(error, kappa), "lines": relative_size(estimate.ambiguity(), kappa)}
    if mesh_error := result.error_budget.get("mesh"):
        longer = float((estimate.tail.share - solution.tail.share).clip(min=0).max())
        added["mesh"] = math.hypot(mesh_error, TAIL_ERROR * longer)
    return result.error_budget | added


def with_lines(result: Conductivity, solution: Solution, tasks: Tasks) -> Conductivity:
    """The `result` of a one-shot `solution`, corrected."""
    options, noise, one_shot = solution.matrix.system.options, solution.noise, _one_shot(solution)
    require_room_for_lines(bath := Bath(solution.matrix.system, solution.matrix.statistics))
    estimate = estimate_heat(bath, one_shot, result.kappa_coherent, tasks)
    modes, shares = estimate.modes, _shares(bath, estimate.modes)
    kernels = _kernels(bath, modes, shares, one_shot.others)
    spectra, single, coherent = spectra_of(kernels, solution, estimate.tail.factors, tasks)

    # The noise of the one-shot linewidths lives on as far as these do.
    bias = estimate.bias.copy()
    bias[:2] += estimate.weights[..., None, None] ** 2 * np.array([noise.bias_rta, noise.bias - noise.bias_rta])
    heat = np.concatenate([single[None], estimate.heat[1:]]) - bias
    parts = {"sma": heat[0], "collective": heat[1], "coherent": coherent}
    parts |= {"cross": heat[2], "remainder": heat[3]} if options.anharmonic_current else {}
    kappa = np.sum(list(parts.values()), axis=(0, 1, 2))
    ratio = float(np.trace(kappa) / (np.trace(result.kappa) or 1.0))
    error = np.hypot(ratio * result.kappa_error, estimate.error)

    widths = {kind: modes.linewidths * bath.at(share, result.frequencies) for kind, share in shares.items()}
    normal = {k: result.normal_widths[k] * reciprocal_or_zero(result.widths[k]) * widths[k] for k in widths}
    lifetimes = reciprocal_or_zero(4 * np.pi * (modes.linewidths + one_shot.others))[..., None]
    return replace(
        result,
        mode_kappas=parts,
        error_budget=_budget(result, solution, estimate, kappa, error),
        kappa_error=error,
        kappa_bias=bias.sum(axis=(0, 1, 2)),
        kappa_one_shot=result.kappa,
        kappa_by_mesh=ratio * result.kappa_by_mesh,
        widths=result.widths | widths,
        normal_widths=result.normal_widths | normal,
        mean_free_displacements=result.velocities * lifetimes + modes.collective,
        spectra=replace(spectra, kappa_sma=heat[0].sum(axis=(0, 1))) if options.spectra else None,
        insight=result.insight and replace(result.insight, kappa_by_size=ratio * result.insight.kappa_by_size),
    )
