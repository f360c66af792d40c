"""Potentials, and the settings that protocols choose."""

import models
import numpy as np
import pytest
from ase.build import bulk, make_supercell

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.cell import shortest_vector
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.crystal.symmetry import find_symmetry
from aiida_mctheat.core.errors import MctheatError, MctheatWarning, SettingsError
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.protocols.cells import describe, standard_crystal
from aiida_mctheat.protocols.choose import choose_settings
from aiida_mctheat.protocols.presets import PROTOCOLS

CRYSTALS = {
    "conventional silicon": Crystal.from_atoms(bulk("Si", cubic=True)),
    "argon": Crystal.from_atoms(bulk("Ar", "fcc", a=5.26)),
    "hydride": Crystal.from_atoms(bulk("LiH", "rocksalt", a=4.08)),
    "bismuth": Crystal.from_atoms(bulk("Bi")),
    "wurtzite": models.wurtzite().crystal,
    "tetragonal": models.tetragonal().crystal,
    "triclinic": models.triclinic().crystal,
}


@pytest.mark.parametrize("crystal", CRYSTALS.values(), ids=CRYSTALS)
def test_protocols_are_valid_and_grow_in_accuracy(crystal):
    unit = standard_crystal(crystal)
    efforts = []
    for name in PROTOCOLS:
        settings = choose_settings(crystal, name)
        nvt, cutoffs = settings["nvt"], settings["fit"]["cutoffs"]
        images = shortest_vector(np.array(nvt["supercell"]) @ unit.cell)
        assert unit.bond_lengths().max() < min(cutoffs) <= max(cutoffs) < 0.485 * images
        efforts.append([images, -nvt["timestep"], nvt["frames"], -settings["kappa"]["mesh_tolerance"]])
    assert (np.diff(efforts, axis=0) >= -1e-9).all()


def test_light_atoms_get_a_short_step():
    hydride, argon = (choose_settings(CRYSTALS[name], "fast")["nvt"]["timestep"] for name in ("hydride", "argon"))
    assert hydride < 0.5 < 2 < argon


@pytest.mark.parametrize("sampler", [{}, {"sample": {}}])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_protocol_measures_the_mesh_and_the_frames(protocol, sampler):
    settings = choose_settings(CRYSTALS["argon"], protocol, sampler)
    assert "mesh" not in settings["kappa"]
    assert settings["fit"]["blocks"]
    assert "mesh_tolerance" not in choose_settings(CRYSTALS["argon"], protocol, {"kappa": {"mesh": [3] * 3}})["kappa"]


def test_cutoffs_follow_an_overridden_supercell():
    settings = choose_settings(CRYSTALS["conventional silicon"], "stringent", {"md": {"supercell": [3, 3, 3]}})
    assert max(settings["fit"]["cutoffs"]) < 3 * 3.84 / 2


@pytest.mark.parametrize(
    ("protocol", "overrides", "message"),
    [
        ("quick", {}, "unknown protocol 'quick'"),
        ("fast", {"kapa": {}}, "unknown setting 'kapa'"),
        ("fast", {"md": {"time_step": 1}}, "did you mean 'timestep'"),
        ("fast", {"series": {"repeat": 1}}, "did you mean 'repeats'"),
        ("fast", {"kappa": {"mesh": 9}}, "give several values"),
        ("fast", {"kappa": {"temperature": 1}}, "input of its own"),
        ("fast", {"fit": {"cutoffs": [30]}}, "too long for the supercell"),
        ("fast", {"fit": {"cutoffs": [5, 4]}, "kappa": {"scattering": ["4ph"]}}, "order 4"),
        ("fast", {"md": {"supercell": [1, 1, 1]}}, "supercell is too small"),
        ("fast", {"md": {"supercell": [[1, 0, 0], [2, 0, 0], [0, 0, 1]]}}, "singular"),
    ],
)
def test_bad_protocol_input(protocol, overrides, message):
    with pytest.raises(MctheatError, match=message):
        choose_settings(CRYSTALS["conventional silicon"], protocol, overrides)


@pytest.mark.parametrize(
    ("style", "lines", "types"),
    [
        ("tersoff", ["* * SiC.tersoff C Si"], ["C", "Si"]),
        ("tersoff", ["* * SiCGe.tersoff Ge Si C"], ["Ge", "Si", "C"]),
        ("meam", ["* * library.meam Si C SiC.meam C Si"], ["C", "Si"]),
        ("tersoff", ["* * SiCGe.tersoff C Si(D) # a remark"], ["C", "Si"]),
        ("meam", ["* * library.meam Si C NULL C Si"], ["C", "Si"]),
        ("lj/cut 8.0", ["* * 0.01 3.4"], ["Si", "C"]),
        ("hybrid sw lj/cut 8.0", ["* * sw Si.sw NULL Si", "1 * lj/cut 0.01 3.4"], ["C", "Si"]),
    ],
)
def test_element_names_fix_the_types(style, lines, types):
    assert Potential.parse(style, lines)[0].types(["Si", "C"]) == types


def test_files_are_staged_under_plain_distinct_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "my $file.x").write_text(folder)
    (tmp_path / "Si").write_text("an element, not a file")
    potential, files = Potential.parse("pair_style snap", "pair_coeff * * 'a/my $file.x' 'b/my $file.x' Si")
    assert potential.pair_coeff == ["* * my__file.x _my__file.x Si"]
    assert {name: path.read_text() for name, path in files.items()} == {"my__file.x": "a", "_my__file.x": "b"}


def test_noise_in_the_third_decimal_keeps_the_symmetry_and_more_is_pointed_out():
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.001, seed=1)
    assert describe(Crystal.from_atoms(atoms)) == "Si, Fd-3m (227), 2 atoms in the primitive cell"
    atoms.positions[0, 0] += 0.025
    with pytest.warns(MctheatWarning, match="within 0.02 Å of Fd-3m"):
        describe(Crystal.from_atoms(atoms))


def test_mesh_is_odd_and_keeps_the_symmetry_of_an_unreduced_cell():
    crystal = Crystal.from_atoms(
        make_supercell(bulk("ZnO", "wurtzite", a=3.25, c=5.2), [[1, 0, 0], [0, 1, 0], [1, 0, 1]])
    )
    mesh = choose_settings(crystal, "balanced", {"convergence": {}})["kappa"]["mesh"]
    assert all(size % 2 for size in mesh)
    assert len(Mesh.build(mesh, find_symmetry(crystal)).symmetry) == 12


def test_bad_potentials():
    with pytest.raises(SettingsError, match="which atom type is which"):
        Potential.parse("tersoff", "* * SiC.tersoff C_a Si_b")[0].types(["Si", "C"])
    with pytest.raises(SettingsError, match="must be numbers"):
        Potential.parse("coul/cut 9", "* *", charges={"Li": "one"})
    with pytest.raises(SettingsError, match=r"'absent\.sw' is not here"):
        Potential.parse("sw", "* * absent.sw Si")
    with pytest.raises(SettingsError, match="has C, but the potential has only Si"):
        Potential.parse("sw", "* * Si.sw Si")[0].types(["Si", "C"])
    with pytest.raises(SettingsError, match="neutral"):
        Potential.parse("coul/cut 9", "* *", charges={"Li": "+1", "H": -2})[0].check(CRYSTALS["hydride"])


def test_dear_forces_get_a_small_whole_supercell_and_the_statistics_of_kappa():
    silicon = CRYSTALS["conventional silicon"]
    given = {"sample": {}, "md": {"cell": "fixed", "timestep": 2}, "kappa": {"classical": True}}
    dear, quick = (choose_settings(silicon, "balanced", given, quick=each) for each in (False, True))
    assert dear["sample"] == {
        **dear["sample"],
        "sampler": "canonical",
        "cell": "fixed",
        "classical": True,
        "kappa_tolerance": 0.02,
    }
    assert dear["sample"]["frames"] < dear["sample"]["most_frames"] < quick["sample"]["most_frames"]
    assert "kappa_tolerance" not in choose_settings(silicon, "fast", {"sample": {"frames": 50}})["sample"]
    assert choose_settings(silicon, "fast", {"sample": {"tolerance": 0.1}})["sample"]["sampler"] == "stochastic"
    assert dear["fit"]["whole_supercell"] == [2, 3]
    assert "whole_supercell" not in quick["fit"]
    assert "whole_supercell" not in choose_settings(silicon, "fast", {**given, "convergence": {}}, quick=False)["fit"]
    with pytest.warns(MctheatWarning, match="zero-point motion"):
        choose_settings(silicon, "fast", {"sample": {}, "kappa": {"masses": {"Si": 32}}})
