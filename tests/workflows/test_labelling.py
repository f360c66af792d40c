"""The jobs and work chains that label cells, with real LAMMPS, Abinit and Quantum ESPRESSO."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from ase.build import bulk
from ase.calculators.emt import EMT
from conftest import TESTS, assert_fails

from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.forces.labels import evaluate, label_of

pytestmark = pytest.mark.long
PW_SILICON = Path("/usr/share/espresso/pseudo/Si.pz-vbc.UPF")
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


def test_a_labelling_that_fails_has_the_exit_code_of_its_cause(label, tmp_path):
    hopeless = ReferenceData.from_ase("adapters:Fragile", {"log": str(tmp_path / "log"), "fails": [1, 2, 3]})
    assert_fails(label(hopeless, cells()), "LABELLING_FAILED", "3 of 6 labels failed")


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


@pytest.mark.skipif(
    not (shutil.which("pw.x") and PW_SILICON.is_file()),
    reason="needs Quantum ESPRESSO (Debian: quantum-espresso, quantum-espresso-data)",
)
def test_espresso_forces_and_stress_are_the_derivatives_of_its_energy(aiida_localhost):
    aiida_localhost.configure(safe_interval=0, use_login_shell=False)
    code = orm.InstalledCode(computer=aiida_localhost, filepath_executable=shutil.which("pw.x"), label="pw").store()
    frames = [bulk("Si", a=length) for length in (5.3, 5.3, 5.25)]
    for atoms, shift in zip(frames, (0.002, 0.022, 0.002), strict=True):
        atoms.positions[0, 1] += shift * atoms.cell[0, 1] / 2.65

    def label(**more):
        settings = {"code": code.uuid, "pseudopotentials": {"Si": str(PW_SILICON)}, "ecutwfc": 30, **more}
        reference = ReferenceData.from_process("espresso", {**settings, "kpts": [2, 2, 2]})
        chain = WorkflowFactory("mctheat.label_process")
        return run_get_node(chain, frames=FramesData.from_atoms(frames, labelled=False), reference=reference).node

    done = label(metal=False)
    assert sum(isinstance(node, orm.CalcJobNode) for node in done.called_descendants) == len(frames)
    near, far, small = map(label_of, done.outputs.labels.get_atoms())
    assert (near.forces[0, 1] + far.forces[0, 1]) / 2 == pytest.approx((near.energy - far.energy) / 0.02, rel=2e-3)
    slope = (near.energy - small.energy) / (frames[0].get_volume() - frames[2].get_volume())
    assert np.mean([near.stress[:3], small.stress[:3]]) == pytest.approx(slope, rel=0.1)
    assert_fails(label(pseudopotentials={}), "MISSING_PSEUDOPOTENTIAL", "for Si")
