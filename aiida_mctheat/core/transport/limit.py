"""Solve on finer and finer meshes until κ of each temperature has settled, or can be taken no further."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, ImaginaryModesError, MctheatError, NoSolutionError, TooLargeError
from aiida_mctheat.core.calibration import DIVERGING
from aiida_mctheat.core.crystal.distortion import direction_text
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.sums import random_sums
from aiida_mctheat.core.settings import Grid, KappaOptions
from aiida_mctheat.core.transport import meshes
from aiida_mctheat.core.transport.axes import as_tensor, principal_frame
from aiida_mctheat.core.transport.heat import Errors, error_budget
from aiida_mctheat.core.transport.meshes import SMEARING, Step
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.setup import Setup
from aiida_mctheat.core.transport.solution import Outcome, Solution, solve


class Reached(NamedTuple):
    """The last solution, κ (3, 3) on each mesh, the error of the `mesh` if it was sought, and any warning."""

    solution: Solution
    meshes: dict[Grid | None, Array]
    errors: Errors
    remark: str | None


Ends = Iterator[tuple[Statistics, Reached | NoSolutionError]]


class _Limit(NamedTuple):
    """κ (3, 3) with the default integration, its relative error from the mesh, and any warning or cause of failure."""

    kappa: Array | None
    error: float | None
    remark: str | None


@dataclass
class _Series:
    """One temperature on its way to the limit."""

    meshes: dict[Grid | None, Array] = field(default_factory=dict)
    last: Step | None = None
    errors: Array | None = None  # (3,) relative, along each principal axis.
    diverging: int = 0  # The meshes in a row on which the longest waves had no limit.
    advice: str = ""

    @property
    def error(self) -> float | None:
        return None if self.errors is None else float(self.errors.max())

    @property
    def _kappa(self) -> Array:
        return list(self.meshes.values())[-1]

    def reached(self, solution: Solution, remark: str | None = None) -> Reached:
        errors = None if self.errors is None else as_tensor(self.errors, self._kappa)
        return Reached(solution, self.meshes, {"mesh": errors}, remark)

    @property
    def distance(self) -> str:
        """From the limit, in words."""
        if self.errors is None:
            return "too few meshes tell its error"
        text = f"it is about {self.errors.max():.1%} from the limit"
        if (others := np.sort(self.errors)[1]) < 0.5 * self.errors.max():
            worst = direction_text(principal_frame(self._kappa)[self.errors.argmax()])
            text += f" along {worst}, and within {others:.1%} along the other axes"
        return text

    def add(self, step: Step, solution: Solution) -> None:
        self.meshes[step.options.mesh], self.last = solution.kappa, step
        kappas, shapes = list(self.meshes.values()), [shape for shape in self.meshes if shape]
        tail = solution.tail
        self.errors = meshes.graded_error(kappas, tail) if step.graded else meshes.uniform_error(shapes, kappas)
        self.diverging = self.diverging + 1 if tail.diverging.max() > DIVERGING else 0

    def unconverged(self, solution: Solution) -> Reached:
        return self.reached(solution, f"κ is not converged in the mesh: {self.distance}. {self.advice}")


def approach_limit(setup: Setup, states: Sequence[Statistics], tasks: Tasks) -> Ends:
    """Yield each temperature as it ends. A given mesh is the only one.

    A smearing that the user has chosen is kept, and the default's limit tells its error. Gaussians let in nearly
    collinear processes that do not conserve energy, and so damp the long waves. That fades too slowly with the mesh for
    the series to show it, and with a fixed σ it never does.
    """
    limits = dict[Statistics, _Limit]()
    if sharp := meshes.without_smearing(setup):
        tasks.progress("the limit with the default integration, by which the smearing is judged", 0, 0)
        for state, found in _graded_or_uniform(sharp, states, replace(tasks, prefix="sharp_")):
            if isinstance(found, Reached):
                limits[state] = _Limit(found.solution.kappa, error_budget(found.errors)["mesh"], found.remark)
            else:
                limits[state] = _Limit(None, None, str(found))
            del found
        tasks.progress("the series with the smearing", 0, 0)
    for state, found in _graded_or_uniform(setup, states, tasks):
        if sharp and isinstance(found, Reached):
            error, remark = _smearing_error(limits[state], found.solution.kappa, setup.options)
            remarks = dict.fromkeys(filter(None, [found.remark, remark]))
            errors = {"mesh": None if error is None else error * np.eye(3)}
            found = found._replace(errors=errors, remark=". ".join(remarks) or None)
        yield state, found
        del found


def _graded_or_uniform(setup: Setup, states: Sequence[Statistics], tasks: Tasks) -> Ends:
    series, left = meshes.mesh_series(setup), dict.fromkeys(states)
    try:
        for state, found in _follow(setup, series, states, tasks):
            del left[state]
            yield state, found
            del found
    except (ImaginaryModesError, TooLargeError) as error:
        curable = isinstance(error, ImaginaryModesError) and "supercell" in (setup.options.error_limits or ())
        if curable or not series[0].graded:
            raise
        # Even the first graded mesh is fine, and a coarse one may pass.
        for state, found in _follow(setup, meshes.mesh_series(setup, uniform=True), list(left), tasks):
            if isinstance(found, Reached):
                remark = f"κ is that of uniform meshes, which near their limit slowly. On a graded one, {error}"
                found = found._replace(remark=f"{remark}. {found.remark}" if found.remark else remark)
            yield state, found


def _follow(setup: Setup, series: list[Step], states: Sequence[Statistics], tasks: Tasks) -> Ends:
    going, stopped = {state: _Series() for state in states}, dict[Statistics, _Series]()

    def stop(state: Statistics, step: Step, error: Exception) -> None:
        cause = str(error) if isinstance(error, MctheatError) else "the memory ran out"
        stopped[state] = going.pop(state)
        stopped[state].advice = f"It is that of the last mesh that could be solved. On {step.name}, {cause}"

    # Memory may run out on one rank alone, which the others would not learn of.
    failures = (MctheatError, MemoryError) if tasks.workers.ranks == 1 else (MctheatError,)
    for number, step in enumerate(series):
        coarser = {state: own.meshes[own.last.options.mesh] for state, own in going.items() if own.last}
        outcomes, waiting = _solve_all(setup, step, list(going), tasks, coarser), list(going)
        while waiting:
            try:
                state, outcome = next(outcomes)
            except failures as error:
                if not all(going[state].last for state in waiting):
                    raise
                for state in waiting:
                    stop(state, step, error)
                break
            waiting.remove(state)
            if isinstance(outcome, Solution):
                if found := _conclude(setup, going[state], step, outcome, step is series[-1], tasks):
                    del going[state]
                    yield state, found
                del found
            elif going[state].last:
                stop(state, step, outcome)
            elif number >= min(2, len(series) - 1):
                del going[state]
                yield state, outcome
            del outcome  # its matrix makes room
    for step in series:
        for state, outcome in _solve_all(setup, step, [key for key in stopped if stopped[key].last is step], tasks):
            yield state, stopped[state].unconverged(outcome) if isinstance(outcome, Solution) else outcome


def _solve_all(
    setup: Setup, step: Step, states: list[Statistics], tasks: Tasks, coarser: dict[Statistics, Array] | None = None
) -> Iterator[tuple[Statistics, Outcome]]:
    """Solve on one mesh, in as few batches of temperatures as the memory allows."""
    system = setup.on(step.options, tasks.workers, step.graded) if states else None
    while system and states:
        outcomes = solve(system, states, tasks, coarser)
        while outcomes:
            yield states.pop(0), outcomes.pop(0)


def _conclude(setup: Setup, own: _Series, step: Step, solution: Solution, last: bool, tasks: Tasks) -> Reached | None:
    """Take in a solution, and return the end if it is one."""
    own.add(step, solution)
    if setup.options.mesh:
        return Reached(solution, own.meshes, {}, None)
    own.errors, own.diverging = tasks.workers.agree((own.errors, own.diverging))
    mean = np.trace(solution.kappa) / setup.constants.crystal.periodic.sum()
    where = f"{solution.matrix.statistics.temperature:g} K, {step.name}"
    distance = "" if own.error is None else f", about {own.error:.1%} from the limit"
    tasks.progress(f"{where}: lattice κ = {mean:.4g} W/m/K{distance}", 0, 0)
    if own.error is not None and own.error <= step.options.mesh_tolerance:
        return own.reached(solution)
    work = sum(float(each.work.sum()) for each in random_sums(solution.matrix.sums).values() if each.work is not None)
    costly = not last and own.error is not None and meshes.is_out_of_reach(setup, own.error, work)
    if own.diverging >= (1 if last else 2 if costly else 3) and not setup.options.boundary_length:
        return Reached(solution, own.meshes, {"mesh": None}, _no_limit(solution))
    if not (last or costly):
        return None
    shapes = [shape for shape in own.meshes if shape]
    own.advice = f"Raise 'most_points' to {meshes.points_to_go_on(setup, shapes, step.graded)} or more"
    if costly:
        own.advice = f"Several finer meshes would be needed, each far slower than the last. {own.advice}"
    return own.unconverged(solution)


def _no_limit(solution: Solution) -> str:
    """The warning that κ grows with every mesh, with the cause that the scattering shows."""
    matrix, axis = solution.matrix, "xyz"[solution.tail.diverging.argmax()]
    disorder = matrix.rates["isotope"].linewidths if "isotope" in matrix.rates else 0.0
    cause = "they are hardly scattered, as in a cold or a very harmonic crystal"
    if (solution.capacities * disorder).sum() > 0.5 * (solution.capacities * matrix.linewidths).sum():
        cause = "most of the scattering is by mass disorder, as in an alloy, and that lets them pass"
    return (
        f"κ has no limit along {axis} that a mesh can reach: the longest waves carry more heat on every finer one, "
        f"since {cause}. κ then depends on the size of the sample: set 'boundary_length'"
    )


def _smearing_error(limit: _Limit, kappa: Array, options: KappaOptions) -> tuple[float | None, str | None]:
    """The relative error of a smeared κ (3, 3), or None if it is unknown, and any warning."""
    if limit.kappa is None or limit.error is None:
        return None, f"The error of the smearing is unknown, since without it {limit.remark}"
    distance = relative_size(kappa - limit.kappa, kappa)
    error = distance + limit.error  # a bias, which would swallow the other in a sum of squares
    if distance < limit.error or error <= options.mesh_tolerance:
        return error, limit.remark
    chosen = [f"'{name}'" for name in SMEARING if getattr(options, name) != KappaOptions.model_fields[name].default]
    side = "below" if np.trace(kappa) < np.trace(limit.kappa) else "above"
    return error, (
        f"The smearing puts κ {distance:.1%} {side} the limit of fine meshes, which its error includes. To get that "
        f"limit, leave out {' and '.join(chosen)}"
    )
