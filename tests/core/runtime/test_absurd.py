"""Absurd settings are refused by name before any work, and doubtful ones get a warning."""

import models
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.analysis.confinement import Confinement
from aiida_mctheat.core.errors import SettingsError, TooLargeError
from aiida_mctheat.core.transport.plausible import COLDEST, HOTTEST
from aiida_mctheat.protocols.check import check_kappa
from aiida_mctheat.protocols.choose import choose_heat, choose_settings
from aiida_mctheat.protocols.convergence import ConvergenceSettings
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.stochastic import Stochastic
from aiida_mctheat.workflows.inputs import check_temperatures

CONSTANTS = models.diamond(orders=(2, 3)).force_constants()
LINES = {"anharmonic_current": True}


def kappa(progress=lambda *_: None, **values):
    settings = api.KappaSettings(**{"temperature": 300, "mesh": (3, 3, 3), **values})
    return api.compute_conductivity(CONSTANTS, settings, progress=progress)


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("line_mesh", (1, 1, 1), LINES),
        ("line_mesh", (300, 300, 300), LINES),
        ("mesh", (10**400, 1, 1), {}),
        ("sigma", 1e-300, {}),
        ("sigma", 1e300, {}),
        ("smearing_scale", 1e-5, {}),
        ("smearing_scale", 1e3, {}),
        ("masses", (1e-300,), {}),
        ("mass_variances", {"Si": 1e300}, {}),
        ("boundary_length", 1e-6, {}),
        ("temperature", 1e-300, {}),
        ("temperature", 1e300, {}),
        ("mesh_tolerance", 1e-300, {"mesh": None}),
        ("tolerance", 1e-300, {"mesh": None}),
        ("most_points", 10**60, {"mesh": None}),
    ],
)
@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_kappa_refuses_before_any_work(name, value, others):
    with pytest.raises((SettingsError, TooLargeError), match=f"'{name}'"):
        kappa(lambda *step: pytest.fail(f"it began with {step}"), **{name: value}, **others)


@pytest.mark.parametrize(("name", "value"), [("threads", 10**5), ("threads", -1), ("max_memory", float("nan"))])
def test_kappa_refuses_absurd_resources(name, value):
    with pytest.raises(SettingsError, match=f"'{name}'"):
        api.compute_conductivity(CONSTANTS, api.KappaSettings(temperature=300), **{name: value})


@pytest.mark.parametrize("temperature", [COLDEST, HOTTEST])
@pytest.mark.filterwarnings("ignore:one q-point and its star")
@pytest.mark.filterwarnings("ignore:σ_anh is .*, where the theory fails")
def test_the_most_extreme_temperatures_that_are_taken_obey_the_classical_law(temperature):
    usual, extreme = (kappa(temperature=each, classical=True, scattering=["3ph"]) for each in (300, temperature))
    assert extreme.kappa_sma[0, 0] * temperature == pytest.approx(300 * usual.kappa_sma[0, 0], rel=1e-4)


@pytest.mark.parametrize(("values", "words"), [({"sigma": 8}, "far too wide"), ({"mass_variances": [2]}, "not in amu")])
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_kappa_warns_of_a_likely_wrong_unit(values, words):
    with pytest.warns(api.MctheatWarning, match=words):
        kappa(**values)


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_a_size_in_metres_gets_a_warning():
    with pytest.warns(api.MctheatWarning, match="the sizes are in nm"):
        Confinement.of(kappa()).wire([5e-8])


@pytest.mark.parametrize(
    ("group", "name", "value"),
    [
        ("md", "supercell", [40, 40, 40]),
        ("md", "supercell", [10**5] * 3),
        ("md", "supercell", [10**30, 1, 1]),
        ("md", "frames", 10**12),
        ("md", "timestep", 1e-300),
        ("md", "interval", 1e300),
        ("md", "equilibration", 1e9),
        ("md", "thermostat_time", 1e-6),
        ("md", "barostat_time", 1e-6),
        ("md", "barostat_time", 1e300),
        ("md", "pressure", 1e9),
        ("sample", "frames", 10**9),
        ("sample", "tolerance", 1e-300),
        ("kappa", "smearing_scale", 1e3),
        ("kappa", "mesh_tolerance", 1e-300),
    ],
)
def test_a_workflow_refuses_before_it_starts(group, name, value):
    with pytest.raises((SettingsError, TooLargeError), match=f"'{name}'"):
        choose_settings(CONSTANTS.crystal, "fast", {group: {name: value}})


def test_a_workflow_refuses_an_absurd_temperature_among_others():
    with pytest.raises(SettingsError, match=r"'temperature' of 1e\+30 K"):
        check_temperatures([300, 1e30])


def test_a_search_does_not_aim_at_a_tolerance_that_its_last_kappa_would_refuse():
    with pytest.raises(SettingsError, match="'tolerance'"):
        ConvergenceSettings(tolerance=1e-12)
    check_kappa(CONSTANTS.crystal, (2, 3), ConvergenceSettings(tolerance=1e-9).last_kappa({}))


@pytest.mark.parametrize(("name", "value"), [("lengths", [50, 1e300]), ("width", 1e300)])
def test_dynamics_refuses_absurd_boxes(name, value):
    with pytest.raises(SettingsError, match=f"'{name}'"):
        choose_heat(CONSTANTS.crystal, "aemd", "fast", {"series": {name: value}})


@pytest.mark.parametrize("kind", [Displacements, Stochastic])
def test_a_sampler_refuses_more_frames_than_the_memory_holds(kind):
    with pytest.raises(TooLargeError, match="'frames'"):
        kind(supercell=(20, 20, 20), frames=10**7).sample(CONSTANTS.crystal, 300, None)
