"""Faults of real jobs on this machine, and their handlers. `test_cluster.py` has those that a scheduler causes."""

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
from conftest import SCRIPTS, TESTS, assert_fails

from aiida_mctheat import api
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.data.results import ForceConstantsData, SamplesData
from aiida_mctheat.workflows import restart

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
    def run(ensemble, lammps=None, a=5.431, temperature=800, options=None, flags=None, **settings):
        job = {
            "code": lammps or code("lmp"),
            "structure": orm.StructureData(ase=bulk("Si", a=a)),
            "potential": PotentialData.from_lammps("sw", "* * Si.sw Si"),
            "temperature": temperature,
            "parameters": {"ensemble": ensemble, **SHORT, **settings},
            "metadata": {"options": options or {}},
        }
        if flags is not None:
            job["settings"] = orm.Dict({"additional_cmdline_params": flags})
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
    assert {job.get_option("max_wallclock_seconds") for job in jobs(node)} == {2}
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


def test_an_accelerator_gets_its_flags_and_gives_the_same_frames(md):
    plain, fast = (md("nvt", equilibration=0.2, flags=flags) for flags in ([], ["-sf", "omp", "-pk", "omp", "2"]))
    assert "sw/omp" in jobs(fast)[0].outputs.retrieved.get_object_content("lammps.out")
    frames = [next(node.outputs.samples.get_samples().chunks()) for node in (plain, fast)]
    np.testing.assert_allclose(*frames, atol=1e-6)
    assert_fails(md("nvt", flags=["-k", "on", "g", "1", "-sf", "kk"]), "LAMMPS_FAILED", "without KOKKOS installed")
    for flags, words in (("-sf omp", "a list of strings"), (["-screen", "none"], "-screen cannot be given")):
        with pytest.raises(ValueError, match=words):
            md("nvt", flags=flags)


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


def test_too_little_memory_halves_the_ranks(wrapped):
    code = wrapped("mctheat", 'first && echo "oom-kill event" >&2 || exec "$real" "$@"')
    code.computer.set_mpirun_command(["env"])
    node = kappa(code, {"resources": {"num_machines": 1, "tot_num_mpiprocs": 2, "num_cores_per_machine": 4}})
    assert statuses(node) == [306, 0]
    assert "'--threads' '4'" in jobs(node)[1].base.repository.get_object_content("_aiidasubmit.sh")


OUT_OF_TIME = 'echo "JOB 1 CANCELLED AT noon DUE TO TIME LIMIT" >&2'


def times(node):
    return [job.get_option("max_wallclock_seconds") for job in jobs(node)]


@pytest.mark.parametrize(
    ("script", "options", "asked", "advice"),
    [
        (OUT_OF_TIME, {"max_wallclock_seconds": 100}, [100], "does not fit in 100 s. Raise the option max_wallclock"),
        (OUT_OF_TIME, {"max_wallclock_seconds": 100, "wallclock_limit_seconds": 250}, [100, 200, 250], "in 250 s"),
        ('echo "TERM_RUNLIMIT: job killed" >>_scheduler-stdout.txt', {}, [None], "the queue's default time"),
    ],
)
def test_a_job_that_saves_nothing_gets_only_the_time_that_is_allowed(wrapped, script, options, asked, advice):
    samples = SamplesData.from_samples(MODEL.samples(np.diag([3, 3, 3]), 2))
    job = {"code": wrapped("mctheat", script), "samples": samples, "parameters": {"cutoffs": [3.5]}}
    node = run_get_node(WorkflowFactory("mctheat.fit"), job={**job, "metadata": {"options": options}}).node
    assert times(node) == asked
    assert_fails(node, "OUT_OF_TIME", advice)
    assert not jobs(node)[0].get_option("wallclock_limit_seconds")  # to raise it must not empty the cache


def test_jobs_that_do_not_advance_are_given_up(wrapped, md, monkeypatch):
    monkeypatch.setattr(restart, "PATIENCE", 2)
    node = kappa(wrapped("mctheat", OUT_OF_TIME), {"max_wallclock_seconds": 60, "wallclock_limit_seconds": 100})
    assert times(node) == [60, 60, 100]
    assert_fails(node, "OUT_OF_TIME", "2 jobs in a row saved no new work in 100 s")
    assert statuses(md("nvt", wrapped("lmp", OUT_OF_TIME))) == [315, 315]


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


def test_kappa_in_a_container_is_brought_its_checkpoint(wrapped, contained):
    # The first job, which has no parent, saves nothing, and the second is ended as a scheduler would.
    script = """grep -q 'checkpoints[*]' .aiida/calcinfo.json || exit
    [ ! -d mctheat-checkpoints ] || exec "$real" "$@"
    "$real" "$@" & until ls mctheat-checkpoints/*/*.npz >/dev/null 2>&1; do sleep 0.02; done
    kill -TERM $!; wait $!; echo "status $?" >&2"""
    settings = {"mesh": [9, 9, 9], "mc4": [5, 5, 5]}
    node = kappa(contained(wrapped("mctheat", script)), {"max_wallclock_seconds": 3}, **settings)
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
