"""Sources of forces for the tests of samplers."""

import json
import shutil
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from aiida_mctheat.cli import jobs
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.formats.hdf5 import read_samples


def lammps(folder, crystal, style, lines, commands=(), charges=None):
    potential, files = Potential.parse(style, lines, commands, charges)
    (folder / "files").mkdir(exist_ok=True)
    for name, path in files.items():
        shutil.copyfile(path, folder / "files" / name)
    return Labeller(LammpsSource(potential=potential.as_dict()), folder / "files", None, crystal.elements)


def sample(atoms, source):
    """The frames of `mctheat sample` in the working folder, by small displacements in a fixed cell."""
    atoms.write("POSCAR")
    Path("forces.json").write_text(json.dumps(source.as_dict()))
    settings = {"sampler": "displacements", "supercell": [2, 2, 2], "frames": 2, "cell": "fixed"}
    Path("settings.json").write_text(json.dumps(settings))
    words = "POSCAR --temperature 300 --forces forces.json --settings settings.json --output frames.h5 --json -"
    done = CliRunner().invoke(jobs.sample, words, catch_exceptions=False)
    assert json.loads(done.stdout)["frames"] == 2, done.stderr
    return read_samples(Path("frames.h5"))


def write_nep(path):
    """A NEP for silicon with random weights: 3 descriptors, 2 neurons, and 2 × 2 + 1 coefficients."""
    head = "nep4 1 Si\ncutoff 4 4 30 30\nn_max 1 0\nbasis_size 1 0\nl_max 1 0 0\nANN 2 0\n"
    weights = np.random.default_rng(0).uniform(0.1, 1, (3 + 2) * 2 + 1 + 5 + 3)
    path.write_text(head + "".join(f"{value:.6e}\n" for value in weights))
    return path
