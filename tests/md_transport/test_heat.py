"""AEMD and Green–Kubo: their analysis on exact solutions, and their work chains with real LAMMPS."""

import functools
import json

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from ase.neighborlist import neighbor_list
from conftest import EXAMPLES
from dynamics import lammps, run
from scipy import constants as si
from scipy import integrate, linalg, signal

from aiida_mctheat.core.analysis.curves import size_law
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import IncompleteOutputError, SettingsError
from aiida_mctheat.data import PotentialData
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.md_transport import aemd, green_kubo
from aiida_mctheat.md_transport.harmonic_current import harmonic_currents
from aiida_mctheat.md_transport.settings import HeatSettings

ARGON = EXAMPLES / "structures" / "Ar.vasp", "--pair-style", "lj/smooth/linear 7.0", "--pair-coeff", "* * 0.0104 3.4"
SMALL = "--protocol", "fast", "--set", "md.timestep=15", "--set", "md.supercell=4,4,4", "--json", "-"
CUBE = Crystal.from_atoms(bulk("Ar", a=5.3, cubic=True))


def ring(length, diffusivity, times):
    """The difference between the halves at even `times`, from 200 K. Solved on a grid, with no Fourier series."""
    cells = 400
    laplacian = linalg.circulant([-2, 1, *[0] * (cells - 3), 1]) * (cells / length) ** 2
    step = linalg.expm(diffusivity * (times[1] - times[0]) * laplacian)
    profile = linalg.expm(diffusivity * times[0] * laplacian) @ np.repeat([400.0, 200.0], cells // 2)
    differences = []
    for _ in times:
        differences.append(profile[: cells // 2].mean() - profile[cells // 2 :].mean())
        profile = step @ profile
    return np.array(differences)


@pytest.mark.parametrize("duration", [0.3, 1, 6])
def test_the_decay_time_of_the_heat_equation_on_a_ring(duration):
    """The duration is in decay times."""
    length, diffusivity = 250.0, 31.0
    decay_time = length**2 / (4 * np.pi**2 * diffusivity)
    times = np.linspace(0, duration * decay_time, 201)[1:]
    assert aemd.fit_decay(times, ring(length, diffusivity, times)) == pytest.approx((decay_time, 200), rel=2e-3)


def write_records(folder, name, stride, rows):
    np.savetxt(folder / f"{name}.from-0", np.column_stack([stride * np.arange(1, len(rows) + 1), rows]), fmt="%.12g")


def test_aemd_gives_the_kappa_of_a_medium_that_obeys_fouriers_law(tmp_path):
    """The records are those of a bar of 0.7 W/m/K and 3.3 k_B an atom, worked out in SI units."""
    settings = HeatSettings(
        method="aemd", contrast=200, supercell=(40, 2, 3), equilibration=2, duration=100, interval=0.5
    )
    diffusivity = 0.7 / (3.3 * si.k * 4 / 5.3e-10**3)
    differences = np.concatenate([[200.0] * 4, ring(40 * 5.3e-10, diffusivity, (np.arange(200) + 0.5) * 0.5e-12)])
    write_records(tmp_path, "halves", 500, 300 + np.outer(differences, [0.5, -0.5]))
    write_records(tmp_path, "energies", 500, np.tile((3.3 - 1.5) * si.k / si.e * np.array([400, 200]) - 0.08, (4, 1)))
    summary = aemd.analyse(tmp_path, CUBE, settings, 300)[1]
    assert (summary["kappa"], summary["heat_capacity"]) == pytest.approx((0.7, 3.3), rel=2e-3)


def test_green_kubo_gives_the_kappa_of_a_flux_that_obeys_the_fluctuation_theorem(tmp_path):
    """In a medium of 0.7 W/m/K whose flux decays in τ, each component of the flux density has ⟨j²⟩ = κ k T²/V τ."""
    settings = HeatSettings(method="green_kubo", supercell=(3, 3, 4), equilibration=1, duration=6000, interval=0.1)
    volume, memory = 36 * 5.3e-10**3, np.exp(-0.1 / 0.3)
    noise = np.random.default_rng(0).normal(size=(60_010, 3))
    density = np.sqrt(0.7 * si.k * 50**2 / (volume * 0.3e-12)) * signal.lfilter(
        [np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0
    )
    fluxes = density * volume / (si.e * si.angstrom / si.pico)
    write_records(tmp_path, "fluxes", 100, np.column_stack([fluxes, np.full(len(fluxes), 50)]))
    arrays = green_kubo.analyse(tmp_path, CUBE, settings, 50)[0]
    # At five decay times, the noise of the integral is 1.8%.
    assert np.interp(1.5, arrays["time"], arrays["integrals"].mean(axis=0)) == pytest.approx(0.7, rel=0.05)


def test_the_recorded_flux_is_that_of_irving_and_kirkwood(tmp_path):
    """J = Σ e v + ½ Σ r_ij (f_ij · v_i), summed here from the last positions and velocities."""
    lengths = {"timestep": 10, "equilibration": 0.5, "duration": 2.0, "interval": 0.05, "thermostat_time": 1e6}
    settings = HeatSettings(method="green_kubo", supercell=(2, 2, 2), **lengths)
    run(tmp_path, CUBE, Potential("lj/cut 7.0", ["* * 0.0104 3.4"]), settings, 60)
    lammps(tmp_path, "read_restart state.restart\nwrite_dump all custom last x y z vx vy vz modify format float %.12g")
    positions, velocities = np.hsplit(np.loadtxt(tmp_path / "last", skiprows=9), 2)
    atoms = bulk("Ar", a=5.3, cubic=True) * 2
    atoms.positions = positions
    first, distances, vectors = neighbor_list("idD", atoms, 7.0)
    sixth = (3.4 / distances) ** 6
    forces = -vectors * (24 * 0.0104 * (2 * sixth**2 - sixth) / distances**2)[:, None]
    kinetic = atoms.get_masses() * si.atomic_mass * (100 * np.linalg.norm(velocities, axis=1)) ** 2 / 2 / si.e
    energies = kinetic + np.bincount(first, 2 * 0.0104 * (sixth**2 - sixth))
    wanted = energies @ velocities - (forces * velocities[first]).sum(axis=1) @ vectors / 2
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "fluxes.from-0")[-1, 1:4], wanted, atol=1e-3 * np.abs(wanted).max()
    )


@pytest.mark.parametrize(
    ("crystal", "potential"),
    [
        (Crystal.from_atoms(bulk("Ar", a=5.27)), Potential("lj/smooth/linear 4.9", ["* * 0.24 3.32"], ["units real"])),
        (
            Crystal.from_atoms(bulk("ArKr", "rocksalt", a=5.6)),
            Potential(
                "morse/smooth/linear 4.5",
                ["1 2 0.2 1.2 2.8", "1 1 0.03 1.2 3.96", "2 2 0.05 1.2 3.96"],
                elements=["Ar", "Kr"],
            ),
        ),
    ],
    ids=["real units", "two elements"],
)
def test_a_cold_crystal_has_the_harmonic_current_alone(crystal, potential, tmp_path):
    """The run is in a skewed box and in two jobs, of which the first is cut off within a record."""
    lengths = {"timestep": 10, "equilibration": 1, "interval": 0.05, "supercell": (4, 4, 5), "parts": True}
    run(tmp_path, crystal, potential, HeatSettings(method="green_kubo", duration=4, **lengths), 0.02)
    with next(tmp_path.glob("motion.*")).open("ab") as stream:
        stream.write(b"\xf6\xff\xff")
    settings = HeatSettings(method="green_kubo", duration=12, **lengths)
    with pytest.raises(IncompleteOutputError):
        harmonic_currents(tmp_path, settings.build(crystal), settings, potential)
    arrays, summary = green_kubo.analyse(*run(tmp_path, crystal, potential, settings, 0.02), potential)
    assert summary["sigma_anh"] < 0.05
    whole, harmonic, remainder = (arrays[name].mean(axis=0)[-1] for name in ("integrals", "harmonic", "remainder"))
    assert harmonic == pytest.approx(whole, rel=0.05)
    assert abs(remainder) < 0.01 * whole
    found = green_kubo.combine(arrays["time"], [arrays["integrals"]], {key: [arrays[key]] for key in green_kubo.PARTS})
    assert sum(part["kappa"] for part in found["parts"].values()) == pytest.approx(found["kappa"])


@functools.cache
def carried(length, path):
    """The share of its bulk κ that a carrier keeps in a wave of temperature, by following it along its two rays.

    It brings the temperature of the place where it last scattered, an exponential distance of mean `path` away.
    """

    def flux(profile):
        def brought(distance):
            return np.exp(-distance / path) / path * (profile(-distance) - profile(distance))

        return integrate.quad(brought, 0, 40 * path, limit=2000)[0]

    slope = 2 * np.pi / length
    return flux(lambda x: np.sin(slope * x)) / flux(lambda x: slope * x)


def test_the_size_law_is_that_of_carriers_with_a_mean_free_path():
    lengths = np.array([30.0, 200.0, 5000.0])
    wanted = [3 * carried(length, 10.0) + 5 * carried(length, 90.0) for length in lengths]
    np.testing.assert_allclose(size_law(lengths, [3, 5], [10, 90]), wanted, rtol=1e-6)


def runs(lengths, repeats, noise, seed=0, kappas=(3.0, 5.0), paths=(10.0, 90.0)):
    rng, lengths = np.random.default_rng(seed), np.repeat(lengths, repeats).astype(float)
    values = np.array([[carried(length, path) for path in paths] for length in lengths]) @ kappas
    values /= 1 + noise * rng.normal(size=len(lengths)) * np.sqrt(100 / lengths)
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
    words = "--repeats", 1, "--set", "run.duration=400", "--set", "series.width=16", "--parts"
    (second,) = json.loads(mctheat("green-kubo", *ARGON, *SMALL, "--temperatures", 60, *words).stdout)["results"]
    # Each has an error of a fifth, so this only shows that the parts fit together. Their factors are tested above.
    assert first["kappa"] == pytest.approx(second["kappa"], rel=0.45)
    assert second["parts"]["remainder"]["kappa"] == pytest.approx(0.036, rel=0.4)
    mctheat("report", first["uuid"], second["uuid"], "--csv", "tables")
    assert all(name in (tmp_path / "report.html").read_text() for name in ("AEMD", "Green–Kubo", second["uuid"]))
    assert len((tmp_path / "tables" / "dynamics.csv").read_text().splitlines()) == 4


def test_green_kubo_refuses_a_many_body_potential(code):
    silicon = orm.StructureData(ase=bulk("Si")), PotentialData.from_lammps("sw", "* * Si.sw Si")
    with pytest.raises(SettingsError, match="pair potentials only"):
        WorkflowFactory("mctheat.green_kubo").get_builder_from_protocol(code("lmp"), *silicon, 1000)
