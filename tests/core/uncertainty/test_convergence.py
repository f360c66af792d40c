"""The errors of the mesh and of the frames."""

from dataclasses import replace

import models
import numpy as np
import pytest
from ase import Atoms

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Crystal, find_symmetry
from aiida_mctheat.core.errors import NoSolutionError
from aiida_mctheat.core.integration.long_waves import Tail
from aiida_mctheat.core.transport import limit
from aiida_mctheat.core.transport.meshes import (
    graded_error,
    mesh_series,
    points_to_go_on,
    sampling_tolerance,
    uniform_error,
)
from aiida_mctheat.core.transport.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("plane", [False, True])
def test_mesh_error_is_the_distance_from_the_limit(power, plane):
    sizes = np.array([9, 11, 15, 21])
    kappas = [np.eye(3) * (1 - 0.1 * (21 / size) ** power) for size in sizes]
    shapes = [(size, size, 1 if plane else size) for size in sizes]
    assert uniform_error(shapes, kappas) == pytest.approx([0.1 / 0.9] * 3)
    assert uniform_error(shapes[:2], kappas[:2]) is None


def test_with_room_for_few_points_uniform_meshes_are_refined():
    constants = models.zincblende(orders=(2, 3)).force_constants()
    settings = api.KappaSettings(temperature=600, boundary_length=20.0, sigma=0.3, most_points=1500)
    with pytest.warns(api.MctheatWarning, match="not converged in the mesh"):
        result = api.compute_conductivity(constants, settings)
    assert result.error_budget["mesh"] is None
    assert result.weights.sum() == np.prod(result.settings.mesh) <= 1500


def test_the_advice_on_most_points_gives_one_more_mesh_even_past_eight():
    constants = models.zincblende(orders=(2, 3)).force_constants()
    settings = api.KappaSettings(temperature=300, scattering=[], boundary_length=20.0, mesh_tolerance=1e-9)
    counts, points = [], 1500
    for _ in range(2):
        with pytest.warns(api.MctheatWarning, match="Raise 'most_points' to") as issued:
            result = api.compute_conductivity(constants, settings.updated(most_points=points))
        (points,) = (int(str(each.message).split()[-3]) for each in issued if "most_points" in str(each.message))
        counts.append(len(result.meshes))
    assert counts == [1, 3]
    setup = Setup.of(constants, settings.updated(most_points=10**9))
    points = points_to_go_on(setup, [step.options.mesh for step in mesh_series(setup)[:8]], graded=True)
    assert len(mesh_series(Setup.of(constants, settings.updated(most_points=points)))) == 9


def test_a_distant_limit_is_given_up_once_meshes_are_costly_unless_points_are_allowed(monkeypatch):
    constants = models.zincblende(orders=(2,)).force_constants()
    settings = api.KappaSettings(temperature=600, scattering=[], boundary_length=20.0, mesh_tolerance=0.004)
    monkeypatch.setattr("aiida_mctheat.core.transport.meshes.COSTLY", -1)
    with pytest.warns(api.MctheatWarning, match="Several finer meshes would be needed.* Raise 'most_points'") as issued:
        result = api.compute_conductivity(constants, settings)
    assert len(result.meshes) == 2
    assert result.error_budget["mesh"] > 0.008
    (points,) = (int(str(each.message).split()[-3]) for each in issued if "most_points" in str(each.message))
    with pytest.warns(api.MctheatWarning, match="not converged in the mesh"):
        assert len(api.compute_conductivity(constants, settings.updated(most_points=points)).meshes) == 3


def test_a_steady_drift_counts_as_the_rest_of_its_series_and_a_swing_does_not():
    # Along x and y, κ nears 1 geometrically: from one side, and from both. Along z the meshes agree, maybe by chance.
    kappas = [np.diag([1 + 0.3 * 0.6**n, 1 + 0.3 * (-0.6) ** n, 1]) for n in range(3)]
    errors = graded_error(kappas, Tail(np.ones((1, 3)), *np.zeros((3, 3))))
    assert errors[0] == pytest.approx(1 - 1 / kappas[-1][0, 0])
    assert errors[0] < errors[1] < abs(kappas[2] - kappas[1])[1, 1] / kappas[2][1, 1]
    assert errors[2] == pytest.approx(0.01)


def test_each_graded_mesh_is_finer_along_every_axis_of_a_long_cell():
    setup = Setup.of(models.zincblende(orders=(2, 3)).force_constants(), api.KappaOptions(most_points=10**7))
    crystal = Crystal.from_atoms(Atoms("C", cell=[1, 1, 3], pbc=True))
    long = Setup(replace(setup.constants, crystal=crystal), setup.options, find_symmetry(crystal))
    shapes = [step.options.mesh for step in mesh_series(long)]
    assert len(shapes) > 2
    assert (np.diff(shapes, axis=0) > 0).all()


@pytest.mark.parametrize(("change", "tolerance"), [(0, 0.002), (0.04, 0.002), (0.08, 0.02), (0.9, 0.05)])
def test_only_a_mesh_that_cannot_be_the_last_is_sampled_less(change, tolerance):
    options = api.KappaOptions(tolerance=0.002, mesh_tolerance=0.03)
    assert sampling_tolerance(options, np.eye(3), np.diag([1, 1, 1 - change])) == pytest.approx(tolerance)


@pytest.mark.parametrize("failure", [NoSolutionError("it is singular"), MemoryError()])
@pytest.mark.filterwarnings("ignore:'most_points' has no effect")
def test_a_failure_on_a_finer_mesh_keeps_the_coarser_result(failure, monkeypatch):
    constants, solve = models.zincblende(orders=(2, 3)).force_constants(), limit.solve
    settings = api.KappaSettings(temperature=600, boundary_length=20.0, sigma=0.3, insight=True, most_points=5000)
    first = mesh_series(Setup.of(constants, settings))[0].options
    plain = api.compute_conductivity(constants, settings.updated(**first.as_dict()))

    def failing(system, *others):
        if system.options.mesh != first.mesh:
            raise failure
        return solve(system, *others)

    monkeypatch.setattr(limit, "solve", failing)
    with pytest.warns(api.MctheatWarning, match="last mesh that could be solved"):
        result = api.compute_conductivity(constants, settings)
    np.testing.assert_array_equal(result.kappa, plain.kappa)
    assert result.error_budget["mesh"] is None
    assert len(result.insight.sizes)


@pytest.mark.filterwarnings("ignore:one q-point and its star")
@pytest.mark.filterwarnings("ignore:order . leaves .* unexplained")
@pytest.mark.long
def test_the_error_of_the_frames_is_the_scatter_between_independent_sets():
    """The quartic forces are the noise of a fit that stops at third order."""
    model, kappas, errors = models.zincblende(), [], []
    settings = api.KappaSettings(temperature=400, mesh=(4, 4, 4), sigma=0.5)
    for seed in range(24):
        samples = model.samples(np.diag([3, 3, 3]), 32, seed, size=0.06)
        fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 2.5], blocks=8 if seed < 4 else None))
        result = api.compute_conductivity(fit.force_constants, settings)
        kappas.append(result.kappa[0, 0])
        errors += [result.error_budget["md"]] if seed < 4 else []
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.std(kappas, ddof=1) / np.mean(kappas), rel=0.4)


@pytest.mark.filterwarnings("ignore:order . leaves .* unexplained")
def test_a_replica_is_the_fit_without_its_block():
    model = models.zincblende()
    samples = model.samples(np.diag([3, 3, 3]), 12)
    born, settings = models.born_charges(model.crystal), api.FitSettings(cutoffs=[3.5, 2.5])
    *_, last = api.fit_force_constants(samples, settings.updated(blocks=4), born=born).force_constants.replicas()
    ((moves, forces),) = samples.chunks()
    early = api.fit_force_constants(
        api.Samples.from_arrays(samples.supercell, moves[:9], forces[:9]), settings, born=born
    )
    assert max(models.largest_difference(last.terms[k], early.force_constants.terms[k]) for k in (2, 3)) < 1e-6


@pytest.mark.filterwarnings("ignore:one q-point and its star", "ignore:order 3 leaves")
def test_the_bias_from_the_noise_of_canonical_frames_is_removed():
    """For noise in one of some equal blocks, the jackknife is exact to second order. Two signs cancel the first."""
    model, rng = models.diamond(orders=(2, 3)), np.random.default_rng(0)
    settings = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1.0, scattering=["3ph"])
    exact, ratios = model.samples(3 * np.eye(3, dtype=int), 8, mirrored=True), []
    moves, forces = (np.tile(each, (3, 1, 1)) for each in next(exact.chunks()))
    noise = np.pad(rng.normal(0, 0.02, moves[:4].shape).repeat(2, axis=0), ((0, 16), (0, 0), (0, 0)))
    for sign in (1, -1):
        samples = api.Samples.from_arrays(exact.supercell, moves, forces + sign * noise)
        samples = replace(samples, origin={"sampler": "canonical"})
        fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 4.2], blocks=3, method="joint"))
        result = api.compute_conductivity(fit.force_constants, settings)
        ratios.append([result.kappa[0, 0], (result.kappa + result.kappa_bias)[0, 0]])
    mended, raw = np.mean(ratios, axis=0) / api.compute_conductivity(model.force_constants(), settings).kappa[0, 0]
    assert raw < 0.999
    assert abs(mended - 1) < (1 - raw) / 4
