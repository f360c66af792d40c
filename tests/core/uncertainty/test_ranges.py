"""The errors of the supercell and the cutoffs, those along each axis, and what an imaginary mode is found to be."""

from dataclasses import replace

import models
import numpy as np
import pytest
from ase import Atoms
from scipy.spatial.transform import Rotation

from aiida_mctheat import api
from aiida_mctheat.core.calibration import SHORTENING_ERROR
from aiida_mctheat.core.errors import ImaginaryModesError
from aiida_mctheat.core.ifc.constants import merge, rotate
from aiida_mctheat.core.uncertainty.charges import SHARE, with_usual_charges
from aiida_mctheat.report import modes, plots, tables

pytestmark = pytest.mark.filterwarnings("ignore::aiida_mctheat.api.MctheatWarning")
SETTINGS = api.KappaSettings(temperature=300, mesh=(5, 5, 3), sigma=0.6, mc3=(5, 5, 3), scattering=["3ph"])


@pytest.fixture(scope="module")
def constants():
    samples = replace(models.wurtzite(orders=(2, 3)), cutoff=3.9).samples(np.diag([4, 4, 3]), 9)
    settings = api.FitSettings(cutoffs=[4.9, 3.9], blocks=3, shortened=True)
    return api.fit_force_constants(samples, settings).force_constants


@pytest.fixture(scope="module")
def result(constants):
    return api.compute_conductivity(constants, SETTINGS)


def by_star(result):
    return sum(result.mode_kappas.values()).sum(axis=1).diagonal(0, 1, 2)


def test_each_error_is_a_share_of_what_a_shorter_range_does_along_each_axis(constants, result):
    for name, order in ("supercell", 2), ("cutoff_3", 3):
        shorter = api.compute_conductivity(constants.shorter(order), SETTINGS)
        stars = (by_star(shorter) - by_star(result)) / result.kappa.diagonal()
        changes = SHORTENING_ERROR[order] * np.maximum(np.abs(stars.sum(axis=0)), np.linalg.norm(stars, axis=0))
        pooled = np.sqrt(np.mean(changes**2))
        assert 1e-4 < changes.min() < 0.95 * pooled
        changes = changes.clip(pooled)
        assert result.axis_errors[name].diagonal() == pytest.approx(changes, rel=0.01)
        assert result.error_budget[name] == pytest.approx(changes.max(), rel=0.01)
    assert result.unmeasured == ["mesh"]
    shares = result.kappa_principal_error / result.kappa_principal
    assert shares.min() < shares.max() <= result.total_error


def test_a_turned_crystal_has_the_same_principal_values_errors_and_names(constants, result, tmp_path):
    turn = Rotation.from_rotvec([0.5, -0.7, 0.2]).as_matrix()
    turned = constants.transformed(lambda term: replace(term, values=rotate(term.values, turn)), constants.terms)
    turned = replace(turned, crystal=replace(constants.crystal, cell=constants.crystal.cell @ turn.T))
    api.write_conductivity(tmp_path / "turned.h5", api.compute_conductivity(turned, SETTINGS))
    other = api.read_conductivity(tmp_path / "turned.h5")
    assert np.ptp(other.kappa.diagonal()) < 0.9 * np.ptp(other.kappa_principal)
    assert other.kappa_principal == pytest.approx(np.sort(result.kappa.diagonal()), rel=1e-4)
    assert other.kappa_principal_error == pytest.approx(result.kappa_principal_error, rel=0.02)
    names = other.summary()["principal_names"]
    assert abs(other.principal_axes[names.index("along c")] @ turn[:, 2]) == pytest.approx(1)
    assert tables.principal_text(other.summary()) == tables.principal_text(result.summary())
    assert f"{result.kappa[2, 2]:#.4g} ± " in tables.kappa_table(other.summary())
    drawn = {each.get_label(): each[0].get_ydata()[0] for each in plots.plot_kappa([other.summary()]).containers}
    assert drawn == pytest.approx({"along c": result.kappa[2, 2], "normal to c": result.kappa[0, 0]}, rel=1e-4)
    ends = {line.get_label(): line.get_ydata()[-1] for line in modes.plot_accumulation(other).lines}
    assert ends["total along c"] == pytest.approx(result.kappa[2, 2], rel=1e-4)


def test_an_unknown_error_leaves_no_plus_or_minus(result):
    summary = replace(result, error_budget={**result.error_budget, "supercell": None}).summary()
    assert summary["kappa_principal_error"] is None
    assert tables.principal_text(summary).count("± unknown") == 2


def test_kappa_stays_rough_only_beyond_its_error_limits(constants, result):
    error = result.error_budget["cutoff_3"]
    kept = api.compute_conductivity(constants, SETTINGS.updated(error_limits={"cutoff_3": 1.01 * error}))
    np.testing.assert_allclose(kept.kappa, result.kappa, atol=1e-9)
    settings = SETTINGS.updated(error_limits={"cutoff_3": 0.99 * error}, spectra=True)
    rough = api.compute_conductivity(constants, settings)
    assert rough.spectra is None and any("only a rough one" in text for text in rough.warnings)


def test_usual_charges_split_the_optical_modes_and_say_what_that_does(constants, result):
    polar = with_usual_charges(constants)
    near = np.array([[1e-4, 0, 0]])
    # Σ ω² rises by 4π Z² / (ε∞ V M) for each atom.
    rise = (api.dispersion(polar, near) ** 2).sum() - (api.dispersion(constants, near) ** 2).sum()
    expected = 4 * np.pi * 14.39965 * SHARE * 1.1**2 * (1 / constants.crystal.masses).sum() / constants.crystal.volume
    assert rise == pytest.approx(15.6333**2 * expected, rel=1e-3)
    change = np.abs(api.compute_conductivity(polar, SETTINGS).kappa - result.kappa).max()
    assert result.born_effect == pytest.approx(change / result.mean(result.kappa) / SHARE, rel=0.02)
    assert any("Born charges of the usual size" in text for text in result.warnings)


def springs(strengths, **origin):
    """A simple tetragonal crystal with further springs of these strengths to its 1st, 2nd, … neighbours along z."""
    model = models.Model(api.Crystal.of(np.diag([2.4, 2.4, 2.5]), [[0, 0, 0]], [29]), 3.6, (2, 3))
    constants = model.force_constants()
    steps = [0, *(sign * (index + 1) for index in range(len(strengths)) for sign in (1, -1))]
    values = np.multiply.outer([2 * sum(strengths), *-np.repeat(strengths, 2)], np.diag([0, 0, 1.0]))
    cells = np.zeros((len(steps), 2, 3), int)
    cells[:, 1, 2] = steps
    own = constants.terms[2]
    atoms = np.concatenate([own.clusters.atoms, np.zeros((len(steps), 2), int)])
    pairs = merge(atoms, np.concatenate([own.clusters.cells, cells]), np.concatenate([own.values, values]))
    return replace(constants, terms={**constants.terms, 2: pairs}, origin=origin)


def diagnosed(constants):
    with pytest.raises(ImaginaryModesError) as caught:
        api.compute_conductivity(constants, api.KappaSettings(temperature=300, mesh=(6, 6, 6), sigma=0.5))
    return caught.value.diagnosis, str(caught.value)


def test_an_imaginary_mode_is_real_only_if_the_supercell_holds_it():
    pairing = [-6.0, 4.0]  # unstable about the zone boundary alone
    diagnosis, text = diagnosed(springs(pairing, supercell=(2 * np.eye(3, dtype=int)).tolist(), sites=8, thermal=False))
    assert (diagnosis["is_real"], np.abs(diagnosis["wavevector"]).tolist()) == (True, [0.5, 0.5, 0.5])
    assert "along z" in diagnosis["pattern"] and "no artefact" in text
    distances = np.sort(Atoms(**diagnosis["structure"]).get_all_distances(mic=True)[0])
    assert distances == pytest.approx([0, 2.5 - 2 * 0.12])  # each atom has moved by a twentieth of a bond
    diagnosis, text = diagnosed(
        springs(pairing, supercell=(3 * np.eye(3, dtype=int)).tolist(), sites=27, thermal=False)
    )
    assert diagnosis["is_real"] is None and "structure" not in diagnosis
    assert "stable at the wavevectors that its supercell of 27 atoms holds" in text
    diagnosis, text = diagnosed(springs(pairing))
    assert diagnosis["is_real"] is None and diagnosis["space_group"] == "I4/mmm (139)"
