"""Canonical sampling, against closed forms, quadrature and the identities of the true distribution."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.geometry import find_mic
from ase.units import _amu, _e, _hbar, kB
from conftest import EXAMPLES
from sources import lammps
from test_sliding import GRAPHITE
from test_without_dynamics import ARGON, LENNARD_JONES, frames

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import NotCrystallineError, SettingsError
from aiida_mctheat.core.ifc.samples import SiteGuard
from aiida_mctheat.forces.calculators import LiveSource
from aiida_mctheat.forces.labelling import Labeller, LabellingError, LabelsWanted, SuppliedLabels
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.sampling.canonical.chain import Rules
from aiida_mctheat.sampling.canonical.sampler import Canonical
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.phases import SymmetryBrokenError
from aiida_mctheat.sampling.stochastic import Stochastic

CUBE = Crystal.from_atoms(bulk("Li", "sc", a=3.0))
HELD = {"supercell": [3, 3, 3], "cell": "fixed"}
SMALL = {"supercell": [3, 3, 3], "frames": 40}


class Wells(Calculator):
    """Each coordinate of each atom is in a well of its own, which moves with the centre of the crystal."""

    implemented_properties = ("energy", "forces")

    def __init__(self, force, spoil=lambda call, forces: forces):
        super().__init__()
        self.force, self.spoil, self.calls = force, spoil, 0

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        if not self.calls:
            self.sites = 3 * np.round(atoms.positions / 3)
        moves = find_mic(atoms.positions - self.sites, atoms.cell)[0]
        forces, self.calls = self.force(moves - moves.mean(axis=0)), self.calls + 1
        self.results = {"energy": 0.0, "forces": self.spoil(self.calls, forces - forces.mean(axis=0))}


def wells(*arguments):
    return Labeller(LiveSource.of(Wells(*arguments)), Path(), None, ["Li"])


def moments(samples, *powers):
    return [(frames(samples)[0] ** power).mean() for power in powers]


@pytest.mark.parametrize("classical", [True, False])
def test_a_harmonic_crystal_has_its_exact_spread_at_the_longest_step(classical):
    sampler = Canonical(**HELD, frames=300, step=1, classical=classical)
    samples, summary = sampler.sample(CUBE, 200, wells(lambda u: -4 * u))
    half = _hbar * np.sqrt(4e20 * _e / (CUBE.masses[0] * _amu)) / (2 * kB * 200 * _e)
    wanted = kB * 200 / 4 * (1 if classical else half / np.tanh(half)) * 26 / 27
    assert moments(samples, 2) == pytest.approx([wanted], rel=0.025)
    assert half > 1 and not summary["warnings"]


def test_a_quartic_well_has_the_moments_of_its_boltzmann_weight_which_gaussian_frames_miss():
    x = np.linspace(-1, 1, 2001)
    weights = np.exp(-(0.25 * x**2 + 15 * x**4) / (kB * 300))
    second, fourth = (np.average(x**power, weights=weights) for power in (2, 4))
    forces, settings = wells(lambda u: -0.5 * u - 60 * u**3), {**HELD, "supercell": [4, 4, 4], "classical": True}
    found = moments(Canonical(**settings, frames=200).sample(CUBE, 300, forces)[0], 2, 4)
    assert found[0] == pytest.approx(second, rel=0.03)
    assert found[1] / found[0] ** 2 == pytest.approx(fourth / second**2, rel=0.04)
    assert fourth / second**2 < 2.4  # a Gaussian has 3


def test_a_step_that_is_forced_too_long_is_named_and_the_advice_cures_it():
    forces, settings = wells(lambda u: -0.5 * u - 60 * u**3), {**HELD, "frames": 150, "classical": True}
    (text,) = Canonical(**settings, step=0.8).sample(CUBE, 300, forces)[1]["warnings"]
    assert "biases the frames" in text and "leave 'step' out" in text
    assert not Canonical(**settings).sample(CUBE, 300, forces)[1]["warnings"]


@pytest.mark.parametrize("spoilt", [lambda forces: 300 * forces, lambda forces: forces * np.nan, lambda _: 1 / 0])
def test_a_step_that_blows_up_or_fails_stays_out_of_the_frames(spoilt):
    forces = wells(lambda u: -4 * u, lambda call, forces: spoilt(forces) if call in (25, 50) else forces)
    samples, summary = Canonical(**HELD, frames=60).sample(CUBE, 300, forces)
    moves, found = frames(samples)
    np.testing.assert_allclose(found, -4 * moves, atol=1e-6)
    assert summary["chains"]["blow_ups"] == 2


def test_forces_that_keep_failing_end_the_run_with_their_own_error():
    forces = wells(lambda u: -4 * u, lambda call, forces: 1 / (call < 20) * forces)
    with pytest.raises(LabellingError, match="ZeroDivisionError"):
        Canonical(**HELD).sample(CUBE, 300, forces)


def test_atoms_that_leave_their_sites_and_return_are_counted_and_left_out():
    """The Gaussian tail of this soft well reaches beyond the radius at which an atom counts as gone."""
    forces = wells(lambda u: -u * [0.045, 4, 4])
    samples, summary = Canonical(**HELD, frames=200, classical=True).sample(CUBE, 300, forces)
    chains = summary["chains"]
    assert chains["excursions"] > 3 and not chains["hops"]
    assert any(f"left their sites {chains['excursions']} times" in text for text in summary["warnings"])
    assert np.linalg.norm(frames(samples)[0], axis=2).max() < 0.75 * 3


def test_frames_stay_on_the_sites_of_a_cell_that_has_shrunk_since_the_chains_set_out(monkeypatch):
    larger = SiteGuard(Canonical(**HELD).build(replace(CUBE, cell=1.2 * CUBE.cell)))
    monkeypatch.setattr("aiida_mctheat.sampling.canonical.sampler.Rules", lambda a, b, _, *c: Rules(a, b, larger, *c))
    forces = wells(lambda u: -u * [0.045, 4, 4])
    samples, _ = Canonical(**HELD, frames=200, classical=True).sample(CUBE, 300, forces)
    moves, _ = samples.checked_arrays()
    assert len(moves) == 200 > len(np.unique(moves, axis=0)) > 150


def test_argon_obeys_equipartition_and_stands_at_the_given_pressure(tmp_path):
    forces, sampler = lammps(tmp_path, ARGON, *LENNARD_JONES), Canonical(**SMALL, classical=True, pressure=0.1)
    samples, summary = sampler.updated(frames=200).sample(ARGON, 50, forces)
    moves, found = frames(samples)
    assert -(moves * found).sum() / (200 * (3 * 27 - 3)) == pytest.approx(kB * 50, rel=0.04)
    held, summary = sampler.updated(pressure=0, cell="fixed", frames=200).sample(samples.supercell.unit, 50, forces)
    np.testing.assert_array_equal(held.supercell.unit.cell, samples.supercell.unit.cell)
    assert summary["mean_pressure"] == pytest.approx(0.1, abs=0.006)


def test_cold_argon_has_the_zero_point_expansion_of_the_self_consistent_gaussian(tmp_path):
    forces = lammps(tmp_path, ARGON, *LENNARD_JONES)
    static, cold, quantum, peer = (
        sampler.sample(ARGON, 1, forces)[1]["volume"]
        for sampler in (
            Displacements(**SMALL),
            Canonical(**SMALL, classical=True),
            Canonical(**SMALL),
            Stochastic(**SMALL),
        )
    )
    assert cold == pytest.approx(static, rel=0.004)
    assert quantum - static == pytest.approx(peer - static, rel=0.15)


def test_strong_zero_point_motion_says_where_the_approximation_ends(tmp_path):
    neon = Crystal.from_atoms(bulk("Ne", a=4.45))
    forces = lammps(tmp_path, neon, "lj/smooth/linear 6", "* * 0.00316 2.79")
    assert any("Path integrals" in text for text in Canonical(**SMALL).sample(neon, 8, forces)[1]["warnings"])


def test_wurtzite_finds_its_axes_and_its_inner_coordinate(tmp_path):
    crystal = standard_crystal(Crystal.from_atoms(bulk("GaN", "wurtzite", a=3.25, c=5.1, u=0.36)))
    forces, size = lammps(tmp_path, crystal, "sw", "* * GaN.sw Ga N"), {"supercell": [2, 2, 2], "frames": 30}
    found, static = (
        sampler.sample(crystal, 5, forces)[0].supercell.unit
        for sampler in (Canonical(**size, classical=True), Displacements(**size))
    )
    np.testing.assert_allclose(found.cell, static.cell, atol=5e-3)
    np.testing.assert_allclose(found.bond_lengths(), static.bond_lengths(), rtol=1.5e-3)


def test_a_sheet_relaxes_in_its_plane_alone(tmp_path):
    given = standard_crystal(api.read_structure(EXAMPLES / "structures" / "graphene.vasp"))
    forces, sampler = lammps(tmp_path, given, "tersoff", "* * BNC.tersoff C"), Canonical(supercell=[4, 4, 1], frames=40)
    first, second = (
        sampler.sample(crystal, 300, forces)[0].supercell.unit.cell
        for crystal in (given, replace(given, cell=given.cell * [1.02, 1.02, 1]))
    )
    np.testing.assert_allclose(first, second, atol=0.005)
    np.testing.assert_allclose(first[2], given.cell[2], atol=1e-12)


def test_layers_that_slide_are_held_by_springs_that_stay_out_of_the_forces(tmp_path):
    """Layers that only Lennard-Jones forces join hardly resist sliding."""
    crystal = Crystal.from_atoms(GRAPHITE)
    forces = lammps(tmp_path, crystal, "airebo 2.5 1 0", "* * CH.airebo C")
    sampler = Canonical(supercell=[3, 3, 1], frames=40, cell="fixed", classical=True)
    samples, summary = sampler.sample(crystal, 600, forces)
    assert any("held against sliding" in text for text in summary["warnings"])
    moves, found = (each[-1] for each in frames(samples))
    np.testing.assert_allclose(found, forces.displaced(samples.supercell.crystal, [moves])[0].forces, atol=1e-7)
    with pytest.raises(SettingsError, match="no layers or chains"):
        Canonical(**HELD, tether=True).sample(CUBE, 300, wells(lambda u: -u))


def test_melting_and_a_change_of_phase_are_named(tmp_path):
    forces = lammps(tmp_path, ARGON, *LENNARD_JONES)
    with pytest.raises(NotCrystallineError, match="has melted at 130 K"):
        Canonical(supercell=[4, 4, 4]).sample(ARGON, 130, forces)
    with pytest.raises(SymmetryBrokenError, match="changed its phase") as caught:
        Canonical(supercell=[4, 4, 4], classical=True).sample(Crystal.from_atoms(bulk("Ar", "bcc", a=4.25)), 10, forces)
    assert "no order" not in str(caught.value)


def test_atoms_in_double_wells_of_their_own_are_left_to_gaussian_frames():
    def force(u):
        return u * (3 - 25 * u**2)

    with pytest.raises(SymmetryBrokenError, match=r"has no order.*--sampler stochastic"):
        Canonical(**HELD, classical=True).sample(CUBE, 100, wells(force))
    assert Stochastic(**HELD, classical=True, frames=40).sample(CUBE, 100, wells(force))[0].frames == 40


def test_a_longer_run_pays_only_for_its_new_frames_and_the_next_temperature_starts_from_the_last(tmp_path):
    sampler, forces = Canonical(**SMALL, classical=True), lammps(tmp_path, ARGON, *LENNARD_JONES)
    earlier = sampler.sample(ARGON, 45, forces)[0]
    first, forces.reused = forces.calls, 0
    sampler.updated(frames=90).sample(ARGON, 45, forces)
    assert forces.reused >= first
    volume = sampler.sample(ARGON, 50, forces)[1]["volume"]
    assert sampler.resume(earlier, ARGON, 50, forces)[1]["volume"] == pytest.approx(volume, rel=0.01)


def test_labels_from_outside_come_in_batches_of_the_chains_and_give_the_same_frames():
    sampler, forces = Canonical(**{**HELD, "supercell": [2, 2, 2]}, frames=12, chains=6), wells(lambda u: -4 * u)
    known, batches = [], []
    while True:
        try:
            found = sampler.sample(CUBE, 300, SuppliedLabels(forces.source, None, None, [], known=known))[0]
            break
        except LabelsWanted as request:
            known += forces.label(request.frames)
            batches.append(len(request.frames))
    np.testing.assert_array_equal(frames(found), frames(sampler.sample(CUBE, 300, forces)[0]))
    assert batches[-5:] == [6] * 5
