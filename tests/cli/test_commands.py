"""`mctheat fit` and `mctheat kappa`, as installed."""

import json
import subprocess
import sys
import time

import click
import models
import numpy as np
import pytest
from tdep_folder import write_tdep

from aiida_mctheat.api import read_conductivity
from aiida_mctheat.cli.common import Temperatures
from aiida_mctheat.drivers import meter

KAPPA = ("--temperature", 300, "--mesh", 4, 4, 4)


@pytest.fixture
def folder(tmp_path):
    model = models.zincblende(orders=(2, 3))
    samples = model.samples(np.diag([3, 3, 3]), 10, mirrored=True)
    return write_tdep(tmp_path / "a folder", samples, model.force_constants())


def test_fit_then_kappa_matches_kappa_from_the_true_constants(mctheat, folder, tmp_path):
    done = mctheat("fit", folder, "--cutoffs", "3.5,3.5", "--output", "ifc.h5", "--json", "fit.json")
    assert "σ_anh" in done.stdout
    assert json.loads((tmp_path / "fit.json").read_text())["residual_rms"][1] < 1e-6

    fitted = mctheat("kappa", "ifc.h5", *KAPPA, "--output", "kappa.h5")
    true = json.loads(mctheat("kappa", folder, *KAPPA, "--json", "-").stdout)
    assert "3ph + isotope" in fitted.stdout
    np.testing.assert_allclose(read_conductivity(tmp_path / "kappa.h5").kappa, true["kappa"], atol=1e-6)
    parts = sum(np.array(true[f"kappa_{part}"]) for part in ("sma", "collective", "coherent"))
    np.testing.assert_allclose(parts, true["kappa"])
    assert sum(true["weights"]) == 64
    for key in ("frequencies", "gamma_3ph", "gamma_4ph", "gamma_isotope"):
        assert np.shape(true[f"{key}_THz"]) == (len(true["qpoints"]), 6)
    assert not (tmp_path / ".aiida").exists()


def test_options_take_precedence_over_the_settings_file(mctheat, folder, tmp_path):
    (tmp_path / "s.json").write_text('{"temperature": 100, "classical": true, "mesh": [3, 3, 3]}')
    done = mctheat("kappa", folder, "--settings", "s.json", "--temperature", 250)
    assert "250 K, classical statistics, mesh 3×3×3" in done.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("kappa", "nowhere", *KAPPA), "nowhere does not exist"),
        (("kappa", "a folder"), "'temperature' is required"),
        (("kappa", "a folder", *KAPPA, "--scattering", "5ph"), "'scattering' = '5ph'"),
        (("kappa", "a folder", "--temperature", 300, "--mesh", 5000, 5000, 5000), "GB of memory"),
        (("fit", "a folder", "--cutoffs", "9", "--output", "o.h5"), "too long for the supercell"),
        (("fit", "a folder/infile.meta", "--cutoffs", "3", "--output", "a folder/infile.meta"), "would be lost"),
    ],
)
def test_bad_input_gets_one_message(mctheat, folder, words, message):
    done = mctheat(*words, status=1)
    (error,) = (line for line in done.stderr.splitlines() if "has no Born charges" not in line and line[-1] != "]")
    assert message in error
    assert not done.stdout


def test_the_commands_load_without_aiida():
    code = "import sys, aiida_mctheat.cli.main, aiida_mctheat.api; sys.exit('aiida' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_results_survive_a_locale_without_greek(mctheat, folder, tmp_path):
    done = mctheat("kappa", folder, *KAPPA, "--json", "k.json", PYTHONIOENCODING="latin-1")
    assert f"{json.loads((tmp_path / 'k.json').read_text())['kappa'][0][0]:.3f}" in done.stdout


def test_repeated_temperatures_are_all_computed_and_stored(mctheat, folder, tmp_path):
    words = "kappa", folder, "--mesh", 4, 4, 4, "--classical", "--scattering", "3ph", "--json", "-"
    done = mctheat(*words, "--temperature", 300, "--temperature", 600, "--output", "kappa.h5")
    cool, hot = json.loads(done.stdout)["results"]
    assert (cool["temperature"], hot["temperature"]) == (300, 600)
    assert cool["kappa_sma"][0][0] == pytest.approx(2 * hot["kappa_sma"][0][0])
    assert read_conductivity(tmp_path / "kappa-600K.h5").kappa.tolist() == hot["kappa"]
    assert json.loads(mctheat(*words, "--temperatures", "300:600:300").stdout)["results"] == [cool, hot]
    assert "its distance from the limit is unchecked" in done.stderr


def test_ranges_of_temperatures():
    convert = Temperatures(float).convert
    assert convert("50, 0.1:0.3:0.1,900:700:-200", None, None) == [50, 0.1, 0.2, 0.3, 900, 700]
    for wrong in ("100:300", "100:300:0", "300:100:50", "100:300:70", "1:1e9:1", "1:nan:1", "a:b:c"):
        with pytest.raises(click.BadParameter, match="FIRST:LAST:STEP"):
            convert(wrong, None, None)


def test_no_option_is_dropped_in_silence(mctheat, folder):
    idle = (
        "--mesh-tolerance",
        0.1,
        "--sigma",
        1,
        "--smearing-scale",
        1,
        "--spectral-points",
        50,
        "--seed",
        1,
        "--seed",
        2,
    )
    done = mctheat("kappa", folder, *KAPPA, *idle, "--scattering", "3ph", "--scattering", "isotope", "--json", "-")
    result = json.loads(done.stdout)
    assert result["settings"]["scattering"] == ["3ph", "isotope"]
    said = " ".join(result["warnings"])
    assert all(f"'{name}' has no effect" in said for name in ("mesh_tolerance", "smearing_scale", "spectral_points"))
    assert "--seed is given more than once" in said


def test_a_long_silent_step_shows_what_it_is(capfd, monkeypatch):
    monkeypatch.setattr(meter, "LOG_INTERVAL", 0.0)
    shown = ""
    with meter.showing(True):
        for stage, done, total, wanted in (("reading", 0, 1, "reading ["), ("3ph", 3, 4, "75% 3/4")):
            meter.progress(stage, done, total)
            for _ in range(600):
                time.sleep(0.05)
                if wanted in (shown := shown + capfd.readouterr().err):
                    break
            assert wanted in shown
