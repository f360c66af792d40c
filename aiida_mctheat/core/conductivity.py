"""From force constants to κ at one temperature or many, with all that is asked for beside it."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core.analysis.gruneisen import gruneisen
from aiida_mctheat.core.analysis.relaxons import find_relaxons
from aiida_mctheat.core.analysis.size import against_size
from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.errors import NoSolutionError, SettingsError, collected, warn
from aiida_mctheat.core.harmonic.fluctuations import anharmonicity
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.checkpoint import Checkpoint, fingerprint
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.process import by_kind
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, PROCESSES, KappaOptions, KappaSettings
from aiida_mctheat.core.transport.limit import Reached, approach_limit
from aiida_mctheat.core.transport.plausible import check_temperature
from aiida_mctheat.core.transport.result import Conductivity, Insight, relative_size
from aiida_mctheat.core.transport.setup import Setup, warn_of_idle_settings
from aiida_mctheat.core.transport.solution import Solution
from aiida_mctheat.core.uncertainty.diagnostics import diagnose, diagnose_theory
from aiida_mctheat.core.uncertainty.frames import FrameErrors, frames_errors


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
    resources = threads, max_memory, communicator, checkpoint, checkpoint_interval, progress
    ((_, result),) = each_conductivity(constants, settings, [settings.temperature], *resources)
    if isinstance(result, NoSolutionError):
        raise result
    return result


def compute_conductivities(
    constants: ForceConstants, settings: KappaOptions, temperatures: Sequence[float], **resources: Any
) -> list[Conductivity]:
    """The conductivity at each of some temperatures in K, which share their vertices and their samples.

    Any temperature in `settings` is ignored. The keyword arguments are those of `compute_conductivity`.
    """
    found = dict[float, Conductivity]()
    for temperature, result in each_conductivity(constants, settings, temperatures, **resources):
        if isinstance(result, NoSolutionError):
            raise NoSolutionError(f"at {temperature:g} K, {result}")
        found[temperature] = result
    return [found[temperature] for temperature in temperatures]


def each_conductivity(
    constants: ForceConstants,
    settings: KappaOptions,
    temperatures: Sequence[float],
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Any = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
    progress: Progress = silent,
) -> Iterator[tuple[float, Conductivity | NoSolutionError]]:
    """Each temperature with its conductivity, or with the reason that it has none, in the order in which they end.

    The call issues the warnings that hold for all, with those of the force constants. Those of one temperature are
    issued just before it is yielded. Each conductivity keeps both.
    """
    shared = {name: value for name, value in settings.as_dict().items() if name != "temperature"}
    runs = [KappaSettings.at(temperature, shared) for temperature in dict.fromkeys(temperatures)]
    if not runs:
        raise SettingsError("no temperature is given")
    for run in runs:
        check_temperature(run.temperature)
    name = fingerprint("".join(run.model_dump_json() for run in runs), _arrays(constants))
    workers = Workers.available(threads, max_memory, communicator)
    with collected(constants.warnings) as said, threadpool_limits(limits=1):
        warn_of_idle_settings(constants.crystal, settings)
        setup = Setup.of(constants, KappaOptions(**shared))
    states = [Statistics(run.temperature, run.classical) for run in runs]
    if setup.options.has_lines:
        from aiida_mctheat.core.self_consistent.bath import require_warmth

        require_warmth(setup.constants, max(states, key=lambda each: each.quantum))
    return _each(setup, states, Tasks(workers, progress, Checkpoint(checkpoint, name, checkpoint_interval)), said)


def _each(setup: Setup, states: list[Statistics], tasks: Tasks, shared: list[str]) -> Iterator[tuple[float, Any]]:
    frames, ends = dict[Statistics, FrameErrors](), approach_limit(setup, states, tasks)
    # The threads are ours: BLAS's own would only spin beside them.
    with threadpool_limits(limits=1):
        for _ in states:
            with collected() as said:  # the temperatures are solved together
                state, reached = next(ends)
            shared = [*shared, *said]
            if isinstance(reached, NoSolutionError):
                yield state.temperature, reached
                continue
            if setup.constants.deviations and not frames:
                found = frames_errors(setup, reached.solution.matrix.system, states, tasks.progress)
                frames = dict(zip(states, found, strict=True))
            with collected() as own:
                result = _finish(reached, frames.get(state, FrameErrors({})), tasks)
                diagnose_theory(result)
            del reached  # its matrix makes room
            yield state.temperature, replace(result, warnings=tuple(dict.fromkeys([*shared, *own])))
    tasks.checkpoint.remove()


def _finish(reached: Reached, frames: FrameErrors, tasks: Tasks) -> Conductivity:
    solution, extras = reached.solution, dict[str, Any]()
    system = solution.matrix.system
    for remark in filter(None, [solution.remark, reached.remark, frames.remark]):
        warn(remark)
    diagnose(solution)
    if system.options.spectra and not system.options.has_lines:
        from aiida_mctheat.core.spectra.self_energy import compute_spectra  # it needs SciPy

        extras["spectra"] = compute_spectra(solution, tasks)
    if system.options.insight:
        with stage(tasks.progress, "size effects and relaxons"):
            third = system.constants.terms.get(3)
            parts = *against_size(solution), find_relaxons(solution)
            extras["insight"] = Insight(*parts, gruneisen(system.phonons, third) if third else None)
    budget = {"sampling": relative_size(solution.noise.error, solution.kappa), **reached.errors, **frames.errors}
    used = KappaSettings.at(solution.matrix.statistics.temperature, system.options.as_dict())
    result = _result(solution, used, reached.meshes, error_budget=budget, **extras)
    if system.options.has_lines:
        from aiida_mctheat.core.self_consistent.correction import with_lines

        result = with_lines(result, solution, tasks)
    return result.less_bias(frames.bias) if frames.bias else result


def _arrays(constants: ForceConstants) -> list[Array]:
    parts = [
        *astuple(constants.crystal),
        *(a for part in (constants.dipoles, constants.thermal_forces) if part for a in astuple(part)),
    ]
    parts += [a for term in constants.terms.values() for a in (term.clusters.atoms, term.clusters.cells, term.values)]
    return [np.asarray(part) for part in parts if part is not None]


def _result(solution: Solution, settings: KappaSettings, meshes: dict[Any, Array], **others: Any) -> Conductivity:
    system, processes = solution.matrix.system, solution.matrix.processes
    constants, phonons, nothing = system.constants, system.phonons, np.zeros(system.shape)
    normal = {name: each.normal_linewidths for name, each in processes.items() if each.normal_linewidths is not None}
    widths = by_kind({name: each.linewidths for name, each in processes.items()})
    return Conductivity(
        harmonic=ForceConstants(constants.crystal, {2: constants.terms[2]}, constants.dipoles),
        settings=settings,
        mode_kappas=solution.modes,
        kappa_error=solution.noise.error,
        kappa_bias=solution.noise.bias.sum(axis=(0, 1)),
        meshes=np.array(list(meshes)),
        kappa_by_mesh=np.array(list(meshes.values())),
        qpoints=phonons.mesh.qpoints,
        weights=phonons.mesh.weights,
        frequencies=phonons.frequencies,
        velocities=phonons.velocities,
        heat_capacities=solution.matrix.statistics.heat_capacities(phonons.frequencies),
        mean_free_displacements=solution.mean_free,
        coherence_lengths=solution.coherence_lengths,
        widths={name: widths.get(name, nothing) for name in PROCESSES},
        normal_widths={"3ph": nothing, "4ph": nothing, **by_kind(normal)},
        engines={name: each.engine for name, each in processes.items() if each.engine and name in PROCESSES},
        sigma_anh=anharmonicity(constants, system.mesh.symmetry, solution.matrix.statistics),
        origin=constants.origin,
        **others,
    )
