"""κ with self-consistent lines and the anharmonic heat current: its limits, its identities, and how it is reported."""

import json
import re
from dataclasses import replace

import models
import numpy as np
import pytest
from conftest import SCRIPTS, TESTS

from aiida_mctheat import api
from aiida_mctheat.core.crystal import find_symmetry
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.errors import MctheatWarning, SettingsError
from aiida_mctheat.core.harmonic import fluctuations
from aiida_mctheat.core.harmonic.phonons import compute_phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc.constants import ThermalForces, acoustic_groups, average_orderings, difference, merge
from aiida_mctheat.core.ifc.pruning import prune
from aiida_mctheat.core.self_consistent.energy import KeptEnergy
from aiida_mctheat.core.transport.deviations import DEVIATIONS, expected_deviation
from aiida_mctheat.core.units import BOLTZMANN, EV

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
ZINCBLENDE = models.zincblende().force_constants()
ROUGH = {"mesh": (4, 4, 4), "mc4": (2, 2, 2), "classical": True, "tolerance": 0.03, "scattering": ("3ph", "4ph")}


def solve(temperature, constants=ZINCBLENDE, **settings):
    return api.compute_conductivity(constants, api.KappaSettings(temperature=temperature, **ROUGH | settings))


def test_weak_anharmonicity_is_left_as_it_is_and_no_smearing_is_left_to_choose():
    sharp = solve(10)
    with pytest.warns(MctheatWarning, match="'sigma' has no effect with self-consistent lines"):
        found = solve(10, anharmonic_current=True, sigma=3.0)
    assert found.kappa_one_shot == pytest.approx(sharp.kappa)
    assert found.mean(found.kappa) == pytest.approx(sharp.mean(sharp.kappa), rel=0.01)
    assert found.mean(found.kappa_collective) == pytest.approx(sharp.mean(sharp.kappa_collective), rel=0.03)
    assert abs(found.mean(found.kappa_anharmonic)) < 0.005 * found.mean(found.kappa)


@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_the_own_term_of_the_current_grows_with_the_temperature():
    """At leading order the third order's grows as T, against 1/T for the harmonic current."""
    cold, warm = (solve(kelvin, anharmonic_current=True, scattering=("3ph",), mc4=None) for kelvin in (10, 30))
    assert warm.summary()["kappa_remainder"][0][0] / cold.summary()["kappa_remainder"][0][0] == pytest.approx(
        3, rel=0.1
    )
    assert not warm.widths["4ph"].any()


@pytest.mark.filterwarnings("ignore:the mesh keeps")
@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
@pytest.mark.long
def test_broad_lines_keep_the_sum_rules_and_spare_the_longest_waves(monkeypatch):
    kept, find = [], KeptEnergy.of
    monkeypatch.setattr(KeptEnergy, "of", lambda *arguments: kept.append(find(*arguments)) or kept[-1])
    found = solve(3000, mesh=(128, 1, 1), mc4=(16, 1, 1), line_mesh=(4, 4, 4), self_consistent=True, spectra=True)
    assert np.abs(found.spectra.sum_rules - 1).max() < 0.01
    assert found.kappa_nonmarkovian == pytest.approx(found.kappa)
    widths = found.widths["3ph"] + found.widths["4ph"]
    near, far = (np.abs(np.abs(found.qpoints) - [step / 128, 0, 0]).sum(axis=1).argmin() for step in (1, 2))
    assert (widths[far, :2] > 3.5 * widths[near, :2]).all()  # Akhiezer's q², and a one-shot share that fades faster
    # The longitudinal wave is too fast for that law. The bath would give it three times this width.
    assert widths[near, 2] == pytest.approx(kept[0].damping[near, 2], rel=0.02)
    assert not widths[0, :3].any()


@pytest.mark.parametrize(
    ("constants", "settings", "words"),
    [
        (models.bilayer, {"temperature": 300, "mesh": (4, 4, 1)}, "for bulk crystals"),
        (models.zincblende, {"temperature": 300, "scattering": ["isotope"]}, "need '3ph' or '4ph'"),
        (models.zincblende, {"temperature": 3}, r"need \d+ K or more"),
    ],
)
def test_what_the_lines_cannot_do_is_refused_at_once(constants, settings, words):
    with pytest.raises(SettingsError, match=words):
        api.compute_conductivity(constants().force_constants(), api.KappaSettings(self_consistent=True, **settings))


def test_pruning_drops_weak_clusters_and_restores_the_sum_rule():
    near, far = (models.Model(ZINCBLENDE.crystal, reach).force_constants().terms[3] for reach in (3.5, 4.1))
    noise = np.random.default_rng(0).normal(0, 1e-3, far.values.shape)
    parts = [(term.clusters.atoms, term.clusters.cells, values) for term, values in ((near, near.values), (far, noise))]
    found = prune(average_orderings(merge(*map(np.concatenate, zip(*parts, strict=True)))), ZINCBLENDE.crystal, 3e-4)
    assert len(found.clusters) == len(near.clusters) < len(far.clusters)
    assert difference(near, found) < 1e-3
    assert difference(found, average_orderings(found)) < 1e-12
    assert np.abs(np.bincount(acoustic_groups(found.clusters), found.values[:, 0, 1, 2])).max() < 1e-4


def canonical(model, size, frames, temperature):
    """Classical frames of the harmonic crystal, from the supercell's own matrix."""
    supercell, harmonic = api.Supercell.build(model.crystal, np.diag([size] * 3)), replace(model, orders=(2,))
    count = 3 * len(supercell)
    values, vectors = np.linalg.eigh(
        -harmonic.forces(supercell, np.eye(count).reshape(count, -1, 3)).reshape(count, -1)
    )
    modes = vectors[:, 3:] * np.sqrt(BOLTZMANN * temperature / EV / values[3:])
    return supercell, (np.random.default_rng(0).normal(size=(frames, count - 3)) @ modes.T).reshape(frames, -1, 3)


@pytest.mark.parametrize(("spread", "excess"), [(0, 1), (0.6, 1.36)])
def test_the_excess_of_the_anharmonic_force_over_a_gaussian_is_measured(spread, excess, tmp_path):
    """If half the frames are hotter and half colder by a share s, ⟨u⁴⟩ is 1 + s² of the Gaussian's."""
    model = models.zincblende(orders=(2, 3))
    supercell, moves = canonical(model, 4, 60, 300)
    moves *= np.sqrt(1 + spread * (-1) ** np.arange(60))[:, None, None]
    samples = api.Samples.from_arrays(supercell, moves, model.forces(supercell, moves), 300)
    fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 3.5]))
    api.write_force_constants(tmp_path / "ifc.h5", fit.force_constants)
    constants, symmetry = api.read_force_constants(tmp_path / "ifc.h5"), find_symmetry(model.crystal)
    bands = compute_phonons(constants, Mesh.build((4, 4, 4), symmetry))
    assert fluctuations.non_gaussian_excess(constants, bands, 300) == pytest.approx({3: excess}, rel=spread / 10)
    assert fluctuations.anharmonicity(constants, symmetry, Statistics(300, True)) == pytest.approx(fit.sigma_anh)
    estimate = fluctuations.anharmonicity(model.force_constants(), symmetry, Statistics(300, True))
    assert estimate * np.sqrt(excess) == pytest.approx(fit.sigma_anh, rel=0.04)


def test_the_fourth_orders_mean_square_is_what_an_orthogonal_fit_explains():
    model = models.zincblende(orders=(2, 4))
    supercell, moves = canonical(model, 4, 60, 100)
    samples = api.Samples.from_arrays(supercell, moves, model.forces(supercell, moves), 100)
    constants = model.force_constants()
    bands = compute_phonons(constants, Mesh.build((4, 4, 4), find_symmetry(model.crystal)))
    wanted = fluctuations.mean_square_forces(constants, bands, Statistics(100, True))[4]
    assert api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5])).residual_rms[0] ** 2 == pytest.approx(
        wanted, rel=0.1
    )


def test_the_kernels_are_scaled_to_the_measured_force():
    bands = compute_phonons(ZINCBLENDE, Mesh.build((7, 7, 7), find_symmetry(ZINCBLENDE.crystal)))
    squares = np.array([*fluctuations.mean_square_forces(ZINCBLENDE, bands, Statistics(10, True)).values(), 0])
    measured = replace(ZINCBLENDE, thermal_forces=ThermalForces(10, squares * [1, 2, 2, 0], 10**6))
    plain, scaled = (solve(10, each, self_consistent=True) for each in (ZINCBLENDE, measured))
    assert scaled.mean(scaled.kappa_sma) / plain.mean(plain.kappa_sma) == pytest.approx(0.5, rel=0.1)


def test_the_quoted_deviations_are_those_of_the_validation_page():
    section = (
        (TESTS.parent / "docs" / "topics" / "validation.md").read_text().split("\n## Theory against dynamics\n")[1]
    )
    rows = re.findall(r"\| (0\.\d\d) \|[^|]+\|" + r"[^|]+\(([-+−]\d+)%\) \|" * 3, section)
    assert [(float(a), *(int(x.replace("−", "-")) / 100 for x in rest)) for a, *rest in rows] == list(DEVIATIONS)
    top, settings = max(DEVIATIONS), api.KappaOptions(anharmonic_current=True).as_dict()
    found = expected_deviation(1.5, settings)
    assert not found["covered"]
    assert found["low"] <= top[3] <= found["high"]


@pytest.mark.long
def test_the_command_reports_each_part_and_ranks_change_nothing(mctheat, tmp_path):
    api.write_force_constants(tmp_path / "ifc.h5", models.polar(models.zincblende()))
    words = "kappa", "ifc.h5", "--temperature", 900, "--mesh", 3, 3, 3, "--tolerance", 0.05, "--anharmonic-current"
    text = mctheat(*words, "--spectra", "--insight", "--output", "out.h5", "--json", "out.json").stdout
    assert all(part in text for part in ("anharmonic current", "cross term", "from molecular dynamics is unmeasured"))
    summary, stored = json.loads((tmp_path / "out.json").read_text()), api.read_conductivity(tmp_path / "out.h5")
    parts = [summary[f"kappa_{name}"] for name in ("sma", "collective", "coherent", "cross", "remainder")]
    assert np.sum(parts, axis=0) == pytest.approx(np.array(summary["kappa"]))
    assert summary["error_budget"]["lines"] > 0
    assert {key: summary[key] for key in stored.summary()} == json.loads(json.dumps(stored.summary()))
    ranks = mctheat(*words, "--threads", 1, "--json", "-", launcher=[SCRIPTS / "mpirun", "-np", 2])
    assert np.array(json.loads(ranks.stdout)["kappa"]) == pytest.approx(np.array(summary["kappa"]), rel=1e-9, abs=1e-12)
    mctheat("report", "out.h5", "--csv", "tables")
    assert "anharmonic current" in (tmp_path / "report.html").read_text()
    assert "kappa_anharmonic" in (tmp_path / "tables" / "accumulation.csv").read_text().partition("\n")[0]
    assert json.loads(mctheat(*words, "--dry-run", "--json", "-").stdout)["seconds"] > 0
