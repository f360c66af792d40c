"""What must hold for κ whatever the force constants."""

from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import make_supercell
from scipy.spatial.transform import Rotation

from aiida_mctheat.api import Crystal, ForceConstants, KappaSettings, MctheatWarning, compute_conductivity
from aiida_mctheat.core import errors
from aiida_mctheat.core.crystal.mesh import cell_covariance
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.scattering.isotope import mass_variances
from aiida_mctheat.core.units import KAPPA_TO_SI

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges", "ignore:one q-point and its star")
PARTS = ("kappa_sma", "kappa_collective", "kappa_coherent")


def kappa(model, mesh=(4, 4, 4), threads=None, **settings):
    constants = model if isinstance(model, ForceConstants) else model.force_constants()
    settings = {"temperature": 400, "mesh": mesh, "mc3": mesh, "mc4": mesh, **settings}
    return compute_conductivity(constants, KappaSettings(**settings), threads=threads)


def moved(model, crystal):
    return replace(model, crystal=crystal)


def assert_same(first, second, rotation=None):
    rotation = np.eye(3) if rotation is None else rotation
    for part in PARTS:
        wanted = rotation @ getattr(first, part) @ rotation.T
        np.testing.assert_allclose(getattr(second, part), wanted, atol=1e-6 * np.abs(wanted).max(), err_msg=part)


@pytest.mark.parametrize("grid", [(4, 4, 4), (2, 3, 3)], ids=["exact", "sampled"])
@pytest.mark.filterwarnings("ignore:the linewidths have a sampling noise")
def test_classical_widths_scale_as_powers_of_temperature(grid):
    cold, hot = (kappa(models.zincblende(), temperature=t, classical=True, mc3=grid, mc4=grid) for t in (200, 1400))
    assert cold.widths["4ph"][1:].min() > 0
    np.testing.assert_allclose(hot.widths["3ph"], 7 * cold.widths["3ph"], rtol=1e-12)
    np.testing.assert_allclose(hot.widths["4ph"], 49 * cold.widths["4ph"], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:σ_anh is .*, where the theory fails")
def test_quantum_statistics_tend_to_the_classical():
    quantum, classical = (kappa(models.zincblende(), temperature=1e6, classical=flag) for flag in (False, True))
    assert_same(classical, quantum)


@pytest.mark.parametrize("model", [models.triclinic, models.tetragonal])
@pytest.mark.parametrize("hand", [1, -1])
def test_kappa_rotates_with_the_crystal(model, hand):
    model = model()
    rotation = hand * Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    turned = moved(model, replace(model.crystal, cell=model.crystal.cell @ rotation.T))
    assert_same(kappa(model, (3, 3, 3)), kappa(turned, (3, 3, 3)), rotation)


def test_atom_order_origin_and_wrapping_do_not_matter():
    model = models.wurtzite()
    crystal, order = model.crystal, [2, 1, 3, 0]
    positions = crystal.positions[order] + [0.13, 0.4, -0.27] + np.array([[1, 0, 0], [0, -2, 0], [0, 0, 0], [1, 1, -1]])
    other = moved(model, Crystal.of(crystal.cell, positions, crystal.numbers[order]))
    assert_same(kappa(model, (3, 3, 3)), kappa(other, (3, 3, 3)))


@pytest.mark.parametrize("model", [models.triclinic, models.zincblende])
@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
def test_choice_of_lattice_vectors_does_not_matter(model):
    model = model()
    other = moved(
        model, Crystal.from_atoms(make_supercell(model.crystal.to_atoms(), [[1, 1, 0], [0, 1, 0], [2, -1, 1]]))
    )
    assert_same(kappa(model), kappa(other))


def test_conventional_cell_gives_the_primitive_result():
    model = models.zincblende()
    cubic = moved(
        model, Crystal.from_atoms(make_supercell(model.crystal.to_atoms(), [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]))
    )
    with pytest.warns(MctheatWarning, match="primitive cell of 2"):
        result = kappa(cubic)
    assert_same(kappa(model), result)


@pytest.mark.filterwarnings("ignore:no point of this mesh has")
def test_a_kept_cell_is_reduced_unless_a_mesh_is_given():
    model = models.zincblende(orders=(2, 3))
    cubic = moved(
        model, Crystal.from_atoms(make_supercell(model.crystal.to_atoms(), [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]))
    )
    kept = replace(cubic.force_constants(), keep_cell=True)
    with pytest.warns(MctheatWarning, match="8 atoms is not primitive"):
        assert kappa(kept, (2, 2, 2), mc4=None).frequencies.shape[1] == 24
    with pytest.warns(MctheatWarning):
        assert_same(kappa(model, None, most_points=200), kappa(kept, None, most_points=200))


@pytest.mark.parametrize("grids", [{"mc3": (3, 3, 3), "mc4": (2, 2, 2)}, {"mc3": None, "mc4": None}])
@pytest.mark.filterwarnings("ignore:the linewidths have a sampling noise")
def test_one_seed_gives_one_result_on_any_number_of_threads(grids):
    results = [kappa(models.zincblende(), (8, 8, 8), threads, seed=5, **grids) for threads in (1, 2, 5)]
    assert results[0].kappa_error[0, 0] > 0
    for other in results[1:]:
        np.testing.assert_array_equal(other.kappa, results[0].kappa)
        np.testing.assert_array_equal(other.kappa_error, results[0].kappa_error)
        np.testing.assert_array_equal(other.widths["4ph"], results[0].widths["4ph"])
    assert kappa(models.zincblende(), (8, 8, 8), seed=6, **grids).kappa[0, 0] != results[0].kappa[0, 0]


@pytest.mark.filterwarnings("ignore:'mc[34]' has no effect")
def test_boundaries_alone_give_kappa_in_proportion_to_the_length():
    short, long = (kappa(models.zincblende(), scattering=(), boundary_length=length) for length in (10, 30))
    np.testing.assert_allclose(long.kappa_sma, 3 * short.kappa_sma, atol=1e-12)
    carried = short.weights @ (short.heat_capacities * np.linalg.norm(short.velocities, axis=-1)).sum(axis=1)
    casimir = KAPPA_TO_SI * carried * 100 / 3 / (64 * short.crystal.volume)
    assert short.kappa_sma[0, 0] == pytest.approx(casimir)
    assert np.abs(short.kappa_collective).max() < 1e-12


@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
@pytest.mark.filterwarnings("ignore:'masses' gives Si")
def test_heavier_atoms_slow_classical_conduction_by_the_root_of_the_mass():
    light, heavy = (kappa(models.diamond(), classical=True, masses=[mass]) for mass in (10, 40))
    np.testing.assert_allclose(heavy.kappa, light.kappa / 2, atol=1e-8 * light.kappa.max())


def test_natural_mass_variances():
    crystal = Crystal.of(np.eye(3) * 5, [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], [14, 32, 13])
    # The share of silicon-30 itself varies by ±1% in nature.
    np.testing.assert_allclose(mass_variances(crystal), [2.01e-4, 5.87e-4, 0], rtol=0.01)


@pytest.mark.parametrize(
    ("cell", "moment"),
    [(np.eye(3), 1 / 12), (1 - np.eye(3), 19 / 192 / 2 ** (1 / 3)), (1 - 2 * np.eye(3), 2 ** (-11 / 3))],
    ids=["cube", "truncated octahedron", "rhombic dodecahedron"],
)
def test_smearing_uses_the_second_moment_of_the_voronoi_cell(cell, moment):
    crystal = Crystal.of(3 * cell, [[0, 0, 0]], [14])
    side = 2 * np.pi / crystal.volume ** (1 / 3) / 5
    np.testing.assert_allclose(cell_covariance(crystal, np.full(3, 5)), moment * side**2 * np.eye(3), atol=1e-12)


def test_constants_of_lower_symmetry_than_the_crystal_are_summed_as_they_are():
    model = models.zincblende()
    strained = moved(model, replace(model.crystal, cell=model.crystal.cell * [1, 1, 1.02]))
    constants = ForceConstants(model.crystal, strained.force_constants().terms)
    with pytest.warns(MctheatWarning, match="only 8 of the crystal's 24"):
        result = kappa(constants, sigma=0.5)
    np.testing.assert_allclose(result.widths["4ph"], kappa(strained, sigma=0.5).widths["4ph"], rtol=1e-8)


def test_imaginary_modes_are_located_and_measured():
    constants = models.zincblende().force_constants()
    top = kappa(constants).frequencies.max()
    flipped = {**constants.terms, 2: Term(constants.terms[2].clusters, -constants.terms[2].values)}
    with pytest.raises(errors.ImaginaryModesError, match=rf"64 of 64 q-points.* {top:.4f}i THz, at q = \("):
        kappa(ForceConstants(constants.crystal, flipped))


@pytest.mark.filterwarnings("ignore:'mc[34]' has no effect")
@pytest.mark.filterwarnings("ignore:'sigma' is .* far too narrow")
def test_modes_that_do_not_scatter_are_an_error():
    with pytest.raises(errors.NoSolutionError, match="do not scatter"):
        kappa(models.zincblende(), (3, 3, 3), scattering=["3ph"], sigma=1e-4)


def test_constants_without_permutation_symmetry_are_refused():
    constants = models.zincblende().force_constants()
    values = constants.terms[3].values.copy()
    values[5, 0, 1, 2] += 3
    broken = {**constants.terms, 3: Term(constants.terms[3].clusters, values)}
    with pytest.raises(errors.MctheatError, match="order 3 are not symmetric"):
        kappa(ForceConstants(constants.crystal, broken))


@pytest.mark.parametrize(
    ("orders", "settings", "message"),
    [
        ((2, 3), {"scattering": ["4ph"]}, "order 4"),
        ((2,), {}, "stop at second order"),
        ((2, 3), {"scattering": []}, "nothing scatters"),
        ((2, 3), {"masses": [1, 2, 3]}, "3 values"),
        ((2, 3), {"sigmaa": 1}, "did you mean 'sigma'"),
        ((2, 3), {"temperature": float("nan")}, "temperature"),
    ],
)
@pytest.mark.filterwarnings("ignore:'mc[34]' has no effect")
def test_bad_settings(orders, settings, message):
    with pytest.raises(errors.SettingsError, match=message):
        kappa(models.zincblende(orders=orders), **settings)


@pytest.mark.parametrize(
    ("model", "mesh", "temperature", "message"),
    [(models.wurtzite, (5, 5, 4), 300, "along z, which lowers κ"), (models.diamond, (5, 5, 5), 20, "above kT/h")],
)
def test_a_mesh_that_misses_the_heat_carriers_is_pointed_out(model, mesh, temperature, message):
    with pytest.warns(MctheatWarning, match=message):
        kappa(model(orders=(2, 3)), mesh, temperature=temperature, mc4=None, boundary_length=100)


@pytest.mark.filterwarnings("ignore:Cu is probably a metal")
def test_one_atom_and_one_point_has_no_modes_and_no_conductivity():
    model = models.Model(Crystal.of(2 * (1 - np.eye(3)), [[0, 0, 0]], [29]), 3.0)
    with pytest.warns(MctheatWarning, match="no point of this mesh"):
        assert not kappa(model, (1, 1, 1)).kappa.any()
