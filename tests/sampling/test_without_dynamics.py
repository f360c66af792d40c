"""Gaussian sampling and small displacements, against closed forms and against ASE's own relaxation."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import _amu, _e, _hbar, kB
from conftest import EXAMPLES
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms
from sources import lammps

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import NotCrystallineError, SettingsError
from aiida_mctheat.core.ifc.bloch import Bloch
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.forces.labelling import LabelsWanted, SuppliedLabels
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.dynamics.sampler import Dynamics
from aiida_mctheat.sampling.gaussian import Gaussian
from aiida_mctheat.sampling.stochastic import Stochastic

ARGON = Crystal.from_atoms(bulk("Ar", a=5.3))
LENNARD_JONES = "lj/smooth/linear 7", "* * 0.0104 3.4"
SMALL = {"supercell": [3, 3, 3], "frames": 16}


def frames(samples):
    return tuple(map(np.concatenate, zip(*samples.chunks(), strict=True)))


def kappa(samples, cutoffs, temperature):
    constants = api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs)).force_constants
    settings = api.KappaSettings(temperature=temperature, mesh=(4, 4, 4), sigma=0.3, scattering=["3ph"])
    return api.compute_conductivity(constants, settings).kappa[0, 0]


@pytest.mark.parametrize("classical", [True, False])
def test_the_bond_of_two_unequal_atoms_has_the_spread_of_its_oscillator(classical):
    pairs, reduced = 5.0 * np.kron([[1, -1], [-1, 1]], np.eye(3)), 3 / 4 * _amu
    molecule = replace(api.Crystal.of(5 * np.eye(3), [[0, 0, 0], [0.2, 0, 0]], [1, 2]), masses=np.array([1.0, 3.0]))
    gaussian = Gaussian.guess(Bloch(api.Supercell.build(molecule, np.eye(3))), pairs, 300, classical, 1.0)
    moves = gaussian.draw(np.eye(6))
    half = _hbar * np.sqrt(5e20 * _e / reduced) / (2 * kB * 300 * _e)
    wanted = kB * 300 / 5 * (1 if classical else half / np.tanh(half))
    np.testing.assert_allclose(((moves[:, 0] - moves[:, 1]) ** 2).sum(axis=0), wanted, rtol=1e-5)


def test_argon_obeys_equipartition_and_stands_at_the_given_pressure(tmp_path):
    """⟨u·f⟩ = −kT for each mode holds only if Φ is the mean curvature of its own frames."""
    forces = lammps(tmp_path, ARGON, *LENNARD_JONES)
    sampler = Stochastic(supercell=[3, 3, 3], frames=80, classical=True, pressure=0.1)
    samples, summary = sampler.sample(ARGON, 50, forces)
    moves, found = frames(samples)
    assert -(moves * found).sum() / (80 * (3 * 27 - 3)) == pytest.approx(kB * 50, rel=0.06)
    assert summary["mean_pressure"] == pytest.approx(0.1, abs=0.01)
    assert any("--sampler canonical" in text for text in summary["warnings"])
    assert not sampler.updated(frames=8, pressure=0).sample(ARGON, 2, forces)[1]["warnings"]
    held, summary = sampler.updated(pressure=0, cell="fixed").sample(samples.supercell.unit, 50, forces)
    np.testing.assert_array_equal(held.supercell.unit.cell, samples.supercell.unit.cell)
    assert summary["mean_pressure"] == pytest.approx(0.1, abs=0.01)


def test_zero_point_motion_expands_cold_argon(tmp_path):
    """By about 1% in length, as is well known of the real solid."""
    forces = lammps(tmp_path, ARGON, *LENNARD_JONES)
    static, cold, quantum = (
        sampler.sample(ARGON, 1, forces)[1]["volume"]
        for sampler in (Displacements(**SMALL), Stochastic(**SMALL, classical=True), Stochastic(**SMALL))
    )
    assert cold == pytest.approx(static, rel=0.004)
    assert 1.025 < quantum / static < 1.05


def test_the_next_temperature_starts_from_the_last(tmp_path):
    sampler, forces, calls, volumes = Stochastic(**SMALL), lammps(tmp_path, ARGON, *LENNARD_JONES), [], []
    earlier = sampler.sample(ARGON, 45, forces)[0]
    for run in (lambda: sampler.sample(ARGON, 50, forces), lambda: sampler.resume(earlier, ARGON, 50, forces)):
        forces.calls = 0
        volumes.append(run()[1]["volume"])
        calls.append(forces.calls)
    assert calls[1] < calls[0]
    assert volumes[1] == pytest.approx(volumes[0], rel=0.01)
    with pytest.raises(SettingsError, match="another supercell"):
        sampler.updated(supercell=[2, 2, 2]).resume(earlier, ARGON, 50, forces)


def test_labels_from_outside_give_the_same_frames(tmp_path):
    sampler, forces = Stochastic(supercell=[2, 2, 3], frames=4), lammps(tmp_path, ARGON, *LENNARD_JONES)
    known = []
    while True:
        try:
            found = sampler.sample(ARGON, 20, SuppliedLabels(forces.source, None, None, [], known=known))[0]
            break
        except LabelsWanted as request:
            known += forces.label(request.frames)
    np.testing.assert_array_equal(frames(found), frames(sampler.sample(ARGON, 20, forces)[0]))
    assert forces.calls == len(known)


@pytest.mark.filterwarnings("ignore:Zr is probably a metal")
@pytest.mark.filterwarnings("ignore:the forces reach beyond")
@pytest.mark.long
def test_heat_stabilises_bcc_zirconium(tmp_path):
    crystal = Crystal.from_atoms(bulk("Zr", "bcc", a=3.58))
    forces, size = lammps(tmp_path, crystal, "eam/fs", "* * Zr_mm.eam.fs Zr"), {"supercell": [4, 4, 4], "frames": 16}
    with pytest.raises(api.MctheatError, match="imaginary"):
        kappa(Displacements(**size).sample(crystal, 1400, forces)[0], [5.5, 4.0], 1400)
    samples = Stochastic(**size).sample(crystal, 1400, forces)[0]
    constants = api.fit_force_constants(samples, api.FitSettings(cutoffs=[5.5])).force_constants
    mesh = np.indices((4, 4, 4)).reshape(3, -1).T[1:] / 4
    assert api.dispersion(constants, mesh).min() > 0.5  # THz


@pytest.mark.long
def test_a_crystal_far_above_its_melting_point_is_refused(tmp_path):
    with pytest.raises(NotCrystallineError, match="not stable"):
        Stochastic(**SMALL).sample(ARGON, 600, lammps(tmp_path, ARGON, *LENNARD_JONES))


def test_wurtzite_finds_its_axes_and_its_inner_coordinate(tmp_path):
    atoms = bulk("GaN", "wurtzite", a=3.25, c=5.1, u=0.36)
    crystal = standard_crystal(Crystal.from_atoms(atoms))
    forces = lammps(tmp_path, crystal, "sw", "* * GaN.sw Ga N")
    atoms.calc = forces.evaluator.calculator
    BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-4)
    size = {"supercell": [2, 2, 2], "frames": 4}
    for sampler in (Displacements(**size), Stochastic(**size, classical=True)):
        found = sampler.sample(crystal, 5, forces)[0].supercell.unit.to_atoms()
        np.testing.assert_allclose(found.cell.cellpar(), atoms.cell.cellpar(), rtol=1.5e-3)
        bonds = (np.sort(each.get_all_distances(mic=True), axis=None) for each in (found, atoms))
        np.testing.assert_allclose(*bonds, rtol=1.5e-3)


def test_a_sheet_relaxes_in_its_plane_alone(tmp_path):
    given = standard_crystal(api.read_structure(EXAMPLES / "structures" / "graphene.vasp"))
    forces, sampler = lammps(tmp_path, given, "tersoff", "* * BNC.tersoff C"), Stochastic(supercell=[4, 4, 1], frames=8)
    (samples, summary), (other, _) = (
        sampler.sample(crystal, 300, forces) for crystal in (given, replace(given, cell=given.cell * [1.02, 1.02, 1]))
    )
    np.testing.assert_allclose(samples.supercell.unit.cell, other.supercell.unit.cell, atol=0.005)
    np.testing.assert_allclose(samples.supercell.unit.cell[2], given.cell[2], atol=1e-12)
    spread = frames(samples)[0].std(axis=(0, 1))
    assert spread[2] > 1.3 * spread[0]
    assert summary["mean_pressure"] is None


@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
def test_displacements_in_a_whole_supercell_give_the_kappa_of_phono3py(tmp_path):
    """The potential reaches across this supercell, so that no cutoff would do."""
    forces = lammps(tmp_path, ARGON, *LENNARD_JONES)
    samples = Displacements(supercell=[3, 3, 3], frames=24).sample(ARGON, 20, forces)[0]
    crystal, calculator = samples.supercell.unit, forces.evaluator.calculator
    cell = PhonopyAtoms(["Ar"], cell=crystal.cell, scaled_positions=crystal.positions, masses=crystal.masses)
    peer = Phono3py(cell, [3, 3, 3], primitive_matrix=np.eye(3))
    peer.generate_displacements()
    cells = (Atoms(s.symbols, s.positions, cell=s.cell, pbc=True) for s in peer.supercells_with_displacements)
    peer.forces = np.array([calculator.get_forces(each) for each in cells])
    peer.produce_fc3()
    peer.symmetrize_fc3()
    peer.symmetrize_fc2()
    peer.mesh_numbers, peer.sigmas = [5, 5, 5], [0.1]
    peer.init_phph_interaction()
    peer.run_thermal_conductivity(temperatures=[20])
    fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[4.5, 4.5], whole_supercell=[2, 3]))
    settings = api.KappaSettings(temperature=20, mesh=(5, 5, 5), mc3=(5, 5, 5), sigma=0.1, scattering=["3ph"])
    found = api.compute_conductivity(fit.force_constants, settings).kappa_sma[0, 0]
    assert found == pytest.approx(peer.thermal_conductivity.kappa.ravel()[0], rel=0.01)


def test_dynamics_refuses_forces_that_it_cannot_follow():
    with pytest.raises(SettingsError, match="choose the canonical sampler"):
        Dynamics(supercell=[2, 2, 2]).check(ProcessSource(adapter="any.Adapter"))
