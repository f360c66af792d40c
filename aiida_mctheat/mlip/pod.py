"""Proper orthogonal descriptors, fitted by LAMMPS' `fitpod`. It uses energies and forces, and ignores stress."""

import contextlib
import itertools
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_mctheat.core import Array, Progress, SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.labels import evaluate, label_of
from aiida_mctheat.forces.lammps.library import make_calculator, run_apart
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes
from aiida_mctheat.mlip.configurations import shortest_distance
from aiida_mctheat.mlip.settings import PotentialSettings

UNUSED = itertools.product(("four", "five", "six", "seven"), ("number_radial_basis_functions", "angular_degree"))
DESCRIPTORS = {
    "bessel_polynomial_degree": 4,
    "inverse_polynomial_degree": 8,
    "twobody_number_radial_basis_functions": 10,
    "threebody_number_radial_basis_functions": 8,
    "threebody_angular_degree": 6,
    **{f"{body}body_{name}": 0 for body, name in UNUSED},
}
OUTLIER = 1.5  # A cell's force error, in medians, beyond which its weight falls.
NEGLIGIBLE = 1e-4  # eV/Å.


def _frame(atoms: Atoms) -> str:
    """`fitpod` reads one fixed layout of extended XYZ, in LAMMPS' axes."""
    label = label_of(atoms)
    crystal = Crystal.reduced(atoms.cell[:], atoms.positions, atoms.numbers)
    box, axes = box_axes(crystal.cell)
    rows = np.column_stack([crystal.positions % 1 @ box, label.forces @ axes.T])
    head = f'Lattice="{" ".join(f"{x:.12f}" for x in box.ravel())}" Properties=species:S:1:pos:R:3:forces:R:3'
    lines = [str(len(atoms)), f'{head} energy={label.energy:.12f} stress="0 0 0 0 0 0 0 0 0" pbc="T T T"']
    lines += [f"{symbol} {' '.join(f'{x:.12f}' for x in row)}" for symbol, row in zip(atoms.symbols, rows, strict=True)]
    return "\n".join(lines) + "\n"


def _keywords(values: Mapping[str, object]) -> str:
    return "".join(f"{key} {value}\n" for key, value in values.items())


def fit(
    frames: list[Atoms], elements: list[str], settings: PotentialSettings, folder: Path, start: Any, progress: Progress
) -> Potential:
    """See `family_fit`. The fit is linear, so it needs no start.

    A few violent cells can hold most of the squared error, and spoil the forces on the thermal ones. So a second fit
    lowers their weights. They stay in it, since they keep the dynamics out of the potential's holes.
    """
    if unknown := set(settings.descriptors) - set(DESCRIPTORS):
        raise SettingsError(f"unknown POD descriptors {sorted(unknown)} (known: {', '.join(DESCRIPTORS)})")
    progress("fitting the POD", 0, 2)
    potential = _fit(frames, np.ones(len(frames)), elements, settings, folder)
    progress("fitting the POD", 1, 2)
    calculator = make_calculator(potential, folder, elements)
    errors = np.array([np.std(evaluate(atoms, calculator).forces - label_of(atoms).forces) for atoms in frames])
    if errors.max() > (limit := max(OUTLIER * float(np.median(errors)), NEGLIGIBLE)):
        potential = _fit(frames, limit / np.maximum(errors, limit), elements, settings, folder)
    progress("fitting the POD", 2, 2)
    return potential


def _fit(
    frames: list[Atoms], weights: Array, elements: list[str], settings: PotentialSettings, folder: Path
) -> Potential:
    """Run `fitpod`, with a factor (cells,) on the errors of each cell."""
    inner = round(0.5 * min(map(shortest_distance, frames)), 3)
    form = {"species": " ".join(elements), "pbc": "1 1 1", "rin": inner, "rcut": settings.cutoff}
    # fitpod sums over cells the squares of the energy per atom and of every force component.
    components = 3 * np.mean([len(atoms) for atoms in frames])
    energy_weight, groups = settings.energy_weight * np.sqrt(components), np.unique(weights)
    data = {
        "file_format": "extxyz",
        "file_extension": "xyz",
        "path_to_training_data_set": '"frames"',
        "fitting_weight_energy": energy_weight,
        "compute_pod_descriptors": 0,
        "fitting_weight_force": 1.0,
        "fitting_regularization_parameter": 1e-10,
        "precision_for_pod_coefficients": 14,
        "basename_for_output_files": "potential",
        "group_weights": "table",
        **{f"group{index}": f"{weight * energy_weight} {weight}" for index, weight in enumerate(groups)},
    }
    folder = folder.resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("potential_parameters.pod").write_text(_keywords(form | DESCRIPTORS | settings.descriptors))
        Path("data.pod").write_text(_keywords(data) + "\n")  # fitpod crashes if its table ends the file
        Path("frames").mkdir()
        for index, weight in enumerate(groups):
            cells = itertools.compress(frames, weights == weight)
            Path(f"frames/group{index}.xyz").write_text("".join(map(_frame, cells)))
        # fitpod sizes its arrays by a count that it never sets to zero, so glibc must hand out zeroed memory.
        run_apart("units metal\nfitpod potential_parameters.pod data.pod", Path(), MALLOC_PERTURB_="255")
        names = "potential_parameters.pod", "potential_coefficients.pod"
        for name in names:
            shutil.copyfile(name, folder / name)
    return Potential("pod", [" ".join(["* *", *names, *elements])])
