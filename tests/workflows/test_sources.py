"""Whole workflows with forces that are no LAMMPS potential, and with a reference beside a potential."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT as EmtCalculator
from ase.units import GPa
from conftest import TESTS, assert_fails
from signals import ARGON

from aiida_mctheat.data import FramesData, PotentialData, ReferenceData
from aiida_mctheat.forces.labels import label_of

PSEUDOPOTENTIAL = Path("/usr/share/espresso/pseudo/Si.pz-vbc.UPF")
EMT = "--calculator", "ase.calculators.emt.EMT"
KAPPA = {"mesh": [4, 4, 4], "sigma": 0.3}


@pytest.fixture
def run(mctheat, tmp_path):
    bulk("Cu", a=3.6).write(tmp_path / "Cu.vasp")

    def results(settings, *words, key="results"):
        (tmp_path / "settings.json").write_text(json.dumps({"kappa": KAPPA, **settings}))
        words = *words, "--protocol", "fast", "--settings", "settings.json", "--json", "-"
        return json.loads(mctheat("run", *words, PYTHONPATH=str(TESTS)).stdout)[key]

    return results


@pytest.mark.long
def test_an_adapter_gives_what_its_calculator_gives(run):
    small = {"sample": {"supercell": [3, 3, 3], "frames": 8}, "fit": {"cutoffs": [3.0, 3.0]}}
    words = "Cu.vasp", "--temperatures", "300", "--cell", "fixed"
    (outside,) = run({**small, "reference": {"largest": 1e4}}, *words, "--adapter", "adapters.EmtAdapter")
    (inside,) = run(small, *words, *EMT, "--sampler", "stochastic")
    for key in ("kappa_mean", "pressure", "force_calls"):
        assert outside[key] == pytest.approx(inside[key], rel=1e-4)
    assert inside["cell"][0][1] == pytest.approx(1.8)
    assert inside["cell_fixed"]
    assert inside["sampler"] == "stochastic"


def test_displacements_serve_all_temperatures_with_one_fit(run):
    """Classically, three-phonon widths go as T."""
    settings = {"sample": {"supercell": [3, 3, 3]}, "kappa": {**KAPPA, "classical": True, "scattering": ["3ph"]}}
    cold, hot = run(settings, "Cu.vasp", "--temperatures", "100,400", *EMT, "--sampler", "displacements")
    assert cold["kappa_sma"][0][0] == pytest.approx(4 * hot["kappa_sma"][0][0], rel=1e-6)
    # So does the ratio of the mean squares of the cubic and the harmonic forces.
    assert cold["sigma_anh"] ** -2 - 1 == pytest.approx(4 * (hot["sigma_anh"] ** -2 - 1), rel=1e-3)
    assert hot["whole_supercell"] == [2, 3]
    assert hot["force_calls"] == cold["force_calls"] < 45


@pytest.mark.long
def test_dynamics_with_a_calculator_finds_the_cell_of_gaussian_sampling(run):
    steps = {"supercell": [3, 3, 3], "timestep": 10, "equilibration": 0.6, "thermostat_time": 0.1}
    settings = {"md": steps, "npt": {"frames": 3, "interval": 0.4}, "nvt": {"frames": 16, "interval": 0.1}}
    words = "Cu.vasp", *EMT, "--set", "fit.cutoffs=3,3", "--set", "kappa.classical=true"
    (moved,) = run(settings, *words, "--temperatures", "300", "--sampler", "md")
    drawn, next_one = run(settings, *words, "--temperatures", "300,330", "--sampler", "stochastic")
    assert moved["force_calls"] > 400 > 10 * next_one["force_calls"]
    assert moved["cell"][0][1] == pytest.approx(drawn["cell"][0][1], rel=0.005)
    assert moved["sigma_anh"] == pytest.approx(drawn["sigma_anh"], rel=0.25)


@pytest.mark.long
def test_a_reference_corrects_a_potential_that_is_too_stiff(run, tmp_path, aiida_profile):
    PotentialData.from_lammps(ARGON[2], "* * 0.0135 3.4").to_folder(tmp_path / "stiff")
    settings = {"sample": {"supercell": [4, 4, 4], "frames": 32}, "fit": {"cutoffs": [6.0, 4.5, 4.5]}}
    settings |= {"kappa": {"mesh": [4, 4, 4], "sigma": 0.15, "classical": True}, "md": {"cell": "fixed"}}
    words = ARGON[0], "--temperatures", "5"
    (stiff,), (right,) = run(settings, *words, "--potential", "stiff"), run(settings, *words, *ARGON[1:])
    (mended,) = run(settings, *words, "--potential", "stiff", *ARGON[1:])
    assert stiff["kappa_mean"] > 1.2 * right["kappa_mean"]
    assert mended["kappa_mean"] == pytest.approx(right["kappa_mean"], rel=0.05)
    assert 0 < mended["error_budget"]["potential"] < 0.03
    assert "potential" not in right["error_budget"]

    steps = run(settings, *words, "--potential", "stiff", *ARGON[1:], "--dry-run", key="steps")
    assert [step["step"] for step in steps] == ["sample", "correction", "fit", "kappa"]


@pytest.mark.skipif(
    not (shutil.which("pw.x") and PSEUDOPOTENTIAL.is_file()),
    reason="needs Quantum ESPRESSO (Debian: quantum-espresso, quantum-espresso-data)",
)
@pytest.mark.long
def test_espresso_forces_and_stress_are_the_derivatives_of_its_energy(aiida_localhost):
    aiida_localhost.configure(safe_interval=0, use_login_shell=False)
    code = orm.InstalledCode(computer=aiida_localhost, filepath_executable=shutil.which("pw.x"), label="pw").store()
    frames = [bulk("Si", a=length) for length in (5.3, 5.3, 5.25)]
    for atoms, shift in zip(frames, (0.002, 0.022, 0.002), strict=True):
        atoms.positions[0, 1] += shift * atoms.cell[0, 1] / 2.65

    def label(**more):
        settings = {"code": code.uuid, "pseudopotentials": {"Si": str(PSEUDOPOTENTIAL)}, "ecutwfc": 30, **more}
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


@pytest.mark.long
def test_pressures_give_the_volumes_of_the_equation_of_state_and_outlive_a_failure(mctheat, tmp_path):
    bulk("Cu", a=3.6).write(tmp_path / "Cu.vasp")
    small = {"sample": {"supercell": [3, 3, 3], "frames": 8}, "fit": {"cutoffs": [3.0, 3.0], "fixed_cutoffs": True}}
    small["kappa"] = {**KAPPA, "spectra": False, "insight": False}
    (tmp_path / "small.json").write_text(json.dumps(small))
    words = "run", "Cu.vasp", *EMT, "--sampler", "displacements", "--settings", "small.json", "--temperatures", "300"
    more = "--pressures=10,0,-60", "--composition", "65Cu", "--json", "run.json", "--report", "run.html"
    done = mctheat(*words, *more, "--plot", "run.png", status=1)
    output = json.loads((tmp_path / "run.json").read_text())
    assert [each["applied_pressure"] for each in output["failures"]] == [-60]
    assert [each["applied_pressure"] for each in output["results"]] == [0, 10]
    for result in output["results"]:
        atoms = Atoms("Cu", cell=result["cell"], pbc=True, calculator=EmtCalculator())
        assert -atoms.get_stress()[0] / GPa == pytest.approx(result["applied_pressure"], abs=0.1)
        assert result["atoms"][0]["mass"] == pytest.approx(64.9278, abs=1e-4)
    assert output["results"][1]["kappa_mean"] > 1.2 * output["results"][0]["kappa_mean"]
    assert re.search(r"T \(K\) +P \(GPa\).*\n.*\n +300 +0 .*\n +300 +10 ", done.stdout)
    page = (tmp_path / "run.html").read_text()
    facts = "against hydrostatic pressure", "the ASE calculator ase.calculators.emt.EMT", "-60 GPa has no result"
    assert all(text in page for text in (*facts, "relaxed at 0 and 10 GPa, without thermal expansion", "27 atoms"))
    mctheat("export", "run.json", "--output", "tables")
    with (tmp_path / "tables" / "kappa.csv").open() as stream:
        assert [row["pressure_GPa"] for row in csv.DictReader(stream)] == ["0", "10"]
    for wrong, cause in (("--cell=fixed", "a fixed cell takes no"), ("--set=md.pressure=2", "either the pressures")):
        assert cause in mctheat(*words, "--pressures", "0,5", wrong, status=1).stderr


def test_pressures_keep_the_jobs_of_a_training(code):
    copper, reference = orm.StructureData(ase=bulk("Cu")), ReferenceData.from_ase(EMT[1])
    arguments = code("lmp"), code("mctheat"), copper, None, [300], "fast", None, {"max_wallclock_seconds": 1234}
    one = WorkflowFactory("mctheat.conductivity").get_builder_from_protocol(*arguments, reference=reference)
    several = WorkflowFactory("mctheat.pressures").get_builder_from(one, [0, 10])
    assert several._inputs(prune=True) == one._inputs(prune=True) | {"pressures": several.pressures}
    assert several.training.explore.metadata.options.max_wallclock_seconds == 1234
