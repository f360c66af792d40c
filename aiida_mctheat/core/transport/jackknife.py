"""The error that the finite number of frames leaves in κ."""

import warnings

import numpy as np

from aiida_mctheat.core.arrays import Array, Progress, silent
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.errors import MctheatError, MctheatWarning, warn
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.scattering.checkpoint import Checkpoint
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport.coherent import coherent
from aiida_mctheat.core.transport.diagonal import collective, conductivity_of
from aiida_mctheat.core.transport.job import Job
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.solution import scattering_matrix, solve

MESH_LENGTH = 38.0
"""Å, as for `choose_shape`. The relative error hardly depends on the mesh."""


def replica_settings(job: Job) -> KappaSettings:
    """Those of the κ that is computed without each block."""
    mesh = job.problem.mesh
    shape = min(choose_shape(job.phonons.crystal, mesh.symmetry, MESH_LENGTH), tuple(mesh.shape.tolist()), key=np.prod)
    return job.problem.settings.updated(mesh=shape, tolerance=0.02, mc3=None, mc4=None, spectra=False, insight=False)


def frames_error(constants: ForceConstants, job: Job, progress: Progress) -> float | None:
    """The relative standard deviation of κ, by the jackknife over the blocks of frames; None if a block's κ fails.

    All blocks take the same triplets and quartets, so their sampling noise cancels.
    """
    settings, nowhere = replica_settings(job), Checkpoint(None, "", 0)

    def kappa(replica: ForceConstants) -> Array:
        other = Job.prepare(replica, settings, job.team)
        matrix = scattering_matrix(other, nowhere, silent)
        matrix.fill(plan, 0)
        diagonal = conductivity_of(other.phonons, other.weights, collective(matrix, other.weights, 1e-5))
        return diagonal + coherent(other.phonons, other.weights, matrix.diagonal).modes.sum(axis=(0, 1))

    blocks, values = len(constants.deviations[2]), []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MctheatWarning)  # they have been issued
            progress("frames", 0, blocks)
            plan = solve(Job.prepare(constants, settings, job.team), nowhere, silent).matrix.plan
            for replica in constants.replicas():
                values.append(kappa(replica))
                progress("frames", len(values), blocks)
    except MctheatError as error:
        warn(f"without one of the {blocks} blocks of frames there is no κ, so their error is unknown: {error}")
        return None
    return relative_size(np.sqrt((blocks - 1) * np.var(values, axis=0)), np.mean(values, axis=0))
