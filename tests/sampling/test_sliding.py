"""Layers and chains that slide as wholes."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, mx2
from ase.spacegroup import crystal as from_space_group
from dynamics import run, staged

from aiida_mctheat.api import Supercell
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.layers import Layers
from aiida_mctheat.core.errors import NotCrystallineError, SettingsError
from aiida_mctheat.core.ifc.samples import SiteGuard, SlidingError
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.lammps.library import LammpsCalculator
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal, nvt_samples
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.phases import TETHER_AMPLITUDE

GRAPHITE = from_space_group(
    "CC", [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25)], spacegroup=194, cellpar=[2.49, 2.49, 6.7, 90, 90, 120]
)
SELENIUM = from_space_group("Se", [(0.2254, 0, 1 / 3)], spacegroup=152, cellpar=[4.37, 4.37, 4.95, 90, 90, 120])


def supercell(atoms, repeats):
    return Supercell.build(Crystal.from_atoms(atoms), np.diag(repeats))


def stacked_sulphide():
    atoms = mx2("MoS2")
    return Atoms(atoms.numbers, atoms.positions, cell=[*atoms.cell[:2], [0, 0, 6.2]], pbc=True)


@pytest.mark.parametrize(
    ("atoms", "wanted"),
    [
        (GRAPHITE, (4, "layers", [1, 1, 0])),
        (stacked_sulphide(), (2, "layers", [1, 1, 0])),
        (SELENIUM, (9, "chains", [0, 0, 1])),
        *(
            (atoms, None)
            for atoms in (graphene(vacuum=9), bulk("Si"), bulk("Ar"), bulk("Zn"), bulk("NaCl", "rocksalt", a=5.6))
        ),
    ],
)
def test_which_crystals_can_slide(atoms, wanted):
    layers = Layers.find(supercell(atoms, [3, 3, 2]))
    assert (layers and (layers.count, layers.kind, np.diag(layers.along).round(9).tolist())) == wanted


@pytest.mark.parametrize(
    ("atoms", "slide"), [(GRAPHITE, [2.5, 0.3, 0]), (GRAPHITE, [4.98, 0, 0]), (SELENIUM, [0, 0, 4])]
)
def test_sliding_is_told_from_diffusion(atoms, slide):
    """The longer slide of graphite is by half the supercell, where displacements wrap around."""
    block = supercell(atoms, [4, 4, 2])
    ideal, layers = block.crystal, Layers.find(block)
    moves = np.random.default_rng(0).normal(0, 0.05, (len(block), 3))
    moves[layers.bodies == 0] += slide

    def check():
        SiteGuard(block).check(block.displacements(ideal.positions + moves @ np.linalg.inv(ideal.cell)), "")

    with pytest.raises(SlidingError, match=f"whole {layers.kind} slide.*md.tether=true"):
        check()
    moves[5] += [0, 2.5, 0]
    with pytest.raises(NotCrystallineError, match="melted or atoms diffuse"):
        check()


def test_layers_that_have_slid_go_on_with_a_tether_that_stays_out_of_the_forces(tmp_path):
    """Tersoff's layers do not feel each other, so the springs alone hold them, and equipartition gives their slide."""
    potential, crystal = staged(tmp_path, "tersoff", "* * BNC.tersoff C"), Crystal.from_atoms(GRAPHITE)
    lengths = {"timestep": 1.5, "equilibration": 1, "frames": 50, "interval": 0.09, "thermostat_time": 0.2}
    settings = MdSettings(ensemble="nvt", supercell=(3, 3, 2), **lengths)
    summary = nvt_samples(*run(tmp_path, crystal, potential, settings, 600))[1]
    assert "whole layers slide" in summary["unsettled"]
    with pytest.raises(SlidingError, match=r"md\.tether=true"):
        nvt_samples(tmp_path, crystal, settings.updated(tether=False), 600)

    samples, summary = nvt_samples(*run(tmp_path, crystal, potential, settings.updated(**summary["run_on"]), 600))
    assert "unsettled" not in summary
    assert any("held against sliding" in text for text in summary["warnings"])
    # Of the two directions of four layers, the common motion is left out.
    assert summary["rms_slide"] == pytest.approx(TETHER_AMPLITUDE * 2.49 / np.sqrt(3) * np.sqrt(2 * 3 / 4), rel=0.25)
    displacements, forces = next(samples.chunks())
    atoms = samples.supercell.crystal.to_atoms()
    atoms.positions += displacements[0]
    np.testing.assert_allclose(
        forces[0], evaluate(atoms, LammpsCalculator(potential, tmp_path, ["C"])).forces, atol=1e-7
    )


def test_a_tether_does_not_resist_the_barostat(tmp_path):
    potential = staged(tmp_path, "tersoff", "* * BNC.tersoff C")
    stretched = GRAPHITE.copy()
    stretched.set_cell(GRAPHITE.cell[:] * [1.03, 1.03, 1], scale_atoms=True)
    lengths = {"equilibration": 1, "frames": 2, "interval": 0.2, "thermostat_time": 0.1}
    settings = MdSettings(ensemble="npt", supercell=(3, 3, 1), tether=True, **lengths)
    crystal = mean_crystal(*run(tmp_path, Crystal.from_atoms(stretched), potential, settings, 10))[0]
    assert np.linalg.norm(crystal.cell[0]) == pytest.approx(2.492, abs=0.003)  # Lindsay and Broido's value


def test_a_tether_needs_something_to_hold(tmp_path):
    settings = MdSettings(ensemble="nvt", supercell=(2, 2, 2), tether=True)
    with pytest.raises(SettingsError, match="no layers or chains"):
        run(tmp_path, Crystal.from_atoms(bulk("Si")), staged(tmp_path, "sw", "* * Si.sw Si"), settings, 300)
