"""From force constants to κ at one temperature or many, with all that is asked for beside it."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, NoSolutionError, Progress, SettingsError, collected, silent, stage, warn
from aiida_mctheat.core.analysis.insight import find_insight
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.harmonic.fluctuations import anharmonicity
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.checkpoint import Checkpoint, fingerprint
from aiida_mctheat.core.runtime.parallel import Communicator, Workers
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.sums import random_sums
from aiida_mctheat.core.settings import CHECKPOINT_INTERVAL, KappaOptions, KappaSettings
from aiida_mctheat.core.transport.heat import Errors, Heat, error_budget
from aiida_mctheat.core.transport.limit import Reached, approach_limit
from aiida_mctheat.core.transport.meshes import mesh_series
from aiida_mctheat.core.transport.plausible import check_temperature
from aiida_mctheat.core.transport.result import Conductivity, exceeded
from aiida_mctheat.core.transport.setup import Setup, warn_of_idle_settings
from aiida_mctheat.core.transport.solution import Solution
from aiida_mctheat.core.uncertainty.constants import ConstantsErrors, coarse_options, constants_errors, count_variants
from aiida_mctheat.core.uncertainty.diagnostics import diagnose, diagnose_theory

Results = Iterator[tuple[float, Conductivity | NoSolutionError]]
ROUGH = dict.fromkeys(("self_consistent", "anharmonic_current", "insight"), False) | {"tolerance": 0.2}
"""The settings of a κ that stops at its `error_limits`."""


def compute_conductivity(
    constants: ForceConstants,
    settings: KappaSettings,
    *,
    threads: int | None = None,
    max_memory: float | None = None,
    communicator: Communicator = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
    progress: Progress = silent,
) -> Conductivity:
    """The conductivity at one temperature. It depends on none of the keyword arguments, while the memory lasts.

    Args:
        constants: of order 2, and of orders 3 and 4 as far as those are to scatter.
        settings: with the temperature in K.
        threads: in each rank. By default `OMP_NUM_THREADS`, or every core.
        max_memory: GB on each node. By default all there is.
        communicator: of mpi4py. All its ranks must make the same call, and all get the result.
        checkpoint: a folder in which to save the work every `checkpoint_interval` seconds, and to look for it.
        progress: is called with the name of a stage, its steps done and its steps in all.

    Returns:
        κ in W/m/K, with its errors, its warnings, and the modes that carry it.
    """
    resources = threads, max_memory, communicator, checkpoint, checkpoint_interval, progress
    ((_, result),) = each_conductivity(constants, settings, [settings.temperature], *resources)
    if isinstance(result, NoSolutionError):
        raise result
    return result


def compute_conductivities(
    constants: ForceConstants, settings: KappaOptions, temperatures: Sequence[float], **resources: Any
) -> list[Conductivity]:
    """The conductivity at several temperatures, which share their vertices and their samples.

    Args:
        constants, settings, resources: as for `compute_conductivity`. Any temperature in the settings is ignored.
        temperatures: K.

    Returns:
        One conductivity for each temperature, in their order.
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
    communicator: Communicator = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
    progress: Progress = silent,
) -> Results:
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


def _each(setup: Setup, states: list[Statistics], tasks: Tasks, shared: list[str]) -> Results:
    varied = dict[Statistics, ConstantsErrors]()

    def vary(options: KappaOptions) -> None:
        if count_variants(setup.constants) and not varied:
            found = constants_errors(setup, options, states, tasks.workers, tasks.progress)
            varied.update(zip(states, found, strict=True))

    # The threads are ours: BLAS's own would only spin beside them.
    with threadpool_limits(limits=1):
        if limits := setup.options.error_limits:
            vary(finest := mesh_series(setup)[-1].options)
            if tasks.workers.agree(any(exceeded(error_budget(each.errors), limits) for each in varied.values())):
                setup = replace(setup, options=coarse_options(setup, finest).updated(**ROUGH))
                shared = [*shared, "an error of the force constants is beyond 'error_limits', so κ is only a rough one"]
        ends = approach_limit(setup, states, tasks)
        for _ in states:
            with collected() as said:  # the temperatures are solved together
                state, reached = next(ends)
            shared = [*shared, *said]
            if isinstance(reached, NoSolutionError):
                yield state.temperature, reached
                continue
            vary(reached.solution.matrix.system.options)
            with collected() as own:
                result = _conductivity(reached, varied.get(state, ConstantsErrors({})), tasks)
                diagnose_theory(result)
            del reached  # its matrix makes room
            yield state.temperature, replace(result, warnings=tuple(dict.fromkeys([*shared, *own])))
    tasks.checkpoint.remove()


def _conductivity(reached: Reached, varied: ConstantsErrors, tasks: Tasks) -> Conductivity:
    """That of the last mesh, with its warnings issued."""
    solution, matrix = reached.solution, reached.solution.matrix
    system, phonons, statistics = matrix.system, matrix.system.phonons, matrix.statistics
    for remark in filter(None, [solution.remark, reached.remark, *varied.remarks]):
        warn(remark)
    if varied.born_effect is not None:
        effect = f"about {varied.born_effect:.0%}" if varied.born_effect >= 0.01 else "under 1%"
        warn(f"Born charges of the usual size for such a compound would change κ by {effect}, which no error includes")
    diagnose(solution)
    heat = _heat(solution, reached.errors | varied.errors, tasks)
    insight = None
    if system.options.insight:
        with stage(tasks.progress, "size effects and relaxons"):
            insight = find_insight(solution, heat.scale)
    result = Conductivity(
        **{name: value for name, value in vars(heat).items() if name != "errors"},
        error_budget=error_budget(heat.errors),
        axis_errors={name: each for name, each in heat.errors.items() if each is not None},
        born_effect=varied.born_effect,
        harmonic=ForceConstants(phonons.crystal, {2: system.constants.terms[2]}, system.constants.dipoles),
        settings=KappaSettings.at(statistics.temperature, system.options.as_dict()),
        meshes=np.array(list(reached.meshes)),
        kappa_by_mesh=heat.scale * np.array(list(reached.meshes.values())),
        qpoints=phonons.mesh.qpoints,
        weights=phonons.mesh.weights,
        frequencies=phonons.frequencies,
        velocities=phonons.velocities,
        heat_capacities=statistics.heat_capacities(phonons.frequencies),
        coherence_lengths=solution.coherence_lengths,
        insight=insight,
        engines={name: each.ENGINE for name, each in random_sums(matrix.sums).items() if name in heat.widths},
        sigma_anh=anharmonicity(system.constants, system.mesh.symmetry, statistics),
        origin=system.constants.origin,
    )
    return result.less_bias(varied.bias) if varied.bias else result


def _heat(solution: Solution, errors: Errors, tasks: Tasks) -> Heat:
    """That of the lines which the settings ask for. Spectra and self-consistent lines need SciPy."""
    options, sharp = solution.matrix.system.options, Heat.one_shot(solution, errors)
    if options.has_lines:
        from aiida_mctheat.core.self_consistent.correction import self_consistent_heat

        return self_consistent_heat(solution, sharp, tasks)
    if options.spectra:
        from aiida_mctheat.core.spectra.self_energy import compute_spectra

        return replace(sharp, spectra=compute_spectra(solution, tasks))
    return sharp


def _arrays(constants: ForceConstants) -> list[Array]:
    records = filter(None, [constants.crystal, constants.dipoles, constants.thermal_forces])
    parts = [value for record in records for value in astuple(record)]
    parts += [a for term in constants.terms.values() for a in (term.clusters.atoms, term.clusters.cells, term.values)]
    return [np.asarray(part) for part in parts if part is not None]
