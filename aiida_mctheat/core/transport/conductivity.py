"""From force constants to κ, on a given mesh or on finer and finer ones, with all that is asked for beside it."""

from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.errors import MctheatError, NoSolutionError, warn
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.scattering.checkpoint import Checkpoint, fingerprint
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.insight import compute_insight
from aiida_mctheat.core.transport.jackknife import frames_error
from aiida_mctheat.core.transport.job import Job
from aiida_mctheat.core.transport.meshes import ladder, mesh_error, points_to_go_on
from aiida_mctheat.core.transport.problem import ORDERS, warn_of_idle_settings
from aiida_mctheat.core.transport.result import PROCESSES, Conductivity, relative_size
from aiida_mctheat.core.transport.review import review
from aiida_mctheat.core.transport.solution import Solution, solve


def compute_conductivity(
    constants: ForceConstants,
    settings: KappaSettings,
    *,
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Any = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 20.0,
    progress: Progress = silent,
) -> Conductivity:
    """The conductivity at one temperature. It depends on none of the keyword arguments, while the memory lasts.

    Args:
        threads: in each rank. By default `OMP_NUM_THREADS`, or every core.
        max_memory: GB on each node. By default all there is.
        communicator: of mpi4py. All its ranks must make the same call, and all get the result.
        checkpoint: a folder in which to save the work every `checkpoint_interval` seconds, and to look for it.
    """
    warn_of_idle_settings(constants.crystal, settings)
    constants = constants if settings.mesh else replace(constants, keep_cell=False)
    saved = Checkpoint(checkpoint, fingerprint(settings.model_dump_json(), _arrays(constants)), checkpoint_interval)
    # The threads are ours: BLAS's own would only spin beside them.
    with threadpool_limits(limits=1):
        team = Team.form(threads, max_memory, communicator)
        try:
            solution, meshes = _climb(constants, settings, team, saved, progress)
        except NoSolutionError:  # it would end the same way again
            saved.remove()
            raise
        job = solution.job
        review(job.phonons, settings, solution.matrix.diagonal, solution.shares, solution.noise)
        budget: dict[str, float | None] = {"sampling": relative_size(solution.noise.error, solution.kappa)}
        if not settings.mesh:
            budget["mesh"] = mesh_error(list(meshes), list(meshes.values()))
        extras: dict[str, Any] = {}
        if settings.spectra:
            from aiida_mctheat.core.transport.spectral import compute_spectra  # it needs SciPy

            extras["spectra"] = compute_spectra(solution)
        if settings.insight:
            with stage(progress, "size effects and relaxons"):
                extras["insight"] = compute_insight(solution)
        if constants.deviations:
            budget["md"] = frames_error(constants, job, progress)
    saved.remove()
    return _result(solution, meshes, budget, extras)


def _arrays(constants: ForceConstants) -> list[Array]:
    parts = [*astuple(constants.crystal), *(astuple(constants.dipoles) if constants.dipoles else ())]
    parts += [a for term in constants.terms.values() for a in (term.clusters.atoms, term.clusters.cells, term.values)]
    return [np.asarray(part) for part in parts if part is not None]


def _climb(
    constants: ForceConstants, settings: KappaSettings, team: Team, checkpoint: Checkpoint, progress: Progress
) -> tuple[Solution, dict[Any, Array]]:
    """The solution on the last mesh that is needed or that can be solved, and κ on each."""
    rungs, meshes, solution, error_left = ladder(constants, settings), dict[Any, Array](), None, None
    # Memory may run out on one rank alone, which the others would not learn of.
    failures = (MctheatError, MemoryError) if team.ranks == 1 else (MctheatError,)
    for rung in rungs:
        name = f"mesh {'×'.join(map(str, rung.mesh or ()))}"
        try:
            with stage(progress, f"phonons on {name}"):
                job = Job.prepare(constants, rung, team)
            solution = None  # its matrix makes room
            solution = solve(job, checkpoint, progress)
        except failures as error:
            if not meshes:
                if isinstance(error, NoSolutionError) and rung is not rungs[min(2, len(rungs) - 1)]:
                    continue
                raise
            failure = str(error) if isinstance(error, MctheatError) else "the memory ran out"
            _warn_unconverged(error_left, f"It is that of the last mesh that could be solved. On {name}, {failure}")
            break
        meshes[rung.mesh], last = solution.kappa, rung
        error_left = team.agree(mesh_error(list(meshes), list(meshes.values())))
        if settings.mesh:
            break
        distance = "" if error_left is None else f", about {error_left:.1%} from the limit"
        mean = np.trace(solution.kappa) / job.phonons.crystal.periodic.sum()
        progress(f"{name}: lattice κ = {mean:.4g} W/m/K{distance}", 0, 0)
        if error_left is not None and error_left <= settings.mesh_tolerance:
            break
    else:
        points = points_to_go_on(constants, settings, list(meshes))
        _warn_unconverged(error_left, f"Raise 'most_points' to {points} or more")
    if not solution:
        del job
        solution = solve(Job.prepare(constants, last, team), checkpoint, progress)
    return solution, meshes


def _warn_unconverged(error: float | None, advice: str) -> None:
    state = "too few meshes tell its error" if error is None else f"it is about {error:.1%} from the limit"
    warn(f"κ is not converged in the mesh: {state}. {advice}")


def _result(
    solution: Solution, meshes: dict[Any, Array], budget: dict[str, float | None], extras: dict[str, Any]
) -> Conductivity:
    job, matrix, phonons = solution.job, solution.matrix, solution.job.phonons
    constants, nothing = job.problem.constants, np.zeros(job.weights.shape)
    return Conductivity(
        harmonic=ForceConstants(constants.crystal, {2: constants.terms[2]}, constants.dipoles),
        settings=job.problem.settings,
        error_budget=budget,
        mode_kappas=solution.modes,
        kappa_error=solution.noise.error,
        kappa_bias=solution.noise.bias.sum(axis=(0, 1)),
        meshes=np.array(list(meshes)),
        kappa_by_mesh=np.array(list(meshes.values())),
        qpoints=phonons.mesh.qpoints,
        weights=phonons.mesh.weights,
        frequencies=phonons.frequencies,
        velocities=phonons.velocities,
        heat_capacities=job.heat_capacities,
        mean_free_displacements=solution.displacements,
        coherence_lengths=solution.coherence_lengths,
        widths={name: matrix.widths.get(name, nothing) for name in PROCESSES},
        normal_widths={name: matrix.normal_widths.get(name, nothing) for name in ORDERS},
        **extras,
    )
