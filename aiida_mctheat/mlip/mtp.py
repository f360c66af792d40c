"""Fit a Moment Tensor Potential, with the derivatives of `motep`."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import GPa

from aiida_mctheat.core.arrays import Array, Progress
from aiida_mctheat.forces.labels import label_of
from aiida_mctheat.forces.lammps.mtp import Engine, load
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.mlip.configurations import shortest_distance
from aiida_mctheat.mlip.mtp_template import make_template
from aiida_mctheat.mlip.settings import PotentialSettings

FILENAME = "potential.mtp"
CHEBYSHEV_TERMS = 8
VOIGT = [0, 4, 8, 5, 2, 1]


def _untrained(level: int) -> Any:
    from motep.potentials.mtp.data import BasisData, MTPData

    template = make_template(level)
    return MTPData(
        version="1.1.0",
        potential_name="MTP1m",
        radial_basis=BasisData("RBChebyshev", size=CHEBYSHEV_TERMS),
        radial_funcs_count=max(moment[0] for moment in template.basic) + 1,
        alpha_moments_count=template.count,
        alpha_index_basic_count=len(template.basic),
        alpha_index_basic=np.array(template.basic, dtype=np.int32),
        alpha_index_times_count=len(template.products),
        alpha_index_times=np.array(template.products, dtype=np.int32),
        alpha_scalar_moments=len(template.scalars),
        alpha_moment_mapping=np.array(template.scalars, dtype=np.int32),
    )


def _starting_point(
    frames: Sequence[Atoms], elements: list[str], settings: PotentialSettings, start: Path | None
) -> Any:
    """An earlier potential, or else a template: the user's or ours."""
    files = sorted([*start.glob("*.mtp"), *start.glob("*.almtp")]) if start else []
    data = load(files[0]) if files else _untrained(settings.level)
    trained = data.moment_coeffs is not None and data.species_count == len(elements)
    data.species = [atomic_numbers[element] for element in elements]
    if not trained:
        data.radial_basis.min, data.radial_basis.max = min(map(shortest_distance, frames)), settings.cutoff
        # Each radial function starts as one Chebyshev term, a little different for each pair of species.
        shape = (len(elements), len(elements), data.radial_funcs_count, data.radial_basis.size)
        data.radial_coeffs = 0.05 * (np.eye(*shape[2:]) + 0.1 * np.random.default_rng(0).normal(size=shape))
        data.scaling, data.species_coeffs = 1.0, np.zeros(len(elements))
        data.moment_coeffs = np.zeros(data.alpha_scalar_moments)
    return data


class _Problem:
    """The weighted residuals of all frames, as a Gram matrix of their derivatives and, last, themselves."""

    def __init__(
        self, frames: Sequence[Atoms], data: Any, settings: PotentialSettings, tick: Callable[[], None]
    ) -> None:
        self._frames, self._data, self._settings, self._tick = frames, data, settings, tick
        self._engines = [Engine(data, mode="train") for _ in frames]

    def gram(self, parameters: Array) -> Array:
        self._data.parameters = parameters
        gram = np.zeros((len(parameters) + 1,) * 2)
        for atoms, engine in zip(self._frames, self._engines, strict=True):
            engine.initialize_basis_data(atoms)
            found, label, size = engine.calculate(atoms), label_of(atoms), 3 * len(atoms)
            energy = np.append(engine.jac_energy(atoms).parameters, label.energy - found["energy"])
            forces = np.vstack(
                [engine.jac_forces(atoms).parameters.reshape(-1, size), (label.forces - found["forces"]).ravel()]
            )
            rows = [energy[:, None] * self._settings.energy_weight * np.sqrt(size) / len(atoms), forces]
            if label.stress is not None:
                stress = np.vstack(
                    [engine.jac_stress(atoms).parameters.reshape(-1, 9)[:, VOIGT], label.stress - found["stress"]]
                )
                rows.append(stress * self._settings.stress_weight / GPa * np.sqrt(size / 6))
            matrix = np.hstack(rows)
            gram += matrix @ matrix.T
            engine.mbd, engine.rbd = (type(part)(mode="train") for part in (engine.mbd, engine.rbd))  # free them
            self._tick()
        return gram


def _step(gram: Array, free: int, damping: Array | float) -> Array:
    """The damped Gauss–Newton step in the first `free` parameters."""
    scale = np.sqrt(gram.diagonal()[:free].clip(min=1e-30))
    matrix = gram[:free, :free] / scale / scale[:, None] + np.eye(free) * damping
    return np.pad(np.linalg.solve(matrix, gram[:free, -1] / scale) / scale, (0, len(gram) - 1 - free))


def fit(
    frames: list[Atoms], elements: list[str], settings: PotentialSettings, folder: Path, start: Any, progress: Progress
) -> Potential:
    """See `family_fit`. Levenberg–Marquardt moves the radial functions, and each step then solves the linear part."""
    from motep.io.mlip.mtp import write_mtp

    data = _starting_point(frames, elements, settings, start)
    most, done = (settings.iterations + 3) * len(frames) + 1, itertools.count(1)
    progress("MTP", 0, most)
    problem = _Problem(frames, data, settings, lambda: progress("MTP", next(done), most))
    linear = data.alpha_scalar_moments + len(elements)

    def project(parameters: Array) -> tuple[Array, float, Array]:
        gram = problem.gram(parameters)
        step = _step(gram, linear, 1e-12)
        residual = np.append(-step, 1)
        # The residual is linear in this step, so the Gram matrix of the new one follows without another pass.
        gram[:, -1] = gram @ residual
        gram[-1] = residual @ gram
        return parameters + step, float(gram[-1, -1]), gram

    parameters = data.parameters
    if not data.moment_coeffs.any():
        # Begin with the best pair potential: that is linear in the first radial function.
        parameters[data.alpha_moment_mapping.argmin()] = 1.0
        frozen = np.arange(len(parameters)) < data.alpha_scalar_moments
        parameters += _step(problem.gram(parameters), len(parameters), np.where(frozen, 1e30, 1e-5))
    parameters, loss, gram = project(project(parameters)[0])
    damping = 1e-4
    for _ in range(settings.iterations):
        dampings = np.where(np.arange(len(parameters)) < linear, 1e-10, damping)
        trial = project(parameters + _step(gram, len(parameters), dampings))
        if not trial[1] < loss:
            damping *= 10
            continue
        gain = 1 - trial[1] / loss
        parameters, loss, gram = trial
        damping /= 5
        if gain < 0.005:
            break
    progress("MTP", most, most)
    data.parameters = parameters
    write_mtp(folder / FILENAME, data, legacy=True)
    return Potential.of_mtp(FILENAME, elements, settings.pair_style)
