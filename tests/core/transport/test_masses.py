"""Masses and their variances are assigned as meant, and shown as assigned."""

import json
import warnings
from dataclasses import replace

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError

SETTINGS = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1)
GAP = models.zincblende(orders=(2, 3)).force_constants()
SILICON = models.diamond(orders=(2, 3)).force_constants()


def compute(constants, **values):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = api.compute_conductivity(constants, SETTINGS.updated(**values))
    return result, " ".join(str(each.message) for each in issued)


def test_names_assign_in_any_order_and_leave_the_other_elements():
    by_position, said = compute(GAP, masses=[71, 31], mass_variances=[0, 1e-3])
    by_name, _ = compute(GAP, masses=["P=31", "ga=71"], mass_variances={"P": 1e-3, "Ga": 0})
    assert "masses" not in said
    np.testing.assert_array_equal(by_name.kappa, by_position.kappa)
    natural, partly = compute(GAP)[0].crystal, compute(GAP, masses="P=32", mass_variances="P=0.01")[0].crystal
    assert partly.masses.tolist() == [natural.masses[0], 32]
    assert partly.mass_variances.tolist() == [natural.mass_variances[0], 0.01]


def test_frequencies_go_as_the_inverse_root_of_a_named_mass():
    light, heavy = (compute(SILICON, masses=f"Si={mass}")[0].frequencies for mass in (28, 30))
    np.testing.assert_allclose(heavy, light * np.sqrt(28 / 30), atol=1e-9)


@pytest.mark.parametrize(
    ("constants", "values", "words"),
    [
        (SILICON, {"masses": ["28", "085"]}, "equivalent atoms differ, with for Si the masses 28, 85"),
        (SILICON, {"masses": [28, 29]}, "F-43m (216) with 2 atoms a cell, and not of Fd-3m"),
        (SILICON, {"mass_variances": [0, 2e-4]}, "Si the mass variances 0, 0.0002"),
        (replace(SILICON, crystal=replace(SILICON.crystal, masses=np.array([28.085, 28.0855]))), {}, "equivalent"),
        (GAP, {"masses": [31, 69.7]}, "gives Ga 31 amu"),
        (GAP, {"masses": [69, 723]}, "gives P 723 amu"),
    ],
)
def test_a_likely_mistake_is_named(constants, values, words):
    assert words in compute(constants, **values)[1]


@pytest.mark.parametrize(
    ("masses", "words"),
    [
        ("As=75", "names As, but the crystal has Ga, P"),
        (["Ga=69", "723"], "decimals with a point"),
        (["Ga=69", "Ga=71"], "each element once"),
        ("Ga=-1", "greater than 0"),
        ([69, -1], "greater than 0"),
    ],
)
def test_what_cannot_be_meant_is_refused_once(masses, words):
    with pytest.raises(SettingsError, match=words) as error:
        compute(GAP, masses=masses)
    assert str(error.value).count("'masses'") == 1


def test_the_command_prints_and_stores_them(mctheat, tmp_path):
    api.write_force_constants(tmp_path / "ifc.h5", GAP)
    words = "--masses", "P=31", "--masses", "Ga=71", "--mass-variances", "Ga=0,P=1e-3", "--output", "kappa.h5"
    done = mctheat("kappa", "ifc.h5", "--temperature", 300, "--mesh", 3, 3, 3, "--sigma", 1, *words, "--json", "k.json")
    assert "masses in amu: Ga 71, P 31; mass variances: Ga 0, P 0.001" in done.stdout
    assert json.loads((tmp_path / "k.json").read_text())["atoms"][1] == {
        "element": "P",
        "mass": 31,
        "mass_variance": 1e-3,
    }
    assert api.read_conductivity(tmp_path / "kappa.h5").settings.masses == {"Ga": 71, "P": 31}
