"""Options that must not move κ beyond its stated error."""

import math

import numpy as np
import pytest
from field_cases import FIELD, MARKS, SHARED

from aiida_mctheat import api

pytestmark = MARKS
HYDRIDE = api.KappaSettings(temperature=300, mesh=(7, 7, 7))


@pytest.mark.parametrize("option", [("--integration", "gaussian"), ("--smearing-scale", 1)], ids=lambda each: each[0])
def test_smeared_silicon_has_its_limit_within_the_stated_error(field_kappa, option):
    result = field_kappa(SHARED / "reference" / "si-sw", "--temperature", 300, "--scattering", "3ph,isotope", *option)
    error = result["total_error"] * result["kappa_mean"]
    assert result["kappa_mean"] == pytest.approx(461, abs=math.hypot(error, 4))
    assert error < 1.04 * 461 - result["kappa_mean"]  # the bias, and two errors of the limit that it is taken from
    assert any("below the limit" in text for text in result["warnings"])


def test_a_hydroxide_in_the_time_domain(field_kappa):
    result = field_kappa("hydrides/hydroxide.h5", "--temperature", 300, "--mesh", 7, 7, 7, "--engine", "time-domain")
    assert result["total_error"] < 0.015
    assert result["kappa"][0][0] == pytest.approx(101.9, rel=2 * result["total_error"])


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
def test_a_complex_hydride_has_the_widths_of_the_sampled_engine():
    constants = api.read_force_constants(FIELD / "hydrides" / "K2PtH6.h5")
    sampled = api.compute_conductivity(constants, HYDRIDE.updated(engine="sampled", seed=1))
    found = api.compute_conductivity(constants, HYDRIDE.updated(engine="time-domain"))
    ratios = (found.weights @ found.widths["4ph"]) / (sampled.weights @ sampled.widths["4ph"])
    np.testing.assert_allclose(ratios, 1, atol=0.15)
