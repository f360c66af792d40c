"""Campaigns and convergence through the daemon."""

import csv
import json
import signal

import pytest
from ase.build import bulk
from conftest import Session
from signals import said, stopped, wait_for

pytestmark = pytest.mark.long
SETTINGS = {
    "md": {"supercell": [4, 4, 4], "equilibration": 6, "timestep": 15},
    "npt": {"interval": 1, "frames": 3},
    "nvt": {"frames": 16, "interval": 0.6},
    "fit": {"cutoffs": [6.0, 4.5]},
    "kappa": {"mesh": [5, 5, 5], "sigma": 0.15},
}
ARGON = (
    "--pair-style",
    "lj/smooth/linear 7.0",
    "--pair-coeff",
    "* * 0.0104 3.4",
    "--settings",
    "small.json",
    "--temperatures",
    30,
)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    session = Session(tmp_path_factory.mktemp("campaign"))
    (session.folder / "small.json").write_text(json.dumps(SETTINGS))
    with session.daemon():
        yield session


def test_only_what_is_missing_is_submitted_and_failures_are_told_apart(session):
    folder = session.folder / "crystals"
    folder.mkdir()
    bulk("Ar", "fcc", a=5.3).write(folder / "=Ar.vasp")
    bulk("Ar", "sc", a=3.8).write(folder / "b-unstable.cif")
    (folder / "a-broken.vasp").write_text("Kr\n1.0\n0 2.6 2.6\n")

    def submit(*words):
        done = session.mctheat("campaign", "submit", "noble", "crystals", *ARGON, "--json", "-", *words)
        return json.loads(done.stdout)["counts"], [
            line.split()[1] for line in done.stderr.splitlines() if "Submitted" in line
        ]

    assert submit("--max-concurrent", 1) == ({"waiting": 2, "running": 1, "finished": 0, "failed": 0}, ["=Ar.vasp"])
    waiting = "mctheat", "campaign", "submit", "noble", "crystals", *ARGON, "--wait"
    with stopped(session, waiting, signal.SIGINT, group=True, alone=False) as child:
        wait_for(lambda: "Submitted b-unstable.cif" in said(session), child)
    assert "go on in the daemon" in said(session)
    assert submit("--wait") == ({"waiting": 0, "running": 0, "finished": 1, "failed": 2}, [])
    shown = session.mctheat("campaign", "status", "noble", "--csv", "kappa.csv").stdout
    assert "INVALID_FILE (1)\n  a-broken.vasp: " in shown
    assert "(1)\n  b-unstable.cif: npt <" in shown
    with (session.folder / "kappa.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert (row["name"], row["formula"], row["temperature_K"]) == ("'=Ar.vasp", "Ar", "30")
    assert f"{float(row['kappa_mean']):.4g}" in shown
    assert submit()[1] == []


def test_a_group_converges_or_says_in_what_it_has_not(session):
    session.evaluate(
        "from ase.build import bulk; node = orm.StructureData(ase=bulk('Ar', 'fcc', a=5.3)).store();"
        "answer = orm.Group('solids').store().add_nodes(node)"
    )
    budget = (
        ("--set", "convergence.most_trials=4"),
        ("--set", "convergence.most_frames=24"),
        ("--set", "kappa.most_points=1000"),
    )
    words = (
        "campaign",
        "submit",
        "careful",
        "solids",
        *ARGON,
        "--converge",
        0.03,
        *(word for pair in budget for word in pair),
    )
    (crystal,) = json.loads(session.mctheat(*words, "--wait", "--json", "-").stdout)["crystals"]
    (result,) = crystal["results"]
    assert [trial["frames"] for trial in result["trials"]] == [16, 24, 24, 24]
    assert result["frames"] == 24
    assert set(result["error_budget"]) == {"sampling", "md", "mesh", "cutoff_2", "cutoff_3"}
    assert {"md", "mesh"} <= set(result["unconverged"])
    assert "κ is not converged to 3% in " in result["warnings"][-1]
    script = """
jobs = [job for job in orm.load_node({!r}).called_descendants if job.process_label == "MdCalculation"]
jobs.sort(key=lambda job: job.pk)
first, more = (next(job.outputs.samples.get_samples().chunks())[1] for job in jobs[-2:])
answer = bool((first == more[:16]).all())
"""
    assert session.evaluate(script.format(crystal["uuid"]))  # the first frames are kept
