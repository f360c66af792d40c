"""The dipole–dipole term, against LAMMPS' Ewald sum, phonopy, and the splitting of LO from TO."""

import json
from dataclasses import replace

import models
import numpy as np
import phonopy
import pytest
from ase.build import make_supercell
from scipy import constants as si

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.lammps.library import LammpsCalculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.formats.born import as_json

QPOINTS = np.random.default_rng(1).uniform(-0.9, 0.9, (6, 3))


@pytest.mark.long
def test_the_fit_takes_all_of_the_coulomb_forces_of_point_charges(tmp_path):
    """In a crystal of no symmetry, where the dipole term alone has no symmetric on-site tensor."""
    cell = [[4.2, 0.1, 0.3], [0.5, 4.0, -0.2], [-0.3, 0.4, 4.4]]
    crystal = api.Crystal.of(cell, [[0.02, 0.01, 0], [0.45, 0.52, 0.57], [0.55, 0.1, 0.3]], [12, 9, 9])
    charges = {"Mg": 2.0, "F": -1.0}
    lines = ["kspace_style ewald 1e-12", "pair_modify table 0"]
    calculator = LammpsCalculator(Potential("coul/long 9.0", ["* *"], lines, charges), tmp_path, ["Mg", "F"])
    supercell = api.Supercell.build(crystal, np.diag([3, 3, 3]))
    moves = np.random.default_rng(0).normal(0, 1e-3, (8, len(supercell), 3))

    def forces(move):
        atoms = supercell.crystal.to_atoms()
        atoms.positions += move
        return evaluate(atoms, calculator).forces

    samples = api.Samples.from_arrays(supercell, moves, np.array([(forces(u) - forces(-u)) / 2 for u in moves]))
    settings = api.FitSettings(cutoffs=[5.5], rotational_invariance=False)
    with pytest.warns(api.MctheatWarning, match="no Born charges"):
        assert api.fit_force_constants(samples, settings).sigma_anh > 0.01
    fit = api.fit_force_constants(samples, settings, born=api.BornCharges.of_ions(crystal, charges))
    assert fit.sigma_anh < 1e-4
    at_rest = dynamical_matrices(fit.force_constants, np.zeros((1, 3)))[0][0]
    assert np.abs(at_rest @ np.kron(np.sqrt(crystal.masses)[:, None], np.eye(3))).max() < 1e-9 * np.abs(at_rest).max()


def test_lo_and_to_split_by_the_plasma_frequency_and_stay_degenerate_at_rest():
    constants = models.polar(models.zincblende(orders=(2,)))
    crystal, dipoles = constants.crystal, constants.dipoles
    at_rest, near = api.dispersion(constants, np.array([[0, 0, 0], [1e-5, 2e-5, -1e-5]]))
    np.testing.assert_allclose(at_rest[3:], near[3], rtol=1e-8)
    mass = si.atomic_mass / (1 / crystal.masses).sum()
    plasma = (dipoles.charges[0, 0, 0] * si.e) ** 2 / (
        si.epsilon_0 * dipoles.dielectric[0, 0] * mass * crystal.volume * 1e-30
    )
    assert near[5] ** 2 - near[3] ** 2 == pytest.approx(plasma / (2e12 * np.pi) ** 2, rel=1e-6)


def test_the_gradient_is_that_of_the_matrix_with_phases_from_the_positions():
    constants = models.polar(models.triclinic(orders=(2,)))
    crystal, step = constants.crystal, 1e-5
    gradients = dynamical_matrices(constants, QPOINTS)[1]
    for axis in range(3):
        ends = []
        for move in (step, -step):
            phases = np.exp(1j * move * crystal.cartesian[:, axis]).repeat(3)
            matrices = dynamical_matrices(constants, QPOINTS + move * crystal.cell[:, axis] / (2 * np.pi))[0]
            ends.append(phases.conj()[:, None] * matrices * phases)
        np.testing.assert_allclose((ends[0] - ends[1]) / (2 * step), gradients[:, axis], atol=1e-5)


@pytest.mark.parametrize("model", [models.wurtzite, models.triclinic])
def test_phonopy_gets_our_frequencies_from_our_export(model, tmp_path, monkeypatch):
    constants = models.polar(model(orders=(2,)))
    api.export_force_constants(tmp_path, constants, "phonopy")
    monkeypatch.chdir(tmp_path)
    peer = phonopy.load("phonopy.yaml", symmetrize_fc=False, log_level=0)
    theirs = peer.run_qpoints(QPOINTS @ constants.crystal.reciprocal @ peer.primitive.cell.T / (2 * np.pi)).frequencies
    np.testing.assert_allclose(api.dispersion(constants, QPOINTS), theirs, rtol=2e-5)


def test_charges_follow_a_crystal_into_another_cell_and_no_other_crystal():
    crystal = models.wurtzite().crystal
    born = models.born_charges(crystal)
    atoms = make_supercell(crystal.to_atoms(), [[1, 1, 0], [-1, 1, 0], [0, 0, 1]])[::-1]
    atoms.set_cell(1.02 * atoms.cell[:], scale_atoms=True)
    np.testing.assert_allclose(born.on(api.Crystal.from_atoms(atoms)).on(crystal).charges, born.charges, atol=1e-12)
    atoms.rotate(30, "z", rotate_cell=True)
    for other in (api.Crystal.from_atoms(atoms), models.zincblende().crystal):
        with pytest.raises(api.MctheatError, match="not this one"):
            born.on(other)


def test_every_file_of_charges_gives_the_same(tmp_path):
    """In the perovskite, symmetry turns one oxygen's tensor into the other two."""
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    crystal = api.Crystal.of(3.9 * np.eye(3), places, [38, 22, 8, 8, 8])
    charges = np.array(
        [2.5 * np.eye(3), 7.2 * np.eye(3), *(-2 * np.eye(3) - 3.7 * np.diag(axis) for axis in np.eye(3))]
    )
    born = api.BornCharges(crystal, charges, 6.0 * np.eye(3))
    tensors = np.array([born.dielectric, *charges])
    np.savetxt(tmp_path / "infile.lotosplitting", tensors.reshape(-1, 3))
    np.savetxt(tmp_path / "BORN", tensors[:4].reshape(-1, 9), header="14.4", comments="")
    np.savetxt(tmp_path / "BORN-commented", tensors[:4].reshape(-1, 9), header="epsilon and Z* of atoms 1 2 3")
    (tmp_path / "born.json").write_text(json.dumps(as_json(born)))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(api.read_born(path, crystal).charges, charges, atol=1e-12, err_msg=path.name)
    np.savetxt(tmp_path / "BORN", tensors[:3].reshape(-1, 9), header="14.4", comments="")
    with pytest.raises(FormatError, match="BORN, line 4: the crystal has 3 independent atoms"):
        api.read_born(tmp_path / "BORN", crystal)


def test_impossible_charges_are_refused_and_careless_ones_corrected():
    born = models.born_charges(models.zincblende().crystal)
    with pytest.raises(api.MctheatError, match="at least 1"):
        replace(born, dielectric=np.zeros((3, 3)))
    with pytest.raises(api.MctheatError, match="two dimensions"):
        replace(born, crystal=models.bilayer().crystal)
    with pytest.warns(api.MctheatWarning, match="missed neutrality by 0.30"):
        np.testing.assert_allclose(
            replace(born, charges=born.charges + 0.3 * np.eye(3)).on(born.crystal).charges, born.charges, atol=1e-12
        )
