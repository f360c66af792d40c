"""The weights of the linear tetrahedron method."""

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.crystal import find_symmetry
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.integration.tetrahedra import Tetrahedra
from aiida_mctheat.core.kernels.tetrahedra import sum_in_tetrahedra


@pytest.mark.parametrize(("model", "shape"), [(models.triclinic, (5, 4, 6)), (models.bilayer, (9, 9, 1))])
def test_a_point_has_unit_weight_and_the_mean_energy_of_its_tetrahedra(model, shape):
    """Over a tetrahedron, the mean of ε weighted toward one corner is (2 ε₀ + ε₁ + ε₂ + ε₃)/5."""
    crystal = model().crystal
    mesh, tetrahedra = Mesh.build(shape, find_symmetry(crystal)), Tetrahedra.of(crystal, np.array(shape))
    points, energies = np.arange(len(mesh)), np.random.default_rng(0).random((len(mesh), 1))
    grid, weights = np.linspace(0, 1, 4001), np.zeros((4001, 1))
    sum_in_tetrahedra(tetrahedra, mesh.coordinates, points, points[:1], energies, np.ones((1, 1, 1)), grid, weights)
    corners = energies[mesh.index(tetrahedra.offsets[tetrahedra.corners[:, :24]]), 0]
    assert np.trapezoid(weights[:, 0], grid) == pytest.approx(1, abs=2e-3)
    mean = (2 * energies[0, 0] + corners.sum(axis=0).mean()) / 5
    assert np.trapezoid(grid * weights[:, 0], grid) == pytest.approx(mean, abs=2e-3)
    np.testing.assert_allclose(abs(np.linalg.det(tetrahedra.offsets[tetrahedra.corners[:, :24].T])), 1)


@pytest.mark.filterwarnings("ignore:.*has no Born charges")
def test_spectra_pass_through_the_linewidths_of_the_tetrahedra():
    constants = models.zincblende(orders=(2, 3)).force_constants()
    options = {"mesh": (5, 5, 5), "integration": "tetrahedron", "spectra": True, "spectral_points": 2**14}
    result = api.compute_conductivity(constants, api.KappaSettings(temperature=300, boundary_length=50, **options))
    kernels, grid = result.spectra.widths["3ph"], result.spectra.frequencies
    found = [np.interp(result.frequencies[mode], grid, kernels[mode]) for mode in np.ndindex(kernels.shape[:2])]
    np.testing.assert_allclose(found, result.widths["3ph"].ravel(), rtol=0.02, atol=1e-3 * max(found))
    np.testing.assert_allclose(result.spectra.sum_rules[:, 1:], 1, atol=0.01)
