"""Limits and self-consistent lines, as a whole workflow meets them."""

import json

import pytest
from ase.build import bulk
from conftest import EXAMPLES, Session

SILICON = "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si", "--protocol", "fast"
COUNT = "answer = orm.QueryBuilder().append(orm.ProcessNode).count()"


def test_a_dry_run_foretells_every_step_and_runs_no_job(tmp_path):
    session = Session(tmp_path)
    words = EXAMPLES / "structures" / "Si.vasp", *SILICON, "--temperatures", "300,600", "--train", "pod"
    done = session.mctheat("run", *words, "--set", "kappa.mesh=5,5,5", "--dry-run", "--json", "-")
    steps = json.loads(done.stdout)["steps"]
    jobs = {"label": 5, "model": 5, "explore": 8, "npt": 2, "nvt": 2, "fit": 2, "correction": 2, "kappa": 2}
    assert {step["step"]: step["jobs"] for step in steps} == jobs
    assert all(step["seconds"] > 0 and 1e7 < step["memory"] < 2e9 for step in steps)
    assert session.evaluate(COUNT) == 0


def test_a_workflow_that_cannot_fit_is_refused_before_its_first_job(tmp_path):
    session, atoms = Session(tmp_path), bulk("Si", cubic=True)
    atoms.rattle(0.15, seed=1)
    atoms.write(tmp_path / "rattled.vasp")
    words = "--temperatures", 300, *SILICON
    done = session.mctheat(
        "run", "rattled.vasp", *words, "--set", "fit.cutoffs=6,6,5", "--set", "fit.solver=dense", status=1
    )
    assert "a fit of" in done.stderr.splitlines()[-1]
    done = session.mctheat(
        "run", EXAMPLES / "structures" / "Si.vasp", *words, "--set", "kappa.mesh=999,999,999", status=1
    )
    assert "use a coarser 'mesh'" in done.stderr
    assert session.evaluate(COUNT) == 0


@pytest.mark.long
def test_a_workflow_takes_hot_argon_near_to_its_green_kubo_value(mctheat):
    """Dynamics gives 0.19 W/m/K in 500 atoms, of which the harmonic current has 0.11; see docs/validation.md."""
    argon = (
        EXAMPLES / "structures" / "Ar.vasp",
        "--pair-style",
        "lj/smooth/linear 8.0",
        "--pair-coeff",
        "* * 0.0104 3.4",
    )
    settings = (
        "md.timestep=20",
        "npt.interval=1",
        "kappa.classical=true",
        "kappa.scattering=3ph,4ph",
        "kappa.mesh=8,8,8",
    )
    words = [word for each in (*settings, "kappa.mc4=3,3,3", "fit.blocks=3") for word in ("--set", each)]
    done = mctheat(
        "run", *argon, "--temperatures", 60, "--protocol", "fast", *words, "--anharmonic-current", "--json", "-"
    )
    (found,) = json.loads(done.stdout)["results"]
    assert found["kappa_mean"] == pytest.approx(0.19, rel=0.12)
    assert found["kappa_anharmonic"][0][0] == pytest.approx(0.08, rel=0.25)
    assert found["kappa_one_shot"][0][0] < 0.16
    assert found["expected_deviation"]["covered"]
