"""The weighted fit, the fits with shorter ranges, and Huang's conditions over a whole supercell."""

from dataclasses import replace

import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError, TooFewFramesError
from aiida_mctheat.core.ifc.bloch import Bloch
from aiida_mctheat.core.ifc.periodic import to_supercell
from aiida_mctheat.core.ifc.regression import Recipe, Regression
from aiida_mctheat.core.ifc.stress import apparent_stress
from aiida_mctheat.core.ifc.weights import weights_of

pytestmark = pytest.mark.filterwarnings("ignore::aiida_mctheat.api.MctheatWarning")
MATRIX = np.diag([4, 4, 4])


def arrays(samples):
    return (np.concatenate(each) for each in zip(*samples.chunks(), strict=True))


def matrix_of(pairs, supercell):
    return to_supercell(pairs, supercell, np.arange(len(supercell))).swapaxes(1, 2).reshape(3 * len(supercell), -1)


def thermal(model, matrix, frames):
    """Frames with the classical covariance of its second order."""
    supercell = api.Supercell.build(model.crystal, matrix)
    values, vectors = np.linalg.eigh(matrix_of(model.force_constants().terms[2], supercell))
    normal = np.random.default_rng(0).normal(size=(frames, len(values) - 3))
    moves = (normal * np.sqrt(0.02 / values[3:]) @ vectors[:, 3:].T).reshape(frames, -1, 3)
    return api.Samples.from_arrays(supercell, moves, model.forces(supercell, moves))


def fit(samples, cutoffs, **settings):
    return api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs, **{"method": "joint", **settings}))


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_weights_leave_exact_constants_as_they_are(solver):
    model = models.zincblende(orders=(2, 3))
    found = fit(thermal(model, MATRIX, 16), [3.5, 3.5], weighted=True, solver=solver)
    for order, term in model.force_constants().terms.items():
        assert models.largest_difference(found.force_constants.terms[order], term) < 2e-3 * np.abs(term.values).max()
    assert found.residual_rms[-1] < 1e-3 * found.force_rms


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_weighted_fit_is_the_least_squares_of_forces_times_amplitudes(solver):
    layers = api.Crystal.of([[2, 0, 0], [-1, 3**0.5, 0], [0, 0, 3.7]], [[0, 0, 0]], [6])
    model = models.Model(layers, 5.35, (2,))
    samples = thermal(model, np.diag([6, 6, 3]), 60)
    supercell, weights = samples.supercell, weights_of(samples)
    compliance = np.linalg.pinv(matrix_of(model.force_constants().terms[2], supercell), 1e-9)
    scale = np.median(np.linalg.eigvalsh(compliance)[3:])
    assert np.linalg.norm(weights @ weights - compliance / scale) < 0.15 * np.linalg.norm(compliance / scale)

    pairs = Regression(supercell, {2: 4.3}, rotational=False)
    basis = np.array([matrix_of(pairs.terms([each])[2], supercell) for each in np.eye(pairs.unknowns[0])])
    moves, forces = (each.reshape(60, -1) for each in arrays(samples))
    direct = np.linalg.lstsq((-moves @ basis @ weights).reshape(len(basis), -1).T, (forces @ weights).ravel())[0]
    settings = {"solver": solver, "rotational_invariance": False}
    plain, weighted = (fit(samples, [4.3], weighted=each, **settings) for each in (False, True))
    fitted = [matrix_of(each.force_constants.terms[2], supercell) for each in (plain, weighted)]
    misses = [np.abs(each - np.tensordot(direct, basis, axes=1)).max() for each in fitted]
    assert misses[1] < 0.02 * misses[0]
    left = np.sqrt(3 * np.mean((forces + moves @ fitted[1]) ** 2))
    assert plain.residual_rms[0] < weighted.residual_rms[0] == pytest.approx(left, rel=1e-4)  # it has no weights


@pytest.mark.parametrize("settings", [{"solver": "dense"}, {"solver": "iterative"}, {"weighted": True}])
def test_a_centred_fit_finds_the_constants_about_the_mean_sites_of_a_warm_crystal(settings):
    """There the mean force vanishes, while that of order 3 alone does not, if an atom is free to shift."""
    model = models.wurtzite(orders=(2, 3))
    samples = model.samples(np.diag([3, 3, 2]), 24)
    supercell, (moves, forces) = samples.supercell, arrays(samples)
    means = np.array([forces[:, supercell.atoms == atom].mean(axis=(0, 1)) for atom in range(4)])
    warm = api.Samples.from_arrays(supercell, moves, forces - means[supercell.atoms])
    true = model.force_constants().terms[3]

    def miss(centred):
        found = fit(warm, [model.cutoff] * 2, centred=centred, blocks=4, rotational_invariance=False, **settings)
        every = found.force_constants, *found.force_constants.replicas()
        return max(models.largest_difference(each.terms[3], true) for each in every) / np.abs(true.values).max()

    assert miss(True) < 1e-3 < 1e-2 < miss(False)


def test_small_displacements_take_no_weights():
    with pytest.raises(SettingsError, match="'weighted' is for thermal frames"):
        fit(replace(models.diamond().samples(MATRIX, 4), thermal=False), [3.5], weighted=True)


@pytest.mark.parametrize("settings", [{}, {"weighted": True}, {"solver": "iterative"}, {"method": "successive"}])
def test_a_shortened_order_is_that_of_a_fit_with_a_shorter_cutoff(settings, tmp_path):
    samples = thermal(replace(models.zincblende(orders=(2, 3)), cutoff=4.2), MATRIX, 24)
    settings = {"method": "orthogonal", **settings}
    api.write_force_constants(
        tmp_path / "long.h5", fit(samples, [5.0, 4.2], shortened=True, **settings).force_constants
    )
    long = api.read_force_constants(tmp_path / "long.h5")
    # The shells are at 2.08, 3.39, 3.98 and 4.8 Å.
    for order, cutoffs in (2, [3.6]), (3, [5.0, 3.6]):
        short = fit(samples, cutoffs, **settings).force_constants.terms[order]
        change = models.largest_difference(long.terms[order], short)
        assert models.largest_difference(long.shorter(order).terms[order], short) < 0.05 * change


def test_orders_of_one_shell_are_not_shortened():
    samples = models.diamond().samples(MATRIX, 8)
    assert list(fit(samples, [5.0, 3.5, 2.5], shortened=True).force_constants.shortened) == [2]


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("stress", [np.zeros((3, 3)), np.diag([0.1, 0.1, -0.2])])
def test_a_whole_supercell_obeys_the_rotational_and_huang_conditions(solver, stress):
    model = models.wurtzite(orders=(2,))
    moves, forces = arrays(samples := model.samples(np.diag([3, 3, 2]), 12))
    noisy = forces + np.random.default_rng(1).normal(0, 0.05, forces.shape)
    samples = replace(api.Samples.from_arrays(samples.supercell, moves, noisy), stress=stress)

    def departures(**settings):
        constants = fit(samples, [3.5], whole_supercell=[2], solver=solver, **settings).force_constants
        pairs = constants.terms[2]
        torques = np.einsum("pab,pc->pabc", pairs.values, pairs.clusters.offsets(constants.crystal)[:, 1])
        torque = (torques - torques.swapaxes(2, 3))[pairs.clusters.atoms[:, 0] == 0].sum(axis=0)
        return np.abs(torque).max(), np.abs(apparent_stress(pairs, constants.crystal)[0] - stress).max()

    assert min(departures(rotational_invariance=False)) > 0.02
    assert max(departures()) < 1e-6


@pytest.mark.parametrize("matrix", [np.diag([3, 3, 2]), [[2, 1, 0], [0, 2, 1], [1, 0, 2]]])
def test_the_division_by_wavevector_is_the_least_squares_over_a_whole_supercell(matrix):
    samples = models.wurtzite(orders=(2, 3)).samples(np.array(matrix), 30)
    order = np.random.default_rng(0).permutation(len(samples.supercell))
    supercell = replace(samples.supercell, atoms=samples.supercell.atoms[order], cells=samples.supercell.cells[order])
    moves, forces = (each[:, order] for each in arrays(samples))
    regression = Regression(supercell, {2: None}, rotational=False)
    equations = regression.equations(
        api.Samples.from_arrays(supercell, moves, forces), np.array([0, 30]), Recipe("joint")
    )
    direct = matrix_of(regression.terms(equations.solve())[2], supercell)
    np.testing.assert_allclose(Bloch(supercell).fit(moves, forces), direct, atol=1e-9 * np.abs(direct).max())
    with pytest.raises(TooFewFramesError):
        Bloch(supercell).fit(moves[:1].repeat(30, axis=0) * [1, 1, 0], forces)
