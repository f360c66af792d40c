"""The handlers of the restart work chains, a fault a test, on fabricated nodes."""

import os
import re

import models
import numpy as np
import pytest
from aiida import orm
from ase.build import bulk
from fabricated import Job, restarted, says

from aiida_mctheat import __version__
from aiida_mctheat.calculations.common import EXIT_STATUS
from aiida_mctheat.data import ForceConstantsData, PotentialData, SamplesData
from aiida_mctheat.workflows import restart

SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 1.0, "frames": 4, "interval": 0.2}
MODEL = models.zincblende(orders=(2, 3))
OUT_OF_TIME = says("JOB 1 CANCELLED AT noon DUE TO TIME LIMIT")


@pytest.fixture
def md(code):
    def follow(*fates, ensemble="nvt", a=5.431, temperature=800, **settings):
        system = {"structure": orm.StructureData(ase=bulk("Si", a=a)), "temperature": temperature}
        system["potential"] = PotentialData.from_lammps("sw", "* * Si.sw Si")
        return restarted(
            "md", *fates, code=code("lmp"), parameters={"ensemble": ensemble, **SHORT, **settings}, **system
        )

    return follow


@pytest.fixture
def fit(code):
    def follow(*fates, **options):
        samples = SamplesData.from_samples(MODEL.samples(np.diag([3, 3, 3]), 4))
        inputs = {"samples": samples, "parameters": {"cutoffs": [3.5]}, "metadata": {"options": options}}
        return restarted("fit", *fates, code=code("mctheat"), **inputs)

    return follow


@pytest.fixture
def kappa(code):
    def follow(*fates, **options):
        constants = ForceConstantsData.from_force_constants(MODEL.force_constants())
        inputs = {"force_constants": constants, "temperature": 300, "parameters": {"mesh": [4, 4, 4]}}
        return restarted("kappa", *fates, code=code("mctheat"), metadata={"options": options}, **inputs)

    return follow


def assert_gives_up(chain, cause, words):
    assert chain.exit_code.status == EXIT_STATUS[cause], chain.exit_code
    assert words in chain.exit_code.message


def truncating(name):
    def fate(job):
        path = job.run().folder / name
        os.truncate(path, path.stat().st_size - 700)

    return fate


def test_truncated_frames_are_computed_again(md):
    chain = md(truncating("frames.from-0"), Job.run)
    assert chain.statuses == [302, 0]
    assert "parent_folder" not in chain.jobs[1].inputs
    assert chain.jobs[1].outputs.samples.summary["frames"] == 4


def test_a_truncated_result_is_computed_again(fit):
    assert fit(truncating("result.h5"), Job.run).statuses == [302, 0]


@pytest.mark.long
def test_a_step_that_blows_up_is_halved(md):
    chain = md(Job.run, timestep=25.0, interval=0.5)
    assert chain.statuses == [311] * (len(chain.jobs) - 1) + [0] != [0]
    assert chain.jobs[-1].inputs.parameters["timestep"] == 25 / 2 ** (len(chain.jobs) - 1)


def test_lost_atoms_halve_the_step_twice_at_most(md):
    chain = md(says("ERROR: Lost atoms: original 54 current 3", "lammps.out"))
    assert chain.statuses == [311] * 3
    assert [job.inputs.parameters["timestep"] for job in chain.jobs] == [2, 1, 0.5]
    assert_gives_up(chain, "UNSTABLE_DYNAMICS", "time step")


@pytest.mark.long
def test_a_cell_that_drifts_runs_on(md):
    chain = md(Job.run, ensemble="npt", a=5.55, temperature=20, equilibration=0, frames=10)
    assert chain.statuses == [314] * (len(chain.jobs) - 1) + [0] != [0]
    log = chain.jobs[1].outputs.retrieved.get_object_content("lammps.out")
    assert re.search(r"Current step *: (\d+)", log)[1] == "1000"
    assert sum(map(int, re.findall(r"for (\d+) steps", log))) == 1000
    assert chain.jobs[-1].outputs.results["volume"] == pytest.approx(5.431**3 / 4, rel=4e-3)
    assert chain.jobs[-1].outputs.structure.get_cell_volume() == pytest.approx(5.431**3 / 4, rel=4e-3)


def test_too_little_memory_is_doubled(kappa):
    chain = kappa(Job.run, max_memory_kb=150_000)
    assert chain.statuses == [306, 0]
    assert chain.options("max_memory_kb") == [150_000, 300_000]


def test_too_little_memory_halves_the_ranks(kappa):
    def on_one_rank(job):
        assert "'--threads' '4'" in job.script
        job.run()

    resources = {"num_machines": 1, "tot_num_mpiprocs": 2, "num_cores_per_machine": 4}
    assert kappa(says("oom-kill event"), on_one_rank, resources=resources).statuses == [306, 0]


@pytest.mark.parametrize(
    ("fate", "options", "asked", "advice"),
    [
        (OUT_OF_TIME, {"max_wallclock_seconds": 100}, [100], "does not fit in 100 s. Raise the option max_wallclock"),
        (OUT_OF_TIME, {"max_wallclock_seconds": 100, "wallclock_limit_seconds": 250}, [100, 200, 250], "in 250 s"),
        (says("TERM_RUNLIMIT: job killed", "_scheduler-stdout.txt"), {}, [None], "the queue's default time"),
    ],
)
def test_a_job_that_saves_nothing_gets_only_the_time_that_is_allowed(fit, fate, options, asked, advice):
    chain = fit(fate, **options)
    assert chain.options("max_wallclock_seconds") == asked
    assert_gives_up(chain, "OUT_OF_TIME", advice)
    assert not any(chain.options("wallclock_limit_seconds"))  # to raise it must not empty the cache


def test_jobs_that_do_not_advance_are_given_up(kappa, md, monkeypatch):
    monkeypatch.setattr(restart, "PATIENCE", 2)
    chain = kappa(OUT_OF_TIME, max_wallclock_seconds=60, wallclock_limit_seconds=100)
    assert chain.options("max_wallclock_seconds") == [60, 60, 100]
    assert_gives_up(chain, "OUT_OF_TIME", "2 jobs in a row saved no new work in 100 s")
    assert md(OUT_OF_TIME).statuses == [315, 315]


def test_another_version_on_the_computer_is_named(kappa):
    def from_a_later_workstation(job):
        job.words[job.words.index(__version__)] = "7.3.1"
        job.run()

    chain = kappa(from_a_later_workstation)
    assert chain.statuses == [308]
    assert_gives_up(chain, "VERSION_MISMATCH", f"has aiida-mctheat {__version__}, and the workstation 7.3.1")
