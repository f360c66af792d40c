"""The modes of a conductivity in phono3py's layout."""

import h5py
import models
import numpy as np
import pytest

from aiida_mctheat import api


class Sloped(api.ScatteringProcess):
    def rates(self, system, statistics):
        return api.Rates(linewidths=0.002 * system.phonons.frequencies)


@pytest.mark.filterwarnings("ignore:.*has no Born charges")
def test_the_widths_of_a_process_of_the_user_have_a_dataset_of_their_own(tmp_path):
    api.register_process("sloped", Sloped)
    settings = api.KappaSettings(temperature=300, mesh=(3, 3, 3), scattering=["isotope"], processes={"sloped": {}})
    api.export_modes(tmp_path, api.compute_conductivity(models.zincblende(orders=(2,)).force_constants(), settings))
    with h5py.File(tmp_path / "kappa-m333.hdf5") as file:
        np.testing.assert_allclose(file["gamma_sloped"], 0.002 * file["frequency"][()][None], atol=1e-12)
        assert file["gamma_sloped"].attrs["units"] == "THz"
        assert not file["gamma"][()].any()
        assert file["gamma_isotope"].shape == file["frequency"].shape
