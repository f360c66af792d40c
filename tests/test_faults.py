"""Faults of real jobs on this machine, and their handlers. `test_cluster.py` has those that a scheduler causes."""

import re
import shlex
from pathlib import Path

import models
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from conftest import SCRIPTS, assert_fails

from aiida_mctheat import api
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ForceConstantsData, SamplesData

SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 1.0, "frames": 4, "interval": 0.2}
MODEL = models.zincblende(orders=(2, 3))


def jobs(node):
    return sorted(node.called, key=lambda job: job.pk)


def statuses(node):
    return [job.exit_status for job in jobs(node)]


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
def md(code):
    def run(ensemble, lammps=None, a=5.431, temperature=800, options=None, **settings):
        job = {
            "code": lammps or code("lmp"),
            "structure": orm.StructureData(ase=bulk("Si", a=a)),
            "potential": PotentialData.from_lammps("sw", "* * Si.sw Si"),
            "temperature": temperature,
            "parameters": {"ensemble": ensemble, **SHORT, **settings},
            "metadata": {"options": options or {}},
        }
        return run_get_node(WorkflowFactory("mctheat.md"), job=job).node

    return run


def steps_run(job):
    """The first step of a job, and how many it ran."""
    log = job.outputs.retrieved.get_object_content("lammps.out")
    return int(re.search(r"Current step *: (\d+)", log)[1]), sum(map(int, re.findall(r"for (\d+) steps", log)))


def test_dynamics_goes_on_across_wall_times_and_is_cached_whole(md, code):
    inputs = {"lammps": code("lmp"), "frames": 200, "options": {"max_wallclock_seconds": 2}}
    node = md("nvt", **inputs)
    assert statuses(node) == [315] * (len(jobs(node)) - 1) + [0] != [0]
    starts = [steps_run(job)[0] for job in jobs(node)]
    assert starts == sorted(starts)
    assert 0 < starts[-1] == 20500 - steps_run(jobs(node)[-1])[1]
    virial = sum((u * f).sum() for u, f in node.outputs.samples.get_samples().chunks())
    assert -virial / (200 * 159 * 8.617333e-5) == pytest.approx(800, rel=0.05)
    with enable_caching():
        assert all(job.base.caching.is_created_from_cache for job in jobs(md("nvt", **inputs)))


def test_killed_dynamics_goes_on_from_its_restart_file(md, wrapped):
    script = """if first; then
        "$real" "$@" & until [ -f state.restart ] && [ -s frames.from-0 ]; do sleep 0.02; done
        pkill -KILL -P $!; kill -KILL $!; wait
    else exec "$real" "$@"; fi"""
    node = md("npt", wrapped("lmp", script), frames=80)
    assert statuses(node) == [316, 0]
    assert steps_run(jobs(node)[1])[0] > 0
    assert node.outputs.results["volume"] == pytest.approx(40.3, abs=0.15)


def test_the_cache_does_not_replay_a_chain_that_gave_up(md, wrapped, tmp_path):
    lammps = wrapped("lmp", f'[ -e {tmp_path}/mended ] && exec "$real" "$@"; kill -KILL $$')
    with enable_caching():
        assert statuses(md("nvt", lammps)) == [316] * 4
        (tmp_path / "mended").touch()
        assert statuses(md("nvt", lammps)) == [0]


@pytest.mark.long
def test_a_failure_to_add_frames_leaves_a_kappa_that_is_not_converged(wrapped, code):
    chain = WorkflowFactory("mctheat.conductivity")
    builder = chain.get_builder_from_protocol(
        wrapped("lmp", '[ ! -e state.restart ] && exec "$real" "$@"; echo "ERROR: no more"; exit 1'),
        code("mctheat"),
        structure=orm.StructureData(ase=bulk("Si")),
        potential=PotentialData.from_lammps("sw", "* * Si.sw Si"),
        temperatures=[1000],
        protocol="fast",
        overrides={
            "md": {**SHORT, "frames": 16},
            "fit": {"cutoffs": [4.0, 2.5]},
            "kappa": {"mesh": [5, 5, 5], "most_points": 1400},
            "convergence": {"tolerance": 0.01, "most_trials": 3},
        },
    )
    (results,) = run_get_node(builder).result["results"]
    assert [(trial["frames"] > 16, bool(trial["kappa_mean"])) for trial in results["trials"]] == [
        (False, True),
        (True, False),
        (False, True),
    ]
    assert "md" in results["unconverged"]


def test_truncated_frames_are_computed_again(md, wrapped):
    node = md("nvt", wrapped("lmp", '"$real" "$@"; ! first || truncate --size=-700 frames.from-0'))
    assert statuses(node) == [302, 0]
    assert node.outputs.samples.summary["frames"] == 4


def test_lost_atoms_halve_the_step_twice_at_most(md):
    node = md("nvt", timestep=25.0, interval=0.5)
    assert statuses(node)[0] == 311
    assert jobs(node)[-1].inputs.parameters["timestep"] == 25 / 2 ** (len(jobs(node)) - 1)
    assert node.is_finished_ok
    hopeless = md("nvt", timestep=200.0, interval=10, frames=20)
    assert statuses(hopeless) == [311] * 3
    assert_fails(hopeless, "UNSTABLE_DYNAMICS", "time step")


def test_a_cell_that_drifts_runs_on(md):
    node = md("npt", a=5.55, temperature=20, equilibration=0, frames=10, interval=0.2)
    assert statuses(node) == [314] * (len(jobs(node)) - 1) + [0] != [0]
    assert steps_run(jobs(node)[1]) == (1000, 1000)
    assert node.outputs.results["volume"] == pytest.approx(5.431**3 / 4, rel=4e-3)


def kappa(code, options=None, **settings):
    job = {
        "code": code,
        "force_constants": ForceConstantsData.from_force_constants(models.zincblende().force_constants()),
        "temperature": 300,
        "parameters": {"mesh": [4, 4, 4], **settings},
        "metadata": {"options": options or {}},
    }
    return run_get_node(WorkflowFactory("mctheat.kappa"), job=job).node


def test_killed_kappa_goes_on_from_its_checkpoint(wrapped):
    script = """if first; then
        "$real" "$@" & until ls ../../../mctheat-checkpoints/*/*.npz >/dev/null 2>&1; do sleep 0.02; done
        kill -KILL $!; wait
    else exec "$real" "$@"; fi"""
    settings = {"mesh": [9, 9, 9], "mc4": [5, 5, 5]}
    node = kappa(wrapped("mctheat", script), {"max_wallclock_seconds": 3}, **settings)
    assert statuses(node) == [316, 0]
    assert "resumed from the checkpoint" in jobs(node)[1].get_scheduler_stderr()
    plain = api.compute_conductivity(
        models.zincblende().force_constants(), api.KappaSettings(temperature=300, **settings)
    )
    np.testing.assert_allclose(node.outputs.conductivity.kappa, plain.kappa, atol=1e-10)
    assert not list(Path(jobs(node)[0].computer.get_workdir(), "mctheat-checkpoints").iterdir())


def test_too_little_memory_is_doubled(code):
    node = kappa(code("mctheat"), {"max_memory_kb": 150_000})
    assert statuses(node) == [306, 0]
    assert jobs(node)[1].get_option("max_memory_kb") == 300_000


def test_a_truncated_result_is_computed_again(wrapped):
    script = '"$real" "$@"; ! first || truncate --size=3000 result.h5'
    samples = SamplesData.from_samples(MODEL.samples(np.diag([3, 3, 3]), 10))
    job = {"code": wrapped("mctheat", script), "samples": samples, "parameters": {"cutoffs": [3.5]}}
    assert statuses(run_get_node(WorkflowFactory("mctheat.fit"), job=job).node) == [302, 0]


def test_another_version_on_the_computer_is_named(wrapped, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import aiida_mctheat; aiida_mctheat.__version__ = '7.3.1'")
    node = kappa(wrapped("mctheat", f'PYTHONPATH={shlex.quote(str(tmp_path))} exec "$real" "$@"'))
    assert statuses(node) == [308]
    assert_fails(node, "VERSION_MISMATCH", "this computer has aiida-mctheat 7.3.1, and the workstation 0.")
