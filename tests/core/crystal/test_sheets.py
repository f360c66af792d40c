"""Two-dimensional crystals."""

from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import graphene
from ase.geometry import cell_to_cellpar
from dynamics import run, staged

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.lammps.library import LammpsCalculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.choose import choose_settings
from aiida_mctheat.sampling.cell import cell_warnings
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal
from aiida_mctheat.sampling.dynamics.settings import MdSettings

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges")


def kappa(constants, mesh=(7, 7, 1), **settings):
    return api.compute_conductivity(constants, api.KappaSettings(temperature=300, mesh=mesh, **settings))


def flexural_power(constants):
    lowest = api.dispersion(constants, np.array([[0.002, 0.001, 0], [0.004, 0.002, 0]]))[:, 0]
    return np.log2(lowest[1] / lowest[0])


@pytest.fixture(scope="module")
def tersoff(tmp_path_factory):
    """Graphene's force constants from rattled cells."""
    potential, files = Potential.parse("tersoff", "* * BNC.tersoff C")
    folder = tmp_path_factory.mktemp("tersoff")
    (folder / "BNC.tersoff").write_bytes(files["BNC.tersoff"].read_bytes())
    calculator = LammpsCalculator(potential, folder, ["C"])
    supercell = api.Supercell.build(api.Crystal.from_atoms(graphene(a=2.492)), np.diag([5, 5, 1]))
    moves = np.random.default_rng(0).normal(0, 0.015, (24, len(supercell), 3))
    moves[1::2] = -moves[::2]
    frames = [supercell.crystal.to_atoms() for _ in moves]
    for atoms, move in zip(frames, moves, strict=True):
        atoms.positions += move
    samples = api.Samples.from_arrays(
        supercell, moves, np.array([evaluate(atoms, calculator).forces for atoms in frames])
    )
    return api.fit_force_constants(samples, api.FitSettings(cutoffs=[5.2, 2.6, 2.6], method="joint")).force_constants


def test_the_fit_gives_a_quadratic_flexural_branch(tersoff):
    assert flexural_power(tersoff) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("size", "scattering", "points"),
    [(15, ["3ph", "isotope"], {"mc3": 12}), (11, ["3ph", "4ph", "isotope"], {"mc3": 9, "mc4": 6})],
)
def test_graphene_is_mostly_collective_sampled_or_not(tersoff, size, scattering, points):
    settings = {"mesh": (size, size, 1), "thickness": 3.35, "scattering": scattering, "smearing_scale": 1.0}
    exact = kappa(tersoff, **dict.fromkeys(points, settings["mesh"]), **settings)
    assert exact.kappa_collective[0, 0] > exact.kappa_sma[0, 0] > 0
    np.testing.assert_allclose(exact.kappa, exact.kappa[0, 0] * np.diag([1, 1, 0]), atol=1e-8)
    sampled = kappa(tersoff, **{name: (count, count, 1) for name, count in points.items()}, **settings)
    assert 0 < sampled.kappa_error[0, 0] < 0.15 * exact.kappa[0, 0]
    assert sampled.kappa[0, 0] == pytest.approx(exact.kappa[0, 0], abs=3 * sampled.kappa_error[0, 0])


@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
def test_kappa_goes_with_the_thickness_and_not_with_the_vacuum_or_the_axes():
    model = models.bilayer(orders=(2, 3))
    thin = kappa(model.force_constants(), thickness=3.0)
    assert thin.summary()["kappa_mean"] == pytest.approx(thin.kappa[0, 0])
    # The same sheet across x, in more vacuum, with that vector first, and across the boundary of the cell.
    turn, crystal = np.eye(3)[[1, 2, 0]], model.crystal
    cell = (crystal.cell * [[1], [1], [1.7]])[[2, 0, 1]] @ turn
    places = (crystal.cartesian - [0, 0, 9]) @ turn @ np.linalg.inv(cell) % 1
    other = replace(model, crystal=replace(crystal, cell=cell, positions=places))
    thick = kappa(other.force_constants(), (1, 7, 7), thickness=6.0)
    np.testing.assert_allclose(2 * thick.kappa, turn.T @ thin.kappa @ turn, atol=1e-7 * thin.kappa.max())
    with pytest.warns(api.MctheatWarning, match="thickness of 5.9"):
        kappa(model.force_constants())


@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
@pytest.mark.filterwarnings("ignore:the structure is a sheet, and κ is for a thickness")
def test_a_tension_left_in_imported_constants_is_removed_unless_it_is_wanted():
    constants = models.bilayer(orders=(2, 3)).force_constants()
    pairs = constants.terms[2]
    lengths = np.linalg.norm(pairs.clusters.offsets(constants.crystal)[:, 1], axis=1)
    taut = pairs.values + 0.01 * np.select([lengths == 0, np.isclose(lengths, 3.0)], [6, -1])[:, None, None] * np.eye(3)
    constants.terms[2] = Term(pairs.clusters, taut)
    with pytest.warns(api.MctheatWarning, match="flexural branch quadratic"):
        assert flexural_power(kappa(constants).harmonic) == pytest.approx(2, abs=0.01)
    assert flexural_power(kappa(constants, rotational_invariance=False).harmonic) < 1.1


def test_protocols_keep_to_the_plane():
    atoms = graphene(size=(2, 1, 1))  # it has no third vector
    atoms.set_cell(atoms.cell[[2, 0, 1]])
    atoms.pbc = [False, True, True]
    crystal = api.Crystal.from_atoms(atoms)
    settings = choose_settings(crystal, "fast", {"convergence": {}})
    assert len(standard_crystal(crystal)) == 2
    assert settings["nvt"]["supercell"][2] == [0, 0, 1]
    assert settings["kappa"]["mesh"][0] == settings["kappa"]["mesh"][1] > 20 > settings["kappa"]["mesh"][2] == 1
    for overrides, message in (
        ({"md": {"supercell": [6, 6, 2]}}, "must not repeat"),
        ({"md": {"pressure": 1}}, "no 'pressure'"),
    ):
        with pytest.raises(SettingsError, match=message):
            choose_settings(crystal, "fast", overrides)


def test_settings_of_the_wrong_dimension_are_refused():
    with pytest.raises(SettingsError, match="must be N×N×1"):
        kappa(models.bilayer().force_constants(), (5, 5, 5))
    with pytest.raises(SettingsError, match="bulk crystal"):
        kappa(models.zincblende().force_constants(), thickness=3.0)
    with pytest.raises(api.MctheatError, match="wire or a molecule"):
        standard_crystal(api.Crystal.of(np.diag([2.5, 15, 15]), [[0, 0, 0]], [6]))


@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
@pytest.mark.filterwarnings("ignore:the structure is a sheet, and κ is for a thickness")
@pytest.mark.filterwarnings("ignore:the held-out error is")
@pytest.mark.filterwarnings("ignore:order 2 shows a tension.*its noise can explain")
def test_a_slanted_vacuum_hides_no_symmetry():
    straight = models.bilayer(orders=(2, 3))
    atoms = straight.crystal.to_atoms()
    atoms.cell[2] += [0.7, 0.3, 0]
    atoms.positions[:, 2] -= 9
    atoms.wrap()
    slanted = replace(straight, crystal=api.Crystal.from_atoms(atoms))
    settings = api.FitSettings(cutoffs=[3.6, 3.6])
    fits = [api.fit_force_constants(each.samples(np.diag([4, 4, 1]), 8), settings) for each in (straight, slanted)]
    assert fits[0].summary()["unknowns"] == fits[1].summary()["unknowns"]
    wanted, found = (kappa(each.force_constants()) for each in (straight, slanted))
    assert len(found.qpoints) == len(wanted.qpoints)
    np.testing.assert_allclose(found.kappa, wanted.kappa, atol=1e-4 * wanted.kappa.max())


def test_a_sheet_must_lie_along_two_lattice_vectors():
    atoms = graphene(vacuum=9)
    atoms.pbc, atoms.cell[0] = True, atoms.cell[0] + atoms.cell[2]
    with pytest.raises(api.MctheatError, match="must lie in its plane"):
        standard_crystal(api.Crystal.from_atoms(atoms))


def test_an_oblique_sheet_relaxes_to_its_own_angle(tmp_path):
    """Sheared graphene must find its 120° again, and the leaning of the vacuum must leave no trace."""
    atoms = graphene(a=2.492, vacuum=8)
    atoms.set_cell(atoms.cell[:] @ [[1.01, 0, 0], [0.04, 1, 0], [0, 0, 1]], scale_atoms=True)
    crystal = standard_crystal(api.Crystal.from_atoms(atoms))
    lengths = {"equilibration": 3, "frames": 4, "interval": 0.25, "thermostat_time": 0.2}
    settings = MdSettings(ensemble="npt", supercell=(4, 4, 1), **lengths)
    mean, summary = mean_crystal(
        *run(tmp_path, crystal, staged(tmp_path, "tersoff", "* * BNC.tersoff C"), settings, 10)
    )
    assert abs(cell_to_cellpar(crystal.cell)[5] - 120) > 1
    np.testing.assert_allclose(cell_to_cellpar(mean.cell)[[0, 1, 5]], [2.492, 2.492, 120], rtol=1e-3)
    np.testing.assert_allclose(mean.cell[2], crystal.cell[2], atol=1e-9)
    np.testing.assert_allclose(mean.bond_lengths(), 2.492 / np.sqrt(3), rtol=2e-3)
    assert not any("cell's" in text for text in summary["warnings"])
    (warning,) = cell_warnings(crystal, replace(crystal, cell=crystal.cell * [1.04, 1.04, 1]), 0)
    assert "area has grown by 8%" in warning
