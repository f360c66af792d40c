"""Monte-Carlo sums against exact ones."""

import models
import numpy as np
import pytest

from aiida_mctheat.api import KappaSettings, compute_conductivity
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.crystal.symmetry import find_symmetry
from aiida_mctheat.core.scattering.sampled import allocation, partners
from aiida_mctheat.core.scattering.sampled.partners import Partners, Strata

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
MESH = (6, 6, 6)


@pytest.fixture(scope="module")
def constants():
    return models.zincblende().force_constants()


def kappa(constants, **settings):
    return compute_conductivity(constants, KappaSettings(temperature=900, mesh=MESH, **settings), threads=1)


@pytest.fixture(scope="module")
def exact(constants):
    return kappa(constants, mc3=MESH, mc4=MESH)


@pytest.mark.parametrize(("order", "density"), [(3, (7,)), (3, (60,)), (4, (7, 11)), (4, (60, 5)), (4, (60, 60))])
def test_samples_conserve_momentum_and_their_weights_count_every_term(order, density):
    mesh = Mesh.build((5, 3, 4), find_symmetry(models.wurtzite().crystal))
    for row, point in enumerate(mesh.irreducible):
        batches = list(Partners(mesh, order, 6).samples(row, Strata(*density), np.random.default_rng(row)))
        assert sum(batch.weights.sum() for batch in batches) == pytest.approx(60 ** (order - 2))
        for batch in batches:
            assert not ((mesh.coordinates[batch.points].sum(axis=1) + mesh.coordinates[point]) % mesh.shape).any()


def test_quartets_drawn_by_importance_sum_a_peaked_term_with_no_bias_and_less_noise():
    mesh = Mesh.build((16, 16, 1), find_symmetry(models.bilayer().crystal))
    peak = 1 / (0.01 + (np.sin(np.pi * mesh.coordinates / mesh.shape) ** 2).sum(axis=1))
    even, keen = Partners(mesh, 4, 6), Partners(mesh, 4, 6, lambda: peak / peak.sum())

    def total(drawer, strata, seed=0):
        batches = drawer.draw(3, strata, np.arange(strata.outer), np.random.default_rng(seed))
        return sum(batch.weights @ peak[batch.points].prod(axis=1) for batch in batches)

    before, after = (np.array([total(each, Strata(16, 16), seed) for seed in range(200)]) for each in (even, keen))
    assert after.mean() == pytest.approx(total(even, even.full), abs=3 * after.std() / np.sqrt(200))
    assert after.std() < before.std() / 5


def test_a_sheet_drawn_by_importance_keeps_its_exact_widths(monkeypatch):
    sheet, mesh = models.bilayer().force_constants(), (9, 9, 1)
    settings = KappaSettings(temperature=300, mesh=mesh, scattering=["4ph"], thickness=5, sigma=0.5, boundary_length=10)
    exact, even = (compute_conductivity(sheet, settings.updated(mc4=grid)) for grid in (mesh, (9, 8, 1)))
    monkeypatch.setattr(partners, "PEAKED_STRAIN", 1.0)
    keen = compute_conductivity(sheet, even.settings)
    assert (keen.widths["4ph"] != even.widths["4ph"]).any()
    assert keen.weights @ keen.widths["4ph"] == pytest.approx(exact.weights @ exact.widths["4ph"], rel=0.02)


def test_each_stratum_is_a_box_that_gives_one_point():
    mesh = Mesh.build((8, 8, 8), find_symmetry(models.triclinic().crystal))
    (batch,) = Partners(mesh, 3, 6).draw(0, Strata(64), np.arange(64), np.random.default_rng(0))
    assert len(np.unique(mesh.coordinates[batch.points[:, 0]] // 2, axis=0)) == 64


def test_a_grid_beyond_the_mesh_is_the_exact_sum(constants, exact):
    np.testing.assert_array_equal(kappa(constants, mc3=(9, 6, 7), mc4=(8, 8, 8), seed=3).kappa, exact.kappa)


@pytest.mark.long
def test_sampled_kappa_scatters_about_the_exact_one_by_its_stated_error(constants, exact):
    results = [kappa(constants, mc3=(4, 4, 4), mc4=(2, 2, 3), seed=seed) for seed in range(40)]
    off = np.array([result.kappa[0, 0] - exact.kappa[0, 0] for result in results])
    scores = off / [result.kappa_error[0, 0] for result in results]
    assert 0.7 < scores.std() < 1.3
    assert abs(scores.mean()) < 3 / np.sqrt(len(scores))
    assert (np.abs(scores) < 2).sum() >= 35
    for name in ("3ph", "4ph"):
        widths = np.array([result.widths[name][1:] for result in results])
        error = widths.std(axis=0) / np.sqrt(len(widths))
        assert np.sqrt(np.mean(((widths.mean(axis=0) - exact.widths[name][1:]) / error) ** 2)) < 1.4


@pytest.mark.parametrize("tolerance", [0.01, 0.002])
def test_automatic_sampling_meets_the_tolerance(constants, exact, tolerance, monkeypatch):
    monkeypatch.setattr(allocation, "CHEAP", 0)
    result = kappa(constants, tolerance=tolerance)
    assert 0 < result.kappa_error[0, 0] <= tolerance * result.kappa[0, 0]
    assert abs(result.kappa[0, 0] - exact.kappa[0, 0]) < 3.5 * result.kappa_error[0, 0]


def test_single_precision_is_far_under_any_sampling_noise(constants, exact, monkeypatch):
    """A tolerance that only the exact sum meets is reached from a pilot, in single precision."""
    monkeypatch.setattr(allocation, "CHEAP", 0)
    result = kappa(constants, tolerance=1e-9)
    assert not result.kappa_error.any()
    np.testing.assert_allclose(result.widths["4ph"], exact.widths["4ph"], rtol=2e-5)
    np.testing.assert_allclose(result.kappa.diagonal(), exact.kappa.diagonal(), rtol=2e-5)
