"""Temperatures that share their |Ψ|²."""

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.scattering import memory
from aiida_mctheat.core.scattering.sampled import allocation
from aiida_mctheat.core.scattering.sampled.integrand import Integrand

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
TEMPERATURES = [700, 40, 300]
CONSTANTS = models.zincblende().force_constants()


@pytest.fixture
def projections(monkeypatch):
    calls, usual = [], Integrand.at
    monkeypatch.setattr(Integrand, "at", lambda self, iq: calls.append(len(self.prefactors)) or usual(self, iq))
    return calls


@pytest.mark.parametrize("integration", ["gaussian", "tetrahedron"])
@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_each_gets_what_it_would_alone_for_the_vertices_of_one(integration, projections):
    options = api.KappaOptions(mesh=(5, 5, 5), mc3=(4, 4, 4), mc4=(2, 2, 2), integration=integration, sigma=0.4)
    together, shared = api.compute_conductivities(CONSTANTS, options, TEMPERATURES), len(projections)
    for result, temperature in zip(together, TEMPERATURES, strict=True):
        alone = api.compute_conductivity(CONSTANTS, api.KappaSettings.at(temperature, options.as_dict()))
        assert result.settings == alone.settings
        # The bias is estimated from further draws, which the temperatures share out among the q-points.
        np.testing.assert_allclose(result.kappa + result.kappa_bias, alone.kappa + alone.kappa_bias, 1e-4, 1e-9)
        assert result.kappa[0, 0] == pytest.approx(alone.kappa[0, 0], abs=0.5 * alone.kappa_error[0, 0])
        np.testing.assert_allclose(result.widths["4ph"], alone.widths["4ph"], rtol=1e-5)
    assert len(projections) == 4 * shared


@pytest.mark.parametrize("room", [2e9, 1.0])
@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_all_reach_the_tolerance_in_the_memory_that_there_is(room, projections, monkeypatch):
    monkeypatch.setattr(memory, "SHARED_BYTES", room)
    monkeypatch.setattr(allocation, "CHEAP", 0)
    options = api.KappaOptions(mesh=(6, 6, 6), sigma=0.3, tolerance=0.01)
    results = api.compute_conductivities(CONSTANTS, options, TEMPERATURES)
    assert [result.settings.temperature for result in results] == TEMPERATURES
    assert all(0 < result.error_budget["sampling"] <= 0.01 for result in results)
    assert set(projections) == {3 if room > 1 else 1}


@pytest.mark.parametrize(("engine", "size", "tolerance"), [("sampled", 9, 0.004), ("time-domain", 5, 0.2)])
def test_a_process_that_needs_no_refinement_keeps_the_linewidths_of_each(engine, size, tolerance):
    """Classical linewidths go as a power of T. Three phonons are summed exactly, wholly or for the lowest branches."""
    options = api.KappaOptions(mesh=(size,) * 3, sigma=1.0, classical=True, engine=engine, tolerance=tolerance)
    stages = []
    cold, hot = api.compute_conductivities(
        CONSTANTS, options, [300, 900], progress=lambda stage, done, _: done or stages.append(stage)
    )
    assert stages.count("Boltzmann equation") > 1
    for name, factor in {"3ph": 3, "4ph": 9}.items():
        np.testing.assert_allclose(hot.widths[name], factor * cold.widths[name], rtol=1e-3, atol=1e-9)


@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
@pytest.mark.filterwarnings("ignore:order . leaves .* unexplained")
def test_the_errors_of_the_frames_are_those_of_each_alone():
    samples = models.zincblende().samples(np.diag([3, 3, 3]), 12, size=0.06)
    constants = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 2.5], blocks=4)).force_constants
    options = api.KappaOptions(mesh=(4, 4, 4), sigma=0.5)
    for result in api.compute_conductivities(constants, options, [60, 900]):
        alone = api.compute_conductivity(constants, result.settings)
        assert result.error_budget["md"] == pytest.approx(alone.error_budget["md"], rel=1e-3)
