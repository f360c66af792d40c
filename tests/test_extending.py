"""The manual's examples of extending: three new modules with a line in a registry each, and a user's process."""

import re
import sys
import types
from pathlib import Path

import models
import numpy as np
import pytest
from ase.build import bulk
from conftest import TESTS

from aiida_mctheat import api, formats
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.scattering import process
from aiida_mctheat.forces import source
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.sampling import sampler

PAGE = (TESTS.parent / "docs" / "development.md").read_text()


@pytest.fixture
def add(monkeypatch):
    def install(path, registry):
        line, text = re.search(rf"(?s)`{path}`.*?add `(.*?)` to.*?```python\n(.*?)```", PAGE).groups()
        module = types.ModuleType(f"aiida_mctheat.{path.removesuffix('.py').replace('/', '.')}")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(text, vars(module))
        monkeypatch.setitem(registry, *eval(f"{{{line}}}").popitem())

    return install


@pytest.mark.filterwarnings("ignore:Cu is probably a metal")
@pytest.mark.filterwarnings("ignore:order 3 leaves")  # the cutoffs are short, for speed
def test_a_source_of_forces_and_a_sampler(add, tmp_path):
    add("forces/morse.py", source.SOURCES)
    add("sampling/rattle.py", sampler.SAMPLERS)
    forces = Labeller(source.parse_source({"bond": 2.6}), Path(), tmp_path, ["Cu"])
    rattle = sampler.parse_sampler({"sampler": "rattle", "supercell": [3, 3, 3], "frames": 4})
    samples = rattle.sample(Crystal.from_atoms(bulk("Cu", a=3.6)), 300, forces)[0]
    assert api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.0, 3.0])).sigma_anh < 0.3


def test_a_format(add, tmp_path):
    add("formats/pairs.py", formats.MODULES)
    constants = models.zincblende(orders=(2,)).force_constants()
    crystal, term = constants.crystal, constants.terms[2]
    sites = {"cell": crystal.cell, "positions": crystal.positions, "numbers": crystal.numbers}
    np.savez(tmp_path / "pairs.npz", **sites, **vars(term.clusters), values=term.values)
    np.testing.assert_array_equal(api.read_force_constants(tmp_path / "pairs.npz").terms[2].values, term.values)


@pytest.mark.filterwarnings("ignore:.*has no Born charges")
def test_a_scattering_process(monkeypatch):
    page = (TESTS.parent / "docs" / "reference" / "python.md").read_text()
    monkeypatch.setattr(process, "_registered", {})
    names = {"__name__": "example"}
    exec(re.search(r"(?s)<!-- tested -->\n```python\n(.*?)```", page)[1], names)
    settings = names["settings"].updated(mesh=(5, 5, 5), scattering=[])
    result = api.compute_conductivity(models.zincblende(orders=(2,)).force_constants(), settings)
    np.testing.assert_allclose(result.widths["grey"][result.frequencies > 0], 0.02)
