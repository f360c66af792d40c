"""Fit a Moment Tensor Potential, with the derivatives of `motep`."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import GPa

from aiida_mctheat.core import Array, Progress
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


def _starting_point(frames: list[Atoms], elements: list[str], settings: PotentialSettings, start: Path | None) -> Any:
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


def _residuals(atoms: Atoms, engine: Engine, settings: PotentialSettings) -> Array:
    """(parameters + 1, labels) the weighted derivatives of a frame's predictions and, last, their residuals."""
    engine.initialize_basis_data(atoms)
    found, label, size = engine.calculate(atoms), label_of(atoms), 3 * len(atoms)
    energy = np.append(engine.jac_energy(atoms).parameters, label.energy - found["energy"])
    forces = engine.jac_forces(atoms).parameters.reshape(-1, size), (label.forces - found["forces"]).ravel()
    rows = [energy[:, None] * settings.energy_weight * np.sqrt(size) / len(atoms), np.vstack(forces)]
    if label.stress is not None:
        stress = engine.jac_stress(atoms).parameters.reshape(-1, 9)[:, VOIGT], label.stress - found["stress"]
        rows.append(np.vstack(stress) * settings.stress_weight / GPa * np.sqrt(size / 6))
    engine.mbd, engine.rbd = (type(part)(mode="train") for part in (engine.mbd, engine.rbd))  # free them
    return np.hstack(rows)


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
    engines = [Engine(data, mode="train") for _ in frames]
    linear = data.alpha_scalar_moments + len(elements)

    def gram_at(parameters: Array) -> Array:
        data.parameters, gram = parameters, np.zeros((len(parameters) + 1,) * 2)
        for atoms, engine in zip(frames, engines, strict=True):
            matrix = _residuals(atoms, engine, settings)
            gram += matrix @ matrix.T
            progress("MTP", next(done), most)
        return gram

    def project(parameters: Array) -> tuple[Array, float, Array]:
        gram = gram_at(parameters)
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
        parameters += _step(gram_at(parameters), len(parameters), np.where(frozen, 1e30, 1e-5))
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
