"""A source that cannot label says why."""

import pytest
from ase.build import bulk

from aiida_mctheat import api
from aiida_mctheat.forces.calculators import AseSource
from aiida_mctheat.forces.labelling import Labeller


@pytest.mark.parametrize(
    ("forces", "cause", "words"),
    [
        (api.Forces(AseSource(calculator="absent.Calculator")), "INVALID_SETTINGS", "cannot be imported"),
        (api.Forces.from_lammps("sw", "* * Si.sw Si"), "MISSING_ELEMENT", "structure"),
        (api.Forces.from_lammps("sw", "* * Si.sw Cu"), "MISSING_ELEMENT", "structure"),
    ],
)
def test_the_cause_is_named(tmp_path, forces, cause, words):
    forces.to_folder(tmp_path)
    with pytest.raises(api.MctheatError, match=words) as raised:
        Labeller(forces.source, tmp_path, None, ["Cu"]).batch([bulk("Cu")])
    assert raised.value.cause == cause
