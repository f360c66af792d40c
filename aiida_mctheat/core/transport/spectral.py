"""Beyond the Markovian limit: κ = π/(NV) Σ_ss' Re(v_ss' ⊗ v_ss'*) ∫₀^∞ χ''_s χ''_s' c(ω) dω.

The kernels are summed over the very samples that gave the Markovian widths, so the two κ share their noise.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import warn
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.scattering.spectrum import FrequencyGrid, kramers_kronig
from aiida_mctheat.core.transport.coherent import pair_sums
from aiida_mctheat.core.transport.diagonal import mode_weights
from aiida_mctheat.core.transport.lineshape import Lineshapes, bin_edges
from aiida_mctheat.core.transport.problem import ORDERS
from aiida_mctheat.core.transport.result import Spectra
from aiida_mctheat.core.transport.solution import Solution


class _Row(NamedTuple):
    """(processes + 2, n, bins) Γ by process, Δ and χ''; (n, n) the overlaps; (2, n) the sum rules."""

    curves: Array
    overlaps: Array
    sums: Array


def compute_spectra(solution: Solution) -> Spectra:
    """The kernels, the spectral functions and the non-Markovian κ on the mesh."""
    job, matrix = solution.job, solution.matrix
    phonons, settings, team = job.phonons, job.problem.settings, job.team
    grid = FrequencyGrid.covering(phonons, job.smearing, max([2, *(ORDERS[name] for name in job.anharmonic)]))
    names = [*job.anharmonic, *["isotope"] * bool(job.isotopes)]
    own = {name: job.smearing.variances(phonons, ORDERS.get(name, 2)) for name in names}
    classes = {name: grid.classes(ORDERS.get(name, 2)) for name in names}
    if job.isotopes:
        partners = grid.transform(
            job.isotopes.histogram(grid.spacing, grid.nodes, classes["isotope"][0]), classes["isotope"][1]
        )
    friction = matrix.widths.get("boundary", np.zeros(job.weights.shape))
    kept = slice(None, None, math.ceil(grid.nodes / settings.spectral_points))
    edges = bin_edges(grid.frequencies[kept])

    def widths_of(name: str, row: int) -> Array:
        if job.isotopes and name == "isotope":
            return grid.frequencies**2 * grid.density(job.isotopes.strengths(row) @ partners, own[name][row])
        sampled = matrix.plan[name][row], matrix.streams[name]
        counts = job.anharmonic[name].histogram(row, *sampled, grid.spacing, grid.nodes, classes[name][0])
        return grid.density(grid.transform(counts, classes[name][1]), own[name][row])

    def work(row: int) -> _Row:
        frequencies = phonons.frequencies[row]
        parts = [phonons.averaging[row] @ widths_of(name, row) for name in names]
        widths = sum(parts, np.zeros((len(frequencies), grid.nodes)))
        real = kramers_kronig(widths)
        shapes = Lineshapes.of(frequencies, grid.spacing, real + 1j * widths, friction[row], edges)
        shifts = -real[:, kept] * frequencies[:, None] * reciprocal_or_zero(grid.frequencies[kept])
        curves = np.array([*(part[:, kept] for part in parts), shifts, shapes.binned(edges)], np.float32)
        sums = shapes.sum_rules(frequencies)
        sums[1] += 4 * friction[row] / (np.pi * grid.frequencies[-1])  # its tail goes on beyond the grid
        return _Row(curves, shapes.overlaps(job.statistics.heat_capacities(shapes.points)), sums)

    rows, n = job.weights.shape
    whole = _Row(
        np.zeros((rows, len(names) + 2, n, len(edges) - 1), np.float32), np.zeros((rows, n, n)), np.zeros((rows, 2, n))
    )
    keys = {row: str(row) for row in matrix.own_rows}
    for row, found in matrix.resumed("spectra", work, keys, _Row).items():
        for target, values in zip(whole, found, strict=True):
            target[row] = values
    curves, overlaps, sums = map(team.total, whole)

    factors = overlaps * mode_weights(phonons, np.ones((rows, 1)), settings.thickness)[:, :, None]
    velocities = phonons.velocities
    single = phonons.mesh.symmetrise(np.einsum("rss,rsa,rsb->rsab", factors, velocities, velocities))
    _review(single, solution.modes["sma"], float(np.abs(sums - 1).max()))
    curves = curves.astype(np.float32, copy=False)
    return Spectra(
        frequencies=grid.frequencies[kept],
        widths={name: curves[:, index] for index, name in enumerate(names)},
        shifts=curves[:, -2],
        functions=curves[:, -1],
        sum_rules=sums.swapaxes(0, 1),
        stars=phonons.mesh.row.reshape(phonons.mesh.shape).astype(np.int32),
        kappa_sma=single.sum(axis=(0, 1)) - solution.noise.bias_sma.sum(axis=(0, 1)),
        kappa_coherent=phonons.mesh.symmetrise(pair_sums(phonons, factors).sum(axis=(0, 1))),
    )


def _review(single: Array, markovian: Array, missed: float) -> None:
    """`single` and `markovian` (rows, n, 3, 3) are each mode's single-mode κ."""
    found, before = (np.trace(modes, axis1=2, axis2=3) for modes in (single, markovian))
    if (free := found[found > 30 * np.abs(before)].sum()) > 0.1 * found.sum():
        warn(
            f"peaks that are shifted to where nothing scatters carry {free / found.sum():.0%} of the non-Markovian "
            "single-mode κ: use a finer mesh, wider smearing or more kinds of scattering"
        )
    if missed > 0.01:
        warn(f"a spectral function misses a sum rule by {missed:.1%}")
