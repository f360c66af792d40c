"""Which element gets which part of a potential."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from dynamics import lammps, run, staged

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MissingElementError, SettingsError
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.forces.abinit import AbinitSource
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.lammps.library import LammpsCalculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.sampling.cell import cell_warnings
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal
from aiida_mctheat.sampling.dynamics.settings import MdSettings

FUNCFL = "eam", ["1 1 Cu_u3.eam", "2 2 Au_u3.eam"]
AUCU3 = Atoms(
    "AuCu3", scaled_positions=[[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]], cell=[3.75] * 3, pbc=True
)
PLAIN_AUCU3 = """
units metal
lattice custom 3.75 basis 0 0 0 basis 0 0.5 0.5 basis 0.5 0 0.5 basis 0.5 0.5 0
region box block 0 1 0 1 0 1
create_box 2 box
create_atoms 1 box basis 1 2
pair_style eam
pair_coeff 1 1 Cu_u3.eam
pair_coeff 2 2 Au_u3.eam
run 0
print "RESULT $(pe)"
"""


def types(style, lines, commands=(), charges=None, given=(), elements=("Au", "Cu")):
    return replace(Potential.parse(style, lines, commands, charges)[0], elements=list(given)).types(elements)


def test_funcfl_files_give_each_element_its_own_potential(tmp_path):
    staged(tmp_path, *FUNCFL)
    found = evaluate(AUCU3, LammpsCalculator(Potential(*FUNCFL), tmp_path, ["Au", "Cu"])).energy
    assert found == pytest.approx(float(lammps(tmp_path, PLAIN_AUCU3).split("\nRESULT")[1].split()[0]), rel=1e-10)


def test_nodes_and_folders_learn_the_types_from_their_files(aiida_profile, tmp_path):
    """They hold what they always have, so those that are stored learn them too."""
    node = PotentialData.from_lammps(*FUNCFL).store()
    node.to_folder(tmp_path)
    fields = {"pair_style": "eam", "pair_coeff": FUNCFL[1], "commands": [], "charges": {}, "elements": []}
    assert node.base.attributes.all == json.loads((tmp_path / "potential.json").read_text()) == fields
    for potential in (node.get_potential(), Potential.load(tmp_path)):
        assert potential.describe(["Au", "Cu"]) == "atom types: 1 Cu, 2 Au"


@pytest.mark.parametrize(
    ("arguments", "wanted"),
    [
        ({"style": "eam", "lines": FUNCFL[1], "given": ["Cu", "Au"]}, ["Cu", "Au"]),
        ({"style": "eam/opt", "lines": ["* * Au_u3.eam", "1 1 Cu_u3.eam"]}, ["Cu", "Au"]),
        ({"style": "eam", "lines": FUNCFL[1], "elements": ["Au"]}, ["Cu", "Au"]),
        ({"style": "hybrid eam lj/cut 6", "lines": ["1 1 eam Cu_u3.eam", "* 2 lj/cut 0.1 2.6"]}, ["Cu", "Au"]),
        ({"style": "lj/cut 6", "lines": ["1 1 0.1 2.5", "2 2 0.10 2.50", "2 1 0.2 2.4"]}, ["Au", "Cu"]),
        ({"style": "lj/cut 6", "lines": ["1 1 0.1 2.5", "2 2 0.2 2.5"], "given": ["Cu", "Au"]}, ["Cu", "Au"]),
        ({"style": "hybrid/overlay morse 6 coul/cut 9", "lines": ["* * morse 1 1 2", "* * coul/cut"]}, ["Au", "Cu"]),
        ({"style": "table linear 9", "lines": ["* * He_He_JW2013.table HeHe"]}, ["Au", "Cu"]),
        ({"style": "airebo 3", "lines": ["* * CH.airebo C C"], "elements": ["C"]}, ["C", "C"]),
        (
            {
                "style": "snap",
                "lines": ["* * WBe_Wood_PRB2019.snapcoeff WBe_Wood_PRB2019.snapparam Be W"],
                "elements": ["W"],
            },
            ["Be", "W"],
        ),
    ],
)
def test_types_that_are_said_or_cannot_matter(arguments, wanted):
    assert types(**arguments) == wanted


@pytest.mark.parametrize(
    "arguments",
    [
        {"style": "lj/cut 6", "lines": ["1 1 0.1 2.5", "2 2 0.2 2.5"]},
        {"style": "lj/cut 6", "lines": ["* * 0.1 2.5", "2* 2* 0.2 2.5"]},
        {"style": "lj/cut 6", "lines": ["* * 0.1 2.5"], "commands": ["pair_coeff 1 1 0.2 2.5"]},
        {"style": "lj/cut 6", "lines": ["1 1 0.1 2.5", "2 2 0.2 2.5"], "elements": ["Cu"]},
        {"style": "lj/cut/coul/cut 6", "lines": ["* * 0.1 2.5"], "commands": ["set type 1 charge 1"]},
        {"style": "buck/coul/cut 6", "lines": ["* * 0 1 0", "2 2 9 0.1 2"], "charges": {"Au": -1, "Cu": 1}},
        {"style": "deepmd model", "lines": ["* *"], "charges": {"Au": -1, "Cu": 1}},
        {"style": "mtp", "lines": ["* * model 0 1"]},
        {"style": "hybrid/overlay zbl 1 2 mlip load_from=model", "lines": ["* * zbl 29 29", "* * mlip"]},
        {
            "style": "hybrid sw lj/cut 6",
            "lines": ["* * sw Si.sw NULL NULL Si", "1 * lj/cut 0.1 2.5", "2 * lj/cut 0.2 2.5"],
            "elements": ["Au", "Cu", "Si"],
        },
    ],
)
def test_an_order_that_could_matter_is_asked_for(arguments):
    with pytest.raises(SettingsError, match=r"which atom type is which element.*--elements"):
        types(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"style": "eam", "lines": FUNCFL[1], "given": ["Au", "Cu"]}, "type 1 Au, but its file Cu_u3.eam is for Cu"),
        ({"style": "eam", "lines": FUNCFL[1], "given": ["Cu"]}, "names the atom type 2"),
        ({"style": "eam", "lines": FUNCFL[1], "given": ["cu", "Au"]}, "'cu', which is not an element"),
        ({"style": "eam", "lines": ["1 1 Cu_u3.eam", "2 2 Cu_u6.eam"], "elements": ["Cu"]}, "atom types 1 and 2"),
        ({"style": "sw", "lines": ["* * GaN.sw Ga N"], "given": ["N", "Ga"]}, r"has Ga N, and 'elements'"),
        ({"style": "meam/spline", "lines": ["* * TiO.meam.spline O Ti"]}, "with Ti O, not O Ti"),
        ({"style": "snap", "lines": ["* * InP_JCPA2020.snapcoeff InP_JCPA2020.snapparam P In"]}, "with In P, not P In"),
        ({"style": "pod", "lines": ["* * Ta_param.pod Ta_coeff.pod Cu"]}, "with Ta, not Cu"),
    ],
)
def test_contradictions_are_refused(arguments, message):
    with pytest.raises(SettingsError, match=message):
        types(**arguments)


def test_one_funcfl_file_does_not_serve_an_alloy():
    with pytest.raises(MissingElementError, match="has Au, but the potential has only Cu"):
        types("eam", ["* * Cu_u3.eam"])


def test_charges_are_described_beside_their_types():
    potential = Potential("coul/cut 9", ["* *"], charges={"Mg": 2, "O": -2.0}, elements=["O", "Mg"])
    assert potential.describe(["Mg", "O"]) == "atom types: 1 O (-2 e), 2 Mg (+2 e)"


@pytest.mark.parametrize("swapped", [False, True])
def test_a_run_records_its_types_and_warns_of_a_swollen_cell(tmp_path, swapped):
    potential = staged(tmp_path, *FUNCFL)
    if swapped:  # it has not read its files
        potential = Potential(*FUNCFL, elements=["Au", "Cu"])
    settings = MdSettings(ensemble="npt", supercell=(2, 2, 2), timestep=5, equilibration=3, frames=2)
    summary = mean_crystal(*run(tmp_path, Crystal.from_atoms(AUCU3), potential, settings, 100))[1]
    assert summary["atom_types"] == (["Au", "Cu"] if swapped else ["Cu", "Au"])
    assert any("volume has grown" in text for text in summary["warnings"]) == swapped


@pytest.mark.parametrize(
    ("stretch", "pressure", "words"),
    [
        ([1.015] * 3, 0, None),
        ([1.024] * 3, 0, "volume has grown by 7%"),
        ([0.95] * 3, 0, "volume has shrunk by 14%"),
        ([0.89] * 3, 5, None),  # as argon does
        ([0.95] * 3, 0.001, "volume has shrunk by 14%"),
        ([1.05] * 3, 5, "volume has grown by 16%"),
        ([0.97, 0.97, 1.07], 0, "length along one axis has grown by 7%"),
    ],
)
def test_which_changes_of_the_cell_are_warned_of(stretch, pressure, words):
    given = Crystal.from_atoms(bulk("Ar"))
    found = cell_warnings(given, replace(given, cell=given.cell * np.array(stretch)), pressure)
    assert [words in text for text in found] == ([True] if words else [])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (LammpsSource(potential=Potential("lj/cut 8", ["* * 0.01 3.4"]).as_dict()), "atom types"),
        (ModelSource.of("nequix")[0], "the model was trained"),
        (AbinitSource(pseudopotentials={"Ar": "Ar.psp8"}), "forces suit"),
    ],
)
def test_the_advice_on_a_changed_cell_suits_the_forces(source, words):
    given = Crystal.from_atoms(bulk("Ar"))

    def advice(stretch, pressure):
        return cell_warnings(given, replace(given, cell=given.cell * stretch), pressure, source)[0]

    assert words in advice(1.05, 0)
    assert ("atom types" in advice(1.05, 0)) == (source.method == "lammps")
    assert "Check" not in advice(1.024, 0)
    assert "--cell fixed" in advice(1.024, 0)
    assert "--cell fixed" not in advice(1.05, 1)
