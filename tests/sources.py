"""Sources of forces for the tests of samplers."""

import shutil

import numpy as np

from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.source import LammpsSource


def lammps(folder, crystal, style, lines, commands=(), charges=None):
    potential, files = Potential.parse(style, lines, commands, charges)
    (folder / "files").mkdir(exist_ok=True)
    for name, path in files.items():
        shutil.copyfile(path, folder / "files" / name)
    return Labeller(LammpsSource(potential=potential.as_dict()), folder / "files", folder / "store", crystal.elements)


def write_nep(path):
    """A NEP for silicon with random weights: 3 descriptors, 2 neurons, and 2 × 2 + 1 coefficients."""
    head = "nep4 1 Si\ncutoff 4 4 30 30\nn_max 1 0\nbasis_size 1 0\nl_max 1 0 0\nANN 2 0\n"
    weights = np.random.default_rng(0).uniform(0.1, 1, (3 + 2) * 2 + 1 + 5 + 3)
    path.write_text(head + "".join(f"{value:.6e}\n" for value in weights))
    return path
