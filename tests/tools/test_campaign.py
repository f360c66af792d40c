"""Campaigns through the daemon."""

import csv
import json
import signal

import pytest
from ase.build import bulk
from conftest import Session
from signals import in_one_process, said, stopped, wait_for

pytestmark = pytest.mark.long
SETTINGS = {
    "md": {"supercell": [4, 4, 4], "equilibration": 6, "timestep": 15},
    "npt": {"interval": 1, "frames": 3},
    "nvt": {"frames": 16, "interval": 0.6},
    "fit": {"cutoffs": [6.0, 4.5]},
    "kappa": {"mesh": [5, 5, 5], "sigma": 0.15},
}
ARGON = "--pair-style", "lj/smooth/linear 7.0", "--pair-coeff", "* * 0.0104 3.4", "--settings", "small.json"
ARGON += "--temperatures", 30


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

    def outcome(done):
        submitted = [line.split()[1] for line in done.stderr.splitlines() if "Submitted" in line]
        return json.loads(done.stdout)["counts"], submitted

    submit = "mctheat", "campaign", "submit", "noble", "crystals", *ARGON, "--json", "-"
    first = session.run(*submit, "--max-concurrent", 1)
    assert outcome(first) == ({"waiting": 2, "running": 1, "finished": 0, "failed": 0}, ["=Ar.vasp"])
    with stopped(session, [*submit, "--wait"], signal.SIGINT, group=True, alone=False) as child:
        wait_for(lambda: "Submitted b-unstable.cif" in said(session), child)
    assert "go on in the daemon" in said(session)
    status = "mctheat", "campaign", "status", "noble", "--csv", "kappa.csv"
    waited, told, again = in_one_process(session, (*submit, "--wait"), status, submit)
    assert outcome(waited) == outcome(again) == ({"waiting": 0, "running": 0, "finished": 1, "failed": 2}, [])
    shown = told.stdout
    assert "INVALID_FILE (1)\n  a-broken.vasp: " in shown
    assert "(1)\n  b-unstable.cif: npt <" in shown
    with (session.folder / "kappa.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert (row["name"], row["formula"], row["temperature_K"]) == ("'=Ar.vasp", "Ar", "30")
    assert f"{float(row['kappa_mean']):.4g}" in shown


GROUP = """
from ase.build import bulk
orm.Group("solids").store().add_nodes(orm.StructureData(ase=bulk("Ar", "fcc", a=5.3)).store())
"""
FRAMES = """
(chain,) = orm.load_group("careful").nodes
jobs = sorted((job for job in chain.called_descendants if job.process_label == "MdCalculation"), key=lambda job: job.pk)
answer = [next(job.outputs.samples.get_samples().chunks())[1].tolist() for job in jobs[-2:]]
"""


def test_a_group_is_a_source_and_more_frames_keep_the_first_ones(session):
    budget = "--set", "convergence.most_trials=2", "--set", "convergence.most_frames=24"
    words = "careful", "solids", *ARGON, "--converge", 0.03, *budget, "--set", "kappa.most_points=1000"
    submit = "mctheat", "campaign", "submit", *words, "--wait", "--json", "-"
    _, done, (first, more) = in_one_process(session, GROUP, submit, FRAMES)
    (crystal,) = json.loads(done.stdout)["crystals"]
    (result,) = crystal["results"]
    assert [trial["frames"] for trial in result["trials"]] == [len(first), len(more)] == [16, 24]
    assert first == more[:16]
    assert result["frames"] == 24
    assert "κ is not converged to 3% in " in result["warnings"][-1]
