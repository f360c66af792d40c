"""A scattering process of the user's own, with public names alone."""

import json

import models
import numpy as np
import pytest
from scipy.constants import Boltzmann

from aiida_mctheat import api
from aiida_mctheat.api import Rates, ScatteringProcess, register_process

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
HARMONIC, CUBIC = (models.zincblende(orders=orders).force_constants() for orders in ((2,), (2, 3)))
SETTINGS = api.KappaSettings(temperature=300, mesh=(5, 5, 5), scattering=[])


class Grey(ScatteringProcess):
    width: float = 0.01

    def rates(self, system, statistics):
        return Rates(linewidths=np.full(system.shape, self.width))


class Walls(ScatteringProcess):
    """Casimir's limit, for a length that is `nanometres` at 300 K and falls as 1/T."""

    nanometres: float

    def rates(self, system, statistics):
        length = 10 * self.nanometres * 300 / statistics.temperature
        return Rates(np.linalg.norm(system.phonons.velocities, axis=-1) / (4 * np.pi * length))


class Forward(Grey):
    """It gives a `share` of each mode's momentum back to it, and its width grows in proportion to the frequency."""

    THERMAL = False
    share: float

    def rates(self, system, statistics):
        slopes = self.width / system.phonons.frequencies.clip(min=1e-3)
        return Rates(
            linewidths=self.width,
            couple=lambda field: -self.share * self.width * field.values,
            spectrum=lambda grid: lambda iq: slopes[iq, :, None] * grid.frequencies,
        )


class Quartic(Grey):
    ORDER = 4


class Table(ScatteringProcess):
    widths: list[float]

    def rates(self, system, statistics):
        return Rates(np.array(self.widths))


for each in Grey, Walls, Forward, Quartic, Table:
    register_process(each.__name__.lower(), each)


def kappa(constants=HARMONIC, **settings):
    return api.compute_conductivity(constants, SETTINGS.updated(**settings))


def test_one_width_for_all_modes_gives_the_kinetic_formula(tmp_path):
    api.write_conductivity(tmp_path / "kappa.h5", kappa(processes={"grey": {}}, spectra=True))
    result = api.read_conductivity(tmp_path / "kappa.h5")
    carried = result.weights @ (result.heat_capacities * (result.velocities**2).mean(axis=-1)).sum(axis=1)
    wanted = 1e22 * Boltzmann * carried / (4 * np.pi * 0.01) / (125 * result.crystal.volume)
    assert result.kappa_sma[0, 0] == pytest.approx(wanted, rel=1e-9)
    assert result.spectra.kappa_sma[0, 0] == pytest.approx(wanted, rel=0.01)
    np.testing.assert_allclose(result.by_mode()["gamma_grey_THz"], 0.01 * (result.frequencies > 0))
    assert result.settings.processes == {"grey": {"width": 0.01}}
    assert api.forecast_conductivity(HARMONIC, result.settings).seconds > 0


def test_it_adds_to_the_others_at_each_temperature_as_a_built_in_one_does():
    options = api.KappaOptions(mesh=(5, 5, 5), sigma=0.5, processes={"walls": Walls(nanometres=40).as_dict()})
    for result, length in zip(api.compute_conductivities(CUBIC, options, [300, 600]), (40, 20), strict=True):
        built_in = api.compute_conductivity(CUBIC, result.settings.updated(processes=None, boundary_length=length))
        np.testing.assert_allclose(result.widths["walls"], built_in.widths["boundary"])
        np.testing.assert_allclose(result.kappa, built_in.kappa, atol=1e-9)
        assert "walls" not in built_in.widths
        assert "processes" not in built_in.settings.as_dict()


@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_self_consistent_lines_keep_it_as_they_do_a_boundary():
    lines = {"scattering": ["3ph"], "self_consistent": True, "tolerance": 0.1}
    own = kappa(CUBIC, processes={"walls": {"nanometres": 40}}, **lines)
    np.testing.assert_allclose(own.kappa, kappa(CUBIC, boundary_length=40, **lines).kappa, atol=1e-4)


def test_its_coupling_enters_the_boltzmann_equation_and_its_memory_the_spectra():
    result = kappa(processes={"forward": {"share": 0.75}}, spectra=True)
    np.testing.assert_allclose(result.kappa_collective, 3 * result.kappa_sma, atol=1e-6)
    wanted = 0.01 * result.spectra.frequencies / result.frequencies[1, :, None]
    np.testing.assert_allclose(result.spectra.widths["forward"][1], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("processes", "words"),
    [
        ({"gray": {}}, "no scattering process is called 'gray' .*grey.*mctheat.processes"),
        ({"grey": {"widht": 1}}, "process 'grey': .*did you mean 'width'"),
        ({"walls": {}}, "'nanometres' is required"),
        ({"grey": 0.01}, "setting 'processes'"),
        ({"grey": {"width": object()}}, "setting 'processes'"),
        ({"boundary": {"length": 5}}, "use 'scattering' or 'boundary_length'"),
        ({"quartic": {}}, "'quartic' scattering needs force constants of order 4"),
        ({"grey": {"width": -1}}, "Grey.rates gives linewidths that are negative"),
        ({"table": {"widths": np.ones(5)}}, r"of the shape \(10, 6\)"),
    ],
)
def test_bad_settings_and_bad_rates_are_named(processes, words):
    with pytest.raises(api.MctheatError, match=words):
        kappa(processes=processes)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("isotope", Grey, "no built-in name"),
        ("my/grey", Grey, "small letters"),
        ("grey", Grey(), "must be a subclass"),
        ("grey", ScatteringProcess, "must define the method 'rates'"),
    ],
)
def test_a_bad_registration_is_refused(name, kind, words):
    with pytest.raises(api.MctheatError, match=words):
        register_process(name, kind)


@pytest.mark.long
def test_a_job_finds_an_installed_process_and_its_result_is_reported_without_it(mctheat, tmp_path, monkeypatch):
    (tmp_path / "haze-1.dist-info").mkdir()
    (tmp_path / "haze-1.dist-info" / "METADATA").write_text("Name: haze\nVersion: 1\n")
    (tmp_path / "haze-1.dist-info" / "entry_points.txt").write_text("[mctheat.processes]\nhaze = haze:Haze\n")
    (tmp_path / "haze.py").write_text(
        "from aiida_mctheat.api import Rates, ScatteringProcess\n"
        "class Haze(ScatteringProcess):\n"
        "    def rates(self, system, statistics):\n"
        "        return Rates(0.01)\n"
    )
    api.write_force_constants(tmp_path / "ifc.h5", HARMONIC)
    settings = SETTINGS.updated(processes={"haze": {}})
    (tmp_path / "settings.json").write_text(json.dumps(settings.as_dict()))
    words = "kappa", "ifc.h5", "--settings", "settings.json", "--output", "kappa.h5"
    assert "no scattering process is called 'haze'" in mctheat(*words, status=1).stderr
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    mctheat(*words, apart=True)
    stored = api.read_conductivity(tmp_path / "kappa.h5")
    np.testing.assert_allclose(stored.kappa, kappa(processes={"grey": {}}).kappa, atol=1e-9)
    mctheat("report", "kappa.h5", "--csv", "tables")
    assert "gamma_haze_THz" in (tmp_path / "tables" / "modes.csv").read_text()
