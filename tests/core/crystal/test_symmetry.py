"""An inexact structure gets one exact symmetry, whoever asks."""

import warnings
from dataclasses import replace

import models
import numpy as np
import pytest
import spglib
from ase.spacegroup import Spacegroup, crystal

from aiida_mctheat import api
from aiida_mctheat.core.crystal.symmetry import find_symmetry, primitive, space_group, symmetrise
from aiida_mctheat.protocols.cells import standard_crystal

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges", "ignore:the structure is symmetrised")


def lattice_of(number, rng):
    a, b, c = rng.permutation([5.1, 5.9, 6.8]) + rng.uniform(0, 0.3, 3)
    if number <= 15:
        return (a, b, c, 83, 104, 97) if number <= 2 else (a, b, c, 90, 104, 90)
    if number <= 142:
        return a, b if number <= 74 else a, c, 90, 90, 90
    return (a, a, c, 90, 90, 120) if number <= 194 else (a + 5, a + 5, a + 5, 90, 90, 90)


def of_group(number, rng):
    """The conventional cell of a crystal with general orbits, in random axes, that is far from any higher group."""
    count = 1 if Spacegroup(number).nsymop > 24 else 2 if number > 9 else 3
    for _ in range(200):
        atoms = crystal(
            ["C", "N", "O"][:count], rng.random((count, 3)), spacegroup=number, cellpar=lattice_of(number, rng)
        )
        if (atoms.get_all_distances(mic=False) + np.eye(len(atoms))).min() > 0.3 and len(atoms) % count == 0:
            exact = api.Crystal.from_atoms(atoms)
            cell = exact.cell, exact.positions, exact.numbers
            try:
                loose, tight = (spglib.get_symmetry_dataset(cell, symprec) for symprec in (0.1, 1e-6))
            except spglib.SpglibError:  # two atoms are too close
                continue
            if loose and tight and loose.number == tight.number == number and exact.gaps.max() < 5:
                return replace(exact, cell=exact.cell @ np.linalg.qr(rng.normal(size=(3, 3)))[0])
    raise AssertionError(f"no crystal of group {number}")


def shaken(exact, size, rng):
    """With each component of each lattice vector and of each atom off by up to `size` Å."""
    moves = rng.uniform(-size, size, exact.positions.shape) @ np.linalg.inv(exact.cell)
    return replace(exact, cell=exact.cell + rng.uniform(-size, size, (3, 3)), positions=exact.positions + moves)


def assert_exact(ideal, number):
    symmetry = find_symmetry(ideal)
    assert spglib.get_symmetry_dataset((ideal.cell, ideal.positions, ideal.numbers), 1e-9).number == number
    assert space_group(ideal).endswith(f"({number})")
    assert len(symmetry) == Spacegroup(number).nsymop // len(Spacegroup(number).subtrans)
    assert np.abs(symmetry.cartesian @ symmetry.cartesian.swapaxes(1, 2) - np.eye(3)).max() < 1e-12


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("first", [1, *(pytest.param(first, marks=pytest.mark.long) for first in range(2, 6))])
def test_noise_and_rounding_leave_the_space_group_of_every_kind_of_crystal(first):
    for number in range(first, 231, 5):
        rng = np.random.default_rng(number)
        exact = of_group(number, rng)
        rounded = replace(exact, cell=exact.cell.round(4), positions=exact.positions.round(5))
        for inexact in (shaken(exact, 4e-4, rng), rounded):
            assert_exact(symmetrise(primitive(inexact)[0]), number)
        coarse = replace(exact, cell=exact.cell.round(3), positions=exact.positions.round(3))
        if number <= 194:  # three decimals of the large cubic cells are beyond the workflow's tolerance
            assert_exact(standard_crystal(coarse), number)


@pytest.mark.parametrize("seed", range(40))
def test_noise_around_the_tolerance_gives_a_symmetry_that_no_later_step_changes(seed):
    rng = np.random.default_rng(seed)
    exact = (models.wurtzite, models.diamond, models.tetragonal, models.bilayer)[seed % 4]().crystal
    inexact = shaken(exact, rng.uniform(5e-4, 2e-3), rng)
    ideal = symmetrise(inexact)
    before, after = find_symmetry(inexact), find_symmetry(ideal)
    assert {each.tobytes() for each in before.rotations} == {each.tobytes() for each in after.rotations}
    assert space_group(inexact) == space_group(ideal)
    assert np.abs(before.cartesian @ before.cartesian.swapaxes(1, 2) - np.eye(3)).max() < 1e-12
    np.testing.assert_allclose(symmetrise(ideal).cartesian, ideal.cartesian, atol=1e-12)


def on_inexact_cell(size, seed=0):
    """Frames of the exact crystal, measured from the sites of an inexact one."""
    model = models.wurtzite(orders=(2, 3))
    exact = model.samples(np.diag([3, 3, 2]), 6)
    ((moves, forces),) = exact.chunks()
    ideal = exact.supercell.crystal
    supercell = replace(exact.supercell, unit=shaken(model.crystal, size, np.random.default_rng(seed)))
    moves = supercell.displacements(ideal.positions + moves @ np.linalg.inv(ideal.cell))
    return model, api.Samples.from_arrays(supercell, moves, forces)


SETTINGS = api.FitSettings(cutoffs=[3.6, 3.6], method="joint", rotational_invariance=False)


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_on_a_noisy_cell_is_that_of_the_potential(seed):
    model, samples = on_inexact_cell(4e-4, seed)
    fit = api.fit_force_constants(samples, SETTINGS)
    assert fit.summary()["space_group"] == "P6_3mc (186)"
    assert fit.residual_rms[-1] < 1e-3 * fit.force_rms
    # The ideal cell is turned by about the noise over its size.
    assert models.largest_difference(fit.force_constants.terms[2], model.force_constants().terms[2]) < 5e-3


def test_a_near_miss_is_named_with_a_tolerance_that_reaches_it():
    _, samples = on_inexact_cell(2e-3)
    with pytest.warns(api.MctheatWarning, match=r"of P6_3mc \(186\) with 4 atoms") as issued:
        assert api.fit_force_constants(samples, SETTINGS.updated(cutoffs=[3.6])).summary()["space_group"] == "P1 (1)"
    (advice,) = (str(each.message).split()[-1] for each in issued if "symmetry_tolerance" in str(each.message))
    fit = api.fit_force_constants(samples, SETTINGS.updated(symmetry_tolerance=float(advice)))
    assert fit.summary()["space_group"] == "P6_3mc (186)"


def test_a_small_true_distortion_is_kept_from_the_fit_to_kappa(tmp_path):
    cubic = models.zincblende(orders=(2, 3))
    model = replace(cubic, crystal=replace(cubic.crystal, cell=cubic.crystal.cell * [1, 1, 1.0002]))
    samples = model.samples(np.diag([3, 3, 3]), 6)
    settings = SETTINGS.updated(cutoffs=[3.5, 3.5])
    assert api.fit_force_constants(samples, settings).summary()["space_group"] == "F-43m (216)"
    api.write_force_constants(
        tmp_path / "ifc.h5", api.fit_force_constants(samples, settings.updated(symmetry_tolerance=1e-5)).force_constants
    )
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = api.compute_conductivity(
            api.read_force_constants(tmp_path / "ifc.h5"), api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1)
        )
    assert space_group(result.crystal) == "I-4m2 (119)"
    assert not [each for each in issued if "symmetr" in str(each.message)]
