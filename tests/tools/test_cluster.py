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
from signals import ARGON, PROCESSES, in_one_process, said, slow_rows, stopped, wait_for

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
KAPPA = {"mesh": [7, 7, 7], "mc4": [2, 2, 2]}
SETUP = "mctheat", "setup", "cluster", "--bin", SCRIPTS
LAUNCHER = f"{SCRIPTS / 'mpirun'} -launcher fork -np {{tot_num_mpiprocs}}"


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
        place = "-L", "cluster", "-H", "127.0.0.1", "-T", "core.ssh", "-S", "core.slurm", "-w", folder / "work"
        login = "--username", "root", "--port", port, "--key-filename", folder / "user_key"
        login += "--key-policy", "AutoAddPolicy", "--safe-interval", 0
        alone = "--no-look-for-keys", "--no-allow-agent", "--no-load-system-host-keys", "--no-use-login-shell"
        *done, missing, _ = in_one_process(
            session,
            ("verdi", "computer", "setup", "-n", *place, "-m", LAUNCHER, "--mpiprocs-per-machine", 1),
            ("verdi", "computer", "configure", "core.ssh", "cluster", "-n", *login, *alone),
            SETUP,
            ("mctheat", "setup", "cluster", "--bin", "/nowhere"),
            "orm.load_computer('cluster').set_minimum_job_poll_interval(2)",
        )
        assert [each.status for each in (*done, missing)] == [0, 0, 0, 1], done
        assert "has no executable" in missing.stderr
        yield session


def test_the_doctor_passes_it_and_finds_what_is_wrong(session, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import aiida_mctheat; aiida_mctheat.__version__ = '7.3.1'")
    well, _, _, done, _, _ = in_one_process(
        session,
        ("mctheat", "doctor", "cluster", "--pair-style", "sw", "--json", "-"),
        (*SETUP, "--prepend-text", f"export PYTHONPATH={tmp_path}"),
        "orm.load_computer('cluster').set_mpirun_command(['env'])",
        ("mctheat", "doctor", "cluster", "--pair-style", "mtp"),
        f"orm.load_computer('cluster').set_mpirun_command({LAUNCHER.split()})",
        SETUP,
    )
    assert [finding["state"] for finding in json.loads(well.stdout)["findings"]] == ["ok"] * 7
    assert (well.status, done.status) == (0, 1)
    assert "fails in: mctheat; styles; MPI, mctheat; MPI, LAMMPS" in done.stderr
    assert "version 7.3.1 there" in done.stdout
    assert "it lacks pair_style mtp" in done.stdout


def test_a_stopped_command_cancels_its_job(session):
    # The job would wait for good, and so costs nothing.
    run = "run", *ARGON, "--temperatures", 30, "--computer", "cluster", "--option", "prepend_text=sleep 600"
    codes, refused = in_one_process(
        session,
        (*SETUP, "--lammps", "lmp -sf omp", "--wallclock-limit", 600),
        ("mctheat", *run, "--option", "max_wallclock_seconds=601"),
    )
    assert codes.stdout.splitlines()[0].endswith("/lmp -sf omp")
    assert refused.status == 1
    assert "over the limit of 600 s" in refused.stderr
    with stopped(session, ["mctheat", *run], signal.SIGINT, group=True, alone=False) as child:
        wait_for(lambda: "30 K npt: running on cluster" in said(session), child)
    assert not session.run("squeue", "--noheader").stdout
    script = f"{PROCESSES}answer = answer, jobs[0].base.repository.get_object_content('_aiidasubmit.sh')"
    (jobs, text), _ = in_one_process(session, script, (*SETUP, "--wallclock-limit", 0))
    assert jobs == [["MdC", 316, False]]
    assert "/lmp' '-sf' 'omp' '-in'" in text


@pytest.mark.filterwarnings("ignore:GaP has no Born charges")
def test_the_workflow_and_its_jobs_outlast_the_faults(session, tmp_path):
    model, slow = models.zincblende(), slow_rows(tmp_path)
    api.write_force_constants(session.folder / "constants.h5", model.force_constants())
    api.write_samples(session.folder / "samples.h5", model.samples(np.diag([3, 3, 3]), 400))
    (session.folder / "kappa.json").write_text(json.dumps(KAPPA))
    done = session.run("verdi", "run", TESTS / "cluster_faults.py", EXAMPLES / "structures" / "Si.vasp", slow)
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
