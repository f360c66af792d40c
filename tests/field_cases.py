"""Users' files that are kept beside the repository, with the answers of their owners. `make reference` runs them."""

import json
import shutil
from pathlib import Path

import pytest

from aiida_mctheat import api
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.protocols.choose import choose_settings

SHARED = Path(__file__).resolve().parents[2] / "shared"
FIELD = SHARED / "field"
MARKS = [pytest.mark.field, pytest.mark.skipif(not FIELD.is_dir(), reason="the field cases are not here")]
THREE_PHONONS = "--temperature", 300, "--scattering", "3ph"


def exact(*mesh):
    """The options of the exact three-phonon sum by tetrahedra at 300 K."""
    return *THREE_PHONONS, "--integration", "tetrahedron", "--mesh", *mesh, "--mc3", *mesh


@pytest.fixture
def field_kappa(mctheat):
    def compute(source, *words):
        return json.loads(mctheat("kappa", FIELD / source, *words, "--json", "-").stdout)

    return compute


@pytest.fixture
def field_fit(mctheat):
    def compute(source, *words):
        return json.loads(mctheat("fit", FIELD / source, *words, "--output", "ifc.h5", "--json", "-").stdout)

    return compute


@pytest.fixture
def field_steps(mctheat, tmp_path):
    """Dynamics, the fit and κ by the commands of files, with the settings that `mctheat run` would choose.

    Returns the summary of the frames, and all that the commands have said on standard error.
    """

    def compute(structure, pair_style, *pair_coeff, supercell):
        potential, files = Potential.parse(pair_style, pair_coeff)
        for name, path in files.items():
            shutil.copyfile(path, tmp_path / name)
        overrides = json.loads((FIELD / "tiny.json").read_text()) | {"sample": {"sampler": "md"}}
        overrides["md"]["supercell"] = supercell
        settings = choose_settings(api.read_structure(FIELD / structure), "fast", overrides)
        for name, values in (*settings.items(), ("forces", LammpsSource(potential=potential.as_dict()).as_dict())):
            (tmp_path / f"{name}.json").write_text(json.dumps(values))
        steps = [
            ("sample", FIELD / structure, "--temperature", 300, "--forces", "forces.json", "--output", "frames.h5"),
            ("fit", "frames.h5", "--output", "ifc.h5"),
            ("kappa", "ifc.h5", "--temperature", 300),
        ]
        done = [mctheat(*words, "--settings", f"{words[0]}.json", "--json", "-") for words in steps]
        return json.loads(done[0].stdout), "".join(each.stderr for each in done)

    return compute
