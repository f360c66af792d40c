"""The workflow on a Slurm cluster over SSH, and the faults that a scheduler causes."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import models
import numpy as np
import pytest
from conftest import EXAMPLES, SCRIPTS, TESTS, Session
from signals import ARGON, PROCESSES, said, stopped, wait_for

from aiida_mctheat import api

CLUSTER = TESTS.parent / ".ci" / "cluster"
PROGRAMS = "sshd", "munged", "slurmctld", "slurmd", "sbatch"
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(
        os.geteuid() != 0 or not all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in PROGRAMS),
        reason="needs root, and Debian's openssh-server, munge, slurmctld, slurmd and slurm-client",
    ),
]
KAPPA = {"mesh": [13, 13, 13], "mc4": [5, 5, 5]}


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory(prefix="cluster-") as folder:  # the path of a socket must be short
        port = subprocess.check_output([CLUSTER, "start", folder], text=True, timeout=60).strip()
        try:
            yield Path(folder), port
        finally:
            subprocess.run([CLUSTER, "stop", folder], check=True, timeout=60)


@pytest.fixture(scope="module")
def session(cluster, tmp_path_factory):
    """A profile with the computer `cluster`, set up as the manual says."""
    (folder, port), session = cluster, Session(tmp_path_factory.mktemp("workstation"))
    session.environment["SLURM_CONF"] = str(folder / "slurm.conf")  # for the faults
    with session.daemon():
        launcher = f"{SCRIPTS / 'mpirun'} -launcher fork -np {{tot_num_mpiprocs}}"
        place = "-L", "cluster", "-H", "127.0.0.1", "-T", "core.ssh", "-S", "core.slurm", "-w", folder / "work"
        session.run("verdi", "computer", "setup", "-n", *place, "-m", launcher, "--mpiprocs-per-machine", 1)
        login = (
            "--username",
            "root",
            "--port",
            port,
            "--key-filename",
            folder / "user_key",
            "--key-policy",
            "AutoAddPolicy",
        )
        alone = "--no-look-for-keys", "--no-allow-agent", "--no-load-system-host-keys", "--no-use-login-shell"
        session.run("verdi", "computer", "configure", "core.ssh", "cluster", "-n", *login, *alone, "--safe-interval", 0)
        session.evaluate("answer = orm.load_computer('cluster').set_minimum_job_poll_interval(1)")
        assert "has no executable" in session.mctheat("setup", "cluster", "--bin", "/nowhere", status=1).stderr
        session.mctheat("setup", "cluster", "--bin", SCRIPTS)
        yield session


def test_the_doctor_passes_it_and_finds_what_is_wrong(session, tmp_path):
    findings = json.loads(session.mctheat("doctor", "cluster", "--pair-style", "sw", "--json", "-").stdout)["findings"]
    assert [finding["state"] for finding in findings] == ["ok"] * 7

    (tmp_path / "sitecustomize.py").write_text("import aiida_mctheat; aiida_mctheat.__version__ = '7.3.1'")
    session.mctheat("setup", "cluster", "--bin", SCRIPTS, "--prepend-text", f"export PYTHONPATH={tmp_path}")
    launcher = session.evaluate(
        "c = orm.load_computer('cluster'); answer = c.get_mpirun_command(); c.set_mpirun_command(['env'])"
    )
    done = session.mctheat("doctor", "cluster", "--pair-style", "mtp", status=1)
    session.evaluate(f"answer = orm.load_computer('cluster').set_mpirun_command({launcher})")
    session.mctheat("setup", "cluster", "--bin", SCRIPTS)
    assert "fails in: mctheat; styles; MPI, mctheat; MPI, LAMMPS" in done.stderr
    assert "version 7.3.1 there" in done.stdout
    assert "it lacks pair_style mtp" in done.stdout


def test_a_stopped_command_cancels_its_job(session):
    # The job would wait for good, and so costs nothing.
    words = "--bin", SCRIPTS, "--lammps", "lmp -sf omp", "--wallclock-limit", 600
    assert session.mctheat("setup", "cluster", *words).stdout.splitlines()[0].endswith("/lmp -sf omp")
    run = "run", *ARGON, "--temperatures", 30, "--computer", "cluster", "--option", "prepend_text=sleep 600"
    assert "over the limit of 600 s" in session.mctheat(*run, "--option", "max_wallclock_seconds=601", status=1).stderr
    with stopped(session, ["mctheat", *run], signal.SIGINT, group=True, alone=False) as child:
        wait_for(lambda: "30 K npt: running on cluster" in said(session), child)
    assert not session.run("squeue", "--noheader").stdout
    script = f"{PROCESSES}answer = answer, jobs[0].base.repository.get_object_content('_aiidasubmit.sh')"
    jobs, text = session.evaluate(script)
    assert jobs == [["MdC", 316, False]]
    assert "/lmp' '-sf' 'omp' '-in'" in text
    session.mctheat("setup", "cluster", "--bin", SCRIPTS, "--wallclock-limit", 0)


def test_the_workflow_and_its_jobs_outlast_the_faults(session):
    model = models.zincblende()
    api.write_force_constants(session.folder / "constants.h5", model.force_constants())
    api.write_samples(session.folder / "samples.h5", model.samples(np.diag([3, 3, 3]), 400))
    (session.folder / "kappa.json").write_text(json.dumps(KAPPA))
    done = session.run("verdi", "run", TESTS / "cluster_faults.py", EXAMPLES / "structures" / "Si.vasp")
    found = json.loads(done.stdout.splitlines()[-1])

    # The daemon was restarted and the NVT job cancelled. Only that one ran twice, and the fit ran at home.
    assert found["workflow"]["status"] == 0
    jobs = [
        (job["label"], job["computer"], job["status"])
        for job in found["workflow"]["jobs"]
        if "Label" not in job["label"]
    ]
    assert jobs == [
        ("FitPotentialCalculation", "cluster", 0),
        ("MdCalculation", "cluster", 0),
        ("MdCalculation", "cluster", 316),
        ("MdCalculation", "cluster", 0),
        ("FitCalculation", "mctheat-local", 0),
        ("FitCalculation", "mctheat-local", 0),  # of the correction
        ("KappaCalculation", "cluster", 0),
    ]
    last = found["workflow"]["jobs"][-1]
    assert "'-np' '2'" in last["script"]
    assert "#SBATCH --ntasks-per-node=2" in last["script"]
    assert all(
        job["cleaned"] and not any("from-" in name or "restart" in name for name in job["kept"])
        for job in found["workflow"]["jobs"]
    )

    assert [job["status"] for job in found["time"]["jobs"]] == [315, 0]
    assert "DUE TO TIME LIMIT" in found["time"]["jobs"][0]["errors"]
    assert "resumed from the checkpoint" in found["time"]["jobs"][1]["errors"]
    plain = api.compute_conductivity(model.force_constants(), api.KappaSettings(temperature=300, **KAPPA))
    np.testing.assert_allclose(found["kappa"], plain.kappa, atol=1e-10)

    assert found["refused"][0] == 317
    assert "Requested time limit is invalid" in found["refused"][1]

    statuses = [job["status"] for job in found["memory"]["jobs"]]
    assert statuses == [306] * (len(statuses) - 1) + [0] != [0]
    assert "memory limit" in found["memory"]["jobs"][0]["errors"]
