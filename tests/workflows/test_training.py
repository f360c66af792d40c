"""Labelling and training under AiiDA, with real LAMMPS and, where it is installed, real Abinit."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.units import GPa
from conftest import EXAMPLES, TESTS, assert_fails

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.forces.abinit import AbinitSource, born_charges
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.labels import evaluate, label_of
from aiida_mctheat.formats.structure import from_atoms

ABINIT = shutil.which("abinit")
PSEUDOPOTENTIALS = Path(ABINIT or "").resolve().parent.parent / "share" / "abinit" / "psp"
needs_abinit = pytest.mark.skipif(
    not (ABINIT and PSEUDOPOTENTIALS.is_dir()),
    reason="needs Abinit and its pseudopotentials (Debian: abinit, abinit-data)",
)


def cells(element="Cu", lengths=(3.5, 3.55, 3.6, 3.65, 3.7, 3.75), repeat=(2, 1, 1)):
    frames = [bulk(element, a=length) * repeat for length in lengths]
    for atoms in frames:
        atoms.positions[0] += [0.05, -0.02, 0.01]
    return FramesData.from_atoms(frames, labelled=False)


@pytest.fixture
def label(code):
    def run(reference, frames):
        options = {"environment_variables": {"PYTHONPATH": str(TESTS)}}
        job = {"code": code("mctheat"), "frames": frames, "reference": reference, "metadata": {"options": options}}
        return run_get_node(WorkflowFactory("mctheat.label"), job=job).node

    return run


def assert_labelled_by_emt(node, count):
    frames = node.outputs.labels.get_atoms()
    assert len(frames) == count
    for atoms in frames:
        for found, wanted in zip(label_of(atoms), evaluate(atoms, EMT()), strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_killed_job_loses_no_label_and_repeats_none(label, tmp_path):
    log = tmp_path / "log"
    node = label(ReferenceData.from_ase("adapters.Fragile", {"log": str(log), "dies": 4, "fails": [6]}), cells())
    assert [job.exit_status for job in sorted(node.called, key=lambda job: job.pk)] == [316, 0]
    assert_labelled_by_emt(node, 5)
    assert np.unique(log.read_text().split(), return_counts=True)[1].tolist() == [1, 1, 1, 2, 1, 1]
    assert node.outputs.results["reused"] == 3
    assert node.outputs.results["failures"] == [{"frame": 4, "message": "RuntimeError: no luck"}]


def test_labelling_failures(label, tmp_path):
    hopeless = ReferenceData.from_ase("adapters:Fragile", {"log": str(tmp_path / "log"), "fails": [1, 2, 3]})
    assert_fails(label(hopeless, cells()), "LABELLING_FAILED", "3 of 6 labels failed")
    assert_fails(label(ReferenceData.from_ase("absent.Calculator"), cells()), "INVALID_SETTINGS", "cannot be imported")
    for line in ("* * Si.sw Si", "* * Si.sw Cu"):
        silicon = ReferenceData.from_potential(PotentialData.from_lammps("sw", line))
        assert_fails(label(silicon, cells()), "MISSING_ELEMENT", "structure")


def test_a_users_process_labels_through_its_adapter(code):
    def run(largest):
        reference = ReferenceData.from_process("adapters.EmtAdapter", {"largest": largest})
        return run_get_node(WorkflowFactory("mctheat.label_process"), frames=cells(), reference=reference).node

    node = run(26.0)
    assert_labelled_by_emt(node, 5)
    assert "1 of 6 labels failed" in node.outputs.results["warnings"][0]
    assert_fails(run(1.0), "LABELLING_FAILED", "6 of 6")


def abinit(files, **settings):
    paths = {element: PSEUDOPOTENTIALS / name for element, name in files.items()}
    return ReferenceData.from_abinit(paths, **{"ecut": 6, "kpts": [2, 2, 2], **settings})


@needs_abinit
def test_abinit_forces_are_the_derivatives_of_its_energy_in_our_axes(label):
    frames = [bulk("Si", a=5.3) for _ in range(2)]
    for atoms, shift in zip(frames, (0.09, 0.11), strict=True):
        atoms.set_cell(atoms.cell[[1, 0, 2]])  # left-handed
        atoms.positions[0, 1] += shift
    node = label(abinit({"Si": "14si.4.hgh"}), FramesData.from_atoms(frames, labelled=False))
    near, far = map(label_of, node.outputs.labels.get_atoms())
    assert (near.forces[0, 1] + far.forces[0, 1]) / 2 == pytest.approx((near.energy - far.energy) / 0.02, rel=2e-3)
    assert (near.stress[:3] < 0).all()  # compressed


@needs_abinit
def test_abinit_failures(label):
    silicon = cells("Si", [5.4], 1)
    assert_fails(label(abinit({"Si": "14si.4.hgh"}, variables={"nstep": 2}), silicon), "SCF_NOT_CONVERGED", "2 steps")
    assert_fails(label(abinit({"Al": "13al.3.hgh"}), silicon), "MISSING_PSEUDOPOTENTIAL", "for Si")
    assert_fails(label(abinit({"Si": "14si.4.hgh"}, command="absent"), silicon), "MISSING_EXECUTABLE", "absent")


def abinit_labels(tmp_path, frames, **settings):
    names = {"Al": "13al.3.hgh", "Si": "14si.4.hgh"}
    files = {element: str(PSEUDOPOTENTIALS / name) for element, name in names.items()}
    reference = AbinitSource(pseudopotentials=files, **{"ecut": 4, **settings})
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        labelled = Labeller(reference, tmp_path, tmp_path / "store", frames[0].get_chemical_symbols()).label(frames)
    return list(map(label_of, labelled)), any("looks metallic" in str(each.message) for each in issued)


def moved(atoms, shift):
    atoms = atoms.copy()
    atoms.positions[0, 2] += shift
    return atoms


@needs_abinit
def test_the_energy_of_a_metal_matches_its_forces(tmp_path):
    pair = Atoms("Al2", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[2.83, 2.83, 4.0], pbc=True)
    (near, far), said = abinit_labels(tmp_path, [moved(pair, 0.14), moved(pair, 0.16)], kpts=[4, 4, 4])
    assert said
    assert (near.forces[0, 2] + far.forces[0, 2]) / 2 == pytest.approx((near.energy - far.energy) / 0.02, rel=2e-3)
    assert abinit_labels(tmp_path, [moved(pair, 0.14)], kpts=[4, 4, 4])[1]  # from the store


@needs_abinit
def test_aluminium_with_the_defaults_is_near_a_converged_run(tmp_path):
    """That has another kind of smearing, and a finer mesh. Fixed occupations are far from both."""
    converged = {"kpts": [24] * 3, "variables": {"occopt": 7, "tsmear": 0.005, "nband": 5}}
    found, wanted, fixed = (
        abinit_labels(tmp_path, [bulk("Al", a=4.0)], **settings)[0][0]
        for settings in ({}, converged, {"kpts": [8] * 3, "metal": False})
    )
    assert abs(found.energy - wanted.energy) < 0.005 < 0.1 < abs(fixed.energy - wanted.energy)
    assert abs(found.stress[0] - wanted.stress[0]) < 0.3 * GPa < GPa < abs(fixed.stress[0] - wanted.stress[0])


@needs_abinit
def test_the_gap_tells_a_metal_from_an_insulator_whose_labels_stay(tmp_path):
    """Silicon is a metal in the simple cubic phase, with an even number of electrons."""
    diamond, cubic = moved(bulk("Si", a=5.43), 0.1), bulk("Si", "sc", a=2.5)
    (found,), said = abinit_labels(tmp_path, [diamond], kpts=[2, 2, 2])
    (fixed,), _ = abinit_labels(tmp_path, [diamond], kpts=[2, 2, 2], variables={"occopt": 1})
    assert not said
    assert found.energy == fixed.energy
    np.testing.assert_array_equal(found.forces, fixed.forces)
    (found,), said = abinit_labels(tmp_path, [cubic], kpts=[4, 4, 4])
    (smeared,), _ = abinit_labels(
        tmp_path, [cubic], kpts=[4, 4, 4], variables={"occopt": 4, "tsmear": 0.01, "nband": 8}
    )
    assert said
    assert found.energy == pytest.approx(smeared.energy, abs=1e-5)


@needs_abinit
def test_a_metal_has_no_born_charges(tmp_path):
    files = {"Al": str(PSEUDOPOTENTIALS / "13al.3.hgh"), "Mg": str(PSEUDOPOTENTIALS / "12mg.2.hgh")}
    alloy = from_atoms(bulk("MgAl", "cesiumchloride", a=3.4))
    with pytest.raises(SettingsError, match="MgAl looks metallic"):
        born_charges(alloy, AbinitSource(pseudopotentials=files, ecut=3, kpts=[2, 2, 2]), tmp_path)


@needs_abinit
def test_born_charges_need_all_three_directions(tmp_path):
    files = {"Si": str(next(PSEUDOPOTENTIALS.rglob("14si.4.hgh")))}
    source = AbinitSource(pseudopotentials=files, ecut=3, kpts=[2, 2, 2], variables={"rfdir": [1, 0, 0]})
    with pytest.raises(SettingsError, match="all three axes"):
        born_charges(from_atoms(bulk("Si")), source, tmp_path)


@needs_abinit
def test_born_charges_of_aluminium_phosphide(code):
    """Experiment has Z* = 2.28 and ε∞ = 7.5; a coarse LDA calculation overestimates ε∞."""
    reference = abinit(
        {"Al": "13al.3.hgh", "P": "15p.5.hgh"}, kpts=[4, 4, 4], variables={"shiftk": [0.5] * 3, "nsym": 0}
    )
    structure = orm.StructureData(ase=bulk("AlP", "zincblende", a=5.42))
    results = run_get_node(
        CalculationFactory("mctheat.born"), code=code("mctheat"), structure=structure, reference=reference
    ).result["results"]
    aluminium, phosphorus = np.array(results["born_charges"])
    np.testing.assert_allclose(aluminium, 2.28 * np.eye(3), atol=0.12)
    np.testing.assert_allclose(phosphorus, -aluminium, atol=1e-12)
    assert 7.5 < results["dielectric"][0][0] < 9.5


@needs_abinit
def test_born_command_on_a_mesh_with_gamma_and_an_absolute_path(mctheat, tmp_path):
    """At Γ, silicon's lowest empty bands are degenerate. The mesh is far too coarse for a good ε∞."""
    settings = {
        "pseudopotentials": {"Si": str(next(PSEUDOPOTENTIALS.rglob("14si.4.hgh")))},
        "ecut": 6,
        "kpts": [2, 2, 2],
    }
    (tmp_path / "abinit.json").write_text(json.dumps(settings))
    done = mctheat("born", EXAMPLES / "structures" / "Si.vasp", "--settings", "abinit.json", "--json", "-")
    found = json.loads(done.stdout)
    np.testing.assert_allclose(found["born_charges"], 0, atol=1e-6)
    assert found["dielectric"][0][0] > 11


def test_exploring_keeps_the_sane_frames_of_a_run_that_collapses(code):
    """Nothing in this potential holds the atoms apart."""
    settings = {"ensemble": "explore", "supercell": [2, 2, 2], "interval": 0.01, "frames": 100, "equilibration": 1.0}
    outputs, node = run_get_node(
        CalculationFactory("mctheat.md"),
        code=code("lmp"),
        structure=orm.StructureData(ase=bulk("Cu")),
        potential=PotentialData.from_lammps("lj/cut 5.0", "* * -0.02 3.0"),
        temperature=300,
        parameters=settings,
    )
    assert node.is_finished_ok
    assert not outputs["results"]["stable"]
    frames = outputs["frames"].get_atoms()
    assert 0 < len(frames) < 200
    assert min(atoms.get_all_distances(mic=True)[np.triu_indices(8, 1)].min() for atoms in frames) > 1.5


def test_loop_settles_and_its_labels_replace_it(mctheat, tmp_path):
    bulk("Cu", a=3.6).write(tmp_path / "Cu.vasp")
    common = "Cu.vasp", "--temperatures", 500, "--protocol", "fast", "--json", "-"
    small = {
        "training": {"initial": 10, "batch": 8, "tolerance": 0.9},
        "explore": {"supercell": [2, 2, 3], "frames": 8},
    }
    (tmp_path / "small.json").write_text(json.dumps(small))
    done = mctheat(
        "train", *common, "--calculator", "ase.calculators.emt.EMT", "--settings", "small.json", "--export", "out"
    )
    results = json.loads(done.stdout)["training"]
    assert results["stop"] == "settled"
    assert [entry["cells"] for entry in results["rounds"]][:3] == [10, 18, 26]
    assert results["batch_errors"]["forces_rmse"] < 0.02
    lattice = results["lattice"]
    assert lattice["potential"]["constants"][0] == pytest.approx(lattice["reference"]["constants"][0], rel=2e-3)
    assert (tmp_path / "out" / "training" / "parity.png").read_bytes().startswith(b"\x89PNG")

    again = json.loads(mctheat("train", *common, "--labels", "out/training/frames.extxyz").stdout)["training"]
    assert (again["stop"], len(again["rounds"])) == ("given", 1)
    assert again["training_errors"] == pytest.approx(results["training_errors"], rel=1e-3)

    quick = "--sampler", "displacements", "--set", "sample.supercell=3,3,3", "--set", "kappa.mesh=3,3,3"
    (alone,) = json.loads(mctheat("run", *common, "--potential", "out", *quick, "--set", "kappa.sigma=1").stdout)[
        "results"
    ]
    assert alone["error_budget"]["potential"] is None
    assert any("unmeasured" in text for text in alone["warnings"])


@pytest.mark.long
def test_mtp_goes_from_training_to_kappa(mctheat, tmp_path):
    settings = {
        "training": {"initial": 8, "batch": 6, "budget": 14},
        "model": {"level": 8, "iterations": 4, "pair_style": "mtp_coeff"},
        "explore": {"supercell": [2, 2, 2], "frames": 6, "equilibration": 0.4},
        "md": {"supercell": [3, 3, 3], "equilibration": 0.8, "thermostat_time": 0.2},
        "npt": {"frames": 4, "interval": 0.3},
        "nvt": {"frames": 20, "interval": 0.1},
        "fit": {"cutoffs": [4.2, 4.2, 2.5]},
        "kappa": {"mesh": [5, 5, 5]},
        "correction": {"budget": 10},
    }
    (tmp_path / "small.json").write_text(json.dumps(settings))
    words = EXAMPLES / "structures" / "Si.vasp", "--temperatures", 600, "--protocol", "fast", "--settings", "small.json"
    done = mctheat("run", *words, "--train", "mtp", "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si", "--json", "-")
    output = json.loads(done.stdout)
    assert output["training"]["stop"] == "budget"
    assert "budget was spent before the errors had settled" in done.stderr
    (result,) = output["results"]
    assert 2 * result["cell"][0][1] == pytest.approx(5.44, abs=0.02)
    assert 0.08 < result["sigma_anh"] < 0.16
    assert result["kappa"][0][0] > 0
    assert 0 < result["error_budget"]["potential"] < 0.2
    assert result["correction"]["strain"] < 0.005
