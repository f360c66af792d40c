"""What lies behind κ, against direct sums and finite differences."""

import itertools
from dataclasses import replace

import models
import numpy as np
import pytest
from direct_sum import THZ, DirectSum

from aiida_mctheat import api
from aiida_mctheat.core import units
from aiida_mctheat.md_transport import aemd

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")


def kappa(constants, **settings):
    return api.compute_conductivity(constants, api.KappaSettings(**{"temperature": 400, "insight": True, **settings}))


@pytest.mark.parametrize(("order", "shape"), [(3, (4, 4, 4)), (4, (3, 3, 1))])
@pytest.mark.filterwarnings("ignore:the mesh keeps")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_normal_processes_are_those_whose_shortest_wavevectors_sum_to_zero(order, shape):
    constants = models.zincblende().force_constants()
    ours = kappa(constants, mesh=shape, sigma=0.5, scattering=[f"{order}ph"], insight=False)
    direct, box = DirectSum(constants, shape, 400), np.array(list(itertools.product(range(-2, 3), repeat=3)))
    images = []
    for point in direct.grid:
        lengths = np.linalg.norm((point / shape + box) @ constants.crystal.reciprocal, axis=1)
        images.append((point + box * shape)[lengths < lengths.min() + 1e-9])
    variances = np.full(direct.omega.shape, (0.5 * THZ) ** 2 / order)
    for q, found in zip(ours.qpoints, ours.normal_widths[f"{order}ph"], strict=True):
        own, normal = direct.index(np.rint(q * shape).astype(int)), np.zeros(6)
        for free in itertools.product(range(len(images)), repeat=order - 2):
            points = [own, *free, direct.index(-direct.grid[[own, *free]].sum(axis=0))]
            if any(not np.sum(choice, axis=0).any() for choice in itertools.product(*(images[p] for p in points))):
                normal += direct.rates(points, variances).reshape(6, -1).sum(axis=1)
        np.testing.assert_allclose(found, direct.average[own] @ normal / THZ, rtol=1e-6, atol=1e-12)
    assert 0.05 < ours.normal_widths[f"{order}ph"].sum() / ours.widths[f"{order}ph"].sum() < 0.99


def test_gruneisen_parameters_are_the_derivatives_of_the_frequencies():
    class Strained(models.Model):
        """Its springs are those of the model, stretched by a millionth."""

        def strength(self, order, length):
            return super().strength(2, length) + 1e-6 * length * super().strength(3, length)

    model = models.triclinic(orders=(2, 3))
    ours = kappa(model.force_constants(), mesh=(3, 3, 3))
    changed = api.dispersion(Strained(model.crystal, model.cutoff, (2,)).force_constants(), ours.qpoints[1:])
    np.testing.assert_allclose(ours.insight.gruneisen[1:], -np.log(changed / ours.frequencies[1:]) / 3e-6, rtol=1e-4)


@pytest.fixture(scope="module")
def result():
    return kappa(models.tetragonal(orders=(2, 3)).force_constants(), mesh=(5, 5, 5), sigma=0.3)


def test_kappa_against_size_is_that_with_a_boundary(result):
    sizes, kappas = result.insight.sizes, result.insight.kappa_by_size
    bounded = kappa(
        models.tetragonal(orders=(2, 3)).force_constants(),
        mesh=(5, 5, 5),
        sigma=0.3,
        boundary_length=sizes[3],
        insight=False,
    )
    np.testing.assert_allclose(kappas[3].diagonal(), bounded.kappa.diagonal(), rtol=2e-3)
    assert result.mean(kappas[0]) < 0.3 * result.mean(result.kappa) and result.mean(kappas[-1]) > 0.9 * result.mean(
        result.kappa
    )


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_relaxons_are_eigenvectors_of_the_dense_matrix():
    constants, shape = models.zincblende(orders=(2, 3)).force_constants(), (3, 3, 3)
    ours = kappa(constants, mesh=shape, sigma=0.25, scattering=["3ph"], temperature=3000)
    direct = DirectSum(constants, shape, 3000)
    widths, coupling = direct.anharmonic(3, np.full(direct.omega.shape, (0.25 * THZ) ** 2 / 3))
    coupling = np.einsum("qsu,qurt->qsrt", direct.average, coupling) * direct.omega / direct.safe[:, :, None, None]
    coupling = (coupling - coupling[:, :, direct.index(-direct.grid.T)]).reshape(widths.size, -1) / 2
    alive, roots = direct.alive.ravel(), np.sqrt(direct.c[direct.alive])
    matrix = 2 * (np.diag(np.einsum("qst,qt->qs", direct.average, widths).ravel()) + coupling)[alive][:, alive]
    inverse = roots[:, None] * np.linalg.inv(matrix) / roots
    lifetimes, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
    shares = lifetimes * ((vectors.T @ (roots[:, None] * direct.v[direct.alive])) ** 2).sum(axis=1)
    relaxons = ours.insight.relaxons
    assert relaxons["share"].sum() == pytest.approx(1)
    for share, lifetime, spread in list(zip(relaxons["share"], relaxons["lifetime"], relaxons["spread"], strict=True))[
        :2
    ]:
        alike = np.isclose(1e12 * lifetimes, lifetime, rtol=2e-3)
        assert spread < 0.01
        assert shares[alike].sum() / shares.sum() == pytest.approx(share, abs=0.005)


def test_spectral_and_accumulated_kappa_end_on_each_part(result):
    spectral, accumulated = api.spectral_kappa(result), api.accumulated_kappa(result)
    for name in ("sma", "collective", "coherent"):
        whole = result.mean(getattr(result, f"kappa_{name}"))
        assert np.trapezoid(spectral.parts[name], spectral.x) == pytest.approx(whole)
        assert accumulated.parts[name][-1] == pytest.approx(whole)
    assert sum(accumulated.parts.values())[0] < 0.01 * result.mean(result.kappa)


@pytest.mark.parametrize("along", [[0, 0, 1.0], [0.6, 0, 0.8]])
def test_a_long_grating_has_the_whole_kappa(result, along):
    found = api.grating_kappa(result, np.array(along), np.array([1e12]))
    assert found == pytest.approx([along @ result.kappa @ along])


@pytest.mark.parametrize("paths", [1, 6, 40])
def test_a_grating_decays_as_the_boltzmann_equation_stepped_in_time(result, paths):
    """The box is so many mean free paths long. Along the tetragonal axis, a star's velocities differ in sign only."""
    parts = {name: modes * (name == "sma") for name, modes in result.mode_kappas.items()}
    active = result.heat_capacities > 0
    heats, rates, speeds = (
        np.tile(values[active], 2)
        for values in (
            result.weights[:, None] * result.heat_capacities / 2,
            4 * np.pi * sum(result.widths.values()),
            result.velocities[..., 2],
        )
    )
    speeds[len(speeds) // 2 :] *= -1
    length = paths * (heats @ (speeds**2 / rates)) / (heats @ np.abs(speeds))
    (ours,) = api.grating_kappa(replace(result, mode_kappas=parts), np.array([0, 0, 1.0]), np.array([length]))

    capacity = heats.sum() / result.weights.sum() / result.crystal.volume * units.KAPPA_TO_SI
    product = capacity * (length / (2 * np.pi)) ** 2  # of κ and the decay time
    collisions = np.outer(rates, heats * rates) / (heats @ rates) - np.diag(rates)
    times, differences = (np.arange(400) + 0.5) / 50 * product / ours, 0
    for harmonic in range(1, 20, 2):
        values, vectors = np.linalg.eig(collisions - np.diag(2j * np.pi * harmonic / length * speeds))
        weights = (heats @ vectors) * np.linalg.solve(vectors, np.ones(len(heats))) / heats.sum()
        differences += 8 / (np.pi * harmonic) ** 2 * (np.exp(np.outer(times, values)) @ weights).real
    assert ours == pytest.approx(product / aemd.fit_decay(times, differences)[0], rel=0.02)


def test_power_law():
    temperatures = np.array([200, 450, 900.0])
    assert api.power_law(temperatures, 7e4 / temperatures**1.3) == pytest.approx({"A": 7e4, "C": 1.3})
    assert api.power_law(temperatures[:1], temperatures[:1]) is None
