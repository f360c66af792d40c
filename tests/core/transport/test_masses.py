"""Masses and their variances are assigned as meant, and shown as assigned."""

import json
import warnings
from dataclasses import replace

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.transport.composition import parse_composition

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


@pytest.mark.parametrize(
    ("formula", "mass", "variance"),
    [
        ("28Si", 27.97693, 0),
        ("²⁸Si", 27.97693, 0),
        ("28Si0.5+30Si0.5", 28.97535, (0.99842 / 28.97535) ** 2),
        ("²⁸Si₀.₅³⁰Si₀.₅", 28.97535, (0.99842 / 28.97535) ** 2),
        (["28Si0.999", "74Ge0.001"], 28.02287, 0.999 * 0.001 * (45.94425 / 28.02287) ** 2),
        # The spread between the elements, and that among the isotopes of each.
        ("Si0.5Ge0.5", 50.357, (22.272**2 + (2.0e-4 * 28.085**2 + 5.87e-4 * 72.63**2) / 2) / 50.357**2),
    ],
)
def test_a_composition_sets_the_mass_and_the_variance_together(formula, mass, variance):
    result, said = compute(SILICON, composition=formula)
    np.testing.assert_allclose(result.crystal.masses, mass, rtol=3e-5)
    np.testing.assert_allclose(result.crystal.mass_variances, variance, rtol=3e-4)
    assert ("virtual crystal" in said) == ("Ge" in str(formula))
    by_hand, _ = compute(SILICON, masses=[result.crystal.masses[0]], mass_variances=[result.crystal.mass_variances[0]])
    np.testing.assert_array_equal(result.kappa, by_hand.kappa)


def test_a_composition_names_its_sites_and_leaves_the_others():
    natural, both = compute(GAP)[0].crystal, compute(GAP, composition="71GaAs0.1P0.9")[0].crystal
    np.testing.assert_allclose(both.masses, [70.9247, 0.1 * 74.9216 + 0.9 * 30.9738], rtol=1e-5)
    assert both.mass_variances[0] == 0
    dilute = compute(GAP, composition="71GaN0.001P0.999")[0].crystal
    assert dilute.mass_variances[0] == 0 < dilute.mass_variances[1]
    one = compute(GAP, composition="32P", mass_variances="Ga=0.01")[0].crystal
    assert (one.masses[0], one.mass_variances.tolist()) == (natural.masses[0], [0.01, 0])
    assert "scatters nothing" in compute(SILICON, composition="Si0.9Ge0.1", scattering=["3ph"])[1]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"composition": "Ga0.5In0.4"}, "fills a site to 0.9"),
        ({"composition": "69Ga0.571Ga0.5"}, "fills a site to 1.071"),
        ({"composition": "69Ga0.60171Ga0.399"}, r"Write 0.601\+71Ga for that isotope, or else 0.60171\+Ga"),
        ({"composition": "Ga0.6In0.40031P"}, r"0.400\+31P"),
        ({"composition": "Ga₃₁P"}, "has a count in '₃₁'"),
        ({"composition": "Ga3D"}, "has a count in '3D'"),
        ({"composition": "Ga2P3"}, "2P, which is no isotope"),
        ({"composition": "Ga69As"}, "Write 69Ga for that isotope"),
        ({"composition": "28Si"}, "The site of Si names 0"),
        ({"composition": "Ga0.5P0.5"}, "names 2"),
        ({"composition": "69Ga 71Ga"}, "twice"),
        ({"composition": "Ga-69"}, "cannot be read from '-69'"),
        ({"composition": ""}, "fills a site to 0"),
        ({"composition": "69Ga", "masses": "Ga=69"}, "may only name other elements"),
        ({"composition": "69Ga", "mass_variances": [0, 0]}, "may only name other elements"),
    ],
)
def test_an_unclear_composition_is_refused(values, words):
    with pytest.raises(SettingsError, match=words):
        compute(GAP, **values)


@pytest.mark.parametrize(
    ("formula", "shares"),
    [
        ("28Si0.922+29Si0.047+30Si0.031", [0.922, 0.047, 0.031]),
        ("²⁸Si₀.₉₂₂²⁹Si₀.₀₄₇³⁰Si₀.₀₃₁", [0.922, 0.047, 0.031]),
        ("28Si0.92229+Si0.07771", [0.92229, 0.07771]),
        ("Al0.169Ga0.831N", [0.169, 0.831]),
        ("In0.5333Ga0.4667As", [0.5333, 0.4667]),
        ("Ga₁.₀P", [1]),
    ],
)
def test_shares_that_have_one_reading_are_taken(formula, shares):
    assert [species.share for species in parse_composition(formula)[0]] == shares
