"""What a user must be told about a κ, and the force constants that must not give one."""

import json
import warnings
from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import bulk

from aiida_mctheat import api
from aiida_mctheat.core import calibration
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.born import warn_without_charges
from aiida_mctheat.core.ifc.constants import Term, rotate
from aiida_mctheat.core.ifc.invariance import standardise
from aiida_mctheat.core.ifc.periodic import from_supercell, to_supercell


def said_by(function, *arguments):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, " ".join(str(each.message) for each in issued)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("NiAl", "electrons"),
        ("Cu2", "electrons"),
        ("Pb2", "electrons"),
        ("NaCl", "Born"),
        ("MgSn", "Born"),
        ("Si2", ""),
    ],
)
def test_a_metal_is_told_of_its_electrons_and_a_compound_of_its_charges(formula, words):
    atoms = bulk("CsCl", "cesiumchloride", a=3.0)
    atoms.symbols = formula
    said = said_by(warn_without_charges, Crystal.from_atoms(atoms))[1]
    assert [word for word in ("electrons", "Born") if word in said] == words.split()


def with_noise(share):
    """Frames with a random force that is this share of the rms anharmonic one."""
    model = models.diamond()
    samples = model.samples(np.diag([3, 3, 3]), 60, mirrored=True)
    ((moves, forces),) = samples.chunks()
    anharmonic = forces - models.diamond(orders=(2,)).forces(samples.supercell, moves)
    noise = np.random.default_rng(1).normal(size=forces.shape) * anharmonic.std() * share / np.sqrt(1 - share**2)
    return api.Samples.from_arrays(samples.supercell, moves, forces + noise)


@pytest.mark.parametrize("share", [0.0, 0.2, 0.6])
def test_the_unexplained_share_is_that_of_a_force_which_no_order_holds(share):
    settings = api.FitSettings(cutoffs=[3.5, 3.5, 3.5], method="orthogonal", rotational_invariance=False)
    fit, said = said_by(api.fit_force_constants, with_noise(share), settings)
    assert fit.unexplained == pytest.approx(share, abs=0.03)
    assert ("unexplained" in said) == (share > 0.5)
    assert "σ_anh" not in said


def test_kappa_repeats_the_reservations_of_its_fit(mctheat, tmp_path):
    samples = models.diamond().samples(np.diag([3, 3, 3]), 40, size=0.2)
    ((moves, forces),) = samples.chunks()
    forces = 3 * forces - 2 * models.diamond(orders=(2,)).forces(samples.supercell, moves)
    api.write_samples(tmp_path / "frames.h5", api.Samples.from_arrays(samples.supercell, moves, forces))
    fitted = mctheat("fit", "frames.h5", "--cutoffs", "3.5,3.5", "--output", "ifc.h5", "--json", "fit.json")
    summary = json.loads((tmp_path / "fit.json").read_text())
    assert f"{summary['unexplained']:.1%} of the anharmonic force" in fitted.stdout
    done = mctheat("kappa", "ifc.h5", "--temperature", 300, "--mesh", 3, 3, 3, "--sigma", 2, "--json", "-")
    said = " ".join(json.loads(done.stdout)["warnings"])
    assert f"σ_anh is {summary['sigma_anh']:.2f}, where the theory fails" in said
    assert f"order 3 leaves {summary['unexplained']:.0%}" in said
    assert "lattice κ" in done.stderr


def test_the_share_of_a_star_in_a_cubic_crystal_is_that_of_its_modes_along_any_axis(monkeypatch):
    monkeypatch.setattr(calibration, "DOMINANT_STAR", 0.5)
    settings = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=0.4, scattering=["3ph"])
    result, said = said_by(api.compute_conductivity, models.zincblende(orders=(2, 3)).force_constants(), settings)
    share = result.mode_kappas["sma"][..., 0, 0].sum(axis=1).max() / result.kappa_sma[0, 0]
    assert f"its star carry {share:.0%}" in said


def test_orders_in_different_axes_are_refused():
    constants = models.wurtzite(orders=(2, 3)).force_constants()
    third = constants.terms[3]
    turned = Term(third.clusters, rotate(third.values, np.roll(np.eye(3), 1, axis=0)))
    with pytest.raises(api.MctheatError, match="orders 2 and 3 describe different crystals"):
        standardise(replace(constants, terms={**constants.terms, 3: turned}))


def test_constants_of_a_lower_symmetry_say_so_of_kappa():
    constants = models.diamond(orders=(2, 3)).force_constants()
    squeezed = {k: Term(t.clusters, rotate(t.values, np.diag([1, 1, 1.02]))) for k, t in constants.terms.items()}
    settings = api.KappaSettings(temperature=300, mesh=(5, 5, 5), sigma=1)
    result, said = said_by(api.compute_conductivity, replace(constants, terms=squeezed), settings)
    assert result.kappa[2, 2] != pytest.approx(result.kappa[0, 0], rel=1e-3)
    assert "keep only 16 of the crystal's 48 symmetry operations, and so does κ" in said


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.filterwarnings("ignore:order . leaves .* unexplained")
def test_the_sum_rule_of_a_supercell_holds_among_the_images_together(broken, tmp_path):
    model = models.diamond(orders=(2, 3))
    samples = model.samples(np.diag([4, 4, 4]), 8)
    ((moves, forces),) = samples.chunks()
    noisy = api.Samples.from_arrays(
        samples.supercell, moves, forces + np.random.default_rng(0).normal(0, 0.3, forces.shape)
    )
    constants = api.fit_force_constants(noisy, api.FitSettings(cutoffs=[4.2, 4.2])).force_constants
    small = api.Supercell.build(model.crystal, np.diag([2, 2, 2]))
    values = to_supercell(constants.terms[3], small, small.first_sites)
    if broken:
        values[[0, 1], [0, 1], [0, 1]] *= 1.5
    spread = from_supercell(small, small.first_sites, values)
    api.write_force_constants(tmp_path / "ifc.h5", replace(constants, terms={**constants.terms, 3: spread}))
    assert ("sum rule" in said_by(standardise, api.read_force_constants(tmp_path / "ifc.h5"))[1]) == broken
    alone = replace(constants, terms={**constants.terms, 3: replace(spread, period=None)})
    assert "sum rule" in said_by(standardise, alone)[1]
