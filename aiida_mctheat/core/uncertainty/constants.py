"""What the force constants leave in κ. It is solved again on a coarse mesh, for each variant of them.

The frames: from the κ_b without each of B blocks, the variance is (B − 1) var(κ_b), and the bias is
(B − 1) (mean(κ_b) − κ), since noise in Ψ adds to |Ψ|². The supercell and the cutoffs: a share of the change of κ when
one order is fitted with a shorter range.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, MctheatError, MctheatWarning, NoSolutionError, Progress
from aiida_mctheat.core.calibration import SHORTENING_ERROR
from aiida_mctheat.core.crystal import Crystal, Symmetry, choose_shape
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.matrix import ScatteringMatrix
from aiida_mctheat.core.scattering.memory import temperatures_at_once
from aiida_mctheat.core.scattering.sums import Sum
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.settings import Grid, KappaOptions
from aiida_mctheat.core.transport.axes import along, as_tensor, principal_frame
from aiida_mctheat.core.transport.bte import by_mode, mode_capacities, solve_bte
from aiida_mctheat.core.transport.result import relative_sizes
from aiida_mctheat.core.transport.setup import Setup, make_processes
from aiida_mctheat.core.transport.solution import Solution, solve
from aiida_mctheat.core.transport.wigner import coherent
from aiida_mctheat.core.uncertainty.charges import born_effect, is_polar, with_usual_charges

MESH_ATOMS = 1900
"""In the supercell of the mesh. With 1500 or 6000, MgO, neon and corundum get the same error to a tenth of it. With
1000, that of Li₂O is twice too large."""
WHOLE, CHARGES = "whole", "charges"
Kappas = dict[str, list[Array | MctheatError]]
"""By what they vary, κ (nq, 3, 3) of each star in each variant, or why that has none."""


def jackknife_shape(crystal: Crystal, symmetry: Symmetry) -> Grid:
    """The finest mesh that the variants take."""
    return choose_shape(crystal, symmetry, crystal.spacing * MESH_ATOMS ** (1 / 3))


def coarse_options(setup: Setup, own: KappaOptions) -> KappaOptions:
    """The settings of the variants, given those of a result, or of the finest mesh that it may take."""
    assert own.mesh
    shape = min(jackknife_shape(setup.constants.crystal, setup.symmetry), own.mesh, key=np.prod)
    options = setup.options.updated(mesh=shape, tolerance=0.1, mc3=None, mc4=None, spectra=False)
    if shape != own.mesh:  # it changes no error, and the time-domain engine is far quicker
        options = options.updated(smearing_scale=max(1.0, options.smearing_scale))
    return options


def coarse_system(setup: Setup, own: KappaOptions, workers: Workers) -> System:
    """That in which the variants are solved."""
    return replace(setup.on(coarse_options(setup, own), workers), repeated=True)


def range_source(order: int) -> str:
    """The name in an error budget of the range of an order. It is the supercell that limits the second."""
    return "supercell" if order == 2 else f"cutoff_{order}"


def _variants(constants: ForceConstants) -> list[tuple[str, Callable[[], ForceConstants]]]:
    """What each one varies, and a function that makes it."""
    blocks = len(constants.deviations.get(2, ()))
    sources = ["md"] * (blocks - constants.corrected_blocks) + ["potential"] * constants.corrected_blocks
    variants: list[tuple[str, Callable[[], ForceConstants]]]
    variants = [(source, partial(constants.replica, block)) for block, source in enumerate(sources)]
    variants += [(range_source(k), partial(constants.shorter, k)) for k in constants.terms if k in constants.shortened]
    if constants.shortened and is_polar(constants):
        variants.append((CHARGES, partial(with_usual_charges, constants)))
    return variants


def count_variants(constants: ForceConstants) -> int:
    """How many are solved beside the force constants themselves."""
    return len(_variants(constants))


def _biased(constants: ForceConstants) -> set[str]:
    """The frames whose bias is taken off. Other samplers' own frames keep theirs, as their results always have."""
    return {"potential", "md"} if constants.origin.get("sampler") == "canonical" else {"potential"}


class ConstantsErrors(NamedTuple):
    """What the force constants leave in κ at one temperature."""

    errors: dict[str, Array | None]  # By source, the relative errors along the axes as a tensor (3, 3), if known.
    bias: float = 0.0  # From the noise of the correcting frames, and of those of canonical sampling.
    remarks: tuple[str, ...] = ()
    born_effect: float | None = None  # The relative change of κ by Born charges of the usual size.


def constants_errors(
    setup: Setup, own: KappaOptions, states: Sequence[Statistics], workers: Workers, progress: Progress
) -> list[ConstantsErrors]:
    """For each temperature. All variants share their samples of the scattering, whose noise cancels."""
    found = list[Kappas]()
    with warnings.catch_warnings(action="ignore", category=MctheatWarning):  # they have been issued
        while rest := states[len(found) :]:
            try:
                found += _solve_variants(setup, coarse_system(setup, own, workers), rest, progress)
            except MctheatError as error:
                found += [_failed(setup.constants, error)] * len(rest)
    return [_errors(kappas, setup.constants) for kappas in found]


def _failed(constants: ForceConstants, error: MctheatError) -> Kappas:
    return {source: [error] for source in (WHOLE, *dict(_variants(constants)))}


def _solve_variants(setup: Setup, system: System, states: Sequence[Statistics], progress: Progress) -> list[Kappas]:
    """For the first few `states`. They take the samples of a pilot run, unless those leave some mode unscattered."""
    variants, tasks = _variants(setup.constants), Tasks(system.workers)
    progress("frames", 0, len(variants) + 1)
    sums = make_processes(system, states)
    states = states[: temperatures_at_once(system, sums)]
    whole, sums = _solve_once(system, sums, states, tasks)
    if any(isinstance(each, MctheatError) for each in whole):
        outcomes = solve(system, states, tasks)
        if solved := next((each.matrix.sums for each in outcomes if isinstance(each, Solution)), None):
            states, sums = states[: len(outcomes)], {name: each.replica(system) for name, each in solved.items()}
            del outcomes, solved
            whole, sums = _solve_once(system, sums, states, tasks)
    if all(isinstance(each, MctheatError) for each in whole):
        return [_failed(setup.constants, each) for each in whole if isinstance(each, MctheatError)]
    found: list[Kappas] = [{WHOLE: [each]} for each in whole]
    for done, (source, make) in enumerate(variants, start=1):
        progress("frames", done, len(variants) + 1)
        other = replace(system, constants=make())
        own = {name: each.replica(other) for name, each in sums.items()}
        try:
            kappas = _solve_once(other, own, states, tasks)[0]
        except MctheatError as error:
            kappas = [error.with_traceback(None)] * len(states)
        for each, kappa in zip(found, kappas, strict=True):
            each.setdefault(source, []).append(kappa)
    progress("frames", len(variants) + 1, len(variants) + 1)
    return found


def _solve_once(
    system: System, sums: Mapping[str, Sum], states: Sequence[Statistics], tasks: Tasks
) -> tuple[list[Array | MctheatError], dict[str, Sum]]:
    """κ at each temperature, and the sums with the samples that they have drawn."""
    summed = {name: each.compute(states, tasks, 0) for name, each in sums.items()}
    kappas = [_kappa(matrix) for matrix in ScatteringMatrix.at_each(system, states, summed)]
    return kappas, {name: each.sum for name, each in summed.items()}


def _kappa(matrix: ScatteringMatrix) -> Array | MctheatError:
    phonons, capacities = matrix.system.phonons, mode_capacities(matrix.system, matrix.statistics)
    try:
        diagonal = by_mode(phonons, capacities, solve_bte(matrix, capacities, 1e-5))
    except NoSolutionError as error:
        return NoSolutionError(str(error))  # its traceback would hold the matrix
    return (diagonal + coherent(phonons, capacities, matrix.linewidths).modes).sum(axis=1)


def _errors(kappas: Kappas, constants: ForceConstants) -> ConstantsErrors:
    errors, remarks, bias, effect = dict[str, Array | None](), dict[str, str](), 0.0, None
    (whole,), orders = kappas[WHOLE], {range_source(order): order for order in constants.terms}
    for source, values in kappas.items():
        failure = next((each for each in [*values, whole] if isinstance(each, MctheatError)), None)
        if source == WHOLE or (failure and source == CHARGES):
            continue
        if failure:
            errors[source] = None
            remarks.setdefault(str(failure), _unknown(source, orders.get(source), constants, failure))
            continue
        own, reference = np.array(values).sum(axis=1), np.array(whole).sum(axis=0)
        if source == CHARGES:
            effect = born_effect(own[0], reference)
        elif source in orders:
            errors[source] = SHORTENING_ERROR[orders[source]] * _change(
                np.array(values[0]) - np.array(whole), reference
            )
        else:
            errors[source] = _scatter(own)
            excess = np.trace(own.mean(axis=0)) / np.trace(reference) - 1
            bias += float((len(own) - 1) * excess) if source in _biased(constants) else 0.0
    return ConstantsErrors(errors, bias, tuple(remarks.values()), effect)


def _change(stars: Array, kappa: Array) -> Array:
    """(3, 3) the relative sizes along the axes of κ, as a tensor, of the change by some stars (nq, 3, 3).

    A change may be small by chance. So each size is at least that of the stars' sum with random signs, and at least the
    rms over the axes.
    """
    by_chance = np.linalg.norm(relative_sizes(stars, kappa), axis=0)
    sizes = np.maximum(relative_sizes(stars.sum(axis=0), kappa), by_chance)
    return as_tensor(np.maximum(sizes, np.sqrt(np.mean(sizes**2))), kappa)


def _scatter(kappas: Array) -> Array:
    """(3, 3) the jackknife's relative errors along the axes, as a tensor, from κ (blocks, 3, 3)."""
    mean = kappas.mean(axis=0)
    deviations = np.sqrt((len(kappas) - 1) * along(kappas, principal_frame(mean)).var(axis=0))
    return as_tensor(relative_sizes(as_tensor(deviations, mean), mean), mean)


def _unknown(source: str, order: int | None, constants: ForceConstants, failure: MctheatError) -> str:
    if order:
        what = "the supercell" if order == 2 else "its cutoff"
        return f"with a shorter range of order {order} there is no κ, so the error of {what} is unknown: {failure}"
    blocks = len(constants.deviations[2])
    return f"without one of the {blocks} blocks of frames there is no κ, so their error is unknown: {failure}"
