"""The time-domain engine against the exact sums of the sampled one, which `test_direct_sum` holds to the equations."""

import json
import subprocess
import time

import models
import numpy as np
import pytest
from conftest import SCRIPTS

from aiida_mctheat import api
from aiida_mctheat.core.calibration import FEWEST_BINS
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.sampled import vertex
from aiida_mctheat.core.scattering.sampled.sum import Collisions, SampledSum
from aiida_mctheat.core.scattering.sums import Solved
from aiida_mctheat.core.scattering.system import Field
from aiida_mctheat.core.scattering.time_domain.plan import Plan
from aiida_mctheat.core.scattering.time_domain.sum import TimeDomainSum
from aiida_mctheat.core.transport.setup import Setup, make_processes

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
WORKERS = Workers(1, 1e10)
ZINCBLENDE = models.zincblende().force_constants()
WORDS = "kappa", "ifc.h5", "--temperatures", "300,600", "--mesh", 3, 3, 3, "--sigma", 1, "--engine", "time-domain"


def system_of(constants, graded=False, **options):
    setup = Setup.of(constants, api.KappaOptions(**options))
    return setup.on(setup.options, WORKERS, graded)


def both(constants, tolerance, **settings):
    wanted = api.KappaSettings(**settings)
    grids = {f"mc{name[0]}": wanted.mesh for name in settings.get("scattering", ["3ph", "4ph"])}
    exact = api.compute_conductivity(constants, wanted.updated(**grids))
    return exact, api.compute_conductivity(constants, wanted.updated(engine="time-domain", tolerance=tolerance))


def sampled(system, order):
    return SampledSum.of(Collisions(system, order))


def rates_of(plan, statistics):
    return plan.compute([statistics], Tasks(WORKERS), 0).rates[0]


@pytest.mark.parametrize(
    ("constants", "mesh", "statistics"),
    [
        (models.triclinic().force_constants, (3, 4, 1), Statistics(300, False)),
        (lambda: models.polar(models.tetragonal()), (3, 3, 3), Statistics(700, True)),
        (models.diamond().force_constants, (3, 3, 3), Statistics(100, False)),
    ],
    ids=["no symmetry", "polar and classical", "quantum"],
)
@pytest.mark.parametrize("order", [3, 4])
def test_linewidths_and_coupling_are_unbiased_within_their_stated_noise(constants, mesh, statistics, order):
    system = system_of(constants(), mesh=mesh, sigma=1.0)
    phonons, truth = system.phonons, rates_of(sampled(system, order), statistics)
    field = Field(system.mesh, phonons.velocities * phonons.frequencies[..., None])
    solved = Solved(field, np.ones(system.shape), truth.linewidths)
    pilot = TimeDomainSum.of(system, order).compute([statistics], Tasks(WORKERS), 0).sum
    _, (found,), deviations = pilot.refined(np.full(1, 8.0), {statistics: solved}).compute(
        [statistics], Tasks(WORKERS), 0
    )
    probe = deviations([field], 0)
    own, errors = found.linewidths > 0, np.array([np.linalg.norm(probe(iq, 1)[0], axis=0) for iq in pilot.noisy])
    assert own[1:, 4:].all()
    own &= truth.linewidths > 1e-3 * truth.linewidths.max()  # the others are the far tails of Gaussians
    assert found.linewidths.sum() / truth.linewidths[own].sum() == pytest.approx(1, abs=0.04)
    assert 0.5 < np.sqrt(np.mean(((found.linewidths - truth.linewidths)[own] / errors[own, 3]) ** 2)) < 1.6
    wanted, got = (phonons.averaging @ each.couple(field) @ system.mesh.projectors for each in (truth, found))
    noise = np.linalg.norm(errors[own, :3])
    assert np.linalg.norm((got - wanted)[own]) < 1.5 * noise < np.linalg.norm(wanted[own])


@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_kappa_with_its_collective_part_and_its_spectra():
    settings = {"temperature": 60, "mesh": (5, 5, 5), "sigma": 1.0, "scattering": ["3ph", "4ph"]}
    exact, found = both(models.diamond().force_constants(), 0.015, **settings, spectra=True, insight=True)
    assert found.engines == {"3ph": "time-domain", "4ph": "time-domain"}
    assert 0 < (error := found.kappa_error[0, 0]) < 0.018 * found.kappa[0, 0]
    assert exact.kappa_collective[0, 0] > 5 * error
    for name in ("kappa", "kappa_collective", "kappa_nonmarkovian"):
        assert getattr(found, name)[0, 0] == pytest.approx(getattr(exact, name)[0, 0], abs=3 * error)
    for name, wanted in exact.spectra.widths.items():
        assert np.linalg.norm(found.spectra.widths[name] - wanted) < 0.1 * np.linalg.norm(wanted)
    np.testing.assert_allclose(found.spectra.sum_rules[:, 1:], 1, atol=0.01)
    np.testing.assert_allclose(found.insight.kappa_by_size[-1, 0, 0], found.kappa[0, 0], rtol=0.03)


def test_the_normal_share_on_a_mesh_without_points_on_the_zone_boundary():
    exact, found = both(models.triclinic().force_constants(), 0.1, temperature=300, mesh=(3, 5, 3), sigma=1.5)
    for name, wanted in exact.normal_widths.items():
        assert found.normal_widths[name].sum() == pytest.approx(wanted.sum(), rel=0.1)


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_the_error_covers_the_exact_sum(monkeypatch):
    # As few draws as a large cell gets.
    monkeypatch.setattr("aiida_mctheat.core.scattering.time_domain.sum.PILOT_OPERATIONS", 0)
    settings = api.KappaSettings(temperature=600, mesh=(3, 3, 3), sigma=1.5, scattering=["4ph"], tolerance=0.1)
    nearest = models.Model(ZINCBLENDE.crystal, 2.5).force_constants().terms  # their quartets are quicker to sum
    constants = api.ForceConstants(ZINCBLENDE.crystal, {**nearest, 2: ZINCBLENDE.terms[2]})
    exact = api.compute_conductivity(constants, settings).kappa[0, 0]
    runs = [api.compute_conductivity(constants, settings.updated(engine="time-domain", seed=k)) for k in range(20)]
    scores = np.array([(run.kappa[0, 0] - exact) / run.kappa_error[0, 0] for run in runs])
    assert abs(scores.mean()) < 0.7
    assert 0.6 < scores.std() < 1.4


def test_a_cold_crystal_takes_double_precision_and_a_colder_one_is_refused():
    system = system_of(ZINCBLENDE, mesh=(3, 3, 3), sigma=0.3)
    thermal = system.phonons.frequencies.max() / Statistics(1, False).thermal
    drawn = TimeDomainSum.of(system, 3)
    truth, found = (rates_of(plan, Statistics(thermal / 70, False)) for plan in (sampled(system, 3), drawn))
    assert found.linewidths[:, 3:].sum() == pytest.approx(truth.linewidths[:, 3:].sum(), rel=0.1)
    with pytest.raises(SettingsError, match="set 'engine' to sampled"):
        rates_of(drawn, Statistics(thermal / 200, False))


@pytest.mark.long
def test_nodes_between_the_points_of_the_supercell_get_the_linewidths_of_the_fine_mesh():
    """Those of the longest waves are hundreds of times smaller than the others."""
    system, statistics = system_of(ZINCBLENDE, True, mesh=(16, 16, 16), sigma=1.0), Statistics(600, True)
    truth = rates_of(sampled(system, 4).refined(np.full(system.shape[0], 8.0), {}), statistics).linewidths
    found = rates_of(TimeDomainSum.of(system, 4).refined(np.full(1, 6.0), {}), statistics).linewidths
    assert truth[1, 0] < 0.005 * truth.max()
    assert found[:, 3:].sum() == pytest.approx(truth[:, 3:].sum(), rel=0.03)
    ratios = found[1:, :3].sum(axis=1) / truth[1:, :3].sum(axis=1)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(ratios, 1, atol=0.25)


def test_flat_bands_get_a_finer_grid_and_dense_ones_keep_theirs():
    hydride = models.hydride(orders=(2, 3)).force_constants()
    exact, found = both(hydride, 0.05, temperature=600, mesh=(5, 5, 5), classical=True, scattering=["3ph"])
    np.testing.assert_allclose(found.weights @ found.widths["3ph"], exact.weights @ exact.widths["3ph"], rtol=0.025)
    flat, dense = (Plan(system_of(constants, mesh=(5, 5, 5)), 3).bins for constants in (hydride, ZINCBLENDE))
    assert dense < FEWEST_BINS < flat / 2


def test_eigenvectors_that_are_rotated_for_each_batch_give_the_same_sums(monkeypatch):
    settings = api.KappaSettings(temperature=300, mesh=(5, 5, 5), mc3=(3, 3, 3), mc4=(2, 2, 2), spectra=True)
    held = api.compute_conductivity(ZINCBLENDE, settings)
    monkeypatch.setattr(vertex, "MOST_UNFOLDED", 0)
    rotated = api.compute_conductivity(ZINCBLENDE, settings)
    np.testing.assert_allclose(rotated.kappa_nonmarkovian, held.kappa_nonmarkovian, rtol=1e-5, atol=1e-9)


def test_auto_takes_the_time_domain_where_it_has_fewer_operations():
    def engine(constants, states=1, temperature=300, **options):
        temperatures = [Statistics(temperature + step, False) for step in range(states)]
        return make_processes(system_of(constants, mesh=(5, 5, 5), **options), temperatures)["4ph"].ENGINE

    large = models.large_cell().force_constants()
    assert engine(large) == "time-domain"
    assert engine(ZINCBLENDE) == engine(large, mc4=(2, 2, 2)) == "sampled"
    assert engine(large, states=5000) == engine(large, temperature=2) == "sampled"


@pytest.mark.filterwarnings("ignore:one q-point and its star")
@pytest.mark.filterwarnings("ignore:the fit's method is the paper's")
@pytest.mark.filterwarnings("ignore:order . leaves .* unexplained")
def test_the_noise_of_the_draws_cancels_between_the_replicas_of_a_jackknife():
    model = models.zincblende()
    samples = model.samples(np.diag([3, 3, 3]), 24)
    constants = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 2.5, 2.5], blocks=4)).force_constants
    exact, found = both(constants, 0.05, temperature=1500, mesh=(3, 3, 3), sigma=1.0, scattering=["4ph"])
    assert found.error_budget["md"] == pytest.approx(exact.error_budget["md"], rel=0.4)


@pytest.mark.long
def test_a_killed_run_resumes_on_two_ranks_to_the_numbers_of_two_threads(mctheat, tmp_path):
    api.write_force_constants(tmp_path / "ifc.h5", ZINCBLENDE)
    words = *WORDS, "--tolerance", 0.03, "--json", "-"
    whole = mctheat(*words, "--no-checkpoint", "--threads", 2, "--output", "kappa.h5")
    assert "3ph and 4ph in the time domain" in whole.stderr
    assert api.read_conductivity(tmp_path / "kappa-300K.h5").engines["4ph"] == "time-domain"
    command = [SCRIPTS / "mctheat", *map(str, words), "--threads", "1", "--checkpoint-interval", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as child:
        while len(list(tmp_path.glob("mctheat-checkpoint-*/*.npz"))) < 20:
            assert child.poll() is None
            time.sleep(0.002)
        child.kill()
    resumed = mctheat(*words, launcher=(SCRIPTS / "mpirun", "-np", "2"))
    assert "draws resumed from the checkpoint" in resumed.stderr
    assert json.loads(resumed.stdout) == json.loads(whole.stdout)
