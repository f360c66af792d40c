"""Graded meshes, the longest waves, and the limit that they give."""

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.crystal import find_symmetry
from aiida_mctheat.core.crystal.graded import GradedMesh
from aiida_mctheat.core.crystal.mesh import Mesh, distances_from_gamma
from aiida_mctheat.core.integration.long_waves import long_wave_tail
from aiida_mctheat.core.runtime.checkpoint import kept_to_the_end

CASES = {
    "fcc": (models.zincblende, (48, 48, 48)),
    "hexagonal": (models.wurtzite, (56, 56, 32)),
    "triclinic": (models.triclinic, (48, 48, 48)),
    "sheet": (models.bilayer, (64, 64, 1)),
}


@pytest.fixture(scope="module", params=CASES)
def graded(request):
    model, shape = CASES[request.param]
    crystal = model().crystal
    return crystal, GradedMesh.of(Mesh.build(shape, find_symmetry(crystal)), crystal)


def test_few_nodes_sum_a_smooth_function_and_interpolate_a_linear_one(graded):
    crystal, mesh = graded
    assert len(mesh.irreducible) < (0.3 if crystal.is_sheet else 0.15) * len(mesh.uniform.irreducible)
    bell = np.exp(-((4 * distances_from_gamma(crystal, mesh.uniform.qpoints)) ** 2)) + 0.01
    assert mesh.weights @ bell[mesh.rows] == pytest.approx(mesh.uniform.weights @ bell, rel=0.003)
    centred = (mesh.coordinates + mesh.shape // 2) % mesh.shape - mesh.shape // 2
    inside = (abs(centred) < np.maximum(mesh.shape // 2 - 4, 1)).all(axis=1)
    np.testing.assert_allclose((mesh.interpolation @ centred[mesh.carriers])[inside], centred[inside], atol=1e-12)


def test_the_longest_waves_complete_the_integral_of_a_power_law(graded):
    """For heat ∝ exp(−q²/R²)/q^(d−1), that integral is half of √π R times the surface of the unit sphere."""
    crystal, mesh = graded
    axes, radii, heats = crystal.periodic.sum(), mesh.radii[1:], np.zeros((len(mesh.radii), 6, 3))
    heats[1:, 2] = (mesh.weights[1:] * np.exp(-((radii / 8) ** 2)) / radii ** (axes - 1))[:, None]
    integral, tail = (axes - 1) * np.pi**1.5 * 8, long_wave_tail(mesh, heats)
    assert heats[..., 0].sum() < 0.92 * integral
    assert (heats[..., 0] * tail.factors).sum() == pytest.approx(integral, rel=0.01)
    assert not tail.diverging.any()
    heats[1:] /= radii[:, None, None] ** 2
    assert (long_wave_tail(mesh, heats).diverging > 0.15).all()


@pytest.mark.filterwarnings("ignore:.*has no Born charges")
@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
def test_bands_that_meet_on_the_boundary_lose_no_heat():
    """With boundaries alone, κ is a smooth integral of c |v|, which odd meshes approach and even ones miss."""
    constants = models.wurtzite(orders=(2,)).force_constants()
    settings = api.KappaSettings(temperature=300, scattering=[], boundary_length=20.0)
    limit, odd, even = (
        api.compute_conductivity(constants, settings.updated(mesh=mesh)) for mesh in (None, (41, 41, 27), (15, 15, 6))
    )
    np.testing.assert_allclose(limit.kappa_sma.diagonal(), odd.kappa_sma.diagonal(), rtol=0.015)
    assert even.kappa_sma[2, 2] < 0.92 * odd.kappa_sma[2, 2]


DISORDERED = models.diamond(orders=(2, 3)).force_constants()
NO_BOUNDARY = api.KappaSettings(temperature=300, mass_variances=[0.01])


@pytest.fixture(scope="module")
def plain_sums():
    """Mass disorder leaves much of the heat to the long waves. What a uniform mesh lacks falls as 1/N to 1/N²."""
    settings = NO_BOUNDARY.updated(integration="tetrahedron")
    coarse, fine = (api.compute_conductivity(DISORDERED, settings.updated(mesh=[size] * 3)) for size in (15, 31))
    return fine, fine.kappa[0, 0] + 2 / 3 * (fine.kappa - coarse.kappa)[0, 0]


@pytest.mark.long
def test_the_limit_is_that_which_uniform_meshes_approach(plain_sums):
    result, (dense, limit) = api.compute_conductivity(DISORDERED, NO_BOUNDARY.updated(insight=True)), plain_sums
    assert (result.settings.integration, result.settings.mesh) == ("tetrahedron", tuple(result.meshes[-1]))
    assert result.error_budget["mesh"] < 0.03
    assert dense.kappa[0, 0] < 0.96 * limit
    assert result.kappa[0, 0] == pytest.approx(limit, rel=0.02)
    assert result.kappa_collective[0, 0] == pytest.approx(dense.kappa_collective[0, 0], abs=0.005 * limit)
    assert result.total_error == pytest.approx(np.hypot(result.error_budget["mesh"], result.error_budget["sampling"]))
    assert result.unmeasured == ["md", "cutoffs", "supercell"]
    assert "mesh" in dense.summary()["unmeasured"]


@pytest.mark.filterwarnings("ignore:The smearing puts κ")
@pytest.mark.long
def test_the_error_includes_what_a_smearing_takes_from_the_long_waves(plain_sums, tmp_path):
    settings, limit = NO_BOUNDARY.updated(smearing_scale=1.0), plain_sums[1]
    with kept_to_the_end():  # so that the second resumes both series from the first's rows
        result, resumed = (
            api.compute_conductivity(DISORDERED, settings, checkpoint=tmp_path, checkpoint_interval=0) for _ in "12"
        )
    assert np.ptp(result.kappa_by_mesh[:, 0, 0]) < 0.02 * limit < 0.5 * (limit - result.kappa[0, 0])
    beyond_the_bias = result.error_budget["mesh"] - (limit / result.kappa[0, 0] - 1)
    assert beyond_the_bias == pytest.approx(settings.mesh_tolerance, abs=0.02)  # the error of the limit itself
    assert any(text.endswith("leave out 'smearing_scale'") for text in result.warnings)
    np.testing.assert_allclose(resumed.kappa, result.kappa)


@pytest.mark.filterwarnings("ignore:modes that hardly scatter")
def test_isotopes_alone_give_no_limit_and_a_size_is_asked_for():
    """Rayleigh's lifetime goes as q⁻⁴."""
    settings = api.KappaSettings(temperature=300, scattering=["isotope"])
    with pytest.warns(api.MctheatWarning, match="no limit .* mass disorder.* set 'boundary_length'"):
        result = api.compute_conductivity(models.diamond(orders=(2,)).force_constants(), settings)
    assert result.error_budget["mesh"] is None
    assert len(result.meshes) == 3
