"""The faults that only real jobs show. `test_cluster.py` has those that a scheduler causes."""

import re
import shlex
import subprocess
from pathlib import Path

import models
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from conftest import SCRIPTS, TESTS
from signals import slow_rows

from aiida_mctheat import api
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.data.results import ForceConstantsData

SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 1.0, "frames": 4, "interval": 0.2}
SAMPLED = {"mesh": [4, 4, 4], "mc4": [2, 2, 2]}
pytestmark = pytest.mark.long


def jobs(node):
    return sorted(node.called, key=lambda job: job.pk)


def statuses(node):
    return [job.exit_status for job in jobs(node)]


@pytest.fixture(autouse=True)
def seldom_polled(aiida_localhost):
    """With no pause, the engine takes a core for as long as a job runs."""
    aiida_localhost.set_minimum_job_poll_interval(0.5)


@pytest.fixture
def wrapped(code, tmp_path):
    """A code that runs a script, in which `real` is the program and `first` is true on the first call alone."""

    def make(name, script):
        path, mark = tmp_path / name, shlex.quote(str(tmp_path / "called"))
        head = f"#!/bin/bash\nreal={shlex.quote(str(SCRIPTS / name))}\nfirst() {{ mkdir {mark} 2>/dev/null; }}\n"
        path.write_text(head + script + "\n")
        path.chmod(0o755)
        return code(path)

    return make


@pytest.fixture
def md():
    def run(ensemble, lammps, options=None, **settings):
        job = {
            "code": lammps,
            "structure": orm.StructureData(ase=bulk("Si", a=5.431)),
            "potential": PotentialData.from_lammps("sw", "* * Si.sw Si"),
            "temperature": 800,
            "parameters": {"ensemble": ensemble, **SHORT, **settings},
            "metadata": {"options": options or {}},
        }
        return run_get_node(WorkflowFactory("mctheat.md"), job=job).node

    return run


def steps_run(job):
    """The first step of a job, and how many it ran."""
    log = job.outputs.retrieved.get_object_content("lammps.out")
    return int(re.search(r"Current step *: (\d+)", log)[1]), sum(map(int, re.findall(r"for (\d+) steps", log)))


def test_dynamics_goes_on_across_wall_times_and_is_cached_whole(md, wrapped):
    # The first job dawdles at its first save, until LAMMPS' own clock stops it.
    lammps = wrapped("lmp", """! first || echo 'shell sleep 3' >>save.lmp; exec "$real" "$@" """)
    inputs = {"lammps": lammps, "options": {"max_wallclock_seconds": 5}}
    node = md("nvt", **inputs)
    assert statuses(node) == [315] * (len(jobs(node)) - 1) + [0] != [0]
    assert {job.get_option("max_wallclock_seconds") for job in jobs(node)} == {5}
    starts = [steps_run(job)[0] for job in jobs(node)]
    assert starts == sorted(starts)
    assert 0 < starts[-1] == 900 - steps_run(jobs(node)[-1])[1]
    assert node.outputs.samples.summary["frames"] == 4
    with enable_caching():
        assert all(job.base.caching.is_created_from_cache for job in jobs(md("nvt", **inputs)))


def test_killed_dynamics_goes_on_from_its_restart_file(md, wrapped):
    script = """if first; then
        echo 'if "$(step) > 500" then "shell touch held" "shell sleep 100"' >>save.lmp
        setsid "$real" "$@" & until [ -f held ]; do sleep 0.1; done
        kill -KILL -- -$!; wait
    else exec "$real" "$@"; fi"""
    node = md("npt", wrapped("lmp", script), frames=30)
    assert statuses(node) == [316, 0]
    assert steps_run(jobs(node)[1])[0] == 600
    assert node.outputs.results["volume"] == pytest.approx(40.3, abs=0.15)


def test_the_cache_does_not_replay_a_chain_that_gave_up(md, wrapped, tmp_path):
    lammps = wrapped("lmp", f'[ -e {tmp_path}/mended ] && exec "$real" "$@"; kill -KILL $$')
    with enable_caching():
        assert statuses(md("nvt", lammps)) == [316] * 4
        (tmp_path / "mended").touch()
        assert statuses(md("nvt", lammps)) == [0]


def kappa(code):
    """Its wall time is so short that it saves every row."""
    job = {
        "code": code,
        "force_constants": ForceConstantsData.from_force_constants(models.zincblende().force_constants()),
        "temperature": 300,
        "parameters": SAMPLED,
        "metadata": {"options": {"max_wallclock_seconds": 3}},
    }
    return run_get_node(WorkflowFactory("mctheat.kappa"), job=job).node


@pytest.mark.filterwarnings("ignore:GaP has no Born charges")
def test_killed_kappa_goes_on_from_its_checkpoint(wrapped, tmp_path):
    script = f"""if first; then
        {slow_rows(tmp_path)}
        "$real" "$@" & until ls ../../../mctheat-checkpoints/*/*.npz >/dev/null 2>&1; do sleep 0.1; done
        kill -KILL $!; wait
    else exec "$real" "$@"; fi"""
    node = kappa(wrapped("mctheat", script))
    assert statuses(node) == [316, 0]
    assert "resumed from the checkpoint" in jobs(node)[1].get_scheduler_stderr()
    plain = api.compute_conductivity(
        models.zincblende().force_constants(), api.KappaSettings(temperature=300, **SAMPLED)
    )
    np.testing.assert_allclose(node.outputs.conductivity.kappa, plain.kappa, atol=1e-10)
    assert not list(Path(jobs(node)[0].computer.get_workdir(), "mctheat-checkpoints").iterdir())


@pytest.fixture
def contained(aiida_localhost):
    """Make a code run in a container that hides every other folder of its computer."""
    engine, workdir = TESTS / "container", Path(aiida_localhost.get_workdir())
    (own := workdir / "own").mkdir(parents=True, exist_ok=True)
    (workdir / "other").touch()
    seen = subprocess.run([engine, workdir, "ls", ".."], cwd=own, capture_output=True, text=True)
    if seen.returncode:
        pytest.skip(f"needs user namespaces: {seen.stderr}")
    assert seen.stdout.split() == ["own"]

    def make(code):
        container = {"engine_command": f"{engine} {{image_name}}", "image_name": str(workdir)}
        path = str(code.filepath_executable)
        return orm.ContainerizedCode(computer=code.computer, filepath_executable=path, **container).store()

    return make


def test_kappa_in_a_container_is_brought_its_checkpoint(wrapped, contained, tmp_path_factory):
    hooks = tmp_path_factory.mktemp("hooks")  # outside of what the container hides
    # The first job, which has no parent, saves nothing, and the second is ended as a scheduler would.
    script = f"""grep -q 'checkpoints[*]' .aiida/calcinfo.json || exit
    [ ! -d mctheat-checkpoints ] || exec "$real" "$@"
    {slow_rows(hooks)}
    "$real" "$@" & until ls mctheat-checkpoints/*/*.npz >/dev/null 2>&1; do sleep 0.1; done
    kill -TERM $!; wait $!; echo "status $?" >&2"""
    node = kappa(contained(wrapped("mctheat", script)))
    assert statuses(node) == [316, 316, 0]
    assert "status 143" in jobs(node)[1].get_scheduler_stderr()
    assert "resumed from the checkpoint" in jobs(node)[2].get_scheduler_stderr()


def test_labelling_in_a_container_is_brought_its_labels(code, contained, tmp_path):
    log = tmp_path / "calls"
    job = {
        "code": contained(code("mctheat")),
        "frames": FramesData.from_atoms([bulk("Cu", a=3.5 + 0.05 * step) for step in range(4)], labelled=False),
        "reference": ReferenceData.from_ase("adapters.Fragile", {"log": str(log), "dies": 3}),
        "metadata": {"options": {"environment_variables": {"PYTHONPATH": str(TESTS)}}},
    }
    node = run_get_node(WorkflowFactory("mctheat.label"), job=job).node
    assert statuses(node) == [316, 0]
    assert node.outputs.results["reused"] == 2
