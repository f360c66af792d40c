"""Frequency-dependent widths, spectral functions and the non-Markovian κ."""

import itertools

import models
import numpy as np
import phono3py
import pytest
from direct_sum import THZ, DirectSum

from aiida_mctheat import api
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.integration.lineshapes import Lineshapes

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")


def spectra(model, strength=1.0, **settings):
    """With widths scaled by `strength`."""
    constants = model.force_constants()
    terms = {
        k: Term(term.clusters, term.values * (strength**0.5 if k > 2 else 1)) for k, term in constants.terms.items()
    }
    settings = {
        "temperature": 400,
        "mesh": (5, 5, 5),
        "spectra": True,
        "mass_variances": [1e-3 * strength] * 2,
        **settings,
    }
    return api.compute_conductivity(api.ForceConstants(constants.crystal, terms), api.KappaSettings(**settings))


CASES = {
    "adaptive": (models.zincblende, {"mesh": (7, 7, 7), "mc4": (2, 2, 2)}),
    "sampled, classical": (models.tetragonal, {"mc3": (3, 3, 3), "mc4": (2, 2, 2), "classical": True}),
    "fixed, with a boundary": (models.triclinic, {"mesh": (3, 3, 3), "sigma": 0.3, "boundary_length": 3e4}),
    "twelve branches": (models.wurtzite, {"mesh": (5, 5, 3), "scattering": ["3ph", "isotope"], "smearing_scale": 1}),
}


@pytest.mark.parametrize("strength", [1e-3, 1, 30])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:σ_anh is .*, where the theory fails")
def test_sum_rules_hold_and_weak_scattering_is_markovian(case, strength):
    model, settings = CASES[case]
    result = spectra(model(), strength, **settings)
    np.testing.assert_allclose(result.spectra.sum_rules, 1, atol=0.01)
    if strength < 1:
        np.testing.assert_allclose(result.kappa_nonmarkovian.diagonal(), result.kappa.diagonal(), rtol=0.01)
        # The stored bins are thousands of widths wide, and lose no peak.
        weights = result.spectra.functions.sum(axis=-1) * result.spectra.frequencies[1]
        np.testing.assert_allclose(weights[result.frequencies > 0], 1, atol=0.01)


@pytest.mark.filterwarnings("ignore:'mass_variances' has no effect")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_three_phonon_width_and_shift_are_those_of_phono3py(tmp_path, monkeypatch):
    model = models.zincblende(orders=(2, 3))
    api.export_force_constants(tmp_path, model.force_constants(), "phono3py")
    monkeypatch.chdir(tmp_path)
    ours = spectra(model, sigma=0.3, scattering=["3ph"], spectral_points=100)
    frequencies, row = ours.spectra.frequencies, ours.spectra.stars[1, 2, 0]
    peer = phono3py.load("phono3py.yaml", symmetrize_fc=False, log_level=0)
    peer.mesh_numbers, peer.sigmas = [5, 5, 5], [0.3]
    peer.init_phph_interaction()
    points = [int(np.flatnonzero((peer.grid.addresses == [1, 2, 0]).all(axis=1))[0])]
    theirs = np.squeeze(peer.run_imag_self_energy(points, [400], frequency_points=frequencies).gammas)
    # phono3py leaves out δ(ω + Ω₂ + Ω₃), which a Gaussian reaches only near zero.
    np.testing.assert_allclose(ours.spectra.widths["3ph"][row][:, 3:], theirs[:, 3:], atol=2e-3 * theirs.max())

    fine = np.arange(0.005, frequencies[-1], 0.01)
    widths = np.squeeze(peer.run_imag_self_energy(points, [400], frequency_points=fine).gammas)
    at = frequencies[5:-20].round(2)[:, None]  # halfway between the points of the principal value
    shifts = 2 / np.pi * 0.01 * (widths / fine) @ (at / (at**2 - fine**2)).T * ours.frequencies[row][:, None]
    np.testing.assert_allclose(ours.spectra.shifts[row][:, 5:-20], shifts, atol=0.02 * np.abs(shifts).max())


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_four_phonon_and_isotope_widths_are_those_of_the_direct_sum():
    model, shape, sigma = models.triclinic(), (2, 1, 3), 0.4
    ours = spectra(model, mesh=shape, sigma=sigma, scattering=["4ph", "isotope"], spectral_points=40)
    direct, omega = DirectSum(model.force_constants(), shape, 400), ours.spectra.frequencies * THZ

    def deltas(x):
        gauss = [np.exp(-(((omega - sign * x[..., None]) / (sigma * THZ)) ** 2) / 2) for sign in (1, -1)]
        return (gauss[0] - gauss[1]) / (np.sqrt(2 * np.pi) * sigma * THZ)

    point, four = 1, 0
    for free in itertools.product(range(6), repeat=2):
        others = [*free, direct.index(-direct.grid[[point, *free]].sum(axis=0))]
        (w2, w3, w4), (n2, n3, n4) = np.ix_(*direct.omega[others]), np.ix_(*direct.occupation[others])
        decay, swap = (n2 + 1) * (n3 + 1) * (n4 + 1) - n2 * n3 * n4, n2 * (n3 + 1) * (n4 + 1) - (n2 + 1) * n3 * n4
        weights = decay[..., None] * deltas(w2 + w3 + w4) + 3 * swap[..., None] * deltas(w3 + w4 - w2)
        four += np.pi * 1.054571817e-34**2 / 96 / 36 * np.tensordot(direct.squares([point, *others]), weights, axes=3)
    vectors = direct.vectors.reshape(6, 2, 3, 6) * direct.alive[:, None, None]
    overlaps = 1e-3 * (np.abs(np.einsum("ias,riat->isrt", vectors[point].conj(), vectors)) ** 2).sum(axis=0)
    isotope = np.pi * omega**2 / 24 * np.tensordot(overlaps, deltas(direct.omega), axes=2)
    for name, wanted in (("4ph", four), ("isotope", isotope)):
        found = ours.spectra.widths[name][ours.spectra.stars[0, 0, 1]]
        np.testing.assert_allclose(found, wanted / THZ, atol=2e-3 * wanted.max() / THZ, err_msg=name)


@pytest.mark.parametrize("friction", [1e-7, 1e-3, 0.3, 5.0])
def test_a_damped_oscillator_has_the_markovian_lifetime_at_any_damping(friction):
    """In the classical limit that is exact, narrow or overdamped."""
    shapes = Lineshapes.of(np.array([2.0137]), 0.02, np.zeros((1, 20000), complex), np.array([friction]), np.zeros(0))
    assert shapes.overlaps(np.ones(len(shapes.points)))[0, 0] == pytest.approx(1 / (4 * np.pi * friction), rel=0.012)


@pytest.mark.filterwarnings("ignore:σ_anh is .*, where the theory fails")
def test_the_path_meets_the_mesh():
    result = spectra(models.zincblende(orders=(2, 3)), 30, sigma=0.4, spectral_points=4000)
    stored, row = result.spectra, result.spectra.stars[1, 2, 4]
    found = api.band_spectrum(result, np.array([[0.2, 0.4, -0.2]]), stored.frequencies)[0]
    np.testing.assert_allclose(found, stored.functions[row], atol=1e-3 * found.max())


@pytest.mark.parametrize(("model", "corner"), [(models.zincblende, "W"), (models.wurtzite, "A"), (models.bilayer, "K")])
def test_paths_pass_through_the_corners_in_any_axes(model, corner):
    crystal = model().crystal
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    lengths = []
    for each in (crystal, api.Crystal.of(crystal.cell @ turn, crystal.positions, crystal.numbers)):
        path = api.BandPath.through(each)
        at = next(at for at, label in path.labels.items() if label == corner)
        q = path.qpoints[np.abs(path.distances - at).argmin()]
        np.testing.assert_allclose(12 * q, np.rint(12 * q), atol=0.01)
        lengths.append(path.distances[-1])
    assert lengths[0] == pytest.approx(lengths[1])
    assert not (crystal.is_sheet and np.abs(path.qpoints[:, 2]).max() > 1e-9)
