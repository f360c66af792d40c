"""Structures in the inputs and outputs of DFT codes, whatever they are called. The codes are the peers."""

import re
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from foreign_files import write_vasprun

from aiida_mctheat import api
from aiida_mctheat.core.crystal import space_group
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.bravais import CENTRINGS

UPF = Path("/usr/share/espresso/pseudo")
PSP = Path(shutil.which("abinit") or "").resolve().parent.parent / "share" / "abinit" / "psp"
needs_pw = pytest.mark.skipif(not (shutil.which("pw.x") and UPF.is_dir()), reason="needs Quantum ESPRESSO")
SILICON = "ATOMIC_SPECIES\nSi 1.0 Si.pz-vbc.UPF\n"
FCC = "CELL_PARAMETERS {}\n-{a} 0 {a}\n0 {a} {a}\n-{a} {a} 0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="scf.in"):
        (tmp_path / name).write_text(text)
        return api.read_structure(tmp_path / name)

    return read


def pw_input(system, cards, control=""):
    head = f"&Control\n pseudo_dir='{UPF}/', {control}\n/\n  &System ecutwfc=3 ! in Ry\n {system}\n/\n"
    return f"{head}&electrons conv_thr=1d-2/\n&ions\n/\n&cell\n/\n{cards}K_POINTS gamma\n"


def pw_output(folder):
    done = subprocess.run(["pw.x", "-in", "scf.in"], cwd=folder, capture_output=True, text=True)
    (folder / "log").write_text(done.stdout)
    return api.read_structure(folder / "log"), done.stdout


def assert_same(found, wanted, tolerance=2e-5):
    np.testing.assert_allclose(found.cell, wanted.cell, atol=tolerance)
    np.testing.assert_allclose(found.cartesian, wanted.cartesian, atol=tolerance)
    assert found.symbols == wanted.symbols


@needs_pw
@pytest.mark.long
@pytest.mark.parametrize("ibrav", sorted({5, -5, *CENTRINGS} - {3, -3}))
def test_every_lattice_is_the_one_that_pw_makes(read, tmp_path, ibrav):
    lengths = "A=4, B=4.4, C=5.1, cosAB=0.1, cosAC=-0.2, cosBC=0.3"
    cards = f"{SILICON}ATOMIC_POSITIONS (crystal)\nSi 0.1 1/3 -0.25\n"
    found = read(pw_input(f"ibrav={ibrav}, nat=1, ntyp=1, {lengths}", cards))
    (tmp_path / "pwscf.EXIT").touch()  # it then stops after its summary
    assert_same(found, pw_output(tmp_path)[0])


@needs_pw
def test_the_xml_of_pw_has_the_structure_of_its_input(read, tmp_path):
    cards = f"{SILICON}ATOMIC_POSITIONS crystal\nSi 0 0 0\nSi 0.2 0.25 0.3\n"
    found = read(pw_input("ibrav=2, A=5.4, nat=2, ntyp=1", cards, "outdir='.'"))
    pw_output(tmp_path)
    assert_same(api.read_structure(tmp_path / "pwscf.xml"), found)


def test_an_isotope_in_an_input_of_pw_is_named(read):
    cards = "ATOMIC_SPECIES\nLi 6.94 a\nH 2.014 b\nATOMIC_POSITIONS crystal\nLi 0 0 0\nH .5 .5 .5\n"
    with pytest.warns(api.MctheatWarning, match="--composition 2H") as said:
        read(pw_input("ibrav=2, A=4, nat=2, ntyp=2", cards))
    assert len(said) == 1


def test_an_input_of_abinit_that_points_to_another_file(read):
    with pytest.raises(FormatError, match=r"from first_DEN\.nc"):
        read('structure "abifile:first_DEN.nc"\necut 8\n', "second.abi")


def test_a_vasprun_without_forces_has_a_structure(tmp_path):
    atoms = bulk("ZrO", "rocksalt", a=4.6)
    atoms.wrap()
    atoms.new_array("forces", np.zeros((2, 3)))
    write_vasprun(path := tmp_path / "vasprun.xml", [atoms])
    path.write_text(re.sub(r"(?s)<calculation>.*</calculation>", "", path.read_text()))
    assert_same(api.read_structure(path), api.Crystal.from_atoms(atoms))


@pytest.mark.parametrize("ibrav", [3, -3])
def test_the_body_centred_lattices_are_those_of_qe_tools(read, ibrav):
    """Some builds of pw.x 6.7 fail on them."""
    cards = f"{SILICON}ATOMIC_POSITIONS crystal\nSi 0.0 0.0 0.0\nK_POINTS gamma\n"
    text = f"&SYSTEM\nibrav={ibrav}\nnat=1\nntyp=1\na=4\n/\n{cards}"
    peer = pytest.importorskip("qe_tools.parsers").PwInputFile(text)
    np.testing.assert_allclose(read(text).cell, peer.structure["cell"], atol=1e-12)


@pytest.mark.parametrize(
    ("system", "cell", "option", "second"),
    [
        ("ibrav=2, celldm(1)=10.2d0", "", "alat", "-.25 1/4 0.25 0 0 1"),
        (f"ibrav = 2\n a = {10.2 * BOHR}", "", "", "-0.25, 0.25, 0.25"),
        ("ibrav=0", FCC.format("{bohr}", a=5.1), "{bohr}", "-2.55 2.55 2.55"),
        ("ibrav=0", FCC.format("", a=5.1), "crystal", "2^(-2) 0.25 (1+1)/8"),
        ("ibrav=0 CELLDM(1)=10.2", FCC.format("alat", a=0.5).lower(), "Crystal", "0.25 0.25 0.25 ! the second"),
    ],
)
def test_silicon_in_the_units_of_pw(read, system, cell, option, second):
    cards = f"{SILICON}ATOMIC_POSITIONS {option}\n\n# atoms\nSi 0 0 0\nSi {second}\n{cell}"
    found = read(pw_input(f"nat=2, ntyp=1, {system}", cards))
    assert (space_group(found), found.masses[0]) == ("Fd-3m (227)", pytest.approx(28.085))
    assert found.volume == pytest.approx((10.2 * BOHR) ** 3 / 4)


@needs_pw
def test_the_output_of_pw_has_its_last_cell_and_its_moments(read, tmp_path):
    system = "ibrav=1, A=2.6, ecutwfc=12, nat=2, ntyp=2, occupations='smearing', degauss=0.02, nspin=2"
    system += ", starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5"
    cards = "ATOMIC_SPECIES\nH1 1 H.pz-vbc.UPF\nH_d 1 H.pz-vbc.UPF\nATOMIC_POSITIONS alat\nH1 0 0 0\nH_d 0.4 0.5 0.5\n"
    start = read(pw_input(system, cards, "calculation='vc-relax', nstep=2"))
    end, text = pw_output(tmp_path)
    assert start.magnetic_moments.tolist() == end.magnetic_moments.tolist() == [0.5, -0.5]
    volume = float(re.findall(r"new unit-cell volume =\s*(\S+)", text)[-1]) * BOHR**3
    assert end.volume == pytest.approx(volume, rel=1e-5)
    assert abs(end.volume - start.volume) > 0.01 < abs(end.cartesian - start.cartesian).max()


def test_the_moments_of_pw_are_shares_of_the_valence_or_bohr_magnetons(read):
    def moments(more):
        cards = "ATOMIC_SPECIES\nFe 56 a\nO 16 b\nATOMIC_POSITIONS crystal\nFe 0 0 0\nO .5 .5 .5\n"
        return read(pw_input(f"ibrav=2, A=4.3, nat=2, ntyp=2, {more}", cards)).magnetic_moments

    assert moments("starting_magnetization(1)=0.5") is None
    assert moments("nspin=2, starting_magnetization(1)=0.5").tolist() == [4, 0]
    assert moments("nspin=2, starting_magnetization(1)=3.5").tolist() == [3.5, 0]
    turned = moments("noncolin=.true., starting_magnetization(1)=0.5, angle1(1)=90, angle2(1)=90")
    np.testing.assert_allclose(turned, [[0, 4, 0], [0, 0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("system", "sites", "words"),
    [
        ("ibrav=2", "Si 0 0 0", "needs celldm"),
        ("ibrav=4, A=3", "Si 0 0 0", "missing or impossible"),
        ("ibrav=15, A=3", "Si 0 0 0", "no lattice"),
        ("ibrav=0", "Si 0 0 0", "no CELL_PARAMETERS"),
        ("ibrav=2, A=5, nat=2", "Si 0 0 0", "one of the 2 atoms"),
        ("ibrav=2, A=5", "Si 0 0 1/0", "'1/0' is no number"),
        ("space_group=227, A=5", "Si 8a", "use the output"),
    ],
)
def test_an_input_of_pw_that_gives_no_structure(read, system, sites, words):
    with pytest.raises(FormatError, match=words):
        read(pw_input(f"nat=1, ntyp=1, {system}", f"{SILICON}ATOMIC_POSITIONS crystal\n{sites}\n"))


@pytest.mark.skipif(not PSP.is_dir(), reason="needs Abinit")
@pytest.mark.parametrize(
    "geometry",
    [
        "acell 3*3.1 Angstrom angdeg 3*70 xred 3*0 1/3 0.4 .5",
        "acell 5 6 7 angdeg 80 95 110 xcart 0 0 0 1 1.2 1.3 angstr nsppol 2 spinat 0 0 1 0 0 -1 spinmagntarget 0",
        "ACELL=*1.0 ! unit\nscalecart 5 6 7 rprim 1/2 -sqrt(3/4) 0 1/2 sqrt(3/4) 0 0 0 1.d0 xcart 3*0 2 2 3",
    ],
)
def test_an_input_of_abinit_is_what_abinit_makes_of_it(read, tmp_path, geometry):
    rest = f'natom 2 ntypat 1 typat 2*1 znucl 1 pseudos "{PSP}/1h.1.hgh" ecut 2 nstep 1 toldfe 1 kptopt 0 nsym 1'
    found = read(f"# acell 1 1 1\n{geometry}\n{rest.replace(' pseudos', chr(10) + 'pseudos')}\n", "run.in")
    subprocess.run(["abinit", "run.in"], cwd=tmp_path, capture_output=True, check=True)
    wanted = api.read_structure(tmp_path / "run.abo")
    assert_same(found, wanted)
    np.testing.assert_array_equal(found.magnetic_moments, wanted.magnetic_moments)


@pytest.mark.parametrize("name", ["structure", "relaxed.in", "POSCAR.txt", "cell.out"])
@pytest.mark.parametrize("format", ["vasp", "extxyz", "cif", "aims", "castep-cell", "xsf", "abinit-in", "lammps-data"])
@pytest.mark.filterwarnings("ignore:the elements in .* are told by their masses", "ignore:rounded coordinates")
def test_a_format_is_told_by_its_text(tmp_path, format, name):
    atoms = bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38)
    ase.io.write(tmp_path / name, atoms, format=format, **{"masses": True} if format == "lammps-data" else {})
    found = api.read_structure(tmp_path / name)
    assert (found.chemical_formula, space_group(found)) == ("ZnO", "P6_3mc (186)")
    assert (found.volume, found.magnetic_moments) == (pytest.approx(atoms.get_volume()), None)


@pytest.mark.parametrize(
    "text",
    [
        "lattice_vector 2.9 0 0\nlattice_vector 0 2.9 0\nlattice_vector 0 0 2.9\n"
        "atom_frac 0 0 0 Cr\ninitial_moment 1\natom_frac .5 .5 .5 Cr\ninitial_moment -1\n",
        "%block lattice_abc\n2.9 2.9 2.9\n90 90 90\n%endblock lattice_abc\n"
        "%BLOCK POSITIONS_FRAC\nCr 0 0 0 SPIN=1\nCr .5 .5 .5 SPIN=-1\n%ENDBLOCK POSITIONS_FRAC\n",
    ],
)
def test_the_moments_of_other_codes(read, text):
    assert read(text, "chromium").magnetic_moments.tolist() == [1, -1]
