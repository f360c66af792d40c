"""AEMD and Green–Kubo: their analysis on exact solutions, and their work chains with real LAMMPS."""

import json

import numpy as np
import pytest
from conftest import EXAMPLES
from scipy import linalg, signal

from aiida_mctheat.core.transport.curves import size_law
from aiida_mctheat.md import aemd, green_kubo
from aiida_mctheat.md.potential import Potential

ARGON = EXAMPLES / "structures" / "Ar.vasp", "--pair-style", "lj/smooth/linear 7.0", "--pair-coeff", "* * 0.0104 3.4"
SMALL = "--protocol", "fast", "--set", "md.timestep=15", "--set", "md.supercell=4,4,4", "--json", "-"


@pytest.mark.parametrize("duration", [0.3, 1, 6])
def test_the_decay_time_of_the_heat_equation_on_a_ring(duration):
    """Solved on a grid, with no Fourier series. The duration is in decay times."""
    cells, length, diffusivity = 400, 250.0, 31.0
    decay_time = length**2 / (4 * np.pi**2 * diffusivity)
    laplacian = linalg.circulant([-2, 1, *[0] * (cells - 3), 1]) * (cells / length) ** 2
    times = np.linspace(0, duration * decay_time, 201)
    step, profile, differences = (
        linalg.expm(diffusivity * times[1] * laplacian),
        np.repeat([400.0, 200.0], cells // 2),
        [],
    )
    for _ in times[1:]:
        profile = step @ profile
        differences.append(profile[: cells // 2].mean() - profile[cells // 2 :].mean())
    assert aemd.fit_decay(times[1:], np.array(differences)) == pytest.approx((decay_time, 200), rel=2e-3)


def runs(lengths, repeats, noise, seed=0, kappas=(3.0, 5.0), paths=(10.0, 90.0)):
    rng, lengths = np.random.default_rng(seed), np.repeat(lengths, repeats).astype(float)
    values = size_law(lengths, kappas, paths) / (1 + noise * rng.normal(size=len(lengths)) * np.sqrt(100 / lengths))
    fixed = {"heat_capacity": 3.0, "direction": [1, 0, 0]}
    return [
        {"length": length, "sites": 10 * length, "kappa": value, **fixed}
        for length, value in zip(lengths, values, strict=True)
    ]


def test_two_terms_are_recovered_from_exact_data():
    found = aemd.combine(runs([50, 150, 400, 1000, 3000], 1, 0))
    assert [value for term in found["terms"] for value in term.values()] == pytest.approx([3, 10, 5, 90], rel=1e-3)
    assert found["kappa_error"] is None
    assert found["warnings"] == ["no length is repeated, so there are no error bars"]


def test_too_few_lengths_fall_back_to_one_term():
    found = aemd.combine(runs([200, 600, 2000], 2, 1e-6, kappas=[4.0], paths=[50.0]))
    assert found["terms"] == [pytest.approx({"kappa": 4, "path": 50}, rel=1e-3)]
    assert "need four lengths, not 3: one term is fitted" in found["warnings"][0]
    assert aemd.combine(runs([200], 2, 0.01))["terms"][0]["path"] == 0


def test_error_bars_of_the_limit_match_its_scatter(monkeypatch):
    monkeypatch.setattr(aemd, "RESAMPLINGS", 12)
    found = [aemd.combine(runs([50, 150, 400, 1000, 3000], 3, 0.08, seed)) for seed in range(16)]
    limits, errors = np.array([(each["kappa"], each["kappa_error"]) for each in found]).T
    assert limits.mean() == pytest.approx(8, abs=limits.std())
    assert errors.mean() == pytest.approx(limits.std(), rel=0.5)


def test_green_kubo_integrates_a_known_correlation():
    """A fast and a slow Ornstein–Uhlenbeck process, each of unit variance: the integral is the sum of their times."""
    found = []
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(size=(2, 60_000, 3))
        decays = np.exp(-0.1 / np.array([0.4, 3.0]))
        fluxes = sum(
            signal.lfilter([np.sqrt(1 - a**2)], [1, -a], x, axis=0) for a, x in zip(decays, noise, strict=True)
        )
        integrals = np.trace(green_kubo.running_integrals(fluxes, 0.1), axis1=2, axis2=3) / 3
        found.append(green_kubo.combine(0.1 * np.arange(integrals.shape[1]), [integrals]))
    values, errors = np.array([(each["kappa"], each["kappa_error"]) for each in found]).T
    assert values.mean() == pytest.approx(3.4, rel=0.06)
    assert errors.mean() == pytest.approx(values.std(), rel=0.5)


@pytest.mark.parametrize(
    ("style", "pairwise"),
    [
        ("lj/cut 8", True),
        ("hybrid/overlay morse 6 coul/long 9", True),
        ("sw", False),
        ("hybrid/overlay eam/alloy zbl 1 2", False),
    ],
)
def test_which_styles_have_a_right_heat_flux(style, pairwise):
    assert Potential(style, ["* *"]).is_pairwise == pairwise


@pytest.mark.long
def test_the_two_methods_agree_on_argon_and_share_a_report(mctheat, tmp_path):
    boxes = "--lengths", "200", "--repeats", 2, "--set", "series.width=14", "--set", "run.duration=30"
    done = mctheat("aemd", *ARGON, *SMALL, "--temperatures", 60, *boxes)
    (first,) = json.loads(done.stdout)["results"]
    assert "running on" in done.stderr
    assert "κ is that of the one length" in done.stderr
    assert first["heat_capacity"] == pytest.approx(3.3, abs=0.6)
    words = "--repeats", 1, "--set", "run.duration=400", "--set", "series.width=16"
    (second,) = json.loads(mctheat("green-kubo", *ARGON, *SMALL, "--temperatures", 60, *words).stdout)["results"]
    # Each has an error of a fifth; a wrong unit or a wrong factor of 2 or π would show.
    assert first["kappa"] == pytest.approx(second["kappa"], rel=0.45)
    mctheat("report", first["uuid"], second["uuid"], "--csv", "tables")
    assert all(name in (tmp_path / "report.html").read_text() for name in ("AEMD", "Green–Kubo", second["uuid"]))
    assert len((tmp_path / "tables" / "dynamics.csv").read_text().splitlines()) == 4


def test_green_kubo_refuses_a_many_body_potential(mctheat):
    silicon = EXAMPLES / "structures" / "Si.vasp", "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
    assert "pair potentials only" in mctheat("green-kubo", *silicon, "--temperatures", 1000, status=1).stderr
