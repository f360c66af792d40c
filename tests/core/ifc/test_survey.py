"""What a fit finds out from its frames: a second order that is cut short, noise, and a sheet without vacuum."""

from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import mx2

from aiida_mctheat import api
from aiida_mctheat.core.errors import CutoffError, ImaginaryModesError
from aiida_mctheat.core.ifc.constants import difference
from aiida_mctheat.core.ifc.periodic import from_supercell, to_supercell
from aiida_mctheat.core.ifc.vacuum import missing_vacuum

CUBE = 2 * np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
NEAR, FAR = models.diamond(orders=(3,)), replace(models.diamond(orders=(2,)), cutoff=5.3)


class Outer:
    """The third order of the third neighbours alone."""

    def forces(self, supercell, moves):
        return replace(NEAR, cutoff=4.1).forces(supercell, moves) - NEAR.forces(supercell, moves)


def frames(moves, parts=(NEAR, FAR), noise=0.0, thermal=True):
    supercell = api.Supercell.build(NEAR.crystal, CUBE)
    forces = sum(part.forces(supercell, moves) for part in parts)
    forces += np.random.default_rng(1).normal(0, noise, forces.shape)
    return replace(api.Samples.from_arrays(supercell, moves, forces), thermal=thermal)


def fit(samples, cutoffs, **settings):
    result = api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs, **settings))
    return result, " ".join(result.force_constants.warnings)


@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
@pytest.mark.filterwarnings("ignore:the forces reach beyond")
def test_small_displacements_get_the_whole_second_order():
    rng, moves = np.random.default_rng(0), np.zeros((16, 64, 3))
    for frame in moves:
        frame[rng.choice(64, 3, replace=False)] = rng.normal(0, 0.02, (3, 3))
    samples, third = frames(moves, thermal=False), NEAR.force_constants().terms[3]
    cured, said = fit(samples, (3.6, 3.6))
    assert cured.settings.whole_supercell == (2,)
    assert "fitted over the whole supercell" in said
    assert "unexplained" not in said
    assert difference(third, cured.force_constants.terms[3]) < 1e-8
    short, said = fit(samples, (3.6, 3.6), fixed_cutoffs=True)
    assert difference(third, short.force_constants.terms[3]) > 1e-3
    assert "--whole-supercell 2" in said
    assert "order 4" not in said
    # An order 3 that is cut short is no reason.
    within = frames(moves, [models.diamond(orders=(2, 3))], thermal=False)
    assert fit(within, (3.6, 2.5))[0].settings.whole_supercell == ()


HARMONIC = models.diamond(orders=(2,))
ADVICE = "--whole-supercell 2", "such noise", "Lengthen the cutoff of order 3", "Fit order 4"


@pytest.mark.parametrize(
    ("parts", "size", "noise", "advice", "cure"),
    [
        ((NEAR, FAR), 0.01, 0, ADVICE[0], {"cutoffs": (3.6, 3.6), "whole_supercell": [2]}),
        ((NEAR, HARMONIC), 0.01, 0.01, ADVICE[1], None),
        ((Outer(), HARMONIC), 0.01, 0, ADVICE[2], {"cutoffs": (3.6, 4.1)}),
        ([models.diamond(orders=(2, 4))], 0.15, 0, ADVICE[3], {"cutoffs": (3.6, 3.6, 3.6)}),
    ],
)
@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
def test_the_advice_on_thermal_frames_names_their_own_fault(parts, size, noise, advice, cure):
    samples = frames(np.random.default_rng(0).normal(0, size, (20, 64, 3)), parts, noise)
    said = fit(samples, (3.6, 3.6))[1]
    assert [each for each in ADVICE if each in said] == [advice]
    assert not cure or "unexplained" not in fit(samples, method="orthogonal", **cure)[1]


def thinned(crystal, height):
    cell = crystal.cell * [[1], [1], [height / crystal.cell[2, 2]]]
    return replace(crystal, cell=cell, positions=crystal.cartesian @ np.linalg.inv(cell))


def kappa(constants, **settings):
    return api.compute_conductivity(constants, api.KappaSettings(temperature=300, mesh=(5, 5, 1), **settings))


def as_supercell(constants, matrix):
    """The second order as the formats have it, with each partner at its nearest image."""
    supercell = api.Supercell.build(constants.crystal, matrix)
    first = supercell.first_sites
    pairs = from_supercell(supercell, first, to_supercell(constants.terms[2], supercell, first))
    return replace(constants, terms={**constants.terms, 2: pairs})


SANDWICH = models.Model(api.Crystal.from_atoms(mx2("MoS2", "1T", a=3.2, thickness=3.0, vacuum=8)), 3.6, (2, 3))


@pytest.mark.parametrize(("model", "height"), [(models.bilayer(orders=(2, 3)), 5.5), (SANDWICH, 5.7)])
@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:no force constant joins the layers")
@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
@pytest.mark.filterwarnings("ignore:the forces do not join the layers")
def test_a_sheet_whose_cell_is_its_thickness(model, height):
    """In the sandwich, the nearest image of the far side is in the next layer."""
    constants, matrix = model.force_constants(), np.diag([4, 4, 1])
    wanted, crystal = kappa(constants, thickness=height).kappa, thinned(model.crystal, height)
    samples = model.samples(matrix, 16, size=0.01, mirrored=True)
    samples = replace(samples, supercell=replace(samples.supercell, unit=crystal))
    thin = replace(constants, crystal=crystal)
    for each in thin, as_supercell(thin, matrix), fit(samples, (3.7, 3.7), method="joint", blocks=4)[0].force_constants:
        with pytest.warns(api.MctheatWarning, match=f"that of a sheet, {height} Å thick"):
            np.testing.assert_allclose(kappa(each).kappa, wanted, atol=1e-4 * wanted.max())
    np.testing.assert_allclose(kappa(thin, thickness=2 * height).kappa, wanted / 2, atol=1e-6 * wanted.max())


def test_bound_layers_stay_a_bulk_crystal():
    stack = replace(SANDWICH, crystal=thinned(SANDWICH.crystal, 5.7))
    double = replace(stack, crystal=api.Supercell.build(stack.crystal, np.diag([1, 1, 2])).crystal)
    for constants in stack.force_constants(), as_supercell(double.force_constants(), np.diag([4, 4, 1])):
        assert missing_vacuum(constants.terms[2], constants.crystal) is None
    with pytest.raises(CutoffError, match="too long for the supercell"):
        fit(models.wurtzite().samples(np.diag([4, 4, 1]), 8), (3.6,))


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:no force constant joins the layers")
def test_modes_that_nothing_holds_are_not_called_imaginary():
    model = models.bilayer(orders=(2, 3))
    double = api.Supercell.build(thinned(model.crystal, 7.0), np.diag([1, 1, 2])).crystal
    moved = replace(double, positions=double.positions + np.outer([0, 0, 1, 1], [0.1, 0.2, 0]))
    with pytest.raises(ImaginaryModesError, match="without a restoring force") as error:
        kappa(replace(model, crystal=moved).force_constants())
    assert "0.0000i" not in str(error.value)
