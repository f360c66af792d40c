"""Whole workflows with real jobs. Each must give the numbers of `api.run`, whose physics `drivers` tests."""

import csv
import json
import re
import warnings

import models
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run
from ase.build import bulk
from ase.calculators.emt import EMT
from conftest import EXAMPLES, TESTS, Session

from aiida_mctheat import api
from aiida_mctheat.data import ForceConstantsData
from aiida_mctheat.workflows.conductivity import ConductivityWorkChain

pytestmark = pytest.mark.long
ARGON = EXAMPLES / "structures" / "Ar.vasp", "--pair-style", "lj/cut 7", "--pair-coeff", "* * 0.0104 3.4"
DYNAMICS = {
    "md": {"supercell": [4, 4, 4], "equilibration": 3, "timestep": 15, "thermostat_time": 0.3},
    "npt": {"interval": 0.6, "frames": 3},
    "nvt": {"frames": 16, "interval": 0.6},
    "fit": {"cutoffs": [5.8, 4.5]},
    "kappa": {"mesh": [3, 3, 3], "sigma": 0.3},
}
CALCULATOR = "Cu.vasp", "--calculator", "ase.calculators.emt.EMT"
SMALL = {"sample": {"supercell": [3, 3, 3], "frames": 8}, "kappa": {"mesh": [3, 3, 3], "sigma": 0.3}}
STATIC = {**SMALL, "sample": {**SMALL["sample"], "sampler": "displacements", "frames": 4}}
STATIC["fit"] = {"cutoffs": [3.0, 3.0], "fixed_cutoffs": True}


@pytest.fixture
def workflow(in_profile, tmp_path):
    bulk("Cu", a=3.6).write(tmp_path / "Cu.vasp")

    def output(settings, *words, command="run", **more):
        (tmp_path / "settings.json").write_text(json.dumps(settings))
        in_profile(command, *words, "--protocol", "fast", "--settings", "settings.json", "--json", "run.json", **more)
        return json.loads((tmp_path / "run.json").read_text())

    return output


def in_process(structure, forces, temperatures, settings, **more):
    with warnings.catch_warnings(record=True, action="always"):  # they are compared
        return api.run(api.read_structure(structure), forces, temperatures, "fast", settings, progress=False, **more)


def flat(value, path=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {key: each for name, item in items for key, each in flat(item, f"{path}.{name}").items()}
    return {path: value}


def assert_same(rows, study, differ=("origin.files",)):
    """A study has σ_anh at the temperature of κ, where a workflow has that of the fit."""
    for row, summary in zip(rows, study.summaries, strict=True):
        held = row["constants_temperature"] != row["temperature"]
        wanted = {
            key: each for key, each in flat(row).items() if not key[1:].startswith((*differ, *["sigma_anh"] * held))
        }
        wanted = {
            key: pytest.approx(each, rel=1e-4, abs=1e-7) if type(each) is float else each
            for key, each in wanted.items()
        }
        found = flat(summary)
        assert {key: found[key] for key in wanted} == wanted
        assert len(summary["warnings"]) == len(row["warnings"])


def test_dynamics_beside_an_existing_profile_outlives_a_melted_temperature(tmp_path):
    session, config = Session(tmp_path), tmp_path / ".aiida" / "config.json"
    session.run("verdi", "presto", "--profile-name", "mine", "--no-broker")
    (database,) = (tmp_path / ".aiida").rglob("database.sqlite")
    before = json.loads(config.read_text()), database.read_bytes()
    (tmp_path / "small.json").write_text(json.dumps(DYNAMICS))
    words = "--protocol", "fast", "--settings", "small.json", "--json", "-", "--plot", "k.png"
    done = session.mctheat("run", *ARGON, "--temperatures", "400,30", *words, status=1)
    output = json.loads(done.stdout)
    assert re.search(r"400 K failed in npt <\d+>: the crystal has melted", done.stderr)
    assert [(failure["temperature"], failure["exit_status"]) for failure in output["failures"]] == [(400, 312)]
    assert_same(output["results"], in_process(ARGON[0], api.Forces.from_lammps(*ARGON[2::2]), [30], DYNAMICS))
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")

    *jobs, own = output["timings"]
    assert [(row["step"], row["jobs"]) for row in jobs] == [("npt", 2), ("nvt", 1), ("fit", 1), ("kappa", 1)]
    assert all(row["cpu"] > 0 and row["wall"] > 0 for row in (*jobs, own))

    steps = session.run("verdi", "-p", "mctheat", "process", "status", output["uuid"]).stdout
    assert "ConductivityWorkChain" in steps
    assert [steps.count(f"{name}Calculation") for name in ("Md", "Fit", "Kappa")] == [3, 1, 1]
    after = json.loads(config.read_text())
    assert after["default_profile"] == "mine"
    assert (after["profiles"]["mine"], database.read_bytes()) == (before[0]["profiles"]["mine"], before[1])


def test_a_search_adds_frames_and_lends_its_trials_to_the_next_temperature(workflow):
    settings = {**DYNAMICS, "convergence": {"tolerance": 0.02, "most_trials": 3, "most_frames": 24}}
    settings["kappa"] = {"mesh": [3, 3, 3], "most_points": 800, "scattering": ["3ph"]}
    cool, hot = workflow(settings, *ARGON, "--temperatures", "30,40", "--constants-from", 35)["results"]
    forces = api.Forces.from_lammps(*ARGON[2::2])
    assert_same([cool, hot], in_process(ARGON[0], forces, [30, 40], settings, constants_temperature=35))
    assert [trial["frames"] for trial in cool["trials"]] == [16, 24, 24]
    before, after = (trial["kappa_mean"] for trial in hot["trials"])
    assert hot["error_budget"]["cutoff_2"] == pytest.approx(abs(after / before - 1))
    assert hot["error_budget"]["cutoff_2"] != cool["error_budget"]["cutoff_2"]


def test_canonical_sampling_starts_from_the_last_temperature(workflow, tmp_path):
    output = workflow(SMALL, *CALCULATOR, "--sampler", "canonical", "--temperatures", "300,330")
    assert_same(output["results"], in_process(tmp_path / "Cu.vasp", EMT(), [300, 330], SMALL))
    nodes = orm.load_node(output["uuid"]).called_descendants
    jobs = sorted((node for node in nodes if isinstance(node, orm.CalcJobNode)), key=lambda job: job.pk)
    assert jobs[3].inputs.start.pk == jobs[0].outputs.samples.pk
    assert jobs[1].inputs.parameters.creator.process_label == "follow_cell"


def test_an_adapter_gives_what_its_calculator_gives(workflow, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(TESTS), prepend=":")
    settings = {**STATIC, "md": {"cell": "fixed"}}
    words = "Cu.vasp", "--temperatures", 300, "--adapter", "adapters.EmtAdapter"
    (outside,) = workflow({**settings, "reference": {"largest": 1e4}}, *words)["results"]
    assert_same([outside], in_process(tmp_path / "Cu.vasp", EMT(), 300, settings), ("origin.f",))
    assert outside["cell"][0][1] == pytest.approx(1.8)
    assert outside["cell_fixed"]


def test_pressures_outlive_a_failure_and_share_a_report(workflow, in_profile, tmp_path):
    settings = {**STATIC, "kappa": {**STATIC["kappa"], "composition": "65Cu"}}
    words = "--sampler", "displacements", "--temperatures", 300, "--pressures=10,0,-60", "--composition", "65Cu"
    output = workflow(STATIC, *CALCULATOR, *words, "--report", "run.html", "--plot", "run.png", status=1)
    assert [each["applied_pressure"] for each in output["failures"]] == [-60]
    study = in_process(tmp_path / "Cu.vasp", EMT(), 300, settings, pressures=[0, 10])
    assert_same(output["results"], study)
    assert output["results"][0]["atoms"][0]["mass"] == pytest.approx(64.9278, abs=1e-4)
    assert re.search(r"T \(K\) +P \(GPa\).*\n.*\n +300 +0 .*\n +300 +10 ", str(study))
    page = (tmp_path / "run.html").read_text()
    facts = "against hydrostatic pressure", "the ASE calculator ase.calculators.emt.EMT", "-60 GPa has no result"
    assert all(text in page for text in (*facts, "relaxed at 0 and 10 GPa, without thermal expansion", "27 atoms"))
    in_profile("export", "run.json", "--output", "tables")
    with (tmp_path / "tables" / "kappa.csv").open() as stream:
        assert [row["pressure_GPa"] for row in csv.DictReader(stream)] == ["0", "10"]


@pytest.mark.filterwarnings("ignore:GaP has no Born charges", "ignore:the lowest frequency on the mesh")
def test_given_force_constants_need_no_potential_no_lammps_and_one_job(code):
    constants = models.zincblende(orders=(2, 3)).force_constants()
    node, kappa = ForceConstantsData.from_force_constants(constants), {"mesh": [3, 3, 3], "sigma": 1}
    builder = ConductivityWorkChain.get_builder_from_protocol(
        None, code("mctheat"), None, None, [300, 77.5, 900], "fast", {"kappa": kappa}, force_constants=node
    )
    outputs = run(builder)
    assert len({node.creator.pk for node in outputs["conductivity"].values()}) == 1
    for result, temperature in zip(outputs["results"], (77.5, 300, 900), strict=True):
        direct = api.compute_conductivity(constants, api.KappaSettings(temperature=temperature, **kappa))
        np.testing.assert_allclose(result["kappa"], direct.kappa, rtol=1e-6, atol=1e-10)
        assert result["unmeasured"] == ["mesh", "md", "cutoffs", "supercell"]


def test_an_mtp_goes_from_training_to_kappa_and_its_exported_labels_train_again(workflow, tmp_path):
    training = {
        "training": {"initial": 8, "batch": 6, "budget": 14},
        "model": {"level": 8, "iterations": 4, "pair_style": "mtp_coeff"},
        "explore": {"supercell": [2, 2, 2], "frames": 6, "equilibration": 0.4},
    }
    settings = {
        "md": {"supercell": [3, 3, 3], "equilibration": 0.8, "thermostat_time": 0.2},
        "npt": {"frames": 4, "interval": 0.3},
        "nvt": {"frames": 20, "interval": 0.1},
        "fit": {"cutoffs": [4.2, 4.2, 2.5]},
        "kappa": {"mesh": [5, 5, 5]},
        "correction": {"budget": 10},
    }
    silicon = EXAMPLES / "structures" / "Si.vasp", "--temperatures", 600
    teacher = "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
    output = workflow(training | settings, *silicon, "--train", "mtp", *teacher, "--export", "out")
    (result,) = output["results"]
    assert output["training"]["stop"] == "budget"
    assert "training: the labelling budget was spent before the errors had settled" in result["warnings"]
    assert 2 * result["cell"][0][1] == pytest.approx(5.44, abs=0.02)
    assert 0.08 < result["sigma_anh"] < 0.16
    assert 0 < result["error_budget"]["potential"] < 0.2
    assert result["correction"]["strain"] < 0.005
    assert (result["origin"]["family"], result["origin"]["trained_on"]["method"]) == ("MTP", "lammps")
    assert (tmp_path / "out" / "training" / "parity.png").read_bytes().startswith(b"\x89PNG")
    assert api.Forces.from_folder(tmp_path / "out").potential.mtp

    again = workflow({}, *silicon, "--labels", "out/training/frames.extxyz", command="train")["training"]
    assert (again["stop"], [each["cells"] for each in again["rounds"]]) == ("given", [14])


TRAIN_ACROSS_A_RESTART = """
import time
from aiida import orm
from aiida.engine import get_daemon_client, submit
from aiida.plugins import DataFactory, WorkflowFactory
from ase.build import bulk

overrides = {"training": {"initial": 6, "batch": 4, "budget": 10}, "explore": {"supercell": [2, 2, 2], "frames": 5}}
reference = DataFactory("mctheat.reference").from_ase("ase.calculators.emt.EMT")
system = "lmp", "mctheat", orm.StructureData(ase=bulk("Cu")), [300], "fast", overrides
node = submit(WorkflowFactory("mctheat.train").get_builder_from_protocol(*system, reference=reference))
while not (node.is_terminated or any(child.process_label == "MdWorkChain" for child in node.called)):
    time.sleep(0.5)
get_daemon_client().restart_daemon(timeout=120)
while not node.is_terminated:
    time.sleep(0.5)
jobs = [child.process_label for child in node.called_descendants]
print(node.exit_status, node.outputs.labels.count, jobs.count("LabelCalculation"))
"""


def test_the_daemon_outlasts_a_restart_and_runs_the_example_script(tmp_path):
    (tmp_path / "train.py").write_text(TRAIN_ACROSS_A_RESTART)
    with (session := Session(tmp_path)).daemon():
        assert session.run("verdi", "run", "train.py").stdout.split()[-3:] == ["0", "10", "2"]
        output = session.run(
            "verdi", "run", EXAMPLES / "submit.py", "lmp@mctheat-local", "mctheat@mctheat-local"
        ).stdout
    cool, hot = (float(line.split()[2]) for line in output.splitlines() if "W/m/K" in line)
    assert 2.5 < cool / hot < 2.5**2.5  # it falls at least as 1/T
