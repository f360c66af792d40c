"""Two real beads, on a crystal whose answer is known: cold Stillinger–Weber silicon is nearly harmonic."""

import json

import numpy as np
import pytest
from conftest import EXAMPLES, Session
from scipy import constants as si

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.protocols.choose import choose_settings
from aiida_mctheat.sampling.dynamics.analysis import _may_shear
from aiida_mctheat.sampling.dynamics.settings import MdSettings

TEMPERATURE, BEADS = 60, 2
SETTINGS = {
    "md": {
        "beads": BEADS,
        "supercell": [[-2, 2, 2], [2, -2, 2], [2, 2, -2]],
        "timestep": 2,
        "equilibration": 3,
        "thermostat_time": 0.2,
    },
    "npt": {"interval": 2},
    "nvt": {"frames": 150, "interval": 0.1},
    "fit": {"cutoffs": [4.2, 4.2]},
    "kappa": {"mesh": [5, 5, 5], "insight": True},
}
READ = """
(chain,) = (each for each in orm.load_node({!r}).called if each.process_label == "TemperatureWorkChain")
nvt = chain.outputs.samples.creator.outputs.results.get_dict()
virial = sum(float((u * f).sum()) for u, f in chain.outputs.samples.get_samples().chunks())
with chain.outputs.force_constants.as_path() as path:
    open("constants.h5", "wb").write(path.read_bytes())
answer = {{**nvt, "virial": virial}}
"""


@pytest.mark.alone
@pytest.mark.filterwarnings("ignore:successive frames have a correlation", "ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:bands that meet on the zone boundary", "ignore:one q-point and its star")
@pytest.mark.filterwarnings("ignore:order 3 leaves")  # the noise of the rings, which no cold centroid outweighs
def test_centroids_are_classical_and_the_rings_have_the_quantum_spread(tmp_path):
    session = Session(tmp_path)
    (tmp_path / "beads.json").write_text(json.dumps(SETTINGS))
    silicon = EXAMPLES / "structures" / "Si.vasp", "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
    output = json.loads(
        session.mctheat(
            "run", *silicon, "--settings", "beads.json", "--temperatures", TEMPERATURE, "--json", "-"
        ).stdout
    )
    found, constants = (
        session.evaluate(READ.format(output["uuid"])),
        api.read_force_constants(tmp_path / "constants.h5"),
    )
    thermal, sites = si.k * TEMPERATURE, 64

    # The centroid's force derives from its own free energy, so ⟨u·f⟩ = −kT holds for it, and not for a bead.
    assert -found["virial"] * si.e / (150 * 3 * (sites - 1)) == pytest.approx(thermal, rel=0.04, abs=0)

    # The supercell holds the points (h, k, l)/2 of the cubic cell. A mode's one other normal mode has Ω² + (2PkT/ħ)².
    points = np.unique((np.indices((4, 4, 4)).reshape(3, -1).T @ (1 - np.eye(3)) / 4) % 1, axis=0)
    omega = 2e12 * np.pi * api.dispersion(constants, points)
    stiffness = omega**2 + (2 * BEADS * thermal / si.hbar) ** 2
    radius = np.sqrt((thermal / (28.085 * si.atomic_mass * stiffness)).sum() / sites) / si.angstrom
    assert found["ring_radius"] == pytest.approx(radius, rel=0.02)

    # The cell expands by Σ γ E / B V, with the energy that two beads give each mode: half as much again as kT.
    settings = api.KappaSettings(temperature=TEMPERATURE, mesh=(4, 4, 4), sigma=1, insight=True)
    modes = api.compute_conductivity(constants, settings)
    squares = (2e12 * np.pi * modes.frequencies) ** 2
    energies = thermal * (1 + squares / (squares + (2 * BEADS * thermal / si.hbar) ** 2))
    volume = (4 / np.sqrt(3) * 2 ** (1 / 6) * 2.0951) ** 3 / 4
    expansion = np.average((modes.insight.gruneisen * energies).sum(axis=1), weights=modes.weights) / (
        101.4e9 * volume * 1e-30
    )
    assert constants.crystal.volume / volume - 1 == pytest.approx(expansion, rel=0.2)


def test_the_barostat_of_path_integrals_gets_a_rectangular_cell():
    crystal = api.read_structure(EXAMPLES / "structures" / "GaN.vasp")
    cell = choose_settings(crystal, "fast", {"md": {"beads": 4}})["npt"]["supercell"] @ crystal.cell
    np.testing.assert_allclose(np.triu(cell @ cell.T, 1), 0, atol=1e-6)
    with pytest.raises(SettingsError, match="must be rectangular"):
        choose_settings(crystal, "fast", {"md": {"beads": 4, "supercell": [5, 5, 3]}})


@pytest.mark.parametrize(
    ("height", "place", "free"), [(5, 0.5, False), (5, 0.4, True), (20, 0.5, False), (20, 0.4, True)]
)
def test_right_angles_that_no_symmetry_holds_are_noticed(height, place, free):
    """Off the mirror planes, the second atom makes the crystal monoclinic, or the sheet oblique."""
    crystal = api.Crystal.of(np.diag([3.0, 4.0, height]), [[0, 0, 0], [place, 0.3, 0]], [3, 1])
    assert _may_shear(crystal, MdSettings(ensemble="npt", supercell=(2, 2, 1), beads=2)) == free
