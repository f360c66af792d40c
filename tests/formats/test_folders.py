"""Folders whose force constants are split over the files of two codes, or have other names, or are too many."""

import gzip
import re
import shutil
import subprocess
import warnings
from dataclasses import replace

import foreign_files
import h5py
import models
import numpy as np
import pytest
from phono3py import Phono3py
from phono3py.phonon4.api_phono4py import Phono4py
from phonopy import Phonopy
from phonopy.file_IO import write_FORCE_CONSTANTS, write_FORCE_SETS
from phonopy.structure.atoms import PhonopyAtoms

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc.periodic import to_supercell
from aiida_mctheat.core.runtime import machine
from aiida_mctheat.formats.joining import on_cell
from aiida_mctheat.formats.structure import write_poscar

MODEL = replace(models.zincblende(orders=(2, 3, 4)), cutoff=2.5)
CONSTANTS = MODEL.force_constants()
CUBIC = replace(CONSTANTS, terms={order: CONSTANTS.terms[order] for order in (2, 3)})
THIRD = {"tdep": "infile.forceconstant_thirdorder", "phono3py": "fc3.hdf5", "shengbte": "FORCE_CONSTANTS_3RD"}


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    """The files of one crystal for every code."""
    folder = tmp_path_factory.mktemp("stock")
    for format in THIRD:
        api.export_force_constants(folder / format, CUBIC if format == "phono3py" else CONSTANTS, format)
    control = folder / "shengbte" / "CONTROL"
    control.write_text(control.read_text().replace("four_phonon=.true.,", ""))
    foreign_files.write_espresso(folder / "shengbte" / "q2r", replace(MODEL, orders=(2,)).force_constants(), (3, 3, 3))
    return {path.name: path for path in folder.glob("*/*")}


@pytest.fixture
def fill(stock, tmp_path):
    """Copy files from the stock. `old>new` gives one another name."""

    def copy(names):
        for name in names.split():
            old, new = name.split(">") if ">" in name else (name, name)
            pack = gzip.compress if new.endswith(".gz") else bytes
            (tmp_path / new).write_bytes(pack(stock[old].read_bytes()))
        return tmp_path

    return copy


def assert_orders(found, orders, scale=1):
    assert list(found.terms) == orders
    for order in orders:
        wanted = replace(CONSTANTS.terms[order], values=CONSTANTS.terms[order].values * (scale if order == 3 else 1))
        assert models.largest_difference(found.terms[order], wanted) < 1e-6


@pytest.mark.parametrize(
    ("names", "source", "orders"),
    [
        ("q2r>444_GaP.fc FORCE_CONSTANTS_3RD", ".", [2, 3]),
        ("q2r>GaP.fc FORCE_CONSTANTS_3RD FORCE_CONSTANTS_4TH", "GaP.fc", [2, 3, 4]),
        ("q2r>GaP444.dat.gz FORCE_CONSTANTS_3RD>GaP.FORCE_CONSTANT_3RD", "GaP.FORCE_CONSTANT_3RD", [2, 3]),
        ("q2r>GaP.fc FORCE_CONSTANTS_3RD CONTROL", ".", [2, 3]),
        ("phonopy.yaml FORCE_CONSTANTS FORCE_CONSTANTS_3RD", ".", [2, 3]),
        ("phonopy.yaml FORCE_CONSTANTS>FORCE_CONSTANTS_2ND FORCE_CONSTANTS_3RD", "FORCE_CONSTANTS_3RD", [2, 3]),
        ("FORCE_CONSTANTS_2ND>FORCE_CONSTANTS CONTROL FORCE_CONSTANTS_2ND FORCE_CONSTANTS_3RD", ".", [2, 3]),
        ("CONTROL FORCE_CONSTANTS_2ND>FORCE_CONSTANTS FORCE_CONSTANTS_3RD>third.gz", ".", [2, 3]),
        ("CONTROL>CONTROL_300K FORCE_CONSTANTS_2ND FORCE_CONSTANTS_3RD", ".", [2, 3]),
        ("CONTROL>cold CONTROL>hot FORCE_CONSTANTS_2ND FORCE_CONSTANTS_3RD", "hot", [2, 3]),
        ("infile.ucposcar>infile.ucposcar.txt infile.forceconstant>infile.forceconstant.txt.gz", ".", [2]),
        ("phono3py.yaml fc2.hdf5 fc3.hdf5 FORCE_CONSTANTS FORCE_CONSTANTS_4TH", ".", [2, 3, 4]),
        ("phono3py.yaml fc2.hdf5>fc2.pbe.hdf5 fc3.hdf5>cubic.h5", ".", [2, 3]),
        ("infile.ucposcar infile.forceconstant FORCE_CONSTANTS_3RD", ".", [2, 3]),
        ("infile.ucposcar infile.forceconstant>fc2_300K infile.forceconstant_thirdorder>fc3_300K", ".", [2, 3]),
        ("infile.ucposcar infile.forceconstant infile.forceconstant>outfile.forceconstant", ".", [2]),
    ],
)
def test_all_is_read_and_nothing_is_said(fill, names, source, orders):
    with warnings.catch_warnings(action="error", category=api.MctheatWarning):
        assert_orders(api.read_force_constants(fill(names) / source), orders)


@pytest.mark.parametrize("format", THIRD)
def test_a_second_file_of_an_order_is_named_as_unread_and_can_be_chosen(tmp_path, format):
    doubled = {**CUBIC.terms, 3: replace(CUBIC.terms[3], values=2 * CUBIC.terms[3].values)}
    api.export_force_constants(tmp_path, CUBIC, format)
    api.export_force_constants(tmp_path / "more", replace(CUBIC, terms=doubled), format)
    other = (tmp_path / "more" / THIRD[format]).rename(tmp_path / "longer")
    with pytest.warns(api.MctheatWarning, match="not read, unless one is named as the source: longer"):
        assert_orders(api.read_force_constants(tmp_path), [2, 3])
    assert_orders(api.read_force_constants(other), [2, 3], scale=2)
    (tmp_path / THIRD[format]).rename(tmp_path / "shorter")
    with pytest.raises(FormatError, match="several files of force constants, longer, shorter"):
        api.read_force_constants(tmp_path)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("FORCE_CONSTANTS_4TH>FORCE_CONSTANTS_4TH.off", r"as the source: FORCE_CONSTANTS_4TH\.off"),
        ("infile.forceconstant_fourthorder>quartic", "as the source: quartic"),
        ("q2r>GaP.fc", r"as the source: GaP\.fc"),
        ("CONTROL>FORCES_FC4", "order 4 is left out, as the forces in FORCES_FC4"),
        ("CONTROL>model.fcp", r"a format that is not read: model\.fcp"),
        ("CONTROL>BORN_pbe", "the Born charges in BORN_pbe are not read"),
    ],
)
def test_what_is_not_read_is_named(fill, more, message):
    with pytest.warns(api.MctheatWarning, match=message):
        found = api.read_force_constants(fill(f"phono3py.yaml fc2.hdf5 fc3.hdf5 {more}"))
    assert_orders(found, [2, 3])
    assert re.search(message, found.warnings[0])


def test_several_control_files_need_a_choice(fill):
    with pytest.raises(FormatError, match="several CONTROL files, cold, hot"):
        api.read_force_constants(fill("CONTROL>cold CONTROL>hot FORCE_CONSTANTS_2ND FORCE_CONSTANTS_3RD"))


def test_renamed_forces_are_read_or_refused_but_never_passed_over(tmp_path):
    """Those of springs that tie each atom to the mean of all, whose force constants are known."""
    crystal = MODEL.crystal
    cell = PhonopyAtoms(crystal.symbols, cell=crystal.cell, scaled_positions=crystal.positions)
    peer = Phonopy(cell, np.eye(3), primitive_matrix="P")
    peer.generate_displacements()
    peer.save(tmp_path / "phonopy_disp.yaml")

    def write(name, stiffness):
        moves = [cell.positions - peer.supercell.positions for cell in peer.supercells_with_displacements]
        peer.forces = [stiffness * (each.mean(axis=0) - each) for each in moves]
        write_FORCE_SETS(peer.dataset, tmp_path / name)

    def stiffness(source):
        pairs = api.read_force_constants(source).terms[2]
        return 2 * pairs.values[:, 0, 0].max()

    write("FORCE_SETS_lda", 3)
    with pytest.warns(api.MctheatWarning, match="the forces are those of FORCE_SETS_lda"):
        assert stiffness(tmp_path) == pytest.approx(3)
    write("FORCE_SETS_pbe", 2)
    with pytest.raises(FormatError, match="FORCE_SETS_lda, FORCE_SETS_pbe: name the file"):
        stiffness(tmp_path)
    write("FORCE_SETS", 1)
    assert [stiffness(tmp_path), stiffness(tmp_path / "FORCE_SETS_pbe")] == pytest.approx([1, 2])
    write_FORCE_CONSTANTS(np.zeros((2, 2, 3, 3)), tmp_path / "FORCE_CONSTANTS")
    with pytest.raises(FormatError, match="FORCE_SETS_pbe would not be read"):
        stiffness(tmp_path / "FORCE_SETS_pbe")


def test_a_third_order_that_is_of_the_cell_in_the_poscar(fill, tmp_path):
    cube = api.Supercell.build(MODEL.crystal, [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]).crystal
    api.export_force_constants(
        tmp_path / "cube", replace(MODEL, crystal=cube, orders=(2, 3)).force_constants(), "shengbte"
    )
    shutil.move(tmp_path / "cube" / "FORCE_CONSTANTS_3RD", fill("q2r>GaP.fc"))
    with pytest.raises(FormatError, match="FORCE_CONSTANTS_3RD, line"):
        api.read_force_constants(tmp_path)
    with pytest.warns(api.MctheatWarning, match="FORCE_CONSTANTS_3RD is not read"):
        assert_orders(api.read_force_constants(tmp_path / "GaP.fc"), [2])
    write_poscar(tmp_path / "POSCAR", cube)
    assert_orders(api.read_force_constants(tmp_path), [2, 3])
    there = on_cell(CONSTANTS.terms[3], MODEL.crystal, cube)
    assert models.largest_difference(there, replace(MODEL, crystal=cube).force_constants().terms[3]) < 1e-9


def test_a_third_order_alone(fill):
    with pytest.raises(FormatError, match="no CONTROL, and no second order"):
        api.read_force_constants(fill("FORCE_CONSTANTS_3RD") / "FORCE_CONSTANTS_3RD")


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_the_fourth_order_of_phono4py_gives_the_forces_of_the_model(fill, tmp_path, monkeypatch):
    """It has a supercell of its own."""
    crystal = MODEL.crystal
    cell = PhonopyAtoms(crystal.symbols, cell=crystal.cell, scaled_positions=crystal.positions)
    third = Phono3py(cell, [2, 1, 1], primitive_matrix="P")
    large = api.Crystal.of(third.supercell.cell, third.supercell.scaled_positions, third.supercell.numbers)
    supercell = api.Supercell.match(crystal, large)
    third.fc3 = to_supercell(CONSTANTS.terms[3], supercell, np.arange(4))
    peer = Phono4py.from_phono3py(third)
    peer.generate_displacements()
    peer.forces = MODEL.forces(supercell, peer.displacements)
    peer.produce_fc4()
    peer.save(fill("phono3py.yaml fc2.hdf5 fc3.hdf5") / "phono4py_disp.yaml", with_forces=False)
    peer.save_fc4(tmp_path / "fc4.hdf5")
    whole = to_supercell(api.read_force_constants(tmp_path).terms[4], supercell, np.arange(4))
    moves = np.random.default_rng(0).normal(0, 0.1, (4, 3))
    wanted = MODEL.forces(supercell, np.array([moves, -moves, 2 * moves, -2 * moves]))
    wanted = np.tensordot([-2, 2, 1, -1], wanted, 1) / 12  # the part that is cubic in the displacements
    found = -np.einsum("ijklabcd,jb,kc,ld->ia", whole, moves, moves, moves) / 6
    np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())

    monkeypatch.setattr(machine, "memory_limit", lambda: 1e7)
    with pytest.warns(api.MctheatWarning, match=r"fc4\.hdf5 is not read.*GB of memory"):
        assert_orders(api.read_force_constants(tmp_path), [2, 3])
    with h5py.File(tmp_path / "fc4.hdf5", "w") as file:
        file["fc4"] = np.zeros((2, 3, 3, 3, 3, 3, 3, 3))
    with pytest.warns(api.MctheatWarning, match=r"fc4\.hdf5 is not read.*has the shape"):
        assert_orders(api.read_force_constants(tmp_path), [2, 3])


@pytest.mark.skipif(not shutil.which("q2r.x"), reason="Quantum ESPRESSO is not installed")
def test_q2r_in_xml(tmp_path):
    """`matdyn.x` is the peer. Neither the pairs nor the charges of this crystal are symmetric matrices."""
    constants = models.polar(models.triclinic(orders=(2,)))
    foreign_files.write_espresso_xml(tmp_path / "ifc.xml", constants, (5, 4, 3))
    q = np.array([0.11, 0.23, -0.31])
    text = f"&input flfrc='ifc.xml', q_in_cryst_coord=.true. /\n1\n{foreign_files.numbers(q)}\n"
    subprocess.run(["matdyn.x"], input=text, text=True, cwd=tmp_path, check=True, capture_output=True)
    wanted = np.array((tmp_path / "matdyn.freq").read_text().split()[-6:], dtype=float)
    found = api.read_force_constants(tmp_path)
    np.testing.assert_allclose(api.dispersion(found, q[None])[0] * 33.35641, wanted, atol=0.01)
    np.testing.assert_allclose(found.dipoles.charges, constants.dipoles.charges)


def test_q2r_with_a_column_of_the_dipole_term(fill):
    path = fill("q2r") / "q2r"
    path.write_text(re.sub(r"(?m)^\d \d \d \S+E.\d+$", r"\g<0> 9.9", path.read_text()))
    assert path.read_text().endswith(" 9.9\n")
    assert_orders(api.read_force_constants(path), [2])


def test_the_frames_that_tdep_has_just_packed(tmp_path):
    samples = MODEL.samples(np.diag([2, 2, 2]), 2)
    foreign_files.write_simulation(tmp_path / "outfile.sim.hdf5", samples)
    np.testing.assert_allclose(
        foreign_files.arrays(api.read_samples(tmp_path)), foreign_files.arrays(samples), atol=1e-9
    )
