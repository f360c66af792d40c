"""The damping of long waves by partners that keep their energy, against hydrodynamics with shifts from the bonds."""

import models
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from scipy import constants as si

from aiida_mctheat import api
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.energy import KeptEnergy
from aiida_mctheat.core.transport.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
KELVIN, LINEWIDTH, POINTS = 250.0, 20.0, 1001
"""The partners relax in far less than a period of the longest wave."""


def shifts_by_bonds(model, bath, iq):
    """(3, partners) δω/ω for a unit amplitude of each acoustic wave, in 1/(m √kg)."""
    waves, partners, crystal = bath.system.phonons, bath.phonons, bath.phonons.crystal
    i, j, cells, bonds = neighbor_list("ijSD", crystal.to_atoms(), model.cutoff)
    lengths = np.linalg.norm(bonds, axis=1)

    def stretches(vectors, qpoints):
        moves = vectors.reshape(len(qpoints), len(crystal), 3, -1) / np.sqrt(crystal.masses * si.m_u)[:, None, None]
        far = moves[:, j] * np.exp(2j * np.pi * qpoints @ cells.T)[..., None, None]
        return np.einsum("pbas,ba->bps", far - moves[:, i], bonds / lengths[:, None]).reshape(len(bonds), -1)

    qpoint = waves.mesh.qpoints[[iq]]
    middles = (crystal.positions[i] + crystal.positions[j] + cells) / 2
    wave = stretches(waves.vectors[iq, :, :3], qpoint) * np.exp(-2j * np.pi * middles @ qpoint.T)
    others = stretches(partners.unfold(partners.vectors), partners.mesh.coordinates / partners.mesh.shape)
    squares = (wave.T * model.strength(3, lengths) * si.e / si.angstrom**3) @ np.abs(others) ** 2 / 2
    omegas = 2 * np.pi * si.tera * partners.frequencies[partners.mesh.star].ravel()
    return squares / (2 * np.where(omegas > 0, omegas, np.inf) ** 2)


@pytest.mark.parametrize("classical", [True, False])
def test_a_long_wave_is_damped_by_the_spread_of_the_shifts_and_by_conduction(classical):
    """Akhiezer's viscosity has the variance of the shifts. Their mean only heats, and loses what that heat conducts."""
    model = models.triclinic(orders=(2, 3))
    options = api.KappaOptions(mesh=(POINTS, 1, 1))
    setup = Setup.of(model.force_constants(), options)
    system = setup.on(setup.options.updated(self_consistent=True, line_mesh=(3, 3, 3)), Workers(1, 1e10))
    bath = Bath(system, Statistics(KELVIN, classical))
    partners, waves = bath.phonons, system.phonons
    found = KeptEnergy.of(bath, np.full(partners.frequencies.shape, LINEWIDTH))

    shifts, lifetime = shifts_by_bonds(model, bath, 1), 1 / (4 * np.pi * LINEWIDTH * si.tera)
    capacities = bath.statistics.heat_capacities(partners.frequencies[partners.mesh.star].ravel())
    mean = np.average(shifts, axis=1, weights=capacities)[:, None]
    flows = partners.mesh.unfold(partners.velocities).reshape(-1, 3) @ (
        waves.mesh.qpoints[1] @ waves.crystal.reciprocal
    )
    conduction = np.abs(mean * flows / (2 * np.pi * waves.frequencies[1, :3, None])) ** 2
    weights = capacities * si.k * KELVIN * lifetime / 2 / len(partners.mesh) / (2 * np.pi * si.tera)
    kept, lost = (np.abs(shifts - mean) ** 2 + conduction) @ weights, np.abs(shifts) ** 2 @ weights
    assert kept[2] < lost[2] / 2, "or the test could not tell them apart"
    assert found.damping[1, :3] == pytest.approx(kept, rel=1e-3)
    assert (found.damping - found.change)[1, :3] == pytest.approx(lost, rel=1e-3)

    plain = np.ones(waves.frequencies.shape) * lost[2]
    plain[1, :3] = lost
    mended = found.mend(plain)
    assert mended[1, :3] == pytest.approx(kept, rel=1e-3)
    assert found.mend(plain / 1.5)[1, 2] == pytest.approx(kept[2], rel=1e-3), "too small a width must not turn negative"
    assert (mended[:, 3:] == plain[:, 3:]).all()
    assert (mended[-1] == plain[-1]).all(), "the zone boundary has no long wave"
