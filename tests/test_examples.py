"""The scripts of the paper's materials. They take hours, so each is stopped at its first job or before."""

import json

import pytest
from conftest import EXAMPLES, Session

from aiida_mctheat import api
from aiida_mctheat.forces.abinit import AbinitSource
from aiida_mctheat.protocols.choose import choose_settings, choose_training
from aiida_mctheat.sampling.dynamics.settings import MdSettings

PAPER = EXAMPLES / "paper"


@pytest.mark.parametrize(("name", "points", "atoms"), [("Si", 12, 216), ("Li3ClO", 8, 320), ("AgI", 8, 512)])
def test_the_settings_are_valid_and_abinit_has_the_papers_k_points_and_supercell(name, points, atoms):
    crystal = api.read_structure(EXAMPLES / "structures" / f"{name}.vasp")
    for kind, protocol in (("stand-in", "fast"), ("abinit", "stringent")):
        overrides = json.loads((PAPER / f"{name}.{kind}.json").read_text())
        reference = AbinitSource(pseudopotentials={}, **overrides.pop("reference", {}))
        choose_training(crystal, protocol, overrides)
        nvt = choose_settings(crystal, protocol, overrides)["nvt"]
    assert reference.k_mesh(crystal.cell).tolist() == [points] * 3
    assert len(MdSettings(**nvt).build(crystal)) == atoms


@pytest.mark.long
def test_a_script_gets_as_far_as_its_first_labels(tmp_path):
    (tmp_path / "any.xml").touch()
    options = "--pseudo", "Ag=any.xml", "--pseudo", "I=any.xml", "--set", "reference.command=no-such-abinit"
    done = Session(tmp_path).run(PAPER / "agi.sh", "abinit", *options, status=1)
    assert "training, round 0: labelling" in done.stderr
    assert "'no-such-abinit' is missing" in done.stderr
