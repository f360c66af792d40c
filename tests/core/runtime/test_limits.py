"""The limits of a machine, and what is foretold or refused before the work starts."""

import shlex
import subprocess
from dataclasses import replace

import models
import numpy as np
import pytest
from conftest import SCRIPTS

from aiida_mctheat import api
from aiida_mctheat.core import forecast
from aiida_mctheat.core.crystal.symmetry import find_symmetry
from aiida_mctheat.core.ifc.basis import build_basis, find_clusters
from aiida_mctheat.core.ifc.cost import count_parameters
from aiida_mctheat.core.ifc.cutoffs import follow_strain
from aiida_mctheat.core.runtime import machine

VERSION_2 = "0::/jobs/7", ["/ {root} rw - cgroup2 cgroup2 rw"]
VERSION_1 = (
    "5:cpu,cpuacct:/jobs/7\n4:memory:/jobs/7\n1:name=systemd:/",
    ["/ {root}/cpu rw - cgroup cgroup rw,cpu,cpuacct", "/ {root}/memory rw shared:9 - cgroup cgroup rw,memory"],
)
CONTAINER = "4:memory:/docker/abc", ["/docker/abc {root}/memory ro - cgroup cgroup rw,memory"]


@pytest.mark.parametrize(
    ("layout", "files", "cores"),
    [
        (VERSION_2, {"jobs/7/memory.max": "max", "jobs/memory.max": "7000000", "jobs/7/cpu.max": "50000 100000"}, 1),
        (VERSION_2, {"jobs/7/memory.max": "7000000", "jobs/7/cpu.max": "max 100000"}, 8),
        (
            VERSION_1,
            {
                "memory/jobs/7/memory.limit_in_bytes": "7000000",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "cpu/jobs/cpu.cfs_quota_us": "250000",
                "cpu/jobs/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
            3,
        ),
        (CONTAINER, {"memory/memory.limit_in_bytes": "7000000"}, 8),
    ],
)
def test_control_groups_limit_the_memory_and_the_cores(layout, files, cores, tmp_path, monkeypatch):
    mounts = "\n".join(f"30 20 0:26 {line.format(root=tmp_path)}" for line in layout[1])
    for name, text in {**files, "self/cgroup": layout[0], "self/mountinfo": mounts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "PROCESS", tmp_path / "self")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8))
    assert (machine.memory_limit(), machine.available_cores()) == (7e6, cores)


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_job_beyond_ulimit_is_refused_at_once(flag, tmp_path):
    api.write_force_constants(tmp_path / "ifc.h5", models.zincblende().force_constants())
    words = SCRIPTS / "mctheat", "kappa", "ifc.h5", "--temperature", 300, "--mesh", 40, 40, 40, "--mc4", 10, 10, 10
    line = f"ulimit {flag} 3000000; {shlex.join(map(str, words))} --max-memory 100"
    done = subprocess.run(["bash", "-c", line], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    needed, limit = (float(part.split()[-1]) for part in done.stderr.split("GB")[:2])
    assert 1.5 < limit < 3.072 < needed


@pytest.mark.parametrize(
    "model", [models.diamond, models.wurtzite, models.triclinic, models.tetragonal, models.bilayer]
)
def test_parameters_are_counted_without_their_basis(model):
    crystal = model().crystal
    for order, cutoff in ((2, 6.0), (3, 4.2), (4, 3.5)):
        clusters, symmetry = find_clusters(crystal, order, cutoff), find_symmetry(crystal)
        assert count_parameters(clusters, symmetry) == build_basis(clusters, symmetry).size


@pytest.mark.filterwarnings("ignore:.*has no Born charges")
def test_the_forecast_counts_a_kappa_for_each_block_of_frames(monkeypatch):
    """Under a clock that only counts, so that nothing is timed."""
    monkeypatch.setattr(forecast.time, "perf_counter", iter(range(10**6)).__next__)
    constants, seconds = models.zincblende(orders=(2, 3)).force_constants(), []
    for blocks in (0, 4, 8):
        deviations = {k: np.zeros((blocks, *term.values.shape)) for k, term in constants.terms.items() if blocks}
        settings = api.KappaSettings(temperature=300, mesh=(5, 5, 5))
        seconds.append(api.forecast_conductivity(replace(constants, deviations=deviations), settings).seconds)
    alone, four, eight = seconds
    assert (eight - four) / 4 == pytest.approx(alone, rel=0.1)
    assert four == pytest.approx(6 * alone, rel=0.1)


@pytest.mark.parametrize("strain", [0.85, 0.93, 1.001, 1.12])
def test_cutoffs_hold_their_shells_in_a_strained_cell(strain):
    crystal, cutoffs = models.wurtzite().crystal, [5.95, 3.6, 2.6]
    after = api.Supercell.build(replace(crystal, cell=strain * crystal.cell), np.diag([4, 4, 3]))
    followed = follow_strain(cutoffs, crystal, after)
    assert (followed == cutoffs) == (strain == 1.001)
    assert max(followed) < after.reach
    assert [len(find_clusters(after.unit, 2, r)) for r in followed] == [
        len(find_clusters(crystal, 2, r)) for r in cutoffs
    ]
