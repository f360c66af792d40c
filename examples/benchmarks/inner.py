"""Measurements from inside the library: the rates of the kernels, and how well the error bars cover.

It times internals on purpose, and they may change.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat import api
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc.constants import Clusters, Term
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.scattering.sampled.partners import Strata
from aiida_mctheat.core.scattering.sampled.sum import Collisions
from aiida_mctheat.core.transport.setup import Setup

SEEDS = 40


def superlattice(constants: api.ForceConstants, copies: int) -> api.ForceConstants:
    """A cell of no symmetry: `copies` cells in a row, with masses that all differ."""
    supercell = api.Supercell.build(constants.crystal, np.diag([copies, 1, 1]))
    large = supercell.crystal
    terms = {}
    for order, term in constants.terms.items():
        shifts = np.arange(copies)[:, None, None, None] * [1, 0, 0]
        cells = (term.clusters.cells + shifts).reshape(-1, order, 3)
        sites = supercell.index(np.tile(term.clusters.atoms, (copies, 1)), cells)
        clusters = Clusters(sites, (cells - supercell.cells[sites]) // [copies, 1, 1])
        terms[order] = Term(clusters, np.concatenate([term.values] * copies))
    return api.ForceConstants(replace(large, masses=large.masses * np.linspace(1, 2, len(large))), terms)


def best_time(function: Callable[[], Any]) -> float:
    """The seconds of the quickest of several calls."""
    function()
    times: list[float] = []
    while len(times) < 3 or sum(times) < 1:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@threadpool_limits.wrap(limits=1)
def kernel_rates(cases: dict[str, api.ForceConstants]) -> list[dict[str, Any]]:
    """The single-precision kernels against BLAS. Their time includes the Gaussians; their operations do not."""
    matrices = {name: np.ones((1200, 1200), kind) for name, kind in (("zgemm", complex), ("cgemm", np.complex64))}
    blas = {name: 8 * len(a) ** 3 / best_time(partial(np.matmul, a, a)) for name, a in matrices.items()}
    table: list[dict[str, Any]] = [{"case": name, "GFlop/s": rate / 1e9} for name, rate in blas.items()]
    settings = api.KappaSettings(temperature=300, mesh=(12,) * 3, scattering=("3ph", "4ph"))
    for case, constants in cases.items():
        setup = Setup.of(constants, settings)
        system = setup.on(setup.options, Workers.available(1, None, None))
        n, iq = system.shape[1], int(system.mesh.multiplicities.argmax())
        for order in (3, 4):
            collisions = Collisions(system, order, grid=(4, 4, 4))
            strata = Strata(512) if order == 3 else Strata(max(1, 144 // n**2), 64 if n < 30 else 16)
            batches = collisions.partners.draw(iq, strata, np.arange(strata.outer), np.random.default_rng(0))
            points = next(batches).points
            seconds = best_time(partial(collisions.integrand([Statistics(300, False)]).at(iq), points)) / len(points)
            rate = collisions.allocation.cost / seconds
            ratios = {f"of {blas_name}": rate / blas_rate for blas_name, blas_rate in blas.items()}
            table.append(
                {"case": f"{case} {order}ph", "GFlop/s": rate / 1e9, "branches": n, "µs": 1e6 * seconds, **ratios}
            )
    return table


def coverage(case: str, constants: api.ForceConstants, temperature: float) -> Iterator[dict[str, Any]]:
    """Sampled against exact κ_xx, collective and coherent parts included, over many seeds."""
    warnings.simplefilter("ignore", api.MctheatWarning)
    mesh = (10, 10, 10)

    def compute(**settings: Any) -> api.Conductivity:
        return api.compute_conductivity(constants, api.KappaSettings(temperature=temperature, mesh=mesh, **settings))

    exact = compute(mc3=mesh, mc4=mesh).kappa[0, 0]
    for name, settings in {"5³ and 3³": {"mc3": (5, 5, 5), "mc4": (3, 3, 3)}, "automatic": {}}.items():
        results = [compute(seed=seed, **settings) for seed in range(SEEDS)]
        off = np.array([result.kappa[0, 0] - exact for result in results])
        errors = np.array([result.kappa_error[0, 0] for result in results])
        yield {
            "case": f"{case}, {name}",
            "exact κ": exact,
            "stated error": errors.mean(),
            "scatter": off.std(ddof=1),
            "within two errors": f"{(np.abs(off) <= 2 * errors).sum()} of {SEEDS}",
            "bias / error": off.mean() / errors.mean(),
            "removed bias / error": np.mean([result.kappa_bias[0, 0] for result in results]) / errors.mean(),
        }
