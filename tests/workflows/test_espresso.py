"""What the adapter of Quantum ESPRESSO chooses: cutoffs, smearing and spin."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import GroupFactory, WorkflowFactory
from ase import Atoms
from ase.build import bulk

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatWarning, collected
from aiida_mctheat.data import FramesData, ReferenceData, to_crystal, to_structure
from aiida_mctheat.data.structure import structure_of
from aiida_mctheat.forces.labelling import SuppliedLabels
from aiida_mctheat.forces.labels import label_of
from aiida_mctheat.workflows.checks import check_source
from aiida_mctheat.workflows.espresso import EspressoAdapter

FOLDER = Path("/usr/share/espresso/pseudo")
NAMES = {"Fe": "Fe.pz-nd-rrkjus", "O": "O.pz-rrkjus", "H": "H.pz-vbc", "Mg": "Mg.pz-n-vbc", "Al": "Al.pz-vbc"}
FILES = {element: str(FOLDER / f"{name}.UPF") for element, name in NAMES.items()}
OXIDE = bulk("FeO", "rocksalt", a=4.3)
pytestmark = pytest.mark.skipif(
    not (shutil.which("pw.x") and FOLDER.is_dir()),
    reason="needs Quantum ESPRESSO (Debian: quantum-espresso, quantum-espresso-data)",
)


@pytest.fixture
def arguments(aiida_localhost):
    aiida_localhost.configure(safe_interval=0, use_login_shell=False)
    aiida_localhost.set_minimum_job_poll_interval(0.5)
    code = orm.InstalledCode(computer=aiida_localhost, filepath_executable=shutil.which("pw.x")).store()
    return {"code": code.uuid, "pseudopotentials": FILES}


def system(structure, arguments, **more):
    return EspressoAdapter(**arguments | more).get_builder(structure).pw.parameters["SYSTEM"]


def test_the_cutoffs_are_the_largest_that_a_family_recommends(arguments, tmp_path):
    for element in ("Fe", "O"):
        shutil.copy(FILES[element], tmp_path / f"{element}.upf")
    upf = EspressoAdapter(**arguments)._pseudopotential("O")
    family = GroupFactory("pseudo.family.cutoffs").create_from_folder(tmp_path, tmp_path.name, pseudo_type=type(upf))
    arguments, structure = arguments | {"pseudopotentials": family.label}, structure_of(OXIDE)

    def cutoffs(**more):
        found, said = (
            system(structure, arguments, **more),
            EspressoAdapter(**arguments | more).get_warnings(structure, {}),
        )
        return found["ecutwfc"], found["ecutrho"], any("ecutwfc" in text for text in said)

    assert cutoffs() == (50, 400, True)
    hartrees = {"Fe": {"cutoff_wfc": 45, "cutoff_rho": 270}, "O": {"cutoff_wfc": 25, "cutoff_rho": 540}}
    family.set_cutoffs(hartrees, "normal", unit="Eh")
    assert cutoffs() == pytest.approx((90, 1080, False))
    assert cutoffs(ecutwfc=100) == pytest.approx((100, 1200, False))
    assert cutoffs(ecutwfc=40, ecutrho=320) == (40, 320, True)


def test_moments_become_kinds_and_shares_of_the_valence(arguments):
    crystal = Crystal.from_atoms(OXIDE * (2, 1, 1))
    assert "nspin" not in system(to_structure(crystal), arguments)
    node = to_structure(crystal.with_moments({"Fe": [4, -4]})).store()
    assert to_crystal(orm.load_node(node.pk)).magnetic_moments.tolist() == [4, 0, -4, 0]
    found = system(node, arguments, metal=False)
    assert (found["nspin"], found["occupations"]) == (2, "smearing")
    assert [found["starting_magnetization"][name] for name in node.get_site_kindnames()] == [0.5, 0, -0.5, 0]
    other = to_structure(crystal.with_moments({"Fe": [3, -3]})).store()
    assert node.base.caching.compute_hash() != other.base.caching.compute_hash()

    canted = to_structure(crystal.with_moments({"Fe": [[0, 0, 4], [0, -4, 0]]}))
    found, name = system(canted, arguments), canted.sites[2].kind_name
    assert (found["noncolin"], found["angle1"][name], found["angle2"][name]) == (True, 90, -90)


def test_an_oxide_of_iron_with_no_moments_is_queried_before_any_job(arguments):
    reference, crystal = ReferenceData.from_process("espresso", arguments | {"ecutwfc": 40}), Crystal.from_atoms(OXIDE)
    with pytest.warns(MctheatWarning, match="FeO is computed without spin"):
        check_source(reference, crystal)
    with collected() as said:
        check_source(reference, crystal.with_moments({"Fe": 0}))
    assert not said


def label(frames, arguments, **more):
    reference = ReferenceData.from_process("espresso", arguments | {"ecutwfc": 8, **more})
    inputs = {"frames": FramesData.from_atoms(frames, labelled=False), "reference": reference}
    return run_get_node(WorkflowFactory("mctheat.label_process"), **inputs).node


@pytest.mark.long
def test_a_metallic_compound_is_computed_again_as_a_metal_and_the_sampler_says_so(arguments, tmp_path):
    alloy = bulk("MgAl", "cesiumchloride", a=3.4)
    done = label([alloy], arguments, kpts=[4, 4, 4])
    jobs = sorted((node for node in done.called_descendants if isinstance(node, orm.CalcJobNode)), key=lambda n: n.pk)
    assert [job.inputs.parameters["SYSTEM"]["smearing"] for job in jobs] == ["gaussian", "cold"]
    (labelled,) = done.outputs.labels.get_atoms()
    assert label_of(labelled).energy == pytest.approx(jobs[-1].outputs.output_parameters["energy"])
    with collected() as said, pytest.warns(MctheatWarning, match="MgAl looks metallic"):
        SuppliedLabels(None, tmp_path, tmp_path, [], known=[labelled]).label([alloy])
    assert said == done.outputs.results["warnings"]
    assert said[0].startswith("MgAl looks metallic, so")


@pytest.mark.long
def test_distant_hydrogen_atoms_are_an_antiferromagnetic_insulator(arguments):
    sites = [(0, 0, 0), (1.7, 1.9, 1.9)]
    orders = [1, -1], [[1, 0, 0], [-0.9, 0.1, 0]]
    frames = [Atoms("H2", sites, cell=[3.8] * 3, pbc=True, magmoms=moments) for moments in orders]
    done = label(frames, arguments, kpts=[2, 2, 2])
    assert done.outputs.results["warnings"] == []
    for job in (node for node in done.called_descendants if isinstance(node, orm.CalcJobNode)):
        assert job.outputs.output_parameters["absolute_magnetization"] > 1.5
    collinear, canted = map(label_of, done.outputs.labels.get_atoms())
    np.testing.assert_allclose(canted.forces, collinear.forces, atol=2e-3)
