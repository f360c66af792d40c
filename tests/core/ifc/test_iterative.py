"""The fit by conjugate gradients, against the dense one and against known force constants."""

from dataclasses import replace

import models
import numpy as np
import pytest

from aiida_mctheat.api import FitSettings, MctheatWarning, Samples, Supercell, fit_force_constants
from aiida_mctheat.core.errors import TooFewFramesError
from aiida_mctheat.core.ifc import iterative, projection
from aiida_mctheat.core.ifc.cost import require_fit_memory

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges")
CUBE = np.diag([3, 3, 3])


def noisy(model, frames, noise, matrix=CUBE, **options):
    samples = model.samples(matrix, frames, **options)
    moves, forces = (np.concatenate(each) for each in zip(*samples.chunks(), strict=True))
    return Samples.from_arrays(
        samples.supercell, moves, forces + np.random.default_rng(1).normal(0, noise, moves.shape)
    )


def fit(model, samples, solver="iterative", threads=1, **settings):
    settings = FitSettings(**{"cutoffs": [model.cutoff] * len(model.orders), "solver": solver, **settings})
    return fit_force_constants(samples, settings, threads=threads)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (models.zincblende(), {"method": "successive"}),
        (models.tetragonal(), {"method": "orthogonal", "cutoffs": [3.3, 3.3, 2.6]}),
        (models.diamond(), {"method": "joint", "rotational_invariance": False}),
        (models.zincblende(orders=(2, 3)), {"whole_supercell": [2]}),
    ],
)
@pytest.mark.filterwarnings("ignore:the fit's method is the paper's")
def test_it_gives_the_dense_fit_with_its_quality_and_its_jackknife(model, settings):
    samples = noisy(model, 40, 0.01, np.diag([3, 3, 4]))
    dense, found = (fit(model, samples, solver, blocks=4, **settings) for solver in ("dense", "iterative"))
    assert found.unknowns == dense.unknowns
    np.testing.assert_allclose(found.residual_rms, dense.residual_rms, rtol=1e-3)
    np.testing.assert_allclose(found.heldout_rms, dense.heldout_rms, rtol=5e-3)
    for order, term in dense.force_constants.terms.items():
        wanted, changes = dense.force_constants.deviations[order], found.force_constants.deviations[order]
        assert np.linalg.norm(found.force_constants.terms[order].values - term.values) < 0.1 * np.linalg.norm(wanted)
        assert np.linalg.norm(changes - wanted) < 0.25 * np.linalg.norm(wanted)


@pytest.mark.parametrize("model", [models.wurtzite(orders=(2, 3)), models.zincblende()])
def test_exact_forces_give_their_constants_on_any_threads(model):
    one, two = (fit(model, model.samples(CUBE, 30), threads=threads, method="joint") for threads in (1, 2))
    for order, known in model.force_constants().terms.items():
        assert models.largest_difference(one.force_constants.terms[order], known) < 1e-3 * np.abs(known.values).max()
        np.testing.assert_allclose(
            one.force_constants.terms[order].values, two.force_constants.terms[order].values, atol=1e-4
        )


@pytest.mark.filterwarnings("ignore:the held-out error is")
def test_few_frames_are_regularised_toward_the_truth(monkeypatch):
    model = models.triclinic(orders=(2, 3))
    samples, known = noisy(model, 6, 0.01), model.force_constants().terms[3]
    with pytest.raises(TooFewFramesError, match="set 'solver' to iterative"):
        fit(model, samples, "dense")
    with pytest.warns(MctheatWarning, match="regularised"):
        regularised = fit(model, samples, method="orthogonal").force_constants.terms[3]
    monkeypatch.setattr(iterative, "REGULARISED_BELOW", {True: 0})
    plain = fit(model, samples, method="orthogonal").force_constants.terms[3]
    truth = models.by_sites(known)
    errors = [
        [value - truth.get(key, 0) for key, value in models.by_sites(term).items()] for term in (regularised, plain)
    ]
    assert np.linalg.norm(errors[0]) < 0.7 * np.linalg.norm(errors[1])


def test_frames_that_repeat_are_refused():
    model = models.triclinic(orders=(2, 3))
    samples = model.samples(CUBE, 2)
    ((moves, forces),) = samples.chunks()
    with pytest.raises(TooFewFramesError, match="too few independent frames"):
        fit(model, Samples.from_arrays(samples.supercell, moves.repeat(50, axis=0), forces.repeat(50, axis=0)))


def test_the_estimate_of_very_many_unknowns_is_near_their_count(monkeypatch):
    model = models.triclinic()
    arguments = Supercell.build(model.crystal, CUBE), {4: model.cutoff}, False, 1
    exact = iterative.IterativeRegression(*arguments).unknowns
    monkeypatch.setattr(projection, "EXACT_RANK", 0)
    assert iterative.IterativeRegression(*arguments).unknowns == pytest.approx(exact, rel=0.02)


def test_many_unknowns_take_it_without_being_asked_and_need_far_less_memory():
    model = models.large_cell()
    supercell, settings = Supercell.build(model.crystal, CUBE), FitSettings(cutoffs=[model.cutoff] * 3)
    automatic, dense = (
        require_fit_memory(supercell, each, 1e15) for each in (settings, settings.updated(solver="dense"))
    )
    assert automatic.iterative
    assert automatic.memory < 0.1 * dense.memory


def test_small_displacements_of_all_atoms_need_no_prior_and_give_the_dense_fit():
    """The third order is a hundredth of the force, and has under four equations for each unknown."""
    model = models.zincblende()
    samples = replace(model.samples(CUBE, 24, size=0.005, mirrored=True), thermal=False)
    settings = {"cutoffs": [3.0, 3.0], "whole_supercell": [2, 3]}
    dense, found = (fit(model, samples, solver, **settings) for solver in ("dense", "iterative"))
    assert 1.5 < 12 * (3 * 54 - 3) / dense.unknowns[1] < 4
    wanted = dense.force_constants.terms[3].values
    np.testing.assert_allclose(found.force_constants.terms[3].values, wanted, atol=1e-3 * np.abs(wanted).max())
