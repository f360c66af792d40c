"""Beyond the Markovian limit: κ = π/(NV) Σ_ss' Re(v_ss' ⊗ v_ss'*) ∫₀^∞ χ''_s χ''_s' c(ω) dω.

That is the non-Markovian κ of Castellano et al., over positive frequencies alone.
The kernels meet the Markovian linewidths, or are summed over the same samples, so the two κ share their noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero, warn
from aiida_mctheat.core.integration.frequency_grid import FrequencyGrid, kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes, bin_edges
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.sums import by_process
from aiida_mctheat.core.transport.bte import star_shares
from aiida_mctheat.core.transport.result import Spectra
from aiida_mctheat.core.transport.solution import Solution
from aiida_mctheat.core.transport.wigner import split_sums


class _Point(NamedTuple):
    """(processes + 2, n, bins) Γ by process, Δ and χ''; (n, n) the overlaps; (2, n) the sum rules."""

    curves: Array
    overlaps: Array
    sums: Array


class Kernels(NamedTuple):
    """The memory of every mode on an even grid of frequencies, as half widths in THz."""

    spacing: float  # THz between the nodes.
    nodes: int
    names: list[str]
    at: Callable[[int], list[Array]]  # From a q-point to Γ(ω) (n, nodes) for each of the `names`.
    friction: Array  # (nq, n) the further width that has no memory.


def compute_spectra(solution: Solution, tasks: Tasks) -> Spectra:
    """The kernels, the spectral functions and the non-Markovian κ on the mesh."""
    system, phonons, rates = solution.matrix.system, solution.matrix.system.phonons, solution.matrix.rates
    grid = FrequencyGrid.covering(phonons.partners, system.gaussians, max(system.constants.terms))
    kernels = {name: each.spectrum(grid) for name, each in rates.items() if each.spectrum}
    friction = sum((each.linewidths for each in rates.values() if not each.spectrum), np.zeros(system.shape))
    markovian = by_process({name: rates[name].linewidths for name in kernels})

    def at(iq: int) -> list[Array]:
        parts = by_process({name: phonons.averaging[iq] @ kernel(iq) for name, kernel in kernels.items()})
        if not system.bends_spectra:
            return list(parts.values())
        return [_through(grid.frequencies, parts[key], phonons.frequencies[iq], markovian[key][iq]) for key in parts]

    whole = Kernels(grid.spacing, grid.nodes, list(markovian), at, friction)
    spectra, single, _ = spectra_of(whole, solution, solution.tail.factors, tasks)
    found, before = (np.trace(modes, axis1=2, axis2=3) for modes in (single, solution.modes["sma"]))
    if (free := found[found > 30 * np.abs(before)].sum()) > 0.1 * found.sum():
        warn(
            f"peaks that are shifted to where nothing scatters carry {free / found.sum():.0%} of the non-Markovian "
            "single-mode κ: use a finer mesh, wider smearing or more kinds of scattering"
        )
    return replace(spectra, kappa_sma=spectra.kappa_sma - solution.noise.bias_rta.sum(axis=(0, 1)))


def spectra_of(kernels: Kernels, solution: Solution, tail: Array, tasks: Tasks) -> tuple[Spectra, Array, Array]:
    """Those of some kernels, with the single-mode and the coherent κ by mode (nq, n, 3, 3).

    `tail` (nq, n) are the factors for the longest waves. Warns if a sum rule is missed.
    """
    system, statistics = solution.matrix.system, solution.matrix.statistics
    phonons, (nq, n), grid = system.phonons, system.shape, kernels.spacing * np.arange(kernels.nodes)
    kept = slice(None, None, math.ceil(kernels.nodes / system.options.spectral_points))
    edges = bin_edges(grid[kept])

    def work(iq: int) -> _Point:
        frequencies, parts, friction = phonons.frequencies[iq], kernels.at(iq), kernels.friction[iq]
        linewidths = sum(parts, np.zeros((n, kernels.nodes)))
        real = kramers_kronig(linewidths)
        shapes = Lineshapes.of(frequencies, kernels.spacing, real + 1j * linewidths, friction, edges)
        shifts = -real[:, kept] * frequencies[:, None] * reciprocal_or_zero(grid[kept])
        curves = np.array([*(part[:, kept] for part in parts), shifts, shapes.binned(edges)], np.float32)
        sums = shapes.sum_rules(frequencies)
        sums[1] += 4 * friction / (np.pi * grid[-1])  # its tail goes on beyond the grid
        return _Point(curves, shapes.overlaps(statistics.heat_capacities(shapes.points)), sums)

    curves = np.zeros((nq, len(kernels.names) + 2, n, len(edges) - 1), np.float32)
    whole = _Point(curves, np.zeros((nq, n, n)), np.zeros((nq, 2, n)))
    state = float(statistics.temperature).hex().replace(".", "")
    keys = {iq: "_".join(map(str, ["spectra", state, *system.mesh.shape, nq, iq])) for iq in system.own_points}
    for iq, found in tasks.resumed("spectra", work, keys, _Point).items():
        for target, values in zip(whole, found, strict=True):
            target[iq] = values
    curves, overlaps, sums = map(system.workers.total, whole)
    if (missed := float(np.abs(sums - 1).max())) > 0.01:
        warn(f"a spectral function misses a sum rule by {missed:.1%}")

    factors, velocities = overlaps * (star_shares(system) * tail)[:, :, None], phonons.velocities
    coherent, degenerate = split_sums(phonons, factors)
    single = degenerate + phonons.mesh.symmetrise(np.einsum("rss,rsa,rsb->rsab", factors, velocities, velocities))
    curves = curves.astype(np.float32, copy=False)
    spectra = Spectra(
        frequencies=grid[kept],
        widths={name: curves[:, index] for index, name in enumerate(kernels.names)},
        shifts=curves[:, -2],
        functions=curves[:, -1],
        sum_rules=sums.swapaxes(0, 1),
        stars=phonons.mesh.star.reshape(phonons.mesh.shape).astype(np.int32),
        kappa_sma=single.sum(axis=(0, 1)),
        kappa_coherent=coherent.sum(axis=(0, 1)),
    )
    return spectra, single, coherent


def _through(grid: Array, kernels: Array, frequencies: Array, linewidths: Array) -> Array:
    """Γ(ω) (n, nodes) by Gaussians, bent within a quarter of each Ω (n,) to meet the `linewidths` of the tetrahedra."""
    found = np.array([np.interp(frequency, grid, each) for frequency, each in zip(frequencies, kernels, strict=True)])
    x = reciprocal_or_zero(frequencies)[:, None] * grid
    bump, excess = (x * np.exp(np.maximum((1 - x**2) / 2, -50))) ** 8, (found - linewidths)[:, None]
    # Widths are scaled down but shifted up, so that none turns negative and no small one is divided by.
    return kernels - bump * np.where(excess > 0, kernels * excess * reciprocal_or_zero(found)[:, None], excess)
