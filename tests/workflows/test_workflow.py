"""Whole workflows: through `mctheat run`, and through the daemon."""

import json

import models
import numpy as np
import pytest
from aiida.engine import run
from conftest import EXAMPLES, Session

from aiida_mctheat import api
from aiida_mctheat.cli.options import _assignments
from aiida_mctheat.data.results import ForceConstantsData
from aiida_mctheat.workflows.conductivity import ConductivityWorkChain

SILICON = EXAMPLES / "structures" / "Si.vasp", "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
SHORT = {"md": {"equilibration": 4}, "npt": {"interval": 0.5}, "nvt": {"frames": 40, "interval": 0.2}}


@pytest.fixture
def shell(tmp_path):
    return lambda *words: Session(tmp_path).run(*words).stdout


@pytest.fixture
def short(tmp_path):
    (tmp_path / "short.json").write_text(json.dumps(SHORT))
    return "--protocol", "fast", "--settings", "short.json", "--json", "-"


@pytest.mark.long
def test_finished_temperatures_outlive_a_melted_one(mctheat, shell, short, tmp_path):
    done = mctheat(
        "run",
        *SILICON,
        *short,
        "--temperatures",
        "1000,4000,500",
        "--set",
        "kappa.mesh=7,7,7",
        "--plot",
        "k.png",
        status=1,
    )
    output = json.loads(done.stdout)
    assert "4000 K failed in npt" in done.stderr
    assert "melted" in done.stderr
    assert [(failure["temperature"], failure["exit_status"]) for failure in output["failures"]] == [(4000, 312)]
    cool, hot = output["results"]
    assert (cool["temperature"], hot["temperature"]) == (500, 1000)
    assert 5.431 < 2 * cool["cell"][0][1] < 2 * hot["cell"][0][1] < 5.46
    assert hot["sigma_anh"] / cool["sigma_anh"] == pytest.approx(np.sqrt(2), rel=0.15)
    assert 2 < cool["kappa"][0][0] / hot["kappa"][0][0] < 4  # between 1/T and 1/T²
    np.testing.assert_allclose(hot["kappa"], hot["kappa"][0][0] * np.eye(3), atol=1e-8)
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")

    steps = shell("verdi", "process", "status", output["uuid"])
    assert "ConductivityWorkChain" in steps
    assert [steps.count(f"{name}Calculation") for name in ("Md", "Fit", "Kappa")] == [5, 2, 2]


@pytest.mark.long
def test_hexagonal_compound_beside_an_existing_profile(mctheat, shell, short, tmp_path):
    shell("verdi", "presto", "--profile-name", "mine", "--no-broker")
    config = tmp_path / ".aiida" / "config.json"
    before = json.loads(config.read_text()), shell("verdi", "storage", "info")
    potential = "--pair-style", "sw", "--pair-coeff", "* * GaN.sw N Ga"
    small = "--set", "kappa.mesh=5,5,3", "--set", "fit.cutoffs=5.0,3.4,2.2"
    done = mctheat("run", EXAMPLES / "structures" / "GaN.vasp", *potential, *short, *small, "--temperatures", "600")
    (result,) = json.loads(done.stdout)["results"]
    kappa = np.array(result["kappa"])
    np.testing.assert_allclose(kappa, np.diag([kappa[0, 0], kappa[0, 0], kappa[2, 2]]), atol=1e-8)
    assert kappa[0, 0] > 0
    assert kappa[2, 2] != pytest.approx(kappa[0, 0], rel=1e-3)

    after = json.loads(config.read_text())
    assert after["default_profile"] == "mine"
    assert after["profiles"]["mine"] == before[0]["profiles"]["mine"]
    assert shell("verdi", "storage", "info") == before[1]


@pytest.fixture
def daemon(tmp_path):
    with Session(tmp_path).daemon():
        yield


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
    time.sleep(0.2)
get_daemon_client().restart_daemon(timeout=120)
while not node.is_terminated:
    time.sleep(0.5)
jobs = [child.process_label for child in node.called_descendants]
print(node.exit_status, node.outputs.labels.count, jobs.count("LabelCalculation"))
"""


@pytest.mark.long
def test_training_outlasts_a_restart_of_the_daemon(shell, daemon, tmp_path):
    (tmp_path / "train.py").write_text(TRAIN_ACROSS_A_RESTART)
    assert shell("verdi", "run", tmp_path / "train.py").split()[-3:] == ["0", "10", "2"]


def test_the_example_script_runs_through_the_daemon(shell, daemon):
    output = shell("verdi", "run", EXAMPLES / "submit.py", "lmp@mctheat-local", "mctheat@mctheat-local")
    cool, hot = (float(line.split()[2]) for line in output.splitlines() if "W/m/K" in line)
    assert cool > hot > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--lammps", "/nowhere/lmp"), "'/nowhere/lmp' is missing"),
        (("--set", "kappa.smearing=1"), "unknown setting 'smearing'"),
        (("--lammps", "lmp", "--computer", "cluster"), "--lammps is for this machine"),
        (("--set", "fit.cutoffs=12"), "too long for the supercell"),
        (("--temperatures", "300,-5"), "positive"),
        (("--pair-coeff", "* * absent.sw Si"), "absent.sw"),
        (("--profile", "absent"), "'absent' cannot be opened"),
    ],
)
def test_bad_input(mctheat, words, message):
    assert message in mctheat("run", *SILICON, "--temperatures", 300, *words, status=1).stderr


@pytest.mark.parametrize(
    "words", [("--lammps-command", "kspace_style ewald 1e-5"), ("--charge", "Si=0"), ("--pair-coeff", "* * Si.sw Si")]
)
def test_a_part_of_a_potential_beside_a_whole_one_is_refused(mctheat, words):
    done = mctheat("run", SILICON[0], "--temperatures", 300, "--potential", "exported", *words, status=1)
    assert f"{words[0]} would have no effect beside --potential" in done.stderr


ARGON = EXAMPLES / "structures" / "Ar.vasp", "--pair-style", "lj/smooth/linear 7", "--pair-coeff", "* * 0.0104 3.4"


@pytest.mark.long
def test_the_cutoffs_of_the_protocol_follow_a_cell_under_pressure(mctheat, short):
    words = (
        "--set",
        "md.pressure=5",
        "--set",
        "md.timestep=5",
        "--set",
        "kappa.mesh=5,5,5",
        "--symmetry-tolerance",
        0.002,
    )
    (result,) = json.loads(mctheat("run", *ARGON, *short, *words, "--temperatures", 60).stdout)["results"]
    bond = np.linalg.norm(result["cell"][0])
    assert bond < 3.35
    assert bond < result["cutoffs"][2] < np.sqrt(2) * bond


@pytest.mark.long
def test_every_temperature_gets_the_errors_of_shared_cutoffs(mctheat, short):
    limits = "--set", "convergence.most_frames=40", "--set", "convergence.most_trials=3", "--set", "fit.cutoffs=6.8,4.2"
    kappa = "--set", "kappa.mesh=5,5,5", "--set", "kappa.most_points=800", "--set", "kappa.boundary_length=300"
    words = "--temperatures", "300,900", "--constants-from", 600, "--converge", 0.9
    cool, hot = json.loads(mctheat("run", *SILICON, *short, *limits, *kappa, *words).stdout)["results"]
    assert cool["cutoffs"] == hot["cutoffs"]
    for result in (cool, hot):
        kappas = [trial["kappa_mean"] for trial in result["trials"]]
        changes = [pytest.approx(abs(after / before - 1)) for before in kappas for after in kappas if before != after]
        assert result["error_budget"]["cutoff_2"] in changes
        assert result["error_budget"]["cutoff_3"] in changes
    assert cool["error_budget"]["cutoff_3"] != hot["error_budget"]["cutoff_3"]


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
    del builder.force_constants
    with pytest.raises(ValueError, match="give either `potential`"):
        run(builder)


def test_values_may_be_written_as_in_python():
    words = "a=False", "b=None", "c=.5", "d=1.,2", "e=7net-0", "f=true"
    assert _assignments(None, None, words) == {"a": False, "b": None, "c": 0.5, "d": [1, 2], "e": "7net-0", "f": True}


def test_a_setting_of_another_command_gets_a_warning(mctheat):
    words = "--temperatures", 300, "--set", "kappa.thickness=3"
    assert "--set kappa.thickness has no effect" in mctheat("green-kubo", *SILICON, *words, status=1).stderr
