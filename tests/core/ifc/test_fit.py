"""The fit against potentials whose force constants are known."""

import tracemalloc
from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import make_supercell

from aiida_mctheat.api import Crystal, FitSettings, MctheatWarning, Samples, Supercell, fit_force_constants
from aiida_mctheat.core import errors
from aiida_mctheat.core.crystal.symmetry import find_symmetry, space_group, symmetrise
from aiida_mctheat.core.ifc.basis import find_clusters

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges")
CUBE = np.diag([3, 3, 3])
SKEWED = [[3, 1, 0], [0, -3, 1], [-1, 0, 3]]
WURTZITE = models.wurtzite, [[3, 0, 0], [2, 4, 0], [0, 0, 2]]
CASES = [
    (models.zincblende, [[-2, 2, 2], [2, -2, 2], [2, 2, -2]]),
    (models.diamond, CUBE),
    (models.tetragonal, SKEWED),
]


def fit(model, samples, **settings):
    return fit_force_constants(samples, FitSettings(**{"cutoffs": [model.cutoff] * len(model.orders), **settings}))


def error(result, model, order):
    known = model.force_constants().terms[order]
    return models.largest_difference(result.force_constants.terms[order], known) / np.abs(known.values).max()


@pytest.mark.parametrize(("model", "matrix"), [*CASES, WURTZITE, (models.triclinic, SKEWED)])
def test_cubic_potential_is_recovered(model, matrix):
    model = model(orders=(2, 3))
    result = fit(model, model.samples(matrix, 30, mirrored=True))
    assert error(result, model, 2) < 1e-10
    assert error(result, model, 3) < 1e-9
    assert result.residual_rms[1] < 1e-6
    assert result.heldout_rms[1] < 1e-6


@pytest.mark.parametrize(("model", "matrix"), [*CASES, pytest.param(*WURTZITE, marks=pytest.mark.long)])
def test_orthogonal_fit_recovers_the_quartic_terms_and_keeps_the_second_order(model, matrix):
    model = model()
    samples = model.samples(matrix, 30, mirrored=True)
    orthogonal, harmonic = fit(model, samples, method="orthogonal"), fit(model, samples, cutoffs=[model.cutoff])
    assert error(orthogonal, model, 3) < 1e-9
    assert error(orthogonal, model, 4) < 1e-8
    assert models.largest_difference(orthogonal.force_constants.terms[2], harmonic.force_constants.terms[2]) < 1e-12


@pytest.mark.filterwarnings("ignore:the held-out error is")
def test_successive_fit_has_the_same_second_order_and_misses_the_quartic_terms():
    model = models.zincblende()
    samples = model.samples(CUBE, 30, mirrored=True)
    with pytest.warns(MctheatWarning, match="makes order 4 too weak"):
        successive, harmonic = fit(model, samples), fit(model, samples, cutoffs=[model.cutoff])
    assert models.largest_difference(successive.force_constants.terms[2], harmonic.force_constants.terms[2]) < 1e-12
    assert error(successive, model, 4) > 0.05


def test_second_order_is_renormalised_as_gaussian_averages_say():
    """For Gaussian s, the line that best fits c₂ s + c₄ s³/6 has the slope c₂ + c₄ ⟨s²⟩/2."""
    model, size = models.diamond(orders=(2, 4)), 0.1
    result = fit(model, model.samples(CUBE, 400, size=size), cutoffs=[model.cutoff])
    gain = 1 + models.STRENGTHS[4] / models.STRENGTHS[2] * size**2
    found, bare = (np.abs(c.terms[2].values).max() for c in (result.force_constants, model.force_constants()))
    assert found / bare == pytest.approx(gain, rel=5e-3)


def test_reported_errors_are_those_of_the_forces():
    model = models.zincblende(orders=(2, 3))
    samples = model.samples(CUBE, 20, mirrored=True)
    ((displacements, forces),) = samples.chunks()
    left = forces - models.zincblende(orders=(2,)).forces(samples.supercell, displacements)
    result = fit(model, samples)
    assert result.sigma_anh == pytest.approx(np.linalg.norm(left) / np.linalg.norm(forces))
    assert result.residual_rms[0] == pytest.approx(np.sqrt((left**2).sum(axis=-1).mean()))
    assert result.heldout_rms[0] == pytest.approx(np.sqrt((left[16:] ** 2).sum(axis=-1).mean()))


def noise(model, matrix, frames):
    supercell = Supercell.build(model.crystal, matrix)
    displacements, forces = np.random.default_rng(1).normal(0, 0.05, (2, frames, len(supercell), 3))
    return Samples.from_arrays(supercell, displacements, forces)


@pytest.mark.parametrize("rotational", [True, False])
@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
@pytest.mark.filterwarnings("ignore:the fit's method is the paper's")
def test_sum_rules_hold_whatever_the_forces(rotational):
    model = models.triclinic()
    constants = fit(
        model, noise(model, SKEWED, 60), cutoffs=[3.3, 2.9, 2.7], rotational_invariance=rotational
    ).force_constants
    for term in constants.terms.values():
        sums = {}
        for atoms, cells, value in zip(term.clusters.atoms, term.clusters.cells, term.values, strict=True):
            key = atoms[:-1].tobytes(), cells[:-1].tobytes()
            sums[key] = sums.get(key, 0) + value
        assert np.abs(list(sums.values())).max() < 1e-10 * np.abs(term.values).max()

    term = constants.terms[2]
    r, own = term.clusters.offsets(model.crystal)[:, 1], term.clusters.atoms[:, 0] == 0
    torque = np.einsum("pab,pc->abc", term.values[own], r[own])
    huang = np.einsum("pab,pc,pd->abcd", term.values, r, r)
    others = term.values[own & r.any(axis=1)].sum(axis=0)
    assert np.allclose(others, others.T, atol=1e-12)
    assert np.allclose(torque, torque.swapaxes(1, 2), atol=1e-12) == rotational
    assert np.allclose(huang, huang.transpose(2, 3, 0, 1), atol=1e-12) == rotational


def test_a_cutoff_bounds_every_pair_of_a_cluster():
    crystal = models.diamond().crystal
    assert len(find_clusters(crystal, 3, 2.2)) == 2 * (1 + 4 * 3)  # two bonds of an atom end too far apart
    offsets = find_clusters(crystal, 4, 3.5).offsets(crystal)
    assert 3.3 < np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1).max() <= 3.5


@pytest.mark.filterwarnings("ignore:the held-out error is")
def test_shuffled_drifting_wrapped_frames_of_a_conventional_cell():
    model = models.zincblende(orders=(2, 3))
    cubic = Crystal.from_atoms(make_supercell(model.crystal.to_atoms(), [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]))
    rng = np.random.default_rng(2)
    supercell = Supercell.match(cubic, Crystal.from_atoms((cubic.to_atoms() * 2)[rng.permutation(64)]))
    displacements = rng.normal(0, 0.05, (1, 10, 64, 3)) * np.array([1, -1]).reshape(2, 1, 1, 1)
    displacements = displacements.reshape(20, 64, 3)
    ideal = supercell.crystal
    positions = (ideal.positions + displacements @ np.linalg.inv(ideal.cell) + rng.random((20, 1, 3))) % 1
    samples = Samples.from_arrays(supercell, supercell.displacements(positions), model.forces(supercell, displacements))
    with pytest.warns(MctheatWarning, match="reduced to its primitive cell of 2"):
        result = fit(model, samples)
    assert len(result.force_constants.crystal) == 2
    assert error(result, replace(model, crystal=result.force_constants.crystal), 3) < 1e-9


def test_symmetrising_removes_noise_and_keeps_the_axes():
    crystal, rng = models.wurtzite().crystal, np.random.default_rng(3)
    noisy = replace(
        crystal,
        cell=crystal.cell + rng.normal(0, 0.01, (3, 3)),
        positions=crystal.positions + rng.normal(0, 2e-3, (4, 3)),
    )
    assert space_group(noisy) == "P1 (1)"
    result = symmetrise(noisy, find_symmetry(crystal))
    assert space_group(result) == "P6_3mc (186)"
    assert np.abs(result.cell - crystal.cell).max() < 0.03
    np.testing.assert_allclose(symmetrise(result).positions, result.positions, atol=1e-12)


def test_memory_does_not_grow_with_the_frames():
    model = replace(models.diamond(orders=(2, 3)), cutoff=2.5)
    block = model.samples(CUBE, 50)
    (chunk,) = block.chunks()

    def peak(repeats):
        samples = replace(block, frames=50 * repeats, chunks=lambda: (chunk for _ in range(repeats)))
        tracemalloc.start()
        fit(model, samples)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(30) < 1.1 * peak(3)


@pytest.mark.parametrize(
    ("cutoffs", "frames", "kind", "message"),
    [
        ([3.5, 5.1], 10, errors.CutoffError, "order 3, 5.1 Å, is too long.* 5.091 Å"),
        ([3.5, 1e6], 10, errors.CutoffError, "too long"),
        ([1.0], 10, errors.CutoffError, "under the shortest bond"),
        ([3.5, 3.5, 3.5], 1, errors.TooFewFramesError, "1 give 159 equations"),
    ],
)
def test_bad_cutoffs_and_too_few_frames(cutoffs, frames, kind, message):
    model = models.zincblende()
    with pytest.raises(kind, match=message):
        fit(model, model.samples(CUBE, frames), cutoffs=cutoffs)


def test_copies_of_one_frame_are_too_few():
    model = models.zincblende()
    one = model.samples(CUBE, 1)
    (chunk,) = one.chunks()
    with pytest.raises(errors.TooFewFramesError, match="independent frames"):
        fit(model, replace(one, frames=40, chunks=lambda: (chunk for _ in range(40))))


@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
@pytest.mark.filterwarnings("ignore:the fit's method is the paper's")
def test_overfitting_is_pointed_out():
    model = models.zincblende()
    with pytest.warns(MctheatWarning, match="held-out error"):
        fit(model, noise(model, CUBE, 4))


@pytest.mark.parametrize(("value", "message"), [(2.1, "atoms diffuse.* frame 3 .atom 8"), (np.nan, "frame 3 .* NaN")])
def test_bad_frames_are_named(value, message):
    model = models.diamond(orders=(2, 3))
    samples = model.samples(CUBE, 10)
    next(samples.chunks())[0][2, 7, 0] = value
    with pytest.raises(errors.MctheatError, match=message):
        fit(model, samples)
