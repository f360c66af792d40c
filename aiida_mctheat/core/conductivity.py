"""From force constants to κ, on a given mesh or on finer and finer ones, with all that is asked for beside it."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.analysis.gruneisen import gruneisen
from aiida_mctheat.core.analysis.relaxons import find_relaxons
from aiida_mctheat.core.analysis.size import against_size
from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.errors import MctheatError, NoSolutionError, warn
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.checkpoint import Checkpoint, fingerprint
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, PROCESSES, KappaSettings
from aiida_mctheat.core.transport.result import Conductivity, Insight, relative_size
from aiida_mctheat.core.transport.setup import Setup, make_processes, warn_of_idle_settings
from aiida_mctheat.core.transport.solution import Solution, solve
from aiida_mctheat.core.uncertainty.diagnostics import diagnose
from aiida_mctheat.core.uncertainty.frames import frames_errors
from aiida_mctheat.core.uncertainty.mesh import mesh_error, mesh_series, points_to_go_on


def compute_conductivity(
    constants: ForceConstants,
    settings: KappaSettings,
    *,
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Any = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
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
    saved = Checkpoint(checkpoint, fingerprint(settings.model_dump_json(), _arrays(constants)), checkpoint_interval)
    # The threads are ours: BLAS's own would only spin beside them.
    with threadpool_limits(limits=1):
        tasks = Tasks(Workers.available(threads, max_memory, communicator), progress, saved)
        setup, statistics = Setup.of(constants, settings), Statistics(settings.temperature, settings.classical)
        try:
            solution, meshes = _refine_mesh(setup, statistics, tasks)
        except NoSolutionError:  # it would end the same way again
            saved.remove()
            raise
        diagnose(solution)
        system, extras = solution.matrix.system, dict[str, Any]()
        budget: dict[str, float | None] = {"sampling": relative_size(solution.noise.error, solution.kappa)}
        if not settings.mesh:
            budget["mesh"] = mesh_error(list(meshes), list(meshes.values()))
        if settings.spectra:
            from aiida_mctheat.core.spectra.self_energy import compute_spectra  # it needs SciPy

            extras["spectra"] = compute_spectra(solution, tasks)
        if settings.insight:
            with stage(progress, "size effects and relaxons"):
                third = system.constants.terms.get(3)
                parts = *against_size(solution), find_relaxons(solution)
                extras["insight"] = Insight(*parts, gruneisen(system.phonons, third) if third else None)
        errors, bias = frames_errors(setup, system, statistics, progress) if constants.deviations else ({}, 0.0)
    saved.remove()
    used = settings.updated(**system.options.as_dict())
    result = _result(solution, used, meshes, error_budget=budget | errors, **extras)
    return result.less_bias(bias) if bias else result


def _arrays(constants: ForceConstants) -> list[Array]:
    parts = [*astuple(constants.crystal), *(astuple(constants.dipoles) if constants.dipoles else ())]
    parts += [a for term in constants.terms.values() for a in (term.clusters.atoms, term.clusters.cells, term.values)]
    return [np.asarray(part) for part in parts if part is not None]


def _refine_mesh(setup: Setup, statistics: Statistics, tasks: Tasks) -> tuple[Solution, dict[Any, Array]]:
    """The solution on the last mesh that is needed or that can be solved, and κ on each."""
    series, meshes, solution, error_left = mesh_series(setup), dict[Any, Array](), None, None
    # Memory may run out on one rank alone, which the others would not learn of.
    failures = (MctheatError, MemoryError) if tasks.workers.ranks == 1 else (MctheatError,)
    for options in series:
        name = f"mesh {'×'.join(map(str, options.mesh or ()))}"
        try:
            system = setup.on(options, tasks.workers)
            if solution:  # refuse the new one while the last is still at hand
                make_processes(system)
            solution = None  # its matrix makes room
            solution = solve(system, statistics, tasks)
        except failures as error:
            if not meshes:
                if isinstance(error, NoSolutionError) and options is not series[min(2, len(series) - 1)]:
                    continue
                raise
            failure = str(error) if isinstance(error, MctheatError) else "the memory ran out"
            _warn_unconverged(error_left, f"It is that of the last mesh that could be solved. On {name}, {failure}")
            break
        meshes[options.mesh], last = solution.kappa, options
        error_left = tasks.workers.agree(mesh_error(list(meshes), list(meshes.values())))
        if setup.options.mesh:
            break
        distance = "" if error_left is None else f", about {error_left:.1%} from the limit"
        mean = np.trace(solution.kappa) / setup.constants.crystal.periodic.sum()
        tasks.progress(f"{name}: lattice κ = {mean:.4g} W/m/K{distance}", 0, 0)
        if error_left is not None and error_left <= options.mesh_tolerance:
            break
    else:
        _warn_unconverged(error_left, f"Raise 'most_points' to {points_to_go_on(setup, list(meshes))} or more")
    if not solution:
        solution = solve(system := setup.on(last, tasks.workers), statistics, tasks)
    return solution, meshes


def _warn_unconverged(error: float | None, advice: str) -> None:
    state = "too few meshes tell its error" if error is None else f"it is about {error:.1%} from the limit"
    warn(f"κ is not converged in the mesh: {state}. {advice}")


def _result(solution: Solution, settings: KappaSettings, meshes: dict[Any, Array], **others: Any) -> Conductivity:
    system, processes = solution.matrix.system, solution.matrix.processes
    constants, phonons, nothing = system.constants, system.phonons, np.zeros(system.shape)
    normal = {name: each.normal_linewidths for name, each in processes.items() if each.normal_linewidths is not None}
    return Conductivity(
        harmonic=ForceConstants(constants.crystal, {2: constants.terms[2]}, constants.dipoles),
        settings=settings,
        mode_kappas=solution.modes,
        kappa_error=solution.noise.error,
        kappa_bias=solution.noise.bias.sum(axis=(0, 1)),
        meshes=np.array(list(meshes)),
        kappa_by_mesh=np.array(list(meshes.values())),
        qpoints=phonons.mesh.qpoints,
        weights=phonons.mesh.multiplicities,
        frequencies=phonons.frequencies,
        velocities=phonons.velocities,
        heat_capacities=solution.matrix.statistics.heat_capacities(phonons.frequencies),
        mean_free_displacements=solution.mean_free,
        coherence_lengths=solution.coherence_lengths,
        widths={name: processes[name].linewidths if name in processes else nothing for name in PROCESSES},
        normal_widths={"3ph": nothing, "4ph": nothing, **normal},
        **others,
    )
