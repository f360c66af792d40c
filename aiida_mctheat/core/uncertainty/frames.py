"""What the frames leave in κ, by the jackknife, from the κ_b without each of B blocks.

The variance is (B − 1) var(κ_b), and the bias (B − 1) (mean(κ_b) − κ): noise in Ψ adds to |Ψ|², and so lowers κ.
"""

import warnings
from dataclasses import replace

import numpy as np

from aiida_mctheat.core.arrays import Progress
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.errors import MctheatError, MctheatWarning, warn
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.process import System
from aiida_mctheat.core.transport.bte import conductivity_of, mode_capacities, solve_bte
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.setup import Setup
from aiida_mctheat.core.transport.solution import solve
from aiida_mctheat.core.transport.wigner import coherent

MESH_LENGTH = 38.0
"""Å, as for `choose_shape`. The relative error hardly depends on the mesh."""


def jackknife_system(setup: Setup, system: System) -> System:
    """The coarser one in which κ is computed without each block."""
    mesh = system.mesh
    shape = min(
        choose_shape(setup.constants.crystal, mesh.symmetry, MESH_LENGTH), tuple(mesh.shape.tolist()), key=np.prod
    )
    return setup.on(
        system.options.updated(mesh=shape, tolerance=0.02, mc3=None, mc4=None, spectra=False), system.workers
    )


def frames_errors(
    setup: Setup, system: System, statistics: Statistics, progress: Progress
) -> tuple[dict[str, float | None], float]:
    """The relative standard deviations of κ, and the relative bias from the frames that correct a potential.

    Those frames give `potential`, and the others `md`. Both are None if a block's κ fails. All blocks share their
    samples of the scattering, whose noise cancels.
    """
    blocks, values, tasks = len(setup.constants.deviations[2]), [], Tasks(system.workers)
    own = blocks - setup.constants.corrected_blocks
    parts = {name: part for name, part in {"md": range(own), "potential": range(own, blocks)}.items() if part}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MctheatWarning)  # they have been issued
            progress("frames", 0, blocks)
            system = jackknife_system(setup, system)
            processes = solve(system, statistics, tasks).matrix.processes
            for constants in [*setup.constants.replicas(), *([setup.constants] if own < blocks else [])]:
                replica = replace(system, constants=constants)
                processes = {name: process.replica(replica) for name, process in processes.items()}
                values.append(_kappa(ScatteringMatrix(replica, statistics, processes).compute(tasks, 0)))
                progress("frames", min(len(values), blocks), blocks)
    except MctheatError as error:
        warn(f"without one of the {blocks} blocks of frames there is no κ, so their error is unknown: {error}")
        return dict.fromkeys(parts), 0.0
    kappas = {name: np.array(values)[part] for name, part in parts.items()}
    errors: dict[str, float | None] = {
        name: relative_size(np.sqrt((len(each) - 1) * each.var(axis=0)), each.mean(axis=0))
        for name, each in kappas.items()
    }
    if "potential" not in kappas:
        return errors, 0.0
    return errors, float((blocks - own - 1) * (np.trace(kappas["potential"].mean(axis=0)) / np.trace(values[-1]) - 1))


def _kappa(matrix: ScatteringMatrix) -> np.ndarray:
    phonons, capacities = matrix.system.phonons, mode_capacities(matrix.system, matrix.statistics)
    diagonal = conductivity_of(phonons, capacities, solve_bte(matrix, capacities, 1e-5))
    return diagonal + coherent(phonons, capacities, matrix.linewidths).modes.sum(axis=(0, 1))
