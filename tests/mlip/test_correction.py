"""The correction of a potential by its reference."""

import models
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones

from aiida_mctheat import api
from aiida_mctheat.forces.labels import evaluate, with_label
from aiida_mctheat.formats.structure import from_atoms
from aiida_mctheat.mlip.correction import compare, next_count, pick_frames, reservations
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


def test_a_few_frames_turn_wrong_constants_into_the_right_ones(tmp_path):
    right, found = corrected(0.0)
    assert max(models.largest_difference(right.terms[order], found.terms[order]) for order in (2, 3)) < 1e-7
    api.write_force_constants(tmp_path / "ifc.h5", found)
    budget = api.compute_conductivity(api.read_force_constants(tmp_path / "ifc.h5"), KAPPA).error_budget
    assert set(budget) == {"sampling", "potential"}
    assert budget["potential"] < 1e-6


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
    supercell = api.Supercell.build(from_atoms(bulk("Ar", a=3.4 * 2 ** (2 / 3))), 3 * np.eye(3, dtype=int))
    moves = np.random.default_rng(0).normal(0, 0.01, (9, 27, 3))
    samples = api.Samples.from_arrays(supercell, moves, -moves)
    picked = pick_frames(samples, 0, 3) + pick_frames(samples, 3, 9)
    assert len({atoms.positions.tobytes() for atoms in picked}) == 9
    summary = compare(supercell, [with_label(atoms, evaluate(atoms, reference)) for atoms in picked], own)[1]
    assert summary["strain"] == pytest.approx(0.004, rel=0.15)
    assert summary["pressure"] > 0
    assert "structure differs" in reservations(summary, 0.01, 0.02, relaxed=True)[0]
    assert not reservations(summary, 0.01, 0.02, relaxed=False)


def test_frames_are_added_until_the_tolerance_or_the_budget():
    settings, fit = CorrectionSettings(tolerance=0.02, initial=10, budget=30), {"frames": 80, "unknowns": [10, 90]}
    rounds = (0, None), (10, 0.019), (10, 0.025), (10, 0.2), (30, 0.2)
    assert [next_count(settings, fit, 64, *each) for each in rounds] == [10, 10, 19, 30, 30]
    assert next_count(settings, {**fit, "unknowns": [9000]}, 64, 0, None) == 0
