"""The kernels, the symmetry reduction and the solver against the plain sum."""

import models
import numpy as np
import pytest
from direct_sum import THZ, DirectSum

from aiida_mctheat.api import KappaSettings, compute_conductivity
from aiida_mctheat.core.calibration import VARIANCE_FLOOR
from aiida_mctheat.core.crystal.mesh import cell_covariance
from aiida_mctheat.core.scattering.sampled import planes, vertex

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges", "ignore:one q-point and its star")
ALL = ("3ph", "4ph", "isotope")


def compare(model, mesh, scattering, sigma, temperature=300, classical=False, boundary=None):
    constants = model.force_constants()
    g = 1e-3 * (1 + constants.crystal.numbers % 5)
    settings = KappaSettings(
        temperature=temperature,
        mesh=mesh,
        mc3=mesh,
        mc4=mesh if "4ph" in scattering else None,
        scattering=scattering,
        sigma=sigma,
        classical=classical,
        mass_variances=g if "isotope" in scattering else None,
        boundary_length=boundary,
    )
    result = compute_conductivity(constants, settings)
    direct = DirectSum(constants, mesh, temperature, classical)

    def variances(legs):
        if sigma:
            return np.full(direct.omega.shape, sigma**2 / legs)
        slopes = settings.smearing_scale * direct.v * 1e10 / THZ
        spread = np.einsum("qsa,ab,qsb->qs", slopes, cell_covariance(constants.crystal, np.array(mesh)), slopes)
        return spread + VARIANCE_FLOOR * spread.mean()

    expected = direct.conductivity(scattering, variances, g, boundary and boundary * 1e-9)
    points = direct.index(np.rint(result.qpoints * mesh).astype(int).T)
    assert result.weights.sum() == np.prod(mesh)
    np.testing.assert_allclose(result.frequencies, direct.omega[points] / THZ, rtol=1e-8)
    for name in scattering:
        wanted = expected.widths[name][points]
        np.testing.assert_allclose(result.widths[name], wanted, rtol=1e-7, atol=1e-10 * wanted.max(), err_msg=name)
    for name in ("kappa_sma", "kappa_collective", "kappa_coherent"):
        wanted = getattr(expected, name)
        np.testing.assert_allclose(getattr(result, name), wanted, atol=1e-6 * np.abs(wanted).max(), err_msg=name)
    assert not result.kappa_error.any()


@pytest.mark.parametrize("sigma", [0.9, None], ids=["fixed", "adaptive"])
def test_no_symmetry(sigma):
    compare(models.triclinic(), (3, 4, 1), ALL, sigma)


def test_classical_with_boundaries():
    compare(models.triclinic(), (2, 1, 5), ALL, 1.2, temperature=700, classical=True, boundary=20.0)


@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one mode, at")
def test_cold():
    compare(models.triclinic(), (3, 1, 3), ALL, 1.5, temperature=25)


@pytest.mark.parametrize("model", [models.zincblende, models.diamond, models.tetragonal])
@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
def test_irreducible_triplets_and_quartets(model):
    compare(model(), (3, 3, 3), ALL, 0.9)


@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
def test_even_mesh_with_points_on_the_zone_boundary():
    compare(models.diamond(), (4, 4, 4), ("3ph", "isotope"), None)


@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
def test_screw_axis_and_twelve_branches():
    compare(models.wurtzite(), (3, 3, 4), ("3ph", "isotope"), 0.7)


@pytest.mark.filterwarnings("ignore:the mesh keeps")
def test_mesh_that_breaks_the_symmetry():
    compare(models.zincblende(), (3, 2, 2), ALL, 1.0)


@pytest.mark.parametrize(("model", "mesh"), [(models.triclinic, (3, 4, 2)), (models.wurtzite, (3, 3, 3))])
def test_triplets_plane_by_plane(monkeypatch, model, mesh):
    monkeypatch.setattr(vertex, "SQUARES_IN_CACHE", 5 * 12**2)
    monkeypatch.setattr(planes.Planes, "pay_for", lambda *_: True)
    compare(model(), mesh, ("3ph",), 1.2)


def test_first_leg_a_few_branches_at_a_time(monkeypatch):
    monkeypatch.setattr(vertex, "SQUARES_IN_CACHE", 5 * 12**2)
    compare(models.wurtzite(), (1, 1, 5), ("3ph", "4ph"), 1.2)
