"""From κ of sharp lines to κ of self-consistent ones, with the errors that the step adds, and what it costs."""

import math
from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero
from aiida_mctheat.core.calibration import TAIL_ERROR
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of, timed
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.estimate import GROUPS, estimate_heat
from aiida_mctheat.core.self_consistent.forces import Ensemble, Forces
from aiida_mctheat.core.self_consistent.iteration import SAMPLES, count_draws
from aiida_mctheat.core.self_consistent.lines import sharp_lines
from aiida_mctheat.core.self_consistent.memory import Projector
from aiida_mctheat.core.self_consistent.transport import Modes, OneShot
from aiida_mctheat.core.spectra.self_energy import Kernels, spectra_of
from aiida_mctheat.core.transport.axes import along, as_tensor, principal_frame
from aiida_mctheat.core.transport.bte import solve_rta
from aiida_mctheat.core.transport.heat import Heat, trace_ratio
from aiida_mctheat.core.transport.result import relative_noise, relative_sizes
from aiida_mctheat.core.transport.solution import Solution

FINER = 6  # The grid of the final spectra, over that of the bath. Their sum rules need it.


def _shares(bath: Bath, modes: Modes) -> dict[str, Array]:
    """(nq, n, bins) of each kind of anharmonic scattering in the kernels. The interference counts for three phonons."""
    if len(bath.polynomials) == 1:
        return {f"{order}ph": np.ones(modes.memory.total.shape) for order in bath.polynomials}
    fourth = modes.memory.fourth * reciprocal_or_zero(modes.memory.total)
    fourth[..., 0] = fourth[..., 1]  # both kernels vanish there
    return {"3ph": 1 - fourth, "4ph": fourth}


def self_consistent_heat(solution: Solution, sharp: Heat, tasks: Tasks) -> Heat:
    """That of self-consistent lines, from a one-shot `solution` and the heat of its `sharp` lines."""
    matrix, noise = solution.matrix, solution.noise
    options, phonons = matrix.system.options, matrix.system.phonons
    bath = Bath(matrix.system, matrix.statistics)
    require_room_for_lines(bath)
    anharmonic = sharp.widths["3ph"] + sharp.widths["4ph"]
    others = (matrix.linewidths - anharmonic).clip(min=0)
    collective = solution.mean_free - solve_rta(phonons, solution.capacities, matrix.linewidths)
    one_shot = OneShot(anharmonic, others, collective)
    estimate = estimate_heat(bath, one_shot, solution.modes["coherent"].sum(axis=(0, 1)), tasks)
    modes, shares = estimate.modes, _shares(bath, estimate.modes)
    bins, grid = np.arange(bath.bins), np.arange(FINER * (bath.bins - 1) + 1) / FINER

    def kernels_at(iq: int) -> list[Array]:
        whole = modes.kernels(iq)
        return [np.array([np.interp(grid, bins, row) for row in whole * share[iq]]) for share in shares.values()]

    kernels = Kernels(bath.spacing / FINER, len(grid), list(shares), kernels_at, others)
    spectra, single, coherent = spectra_of(kernels, solution, estimate.tail.factors, tasks)

    # The noise of the one-shot linewidths lives on as far as these do.
    bias = estimate.bias.copy()
    bias[:2] += estimate.weights[..., None, None] ** 2 * np.array([noise.bias_rta, noise.bias - noise.bias_rta])
    heat = np.concatenate([single[None], estimate.heat[1:]]) - bias
    parts = {"sma": heat[0], "collective": heat[1], "coherent": coherent}
    parts |= {"cross": heat[2], "remainder": heat[3]} if options.anharmonic_current else {}
    kappa = np.sum(list(parts.values()), axis=(0, 1, 2))

    error = np.hypot(trace_ratio(kappa, solution.kappa) * noise.error, estimate.error)
    sizes = {"sampling": relative_noise(error, kappa), "lines": relative_sizes(estimate.ambiguity(), kappa)}
    if (mesh_error := sharp.errors.get("mesh")) is not None:
        longer = float((estimate.tail.share - solution.tail.share).clip(min=0).max())
        sizes["mesh"] = np.hypot(along(mesh_error, principal_frame(kappa)), TAIL_ERROR * longer)

    widths = {name: modes.linewidths * bath.at(share, phonons.frequencies) for name, share in shares.items()}
    normal = {k: sharp.normal_widths[k] * reciprocal_or_zero(sharp.widths[k]) * widths[k] for k in widths}
    lifetimes = reciprocal_or_zero(4 * np.pi * (modes.linewidths + others))[..., None]
    return Heat(
        mode_kappas=parts,
        errors=sharp.errors | {name: as_tensor(each, kappa) for name, each in sizes.items()},
        kappa_error=error,
        kappa_bias=bias.sum(axis=(0, 1, 2)),
        mean_free_displacements=phonons.velocities * lifetimes + modes.collective,
        widths=sharp.widths | widths,
        normal_widths=sharp.normal_widths | normal,
        spectra=replace(spectra, kappa_sma=heat[0].sum(axis=(0, 1))) if options.spectra else None,
        kappa_one_shot=solution.kappa,
    )


def require_room_for_lines(bath: Bath) -> float:
    """The bytes that self-consistent lines take in each rank. Raises `TooLargeError` unless one thread has room."""
    workers, (nq, n) = bath.system.workers, bath.system.shape
    kept = 8.0 * (GROUPS + 4) * 6 * nq * n * bath.bins
    least = kept + bath.thread_bytes
    require_memory(least, "the iteration of self-consistent lines", "use a coarser 'line_mesh'", workers.memory)
    return kept + max(bath.thread_bytes, min(min(workers.threads, GROUPS) * bath.thread_bytes, workers.memory / 2))


def seconds_for_lines(bath: Bath) -> float:
    """The wall time on this machine, from that of one draw."""
    ensemble, projector = Ensemble(bath, sharp_lines(bath)), Projector(bath, bath.system.phonons)
    drawn, force = timed(lambda: Forces(ensemble, 0))
    projection = seconds_of(lambda: projector.spectra(drawn, None, []))
    vectors, count = len(bath.directions) * (1 + bath.system.options.anharmonic_current), count_draws(bath, SAMPLES)
    workers = bath.system.workers.threads * bath.system.workers.ranks
    iteration = math.ceil(count / workers) * (1.5 + len(bath.directions)) * force
    draw = (4 + 1.2 * vectors) * force + (2.5 + vectors) * projection
    final = math.ceil(GROUPS / workers) * count_draws(bath, SAMPLES / 2) * draw
    return 4 * iteration + final + 2e-3 * math.prod(bath.system.shape)  # four iterations; 2 ms for a mode's quadratures
