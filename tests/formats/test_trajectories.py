"""Frames from trajectories, however their atoms and axes are arranged."""

import gc
import tracemalloc
from dataclasses import replace

import foreign_files
import models
import numpy as np
import pytest
from ase.build import bulk
from click.testing import CliRunner
from foreign_files import images, write_ase, write_dump, write_vasprun
from scipy.spatial.transform import Rotation

from aiida_mctheat import api
from aiida_mctheat.cli.main import main
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.forces.lammps.library import run_apart

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges")
MODEL = models.wurtzite(orders=(2,))
SAMPLES = MODEL.samples([[3, 0, 0], [2, 4, 0], [0, 0, 2]], 6)
WRITERS = {
    "a.extxyz": write_ase,
    "a.traj": write_ase,
    "vasprun.xml": write_vasprun,
    "a.dump": write_dump,
    "scaled": lambda path, frames: write_dump(path, frames, "xsu ysu zsu"),
}


def assert_fits_the_model(samples, model=MODEL):
    constants = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5])).force_constants
    wanted, found = model.force_constants(), np.random.default_rng(0).normal(size=(4, 3))
    frequencies = [api.dispersion(each, found @ each.crystal.cell.T) for each in (constants, wanted)]
    np.testing.assert_allclose(*frequencies, rtol=1e-5)


def disguise(frames, seed):
    """Shuffle the atoms, take another basis of the other hand, turn the axes, let the frames drift, and wrap some."""
    rng = np.random.default_rng(seed)
    order, turn = rng.permutation(len(frames[0])), Rotation.random(random_state=seed).as_matrix()
    frames = [atoms[order] for atoms in frames]
    for index, atoms in enumerate(frames):
        atoms.set_cell([[0, 1, 0], [1, 0, 0], [1, 0, 1]] @ atoms.cell[:] @ turn)
        atoms.positions = (atoms.positions + 2.1 * index + rng.normal(0, 5, 3)) @ turn
        atoms.arrays["forces"] = atoms.arrays["forces"] @ turn
        if index % 2:
            atoms.wrap()
    return frames


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", WRITERS)
def test_any_arrangement_gives_the_model(tmp_path, name, seed):
    WRITERS[name](tmp_path / name, disguise(images(SAMPLES), seed))
    assert_fits_the_model(
        api.read_samples(tmp_path / name, api.Crystal.from_atoms(MODEL.crystal.to_atoms() * (1, 2, 1)))
    )


def test_a_structure_in_the_axes_of_the_frames_keeps_them(tmp_path):
    model = models.triclinic(orders=(2,))
    samples = model.samples(np.diag([3, 3, 3]), 3)
    write_ase(tmp_path / "run.xyz", images(samples))
    model.crystal.to_atoms().write(tmp_path / "POSCAR")
    np.testing.assert_allclose(
        foreign_files.arrays(api.read_samples(tmp_path)), foreign_files.arrays(samples), atol=1e-7
    )


def test_the_crystal_is_found_in_the_frames(tmp_path):
    model = models.zincblende(orders=(2,))
    write_ase(tmp_path / "a.extxyz", images(model.samples(np.diag([3, 3, 3]), 30, size=0.08)))
    with pytest.warns(api.MctheatWarning, match="F-43m"):
        assert_fits_the_model(api.read_samples(tmp_path / "a.extxyz"), model)


def test_atom_types_are_not_guessed(tmp_path):
    write_dump(tmp_path / "a.dump", images(SAMPLES), named=False)
    with pytest.raises(FormatError, match="which element each atom type is"):
        api.read_samples(tmp_path / "a.dump", MODEL.crystal)
    assert_fits_the_model(api.read_samples(tmp_path / "a.dump", MODEL.crystal, ["S", "Zn"]))


@pytest.mark.parametrize(("units", "depth"), [("metal", 0.0104), ("real", 0.0104 * 23.060548)])
def test_a_dump_of_lammps_itself(tmp_path, units, depth):
    """Its curvature at the first neighbours is known, and the run is cold enough to be harmonic."""
    sigma, step = 3.4, {"metal": 0.01, "real": 10}[units]
    bond = 2 ** (1 / 6) * sigma
    run_apart(
        f"""units {units}
        lattice fcc {bond * np.sqrt(2)}
        region box block 0 3 0 3 0 3
        create_box 1 box
        create_atoms 1 box
        mass 1 40
        pair_style lj/cut 4.5
        pair_coeff * * {depth} {sigma}
        velocity all create 1e-4 1
        fix 1 all nve
        timestep {step}
        dump 1 all custom 37 run.lammpstrj id type xs ys zs fx fy fz
        dump_modify 1 units yes time yes format float %.12g
        run 185
        run 185""",
        tmp_path,
    )
    samples = api.read_samples(
        tmp_path / "run.lammpstrj", api.Crystal.from_atoms(bulk("Ar", "fcc", a=bond * np.sqrt(2), cubic=True))
    )
    assert samples.frames == 11
    values = api.fit_force_constants(samples, api.FitSettings(cutoffs=[4.5])).force_constants.terms[2].values
    assert values.max() == pytest.approx(4 * 72 * 0.0104 / bond**2, rel=1e-3)


def test_the_packed_simulation_of_tdep(tmp_path):
    foreign_files.write_simulation(tmp_path / "infile.sim.hdf5", SAMPLES)
    for source in (tmp_path, tmp_path / "infile.sim.hdf5"):
        assert_fits_the_model(api.read_samples(source))
    assert api.read_samples(tmp_path).temperature == 300


def stretch(frames):
    frames[3].set_cell(1.001 * frames[3].cell[:])


def expand(frames):
    for atoms in frames:
        atoms.set_cell(1.01 * atoms.cell[:], scale_atoms=True)


def melt(frames):
    frames[0].rattle(1.0)


def swap(frames):
    frames[2] = frames[2][::-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (stretch, "frame 4: the cell has changed"),
        (expand, r"spacing differs by \+1.00%"),
        (melt, "not on the structure's sites"),
        (swap, "frame 3: the atoms, or their order"),
    ],
)
def test_frames_that_cannot_be_fitted(tmp_path, change, message):
    change(frames := images(SAMPLES))
    write_ase(tmp_path / "a.extxyz", frames)
    with pytest.raises(FormatError, match=message):
        api.read_samples(tmp_path / "a.extxyz", MODEL.crystal)


@pytest.mark.parametrize("name", ["a.extxyz", "vasprun.xml", "a.dump"])
@pytest.mark.long
def test_ten_times_the_frames_take_no_more_memory(tmp_path, name, monkeypatch):
    monkeypatch.setattr("aiida_mctheat.core.ifc.samples.ROWS_IN_CHUNK", 150)
    peaks = []
    for repeats in (1, 1, 10):  # the first also imports the reader
        WRITERS[name](tmp_path / name, images(SAMPLES) * repeats)
        gc.collect()  # it empties Python's free lists, whose objects would not be traced
        tracemalloc.start()
        assert (
            sum(len(forces) for _, forces in api.read_samples(tmp_path / name, MODEL.crystal).chunks()) == 6 * repeats
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_thermal_frame_beside_a_trajectory_is_not_its_crystal_and_masses_are_kept(tmp_path):
    model = models.zincblende(orders=(2,))
    model = replace(model, crystal=replace(model.crystal, masses=np.array([30.0, 90.0])))
    frames = images(model.samples(np.diag([3, 3, 3]), 30, size=0.08))
    write_ase(tmp_path / "a.extxyz", frames)
    frames[0].write(tmp_path / "POSCAR")
    with pytest.warns(api.MctheatWarning, match="thermal frame"), pytest.warns(match="the frames show F-43m"):
        assert_fits_the_model(api.read_samples(tmp_path), model)


@pytest.mark.parametrize("vacuum", [[0, 0, 25], [1.7, -0.4, 14], [0, 0, 0]])
def test_the_vacuum_of_a_sheet_does_not_matter(tmp_path, vacuum):
    model = models.bilayer(orders=(2,))
    samples = model.samples(np.diag([4, 4, 1]), 4)
    frames = images(samples)
    for atoms in frames:
        atoms.cell[2], atoms.pbc[2] = vacuum, any(vacuum)
        atoms.positions[:, 2] -= 9
        atoms.wrap()
    write_ase(tmp_path / "a.extxyz", frames)
    found = api.read_samples(tmp_path / "a.extxyz", model.crystal)
    np.testing.assert_allclose(foreign_files.arrays(found), foreign_files.arrays(samples), atol=1e-7)


def test_born_charges_by_order_need_the_structure(tmp_path):
    write_ase(tmp_path / "a.extxyz", images(models.zincblende(orders=(2,)).samples(np.diag([3, 3, 3]), 30)))
    np.savetxt(tmp_path / "charges", np.kron([[5], [2], [-2]], np.eye(3)))
    words = ["fit", tmp_path / "a.extxyz", "--cutoffs", "3", "--born", tmp_path / "charges", "--output", tmp_path / "o"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code
    assert "which atom has which charge" in result.output
