"""Structures to and from ASE, and force constants to phonopy, with no file in between."""

import sys
from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import bulk, graphene, molecule

from aiida_mctheat import api
from aiida_mctheat.formats.phonopy.export import to_phonopy

QPOINTS = np.random.default_rng(1).uniform(-0.9, 0.9, (6, 3))


def test_atoms_come_back_with_their_masses_and_moments_and_share_no_array():
    atoms = bulk("NiO", "rocksalt", a=4.17)
    atoms.set_masses([60.0, 18.0])
    atoms.set_initial_magnetic_moments([1.7, 0])
    atoms.info["symmetry_tolerance"] = 0.01
    before, crystal = atoms.copy(), api.Crystal.from_atoms(atoms)
    for values in (*atoms.arrays.values(), atoms.cell.array):
        values *= 2
    back = crystal.to_atoms()
    assert (back.info, back.pbc.all(), set(back.arrays)) == (before.info, True, set(before.arrays))
    np.testing.assert_allclose(back.cell, before.cell)
    for name, values in before.arrays.items():
        np.testing.assert_allclose(back.arrays[name], values, atol=1e-12)


def test_a_sheet_is_given_a_vacuum_and_a_molecule_is_refused():
    assert api.Crystal.from_atoms(graphene()).periodic.tolist() == [True, True, False]
    with pytest.raises(api.MctheatError, match="periodic in three directions, or in two"):
        api.Crystal.from_atoms(molecule("H2O"))


@pytest.mark.filterwarnings("ignore:the Born charges missed the crystal's symmetry")
@pytest.mark.parametrize(
    ("model", "polar"),
    [
        (models.diamond, False),
        (models.zincblende, True),
        (models.wurtzite, False),
        (models.tetragonal, True),
        (models.triclinic, True),
        (models.bilayer, False),
    ],
)
def test_phonopy_has_our_frequencies_between_the_commensurate_points(model, polar):
    constants = models.polar(model(orders=(2,))) if polar else model(orders=(2, 3)).force_constants()
    constants = replace(constants, crystal=replace(constants.crystal, masses=1.3 * constants.crystal.masses))
    phonon = to_phonopy(constants)
    assert (phonon.nac_params is not None) == polar
    np.testing.assert_allclose(phonon.run_qpoints(QPOINTS).frequencies, api.dispersion(constants, QPOINTS), rtol=2e-5)


def test_phonopy_keeps_a_magnetic_cell():
    crystal = api.Crystal.from_atoms(bulk("Fe", cubic=True)).with_moments({"Fe": [2.2, -2.2]})
    constants = models.Model(crystal, 3.0, (2,)).force_constants()
    phonon = to_phonopy(constants)
    assert phonon.primitive.magnetic_moments.tolist() == [2.2, -2.2]
    np.testing.assert_allclose(phonon.run_qpoints(QPOINTS).frequencies, api.dispersion(constants, QPOINTS), rtol=2e-5)


def test_without_phonopy_its_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "phonopy", None)
    with pytest.raises(api.MctheatError, match=r"aiida-mctheat\[phonopy\]"):
        to_phonopy(models.diamond(orders=(2,)).force_constants())
