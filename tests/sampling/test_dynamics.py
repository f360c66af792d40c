"""The physics of NPT and NVT in LAMMPS, and the states of a crystal that they refuse."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.units import kB
from dynamics import run, staged
from scipy.spatial.transform import Rotation

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.symmetry import space_group
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.sampling.dynamics.analysis import SymmetryBrokenError, mean_crystal, nvt_samples
from aiida_mctheat.sampling.dynamics.settings import MdSettings

SILICON = Crystal.from_atoms(bulk("Si", a=5.431))
SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 3.0, "frames": 6, "interval": 0.3}


@pytest.fixture
def md(tmp_path_factory):
    """The mean crystal or the frames of a run, and its summary."""

    def analysed(ensemble, crystal=SILICON, potential=("sw", "* * Si.sw Si"), temperature=300, **changes):
        folder, settings = tmp_path_factory.mktemp(ensemble), MdSettings(ensemble=ensemble, **SHORT | changes)
        analyse = mean_crystal if ensemble == "npt" else nvt_samples
        return analyse(*run(folder, crystal, staged(folder, *potential), settings, temperature))

    return analysed


def test_frames_hold_the_forces_of_the_potential_alone_in_the_axes_of_the_input(md):
    crystal = Crystal.from_atoms(bulk("Ar", "fcc", a=5.3))
    crystal = replace(crystal, cell=-crystal.cell @ Rotation.from_rotvec([0.5, 0.2, -0.9]).as_matrix())
    skewed = [[4, 0, 0], [9, 4, 0], [1, -5, 4]]
    samples, _ = md("nvt", crystal, ("lj/cut 7.0", "* * 0.0104 3.4"), 40, supercell=skewed, timestep=5.0, frames=3)
    displacements, forces = map(np.concatenate, zip(*samples.chunks(), strict=True))
    assert displacements.shape == (3, 64, 3)
    for u, f in zip(displacements, forces, strict=True):
        atoms = samples.supercell.crystal.to_atoms()
        atoms.positions += u
        np.testing.assert_allclose(f, LennardJones(epsilon=0.0104, sigma=3.4, rc=7.0).get_forces(atoms), atol=1e-9)


def test_frames_obey_equipartition_across_restarts(tmp_path):
    """⟨u·f⟩ = −kT for each free coordinate, whatever the potential. One frame scatters by 11%."""
    potential = staged(tmp_path, "sw", "* * Si.sw Si")
    for frames in 20, 40, 60:
        settings = MdSettings(ensemble="nvt", **SHORT | {"frames": frames, "equilibration": 1, "thermostat_time": 0.2})
        samples, summary = nvt_samples(*run(tmp_path, SILICON, potential, settings, 800))
    assert len(list(tmp_path.glob("frames.from-*"))) == 3
    virial = sum((u * f).sum() for u, f in samples.chunks())
    assert -virial / (60 * 159 * kB) == pytest.approx(800, rel=0.05)
    assert abs(summary["frame_correlation"]) < 0.3


def test_cold_npt_relaxes_the_cell_and_the_internal_coordinate_to_the_minimum(md):
    """In Stillinger–Weber silicon, every bond of hexagonal diamond is that of the cubic crystal: 2^(1/6) σ."""
    start, bond = Crystal.from_atoms(bulk("SiSi", "wurtzite", a=3.78, c=6.4, u=0.368)), 2 ** (1 / 6) * 2.0951
    crystal, _ = md("npt", start, temperature=2, supercell=[3, 3, 2], equilibration=4.0, thermostat_time=0.2)
    assert space_group(crystal) == "P6_3/mmc (194)"
    lengths = np.sort(np.linalg.norm(crystal.neighbours(0, 3.0)[2], axis=1))
    np.testing.assert_allclose(lengths[1:], [bond] * 4, rtol=5e-4)
    np.testing.assert_allclose(crystal.cell[2], [0, 0, 8 / 3 * bond], atol=3e-3)


def test_pressure_compresses_by_the_bulk_modulus(md):
    free, pressed = (md("npt", temperature=20, thermostat_time=0.3, pressure=p)[1] for p in (0.0, 1.0))
    assert 1 / np.log(free["volume"] / pressed["volume"]) == pytest.approx(101.4, rel=0.04)  # GPa, for these parameters
    assert pressed["mean_pressure"] == pytest.approx(1.0, abs=0.05)


@pytest.mark.long
def test_the_barostat_does_not_heat_a_stiff_crystal_in_a_skewed_box(md):
    carbide, potential = Crystal.from_atoms(bulk("SiC", "zincblende", a=4.32)), ("tersoff", "* * SiC.tersoff Si C")
    _, summary = md("npt", carbide, potential, 600, supercell=[4, 4, 4], timestep=1.3, equilibration=6.0, interval=1.5)
    assert summary["mean_temperature"] == pytest.approx(600, rel=0.07)
    assert summary["strain"] < 0.003


@pytest.mark.parametrize(
    ("ensemble", "options", "cause", "words"),
    [
        ("npt", {"temperature": 4000}, "NOT_CRYSTALLINE", "melted"),
        ("nvt", {"timestep": 60.0}, "UNSTABLE_DYNAMICS", "time step"),
        ("npt", {"potential": ("lj/cut 5.0", "* * 1e300 30")}, "UNSTABLE_DYNAMICS", "time step"),
    ],
)
def test_a_run_that_melts_or_blows_up_names_its_cause(md, ensemble, options, cause, words):
    with pytest.raises(MctheatError, match=words) as raised:
        md(ensemble, **options)
    assert raised.value.cause == cause


def test_a_crystal_that_distorts_is_not_symmetrised_back(md):
    """Lennard-Jones bcc is unstable, and shears towards close packing."""
    bcc, cubic = Crystal.from_atoms(bulk("Ar", "bcc", a=4.2)), [[0, 3, 3], [3, 0, 3], [3, 3, 0]]
    with pytest.raises(SymmetryBrokenError, match="lost its symmetry") as raised:
        md("npt", bcc, ("lj/cut 8.0", "* * 0.0104 3.4"), 10, supercell=cubic, timestep=15.0, equilibration=60.0)
    assert raised.value.cause == "SYMMETRY_BROKEN"


def test_cold_frames_that_sit_off_their_sites_are_refused(md):
    """Hexagonal diamond has u = 3/8, so each atom moves by 0.007 c/2: 1% of a bond, but twice its vibration."""
    start = Crystal.from_atoms(bulk("SiSi", "wurtzite", a=3.84, c=6.271, u=0.368))
    with pytest.raises(SymmetryBrokenError, match=r"sit 0\.022 Å off their sites"):
        md("nvt", start, temperature=2, supercell=[3, 3, 2], equilibration=1.5, frames=20, thermostat_time=0.2)
