"""What the frames leave in κ, by the jackknife, from the κ_b without each of B blocks.

The variance is (B − 1) var(κ_b), and the bias (B − 1) (mean(κ_b) − κ): noise in Ψ adds to |Ψ|², and so lowers κ.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, MctheatError, MctheatWarning, NoSolutionError, Progress
from aiida_mctheat.core.crystal import Crystal, Symmetry, choose_shape
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.settings import Grid
from aiida_mctheat.core.transport.bte import conductivity_of, mode_capacities, solve_bte
from aiida_mctheat.core.transport.result import relative_size
from aiida_mctheat.core.transport.setup import Setup
from aiida_mctheat.core.transport.solution import Solution, solve
from aiida_mctheat.core.transport.wigner import coherent

MESH_ATOMS = 1900
"""In the supercell of the mesh. With 1500 or 6000, MgO, neon and corundum get the same error to a tenth of it. With
1000, that of Li₂O is twice too large."""


def jackknife_shape(crystal: Crystal, symmetry: Symmetry) -> Grid:
    """The finest mesh that the jackknife takes."""
    return choose_shape(crystal, symmetry, crystal.spacing * MESH_ATOMS ** (1 / 3))


def jackknife_system(setup: Setup, system: System) -> System:
    """The coarser one in which κ is computed without each block."""
    coarse = jackknife_shape(setup.constants.crystal, system.mesh.symmetry)
    shape = min(coarse, tuple(system.mesh.shape.tolist()), key=np.prod)
    options = setup.options.updated(mesh=shape, tolerance=0.03, mc3=None, mc4=None, spectra=False)
    if shape != tuple(system.mesh.shape):  # it changes no error, and the time-domain engine is far quicker
        options = options.updated(smearing_scale=max(1.0, options.smearing_scale))
    return replace(setup.on(options, system.workers), repeated=True)


class FrameErrors(NamedTuple):
    """Relative errors of κ at one temperature, which are None, with a `remark`, if κ fails."""

    errors: dict[str, float | None]  # `potential` is from the frames that correct a potential, `md` from the others.
    bias: float = 0.0  # From the noise of the correcting frames, and of those of canonical sampling.
    remark: str | None = None


def frames_errors(setup: Setup, system: System, states: Sequence[Statistics], progress: Progress) -> list[FrameErrors]:
    """For each temperature. All blocks share their samples of the scattering, whose noise cancels."""
    blocks, found = len(setup.constants.deviations[2]), list[list[Array | MctheatError]]()
    own = blocks - setup.constants.corrected_blocks
    # Other samplers' own frames keep their bias, as their results always have.
    biased = {"potential"} | ({"md"} if setup.constants.origin.get("sampler") == "canonical" else set())
    parts = {name: part for name, part in {"md": range(own), "potential": range(own, blocks)}.items() if part}
    biased &= set(parts)
    with warnings.catch_warnings(action="ignore", category=MctheatWarning):  # they have been issued
        while rest := states[len(found) :]:
            try:
                found += _without_each(setup, jackknife_system(setup, system), rest, bool(biased), progress)
            except MctheatError as error:
                found += [[error]] * len(rest)
    return [_spread(values, parts, biased) for values in found]


def _without_each(
    setup: Setup, system: System, states: Sequence[Statistics], whole: bool, progress: Progress
) -> list[list[Array | MctheatError]]:
    """For the first few `states`, κ without each block, and then, if `whole`, with all."""
    blocks, tasks = len(setup.constants.deviations[2]), Tasks(system.workers)
    progress("frames", 0, blocks)
    outcomes = solve(system, states, tasks)
    sums = next((each.matrix.sums for each in outcomes if isinstance(each, Solution)), None)
    values: list[list[Array | MctheatError]] = [[] if isinstance(each, Solution) else [each] for each in outcomes]
    states = states[: len(outcomes)]
    del outcomes
    for done, constants in enumerate([*setup.constants.replicas(), *([setup.constants] if whole else [])], start=1):
        if sums is None:
            break
        replica = replace(system, constants=constants)
        sums = {name: each.replica(replica) for name, each in sums.items()}
        summed = {name: each.compute(states, tasks, 0) for name, each in sums.items()}
        for index, kappa in enumerate(map(_kappa, ScatteringMatrix.at_each(replica, states, summed))):
            values[index].append(kappa)
        sums = {name: each.sum for name, each in summed.items()}
        del summed  # its rows make room
        progress("frames", min(done, blocks), blocks)
    return values


def _spread(values: list[Array | MctheatError], parts: dict[str, range], biased: set[str]) -> FrameErrors:
    if error := next((each for each in values if isinstance(each, MctheatError)), None):
        blocks = sum(map(len, parts.values()))
        remark = f"without one of the {blocks} blocks of frames there is no κ, so their error is unknown: {error}"
        return FrameErrors(dict.fromkeys(parts), remark=remark)
    kappas = {name: np.array(values)[part] for name, part in parts.items()}
    errors: dict[str, float | None] = {
        name: relative_size(np.sqrt((len(each) - 1) * each.var(axis=0)), each.mean(axis=0))
        for name, each in kappas.items()
    }
    excesses = {name: np.trace(kappas[name].mean(axis=0)) / np.trace(np.asarray(values[-1])) - 1 for name in biased}
    return FrameErrors(errors, float(sum((len(parts[name]) - 1) * excess for name, excess in excesses.items())))


def _kappa(matrix: ScatteringMatrix) -> Array | MctheatError:
    phonons, capacities = matrix.system.phonons, mode_capacities(matrix.system, matrix.statistics)
    try:
        diagonal = conductivity_of(phonons, capacities, solve_bte(matrix, capacities, 1e-5))
    except NoSolutionError as error:
        return NoSolutionError(str(error))  # its traceback would hold the matrix
    return diagonal + coherent(phonons, capacities, matrix.linewidths).modes.sum(axis=(0, 1))
