"""The correction of a potential by its reference."""

import models
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.lj import LennardJones
from ase.geometry import find_mic
from ase.neighborlist import neighbor_list

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.labels import configuration, evaluate, with_label
from aiida_mctheat.mlip.correction import (
    Picks,
    compare,
    correction_of,
    next_picks,
    pick_frames,
    potential_error,
    reservations,
)
from aiida_mctheat.mlip.settings import CorrectionSettings

KAPPA = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1.0, scattering=["3ph"])
FIT = api.FitSettings(cutoffs=[3.5, 3.5], method="joint")


class Wrong(models.Model):
    def strength(self, order, length):
        return super().strength(order, length) * (1.1 if order == 2 else 0.7)


def corrected(noise, seed=0, frames=6):
    right = models.diamond(orders=(2, 3))
    wrong = Wrong(right.crystal, right.cutoff, right.orders)
    samples = wrong.samples(3 * np.eye(3, dtype=int), 12)
    rng = np.random.default_rng(seed)
    moves = rng.normal(0, 0.05, (frames, len(samples.supercell), 3))
    gaps = right.forces(samples.supercell, moves) - wrong.forces(samples.supercell, moves)
    differences = api.Samples.from_arrays(samples.supercell, moves, gaps + rng.normal(0, noise, gaps.shape))
    return right.force_constants(), api.fit_force_constants(samples, FIT, differences=differences).force_constants


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_a_few_frames_turn_wrong_constants_into_the_right_ones(tmp_path):
    right, found = corrected(0.0)
    assert max(models.largest_difference(right.terms[order], found.terms[order]) for order in (2, 3)) < 1e-7
    api.write_force_constants(tmp_path / "ifc.h5", found)
    budget = api.compute_conductivity(api.read_force_constants(tmp_path / "ifc.h5"), KAPPA).error_budget
    assert set(budget) == {"sampling", "potential"}
    assert budget["potential"] < 1e-6


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_noisy_labels_leave_the_stated_error_and_no_bias():
    truth = api.compute_conductivity(corrected(0.0)[0], KAPPA).kappa[0, 0]
    results = [api.compute_conductivity(corrected(0.1, seed)[1], KAPPA) for seed in range(16)]
    off = np.array([each.kappa[0, 0] / truth - 1 for each in results])
    stated = np.sqrt(np.mean([each.error_budget["potential"] ** 2 for each in results]))
    assert 0.6 < off.std() / stated < 1.5
    assert abs(off.mean()) < 2.5 * stated / 4
    assert np.mean([each.kappa_bias[0, 0] for each in results]) < 0


def test_the_stress_tells_that_the_reference_is_larger():
    """All lengths of this potential go as its σ."""
    own, reference = (LennardJones(sigma=sigma, epsilon=0.0104, rc=1.35 * sigma) for sigma in (3.4, 3.4 * 1.004))
    supercell = api.Supercell.build(Crystal.from_atoms(bulk("Ar", a=3.4 * 2 ** (2 / 3))), 3 * np.eye(3, dtype=int))
    moves = np.random.default_rng(0).normal(0, 0.01, (9, 27, 3))
    samples = api.Samples.from_arrays(supercell, moves, -moves)
    picked = pick_frames(samples, Picks(), Picks(3, 1)) + pick_frames(samples, Picks(3, 1), Picks(5, 4))
    assert len({atoms.positions.tobytes() for atoms in picked}) == 9
    summary = compare(supercell, [with_label(atoms, evaluate(atoms, reference)) for atoms in picked], own)[1]
    assert summary["strain"] == pytest.approx(0.004, rel=0.15)
    assert summary["pressure"] > 0
    assert "structure differs" in reservations(summary, 0.01, 0.02, relaxed=True)[0]
    assert not reservations(summary, 0.01, 0.02, relaxed=False)
    assert potential_error(summary, 0.01, relaxed=True) == pytest.approx(20 * 0.004, rel=0.15)
    assert potential_error(summary, 0.01, relaxed=False) == 0.01


def test_random_frames_are_added_until_the_tolerance_or_the_budget():
    settings, fit = CorrectionSettings(tolerance=0.02, initial=10, budget=30), {"frames": 80, "unknowns": [10, 90]}
    rounds = (Picks(), None), (Picks(10, 3), 0.019), (Picks(10, 3), 0.025), (Picks(10, 3), 0.2), (Picks(27, 3), 0.2)
    assert [next_picks(settings, fit, 64, *each) for each in rounds] == [(10, 3), (10, 3), (19, 3), (27, 3), (27, 3)]
    assert next_picks(settings, {**fit, "unknowns": [9000]}, 64, Picks(), None) == (0, 0)
    assert next_picks(settings.updated(extremes=0), fit, 64, Picks(10, 0), 0.2) == (30, 0)


@pytest.mark.parametrize(("done", "last", "wanted"), [(3, 0, 3), (3, 2, 7), (7, 4, 7), (7, 7, 15), (15, 15, 15)])
def test_extreme_frames_are_added_while_they_are_outliers(done, last, wanted):
    fit = {"frames": 80, "unknowns": [10, 90], "correction": {"last_outlier": last}}
    assert next_picks(CorrectionSettings(budget=30), fit, 64, Picks(10, done), 0.01) == (10, wanted)


class Bonds(Calculator):
    """Springs between neighbours, which stiffen beyond a length `kink`."""

    implemented_properties = ("energy", "forces")

    def __init__(self, ideal, stiffness, kink=np.inf):
        super().__init__()
        self.ideal, self.bonds = ideal, neighbor_list("ijD", ideal, 2.8)
        self.stiffness, self.kink = stiffness, kink

    def calculate(self, atoms, *_):
        moves, (first, second, vectors) = find_mic(atoms.positions - self.ideal.positions, atoms.cell)[0], self.bonds
        vectors = vectors + moves[second] - moves[first]
        lengths = np.linalg.norm(vectors, axis=1)
        pulls = self.stiffness * (lengths - 2.08) + 60 * (lengths - self.kink).clip(min=0)
        self.results = {"energy": 0.0, "forces": np.zeros((len(atoms), 3))}
        np.add.at(self.results["forces"], first, (pulls / lengths)[:, None] * vectors)


@pytest.mark.filterwarnings("ignore:the held-out error is")
@pytest.mark.filterwarnings("ignore:order 3 leaves .* unexplained")
def test_rare_frames_that_a_random_few_would_miss_get_their_true_weight():
    supercell = api.Supercell.build(models.diamond().crystal, 2 * np.eye(3, dtype=int))
    moves = np.random.default_rng(0).normal(0, 0.04, (32, len(supercell), 3))
    moves[[5, 13, 27], 0] = -0.2  # away from a neighbour
    frames = [configuration(supercell.crystal, each) for each in moves]
    ideal = supercell.crystal.to_atoms()
    trained, reference = Bonds(ideal, 6.0), Bonds(ideal, 6.3, kink=2.3)
    samples, truth = (
        api.Samples.from_arrays(supercell, moves, np.array([evaluate(atoms, each).forces for atoms in frames]))
        for each in (trained, reference)
    )

    def fitted(samples, differences=None):
        settings = api.FitSettings(cutoffs=[2.2, 2.2], method="orthogonal")
        return api.fit_force_constants(samples, settings, differences=differences).force_constants.terms[3]

    def miss(picks):
        labelled = [with_label(atoms, evaluate(atoms, reference)) for atoms in pick_frames(samples, Picks(), picks)]
        *parts, summary = correction_of(samples, labelled, trained, picks.extreme)
        return models.largest_difference(fitted(*parts), fitted(truth)), summary

    (blind, _), (seeing, summary) = miss(Picks(11, 0)), miss(Picks(6, 5))
    assert seeing < 0.05 * blind
    assert (summary["frames"], summary["extremes"], summary["last_outlier"]) == (11, 5, 3)
