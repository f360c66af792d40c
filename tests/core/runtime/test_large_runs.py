"""MPI, checkpoints, forecasts, memory limits and the cache of machine code."""

import json
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import models
import numpy as np
import pytest
from conftest import SCRIPTS, TESTS, Session

import aiida_mctheat
from aiida_mctheat import api
from aiida_mctheat.core.errors import TooLargeError
from aiida_mctheat.core.kernels.jit import CPU_FEATURES
from aiida_mctheat.core.scattering import memory
from aiida_mctheat.core.transport.bte import gmres

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
CONSTANTS = models.zincblende().force_constants()
TWO_RANKS = SCRIPTS / "mpirun", "-np", "2"
AUTOMATIC = "kappa", "ifc.h5", "--temperature", 600, "--mesh", 8, 8, 8, "--tolerance", 0.005, "--json", "-"


@pytest.fixture(autouse=True)
def source(tmp_path):
    api.write_force_constants(tmp_path / "ifc.h5", CONSTANTS)


@pytest.mark.long
def test_two_ranks_reach_the_same_limit_at_two_temperatures(mctheat):
    words = "kappa", "ifc.h5", "--temperatures", "300,600", "--boundary-length", 20, "--json", "-"
    one, two = (json.loads(done.stdout) for done in (mctheat(*words), mctheat(*words, launcher=TWO_RANKS)))
    assert all(result["error_budget"]["mesh"] for result in one["results"])
    assert two == one


@pytest.mark.long
def test_two_ranks_report_an_error_once(mctheat):
    done = mctheat(*AUTOMATIC, "--masses", "1,2,3", launcher=TWO_RANKS, status=1)
    assert done.stderr.count("'masses' has 3 values") == 1


def test_a_launcher_of_another_mpi_is_named(mctheat):
    assert "different MPI libraries" in mctheat(*AUTOMATIC, status=1, OMPI_COMM_WORLD_SIZE="2").stderr


@pytest.mark.long
def test_a_killed_run_resumes_on_two_ranks_to_the_numbers_of_one_process(mctheat, tmp_path):
    whole = mctheat(*AUTOMATIC, "--no-checkpoint").stdout
    assert json.loads(whole)["kappa_error"][0][0] > 0
    command = [SCRIPTS / "mctheat", *map(str, AUTOMATIC), "--threads", "1", "--checkpoint-interval", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as child:
        while len(saved := list(tmp_path.glob("mctheat-checkpoint-*/*.npz"))) < 36:  # each order has 29 rows
            assert child.poll() is None
            time.sleep(0.002)
        child.kill()
    saved[0].write_bytes(saved[0].read_bytes()[:-50])
    data = bytearray(saved[1].read_bytes())
    data[len(data) // 2] ^= 0xFF
    saved[1].write_bytes(data)

    assert "resumed" not in mctheat(*AUTOMATIC, "--seed", 1).stderr
    resumed = mctheat(*AUTOMATIC, launcher=TWO_RANKS)
    assert "4ph: " in resumed.stderr
    assert "resumed from the checkpoint" in resumed.stderr
    assert resumed.stdout == whole
    assert resumed.stderr.count("single-mode") == 1
    assert not list(tmp_path.glob("mctheat-checkpoint-*"))


def test_a_checkpoint_that_cannot_be_written_does_not_stop_the_run(mctheat):
    done = mctheat(*AUTOMATIC, "--tolerance", 0.1, "--checkpoint", "ifc.h5/x", "--checkpoint-interval", 0)
    assert "no checkpoint can be written" in done.stderr


def test_dry_run_counts_the_samples_and_computes_nothing(mctheat, tmp_path):
    done = mctheat(*AUTOMATIC, "--mc3", 4, 4, 4, "--mc4", 4, 4, 4, "--dry-run", "--output", "kappa.h5")
    forecast = json.loads(done.stdout)
    assert forecast["samples"]["4ph"] == 29 * 64 * 32
    assert "memory  about" in done.stderr
    assert not (tmp_path / "kappa.h5").exists()


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"mesh": (18, 18, 18), "mc3": (18, 18, 18), "scattering": ["3ph"]}, 0.5, 2),
        ({"mesh": (9, 9, 9), "scattering": ["4ph"], "engine": "time-domain", "tolerance": 0.3}, 0.9, 3),
    ],
    ids=["sampled", "time-domain"],
)
@pytest.mark.long
def test_the_forecast_of_memory_bounds_what_is_allocated(options, low, high):
    settings = api.KappaSettings(temperature=300, **options)
    expected = api.forecast_conductivity(CONSTANTS, settings, threads=1).memory - memory.INTERPRETER
    tracemalloc.start()
    api.compute_conductivity(CONSTANTS, settings, threads=1)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert low < expected / used < high


def test_a_job_that_cannot_fit_is_refused_with_the_setting_to_change():
    settings = api.KappaSettings(temperature=300, mesh=(40, 40, 40), mc4=(20, 20, 20))
    with pytest.raises(TooLargeError, match=r"of 2 GB: take fewer samples with 'mc4'"):
        api.compute_conductivity(CONSTANTS, settings, max_memory=2)


def test_refinement_that_cannot_fit_keeps_the_result_it_has():
    settings = api.KappaSettings(temperature=300, mesh=(22, 22, 22), scattering=["3ph"], tolerance=1e-6)
    with pytest.warns(api.MctheatWarning, match="stops short of the tolerance"):
        result = api.compute_conductivity(CONSTANTS, settings, max_memory=0.35, threads=1)
    assert result.kappa_error[0, 0] > 1e-6 * result.kappa[0, 0]


@pytest.mark.long
@pytest.mark.skipif("+avx2" not in CPU_FEATURES, reason="needs a CPU that can stand in for two older x86 ones")
def test_nodes_of_different_cpus_share_a_cache_outside_the_installation(mctheat, tmp_path):
    words = "kappa", "ifc.h5", "--temperature", 300, "--mesh", 4, 4, 4, "--json", "-"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    nodes = [
        {**cache, "NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"},
        {**cache, "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    ]
    with ThreadPoolExecutor() as pool:
        first = list(pool.map(lambda node: mctheat(*words, **node), nodes))
    native = json.loads(mctheat(*words).stdout)
    for node, cold in zip(nodes, first, strict=True):
        warm = mctheat(*words, **node)
        assert "Compiling" in cold.stderr
        assert "Compiling" not in warm.stderr
        np.testing.assert_allclose(json.loads(warm.stdout)["kappa"], native["kappa"], atol=1e-6)
    assert len(list((tmp_path / "cache" / "aiida-mctheat").iterdir())) == 2
    assert not list(Path(aiida_mctheat.__file__).parent.rglob("*.nb[ic]"))


@pytest.mark.long
def test_kernels_run_with_nowhere_to_cache_them(mctheat, tmp_path):
    words = "kappa", "ifc.h5", "--temperature", 300, "--mesh", 4, 4, 4, "--scattering", "isotope"
    full_disk = "bash", "-c", 'ulimit -f 4; exec "$@"', "-"  # for the scratch cache, which it falls back on
    done = mctheat(*words, "--no-checkpoint", launcher=full_disk, NUMBA_CACHE_DIR=str(tmp_path / "ifc.h5" / "cache"))
    assert "Compiling" in done.stderr
    assert "lattice κ" in done.stdout


AFTER_COMPILING_AHEAD = """
import models
from aiida_mctheat import api
from aiida_mctheat.core.kernels import contraction, matrix, rates, smearing, spectrum, tetrahedra
from aiida_mctheat.drivers.compiling import compile_kernels

def loaded():
    modules = contraction, matrix, rates, smearing, spectrum, tetrahedra
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "signatures")}
    return sum(len(each.signatures) for each in kernels if not each.targetoptions.get("no_cpython_wrapper"))

compile_kernels()
before = loaded()
settings = api.KappaSettings(temperature=300, mesh_tolerance=0.2, spectra=True, insight=True)
api.compute_conductivity(models.diamond().force_constants(), settings)
print(before, loaded())
"""


@pytest.mark.long
def test_the_default_needs_no_kernel_but_those_compiled_ahead(tmp_path):
    done = Session(tmp_path).run(sys.executable, "-c", AFTER_COMPILING_AHEAD, PYTHONPATH=f"{TESTS}:{TESTS.parent}")
    before, after = map(int, done.stdout.split())
    assert after == before > 8


def test_gmres_solves_what_mixing_cannot_and_knows_when_it_fails():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    values = np.geomspace(1e-4, 3, 60)
    matrix, target = axes * values @ axes.T + 1e-5 * rng.normal(size=(60, 60)), rng.normal(size=60)
    np.testing.assert_allclose(gmres(matrix.dot, target, None, 1e-10), np.linalg.solve(matrix, target), rtol=1e-5)
    assert gmres((axes * (values > 1e-3) @ axes.T).dot, target, None, 1e-6) is None
