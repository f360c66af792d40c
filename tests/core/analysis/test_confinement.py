"""Films and wires, against the closed forms of a grey medium and against sums over a fine mesh."""

import json
from dataclasses import replace

import models
import numpy as np
import pytest
from scipy import integrate, special

from aiida_mctheat import api
from aiida_mctheat.core.analysis import confinement
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.units import KAPPA_TO_SI

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
ANGLES = (np.arange(4000) + 0.5) * np.pi / 2 / 4000
COSINES, SINES, SOLID = np.cos(ANGLES), np.sin(ANGLES), np.sin(ANGLES) * np.pi / 2 / 4000
# The heats and the paths of an isotropic medium whose κ and mean free path are 1. The angle is to the wall's normal, or
# to the wire's axis.
IN_PLANE, ACROSS = (1.5 * SINES**2 * SOLID, COSINES), (3 * COSINES**2 * SOLID, COSINES)
WIRE = 3 * COSINES**2 * SOLID, SINES
SIZES = np.array([0.01, 0.1, 1.0, 10.0])


def test_a_diffuse_film_has_the_exponential_integrals_of_fuchs():
    exact = 1 - 3 / (8 * SIZES) + 3 / (2 * SIZES) * (special.expn(3, SIZES) - special.expn(5, SIZES))
    np.testing.assert_allclose(confinement.along_film(*IN_PLANE, SIZES, 0), exact, rtol=1e-3)


@pytest.mark.parametrize("p", [0.3, 0.9, 1.0])
def test_a_partly_specular_film_has_the_integral_of_sondheimer(p):
    def exact(size):
        def term(t):
            return (t**-3 - t**-5) * -np.expm1(-size * t) / (1 - p * np.exp(-size * t))

        return 1 - 3 * (1 - p) / (2 * size) * integrate.quad(term, 1, np.inf, epsabs=1e-12)[0]

    np.testing.assert_allclose(confinement.along_film(*IN_PLANE, SIZES, p), list(map(exact, SIZES)), rtol=1e-3)


@pytest.mark.parametrize("p", [0.0, 0.5])
def test_a_wire_goes_from_casimirs_limit_through_dingles_series_to_the_thick_limit(p):
    def diffuse(size):
        def term(u, t):
            return np.sqrt(1 - t**2) * np.exp(-size * t * u) * np.sqrt(u**2 - 1) / u**4

        return 1 - 12 / np.pi * integrate.dblquad(term, 0, 1, 1, np.inf, epsabs=1e-7)[0]

    thin, middle, thick = confinement.along_wire(*WIRE, np.array([1e-5, 1.0, 300.0]), p)
    assert thin / 1e-5 == pytest.approx((1 + p) / (1 - p), rel=3e-3)
    series = (1 - p) ** 2 * sum(k * p ** (k - 1) * diffuse(k) for k in range(1, 20 if p else 2))
    assert middle == pytest.approx(series, rel=1e-3)
    assert 300 * (1 - thick) == pytest.approx(0.75 * (1 - p), rel=3e-3)


def test_across_a_film_the_limits_are_ballistic_and_milnes():
    thin, thick = confinement.across_film(*ACROSS, np.array([1e-5, 30.0]))
    assert thin / 1e-5 == pytest.approx(3 / 4, rel=1e-3)
    assert 30 * (1 / thick - 1) / 2 == pytest.approx(0.710446, rel=2e-3)


@pytest.mark.parametrize("size", [0.3, 2.0])
def test_across_a_film_the_flux_is_that_of_the_integral_equation(size):
    edges = size * (1 - np.cos(np.linspace(0, np.pi, 601))) / 2
    middles = (edges[1:] + edges[:-1]) / 2
    gaps = edges - middles[:, None]
    kernel = np.diff(np.sign(gaps) * (1 - special.expn(2, np.abs(gaps))), axis=1) / 2
    profile = np.linalg.solve(np.eye(600) - kernel, special.expn(2, middles) / 2)
    flux = 1 + 2 * profile @ np.diff(special.expn(3, edges))
    assert confinement.across_film(*ACROSS, np.array([size]))[0] == pytest.approx(3 / 4 * size * flux, rel=1e-3)


def grey(model, mesh):
    """Every mode has a mean free path of 100 nm."""
    settings = api.KappaSettings(temperature=300, mesh=mesh, scattering=[], boundary_length=100)
    return api.compute_conductivity(model.force_constants(), settings)


@pytest.mark.filterwarnings("ignore:this result has boundary scattering already")
def test_a_coarse_mesh_gives_the_films_and_wires_of_a_sum_over_a_fine_one():
    model, sizes = models.zincblende(orders=(2,)), np.array([3.0, 30.0, 300.0])
    result = grey(model, (15, 15, 15))
    crystal, step = result.crystal, 1e-5 * np.linalg.inv(result.crystal.reciprocal)
    points = np.random.default_rng(1).random((20000, 3))
    frequencies = api.dispersion(result.harmonic, points)
    moved = np.stack([api.dispersion(result.harmonic, points + each) for each in step], axis=-1)
    velocities = (2 * np.pi * (moved - frequencies[..., None]) / 1e-5).reshape(-1, 3)
    capacities = (
        Statistics(300, False).heat_capacities(frequencies).ravel() * KAPPA_TO_SI / crystal.volume / len(points)
    )
    paths = 100 * velocities / np.linalg.norm(velocities, axis=1, keepdims=True)
    heats, sample = 10 * capacities[:, None] * velocities * paths, api.Confinement.of(result)
    local = result.kappa_coherent[0, 0]
    direct = (
        confinement.along_film(heats[:, 0], np.abs(paths[:, 2]), sizes, 0.2),
        confinement.across_film(heats[:, 2], np.abs(paths[:, 2]), sizes),
        confinement.along_wire(heats[:, 0], np.linalg.norm(paths[:, 1:], axis=1), sizes, 0.2),
    )
    found = sample.in_plane(sizes, specularity=0.2), sample.cross_plane(sizes), sample.wire(sizes, specularity=0.2)
    np.testing.assert_allclose(np.array(found) - local, direct, rtol=0.05)


@pytest.fixture(scope="module")
def wurtzite():
    constants = models.wurtzite(orders=(2, 3)).force_constants()
    return api.compute_conductivity(constants, api.KappaSettings(temperature=300, mesh=(5, 5, 3), sigma=0.5))


@pytest.mark.filterwarnings("ignore:a size of .* nm is thinner")
def test_large_samples_and_mirrors_have_the_bulk_kappa_of_their_axis(wurtzite):
    sample, (xx, _, zz) = api.Confinement.of(wurtzite), wurtzite.kappa.diagonal()
    assert zz != pytest.approx(xx, rel=0.01)
    large = sample.in_plane([1e9]), sample.cross_plane([1e9]), sample.wire([1e9], (0, 0, 2))
    np.testing.assert_allclose(np.ravel(large), [xx, zz, zz], rtol=1e-5)
    np.testing.assert_allclose([sample.in_plane([1], specularity=1), sample.wire([1], specularity=1)], xx)
    sizes = np.geomspace(0.1, 1e4, 11)
    assert (np.diff([sample.wire(sizes), sample.in_plane(sizes)], axis=0) > 0).all()
    assert (np.diff(sample.cross_plane(sizes)) > 0).all()


def test_a_flow_along_no_principal_axis_is_warned_of(wurtzite, recwarn):
    layered = replace(api.Confinement.of(wurtzite), carried=np.diag([2.0, 2.0, 1.0]))
    layered.wire([10], (1, 1, 0))
    assert not recwarn
    with pytest.warns(api.MctheatWarning, match="no principal axis"):
        layered.wire([10], (1, 0, 1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"thicknesses": [0]}, "positive"),
        ({"thicknesses": [np.nan]}, "positive"),
        ({"specularity": 1.1}, "from 0 to 1"),
        ({"direction": (0, 1, 1)}, "must lie in the film"),
        ({"normal": (0, 0, 0)}, "not all zero"),
    ],
)
def test_an_impossible_film_is_refused(wurtzite, arguments, words):
    with pytest.raises(SettingsError, match=words):
        api.Confinement.of(wurtzite).in_plane(**{"thicknesses": [10], **arguments})


@pytest.mark.filterwarnings("ignore:the structure is a sheet")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_a_sheet_is_refused():
    with pytest.raises(SettingsError, match="this is a sheet"):
        api.Confinement.of(grey(models.bilayer(orders=(2,)), (5, 5, 1)))


def test_the_command_gives_each_geometry_and_specularity(wurtzite, mctheat, tmp_path):
    api.write_conductivity(tmp_path / "kappa.h5", wurtzite)
    words = "--film", "10,100", "--wire", 20, "--specularity", "0,0.5", "--normal", 1, 0, 0, "--csv", "sizes.csv"
    rows = json.loads(mctheat("size", "kappa.h5", *words, "--json", "-").stdout)["results"]
    sample = api.Confinement.of(wurtzite)
    expected = [sample.in_plane([10, 100], (0, 1, 0), (1, 0, 0), p) for p in (0, 0.5)]
    expected += [sample.cross_plane([10, 100], (1, 0, 0)), sample.wire([20]), sample.wire([20], specularity=0.5)]
    np.testing.assert_allclose([row["kappa"] for row in rows], np.concatenate(expected))
    assert len((tmp_path / "sizes.csv").read_text().splitlines()) == 9
    assert "--film" in mctheat("size", "kappa.h5", status=1).stderr
