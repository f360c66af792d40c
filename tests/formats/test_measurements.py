"""Tables of measured κ, and the units of our own files."""

import h5py
import models
import numpy as np
import pytest

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.formats.measurements import read_measurements


@pytest.mark.parametrize(
    "text",
    [
        "temperature,kappa,error\n300,156.5,5\n400,105,\n",
        "\ufeffSilicon, natural\r\n\r\nT (K);κ (W m⁻¹ K⁻¹);±\r\n300;156,5;5\r\n;;\r\n400;105;\r\n",
        '"Error [W/(m·K)]",notes,"Thermal conductivity [W/mK]",T/K\n5,"a, b",156.5,3e2\n,,105,400\n',
        "# Conductivity against temperature\ntemperature (K) kappa (W/m/K) kappa_error\n300 156.5 5\n400 105\n",
        "# T kappa err\n300  156.5 5\n# the next is less sure\n400 105\n",
        "temperature_K\tk\tuncertainty\n300\t156.5\t5\n400\t105\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(text, tmp_path):
    (tmp_path / "lab.csv").write_bytes(text.encode())
    rows = [
        (row["temperature"], row["kappa"], row["error"], row["label"])
        for row in read_measurements(tmp_path / "lab.csv")
    ]
    assert rows == [(300, 156.5, 5, "lab"), (400, 105, None, "lab")]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("300,156\n", "no header"),
        ("T,kappa\n", "no measurements"),
        ("T (°C),kappa\n27,156\n", "line 1: the column 'T \\(°C\\)' has a unit that is not ours"),
        ("T,kappa (W/cm/K)\n300,1.56\n", "unit that is not ours"),
        ("T,kappa,error (%)\n300,156,3\n", "unit that is not ours"),
        ("T (°C) kappa error\n27 156 5\n", "unit that is not ours"),
        ("T,kappa,pressure_kbar\n300,156,30\n", "unit that is not ours"),
        ("T,k,kappa\n300,1,2\n", "two columns hold the kappa"),
        ("T;kappa\n300;1,500\n", "line 2: '1,500' may have decimals or thousands"),
        ("T;kappa\n300;156,5\n1.200;25\n", "line 3: '1.200' may have decimals or thousands"),
        ("T,kappa\n300,156,5\n", "more cells than the header"),
        ("T,kappa\n300,\n", "the kappa '' is not a number"),
        ("T,kappa\n-300,1\n", "must be positive"),
        ("T,kappa\n300,nan\n", "finite"),
    ],
)
def test_a_doubtful_table_is_refused(text, words, tmp_path):
    (tmp_path / "lab.csv").write_text(text)
    with pytest.raises(FormatError, match=words):
        read_measurements(tmp_path / "lab.csv")


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
@pytest.mark.filterwarnings("ignore:the Born charges missed the crystal's symmetry")
def test_every_dataset_of_ours_has_its_unit(tmp_path):
    model = models.zincblende()
    samples = model.samples(np.diag([3, 3, 3]), 12)
    settings = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1, spectra=True, insight=True)
    fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.6, 2.5], blocks=3))
    api.write_samples(tmp_path / "samples.h5", samples)
    api.write_force_constants(tmp_path / "constants.h5", fit.force_constants)
    api.write_conductivity(tmp_path / "kappa.h5", api.compute_conductivity(models.polar(model), settings))
    units, real = {}, set()
    for path in tmp_path.iterdir():
        with h5py.File(path) as file:
            file.visit((names := []).append)
            for name in (name for name in names if isinstance(file[name], h5py.Dataset)):
                units[name] = file[name].attrs["units"]
                kind = "axis_errors" if name.startswith("axis_errors/") else name.rpartition("/")[2]
                real |= {kind} if units[name] == "1" and file[name].dtype.kind == "f" else set()
    assert real - {"axis_errors"} <= {
        "mass_variances",
        "dielectric",
        "sigma_anh",
        "sum_rules",
        "gruneisen",
        "share",
        "spread",
        "weights",
    }
    expected = {
        "forces": "eV/Å",
        "orders/3/deviations": "eV/Å^3",
        "spectra/kappa_sma": "W/m/K",
        "spectra/widths/3ph": "THz",
        "normal_widths/4ph": "THz",
        "insight/relaxons/mean_free_path": "Å",
        "insight/kappa_by_size": "W/m/K",
    }
    assert expected.items() <= units.items()
