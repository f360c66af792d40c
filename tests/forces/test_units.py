"""Potentials that are not in LAMMPS' metal units."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from dynamics import lammps, run, staged

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.lammps.library import LammpsCalculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.md_transport import aemd, green_kubo
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal, nvt_samples
from aiida_mctheat.sampling.dynamics.settings import MdSettings

KCAL = units.kcal / units.mol
ARGON = Crystal.from_atoms(bulk("Ar", a=5.3, cubic=True))
SHORT = {"timestep": 10, "equilibration": 1.0, "thermostat_time": 0.3}
PLAIN_REAXFF = """
units real
atom_style charge
read_data plain.data
mass * 1
pair_style reaxff NULL
pair_coeff * * ffield.reax.ZnOH O Zn
fix q all qeq/reaxff 1 0 10 1e-10 reaxff
thermo_style custom pe pxx pyy pzz
run 0
write_dump all custom forces id fx fy fz modify sort id format float %.12g
print "RESULT $(pe) $(pxx) $(pyy) $(pzz)"
"""


@pytest.mark.parametrize("as_in_metal_units", [False, True])
def test_reaxff_gives_what_plain_lammps_gives_in_its_own_units(tmp_path, as_in_metal_units):
    """A file with no tag, and a user's own equilibration, are what LAMMPS would take in metal units too."""
    atoms = bulk("ZnO", "wurtzite", a=3.28, c=5.28, orthorhombic=True) * (2, 1, 1)
    atoms.rattle(0.05, seed=1)
    own = {"commands": ["fix q all qeq/reaxff 1 0 10 1e-10 reaxff"], "charges": {"Zn": 0, "O": 0}}
    potential = staged(tmp_path, "reaxff NULL", "* * ffield.reax.ZnOH Zn O", **(own if as_in_metal_units else {}))
    if as_in_metal_units:
        path = tmp_path / "ffield.reax.ZnOH"
        path.write_text(path.read_text().replace("UNITS: real", ""))
    found = evaluate(atoms, LammpsCalculator(potential, tmp_path, ["Zn", "O"]))

    atoms.write(tmp_path / "plain.data", format="lammps-data", atom_style="charge", specorder=["O", "Zn"])
    energy, *pressures = map(float, lammps(tmp_path, PLAIN_REAXFF).split("\nRESULT")[1].split()[:4])
    assert found.energy == pytest.approx(energy * KCAL, rel=1e-6)
    np.testing.assert_allclose(found.forces, np.loadtxt(tmp_path / "forces", skiprows=9)[:, 1:] * KCAL, atol=1e-5)
    np.testing.assert_allclose(found.stress[:3], -101325 * units.Pascal * np.array(pressures), rtol=1e-4)
    assert potential.describe(["O", "Zn"]).endswith("charges: equilibrated at each step; units: real (kcal/mol)")


def test_the_frames_of_reaxff_hold_its_forces_in_electronvolts(tmp_path):
    potential = staged(tmp_path, "reaxff NULL", "* * ffield.reax.ZnOH Zn O")
    crystal = Crystal.from_atoms(bulk("ZnO", "wurtzite", a=3.28, c=5.28))
    settings = MdSettings(ensemble="nvt", supercell=(2, 2, 1), equilibration=0, interval=0.02, frames=1)
    samples = nvt_samples(*run(tmp_path, crystal, potential, settings, 300))[0]
    ((displacements, forces),) = samples.chunks()
    atoms = samples.supercell.crystal.to_atoms()
    atoms.positions += displacements[0]
    wanted = evaluate(atoms, LammpsCalculator(potential, tmp_path, ["Zn", "O"])).forces
    assert np.abs(wanted).max() > 0.1
    np.testing.assert_allclose(forces[0], wanted, atol=1e-4)


def in_both_units(tmp_path, analyse, settings):
    """The analyses of one run of argon in each system. With one seed, they follow one short trajectory."""
    for name, depth in (("metal", 0.0104), ("real", 0.0104 / KCAL)):
        potential = staged(tmp_path / name, "lj/smooth/linear 6.0", f"* * {depth} 3.4", [f"units {name}"])
        yield analyse(*run(tmp_path / name, ARGON, potential, settings, 40))


@pytest.mark.parametrize("beads", [1, pytest.param(2, marks=pytest.mark.alone)])
def test_npt_is_the_same_in_real_units(tmp_path, beads):
    """The run ends while the cell still shrinks, so it also tests the pace of the barostat."""
    settings = MdSettings(
        ensemble="npt", supercell=(2, 2, 2), pressure=0.5, frames=2, interval=0.1, beads=beads, **SHORT
    )
    (_, metal), (_, real) = in_both_units(tmp_path, mean_crystal, settings)
    assert metal["volume"] < 0.99 * ARGON.volume
    for name in ("volume", "mean_pressure", "mean_temperature"):
        assert real[name] == pytest.approx(metal[name], rel=1e-3)


@pytest.mark.parametrize(("method", "signal"), [(aemd, "difference"), (green_kubo, "integrals")])
def test_heat_runs_are_the_same_in_real_units(tmp_path, method, signal):
    name = method.__name__.rpartition(".")[2]
    settings = HeatSettings(method=name, supercell=(8, 2, 2), duration=1.5, **SHORT)
    (metal, summary), (real, other) = in_both_units(tmp_path, method.analyse, settings)
    np.testing.assert_allclose(real[signal], metal[signal], atol=2e-3 * np.abs(metal[signal]).max())
    if method is aemd:
        assert other["heat_capacity"] == pytest.approx(summary["heat_capacity"], rel=1e-3)
        assert not any("heat capacity" in text for text in summary["warnings"])


def test_the_tag_of_a_file_chooses_the_units(tmp_path):
    """Stillinger and Weber gave ε as 50 kcal/mol, which is what the file in eV has."""
    staged(tmp_path, "sw", "* * Si.sw Si")
    text = (tmp_path / "Si.sw").read_text().replace("UNITS: metal", "UNITS: real").replace("2.1683", f"{2.1683 / KCAL}")
    (tmp_path / "real.sw").write_text(text)
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.1, seed=0)
    metal, real = (Potential("sw", [f"* * {name} Si"]).in_folder(tmp_path) for name in ("Si.sw", "real.sw"))
    assert (metal.units.name, real.units.name) == ("metal", "real")
    for wanted, found in zip(
        *(evaluate(atoms, LammpsCalculator(p, tmp_path, ["Si"])) for p in (metal, real)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("style", "lines", "commands", "message"),
    [
        ("oxdna/excv", ["* * oxdna_lj.cgdna"], [], "oxdna_lj.cgdna is in LAMMPS' 'lj' units"),
        ("lj/cut 3", ["* * 1 1"], ["units si"], "in LAMMPS' 'si' units"),
        ("reaxff NULL", ["* * ffield.reax.cho O"], ["units metal"], "works in 'real' units only"),
        (
            "hybrid/overlay nb3b/harmonic lj/cut 8",
            ["* * nb3b/harmonic MOH.nb3b.harmonic O", "* * lj/cut 1 3"],
            [],
            "kcal/mol or in eV",
        ),
    ],
)
def test_units_that_are_unknown_or_unclear_are_refused(style, lines, commands, message):
    with pytest.raises(SettingsError, match=message):
        Potential.parse(style, lines, commands)[0].check(Crystal.from_atoms(bulk("O", "sc", a=2.0)))
