"""ALAMODE's files, written by hand from its manual."""

import itertools
import zipfile
from dataclasses import replace

import foreign_files
import models
import numpy as np
import pytest
from ase.units import Bohr, Rydberg
from foreign_files import numbers

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc.periodic import fold, from_supercell
from aiida_mctheat.formats.joining import on_cell
from aiida_mctheat.formats.structure import write_poscar

MODEL = replace(models.zincblende(orders=(2, 3)), cutoff=2.5)
SAMPLES = MODEL.samples(np.diag([2, 2, 2]), 8)
IMAGES = [(0, 0, 0), *filter(any, itertools.product((-1, 0, 1), repeat=3))]


def write_dfset(folder, comments=True):
    lines = []
    for number, (moves, forces) in enumerate(zip(*foreign_files.arrays(SAMPLES), strict=True), start=1):
        lines += [f"# Filename: {number}.xml, Snapshot: 1, E_pot (eV): -1.0"] if comments else []
        lines += map(numbers, np.hstack([moves / Bohr, forces * Bohr / Rydberg]))
    (folder / "DFSET_random").write_text("\n".join(lines) + "\n")
    return folder / "DFSET_random"


def write_xml(path, constants, supercell):
    """Of the orderings of the indices after the first, only the ascending one is listed."""
    large, first = supercell.crystal, supercell.first_sites
    lines = ["<Data>", "<ALM_version>1.5.0</ALM_version>", "<Structure><LatticeVector>"]
    lines += [f"<a{i + 1}>{numbers(row / Bohr)}</a{i + 1}>" for i, row in enumerate(large.cell)]
    lines += ["</LatticeVector><Position>"]
    for site, (symbol, place) in enumerate(zip(large.symbols, large.positions, strict=True)):
        lines.append(f'<pos index="{site + 1}" element="{symbol}">{numbers(place)}</pos>')
    lines += ["</Position></Structure><Symmetry><Translations>"]
    for site, atom in enumerate(supercell.atoms):
        lines.append(f'<map tran="{site // len(first) + 1}" atom="{atom + 1}">{site + 1}</map>')
    lines += ["</Translations></Symmetry><ForceConstants>"]
    for order, term in constants.terms.items():
        section = "HARMONIC" if order == 2 else f"ANHARM{order}"
        lines.append(f"<{section}>")
        for atoms, cells, values in zip(term.clusters.atoms, term.clusters.cells, term.values, strict=True):
            cells = cells + supercell.cells[first[atoms[0]]]
            sites = supercell.index(atoms, cells)
            images = np.rint((cells - supercell.cells[sites]) @ np.linalg.inv(supercell.matrix))
            for axes, value in np.ndenumerate(values * Bohr**order / Rydberg):
                if value and (np.diff((3 * sites + axes)[1:]) >= 0).all():
                    pairs = [f'pair1="{atoms[0] + 1} {axes[0] + 1}"']
                    for k in range(1, order):
                        pairs.append(f'pair{k + 1}="{sites[k] + 1} {axes[k] + 1} {IMAGES.index(tuple(images[k])) + 1}"')
                    lines.append(f"<FC{order} {' '.join(pairs)}>{value:.15e}</FC{order}>")
        lines.append(f"</{section}>")
    path.write_text("\n".join([*lines, "</ForceConstants>", "</Data>", ""]))


def assert_same(found, wanted):
    """The cell that a supercell gives may have another basis."""
    assert found.crystal.symbols == wanted.crystal.symbols
    supercell = api.Supercell.build(wanted.crystal, np.diag([3, 3, 3]))
    other = api.Supercell.match(found.crystal, supercell.crystal)
    assert list(found.terms) == list(wanted.terms)
    for order in {2, 3} & set(wanted.terms):
        np.testing.assert_allclose(fold(found, order, other), fold(wanted, order, supercell), atol=1e-5)


@pytest.mark.parametrize("comments", [True, False])
@pytest.mark.filterwarnings("ignore:.* has no Born charges")
def test_a_dfset_gives_the_model(tmp_path, comments):
    path, large = write_dfset(tmp_path, comments), SAMPLES.supercell.crystal
    fit = api.fit_force_constants(api.read_samples(path, large), api.FitSettings(cutoffs=[2.5, 2.5], method="joint"))
    assert_same(fit.force_constants, MODEL.force_constants())
    with pytest.raises(FormatError, match="needs the ideal supercell itself"):
        api.read_samples(path, MODEL.crystal)
    with pytest.raises(FormatError, match="has no structure"):
        api.read_samples(tmp_path)


def test_a_folder_is_fitted_over_its_whole_supercell(tmp_path):
    write_dfset(tmp_path)
    large = SAMPLES.supercell.crystal
    write_poscar(tmp_path / "GaP_POSCAR_supercell", large)
    write_poscar(tmp_path / "POSCAR", MODEL.crystal)
    assert_same(api.read_force_constants(tmp_path), MODEL.force_constants())
    write_poscar(tmp_path / "SPOSCAR", replace(large, positions=np.roll(large.positions, 2, axis=0)))
    with pytest.raises(FormatError, match="several supercells"):
        api.read_samples(tmp_path)


@pytest.mark.parametrize("apart", [False, True], ids=["DFSET", "the two files of version 1.0"])
def test_the_supercell_in_an_input_of_alm(tmp_path, apart):
    path = write_dfset(tmp_path)
    if apart:
        for name, columns in zip(["disp_all.dat", "force_all.dat"], np.hsplit(np.loadtxt(path), 2), strict=True):
            np.savetxt(tmp_path / name, columns)
        path.unlink()
    large = SAMPLES.supercell.crystal
    lines = ["&general", "NKD = 2; KD = P Ga # kinds", "/", "&interaction", "NORDER = 2", "/", "&cell", "2.0"]
    lines += [*map(numbers, large.cell / 2 / Bohr), "/", "&position"]
    lines += [f"{1 + (number == 31)} {numbers(x)}" for number, x in zip(large.numbers, large.positions, strict=True)]
    (tmp_path / "alm.in").write_text("\n".join([*lines, "/"]))
    found = api.read_samples(tmp_path)
    assert found.supercell.crystal.symbols == large.symbols
    np.testing.assert_allclose(foreign_files.arrays(found), foreign_files.arrays(SAMPLES), atol=1e-7)


def test_a_dfset_that_is_cut_short_or_too_small(tmp_path):
    path = write_dfset(tmp_path)
    write_poscar(tmp_path / "POSCAR", SAMPLES.supercell.crystal)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-2]))
    with pytest.raises(FormatError, match="line 120: this frame has 14 atoms"):
        api.read_samples(path)
    path.write_text("".join(lines[:17]))
    with pytest.raises(FormatError, match=r"45 equations: run `mctheat fit`"):
        api.read_force_constants(path)


def test_frames_that_repeat_do_not_determine_a_supercell(tmp_path):
    path = write_dfset(tmp_path)
    write_poscar(tmp_path / "POSCAR", SAMPLES.supercell.crystal)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:17]) * 20)
    with pytest.raises(FormatError, match="do not determine order 3"):
        api.read_force_constants(path)


def test_orders_2_to_4_in_xml(tmp_path):
    wanted = models.triclinic().force_constants()
    write_xml(tmp_path / "fc.xml", wanted, api.Supercell.build(wanted.crystal, np.diag([3, 3, 3])))
    with zipfile.ZipFile(tmp_path / "packed.xml.zip", "w") as archive:
        archive.write(tmp_path / "fc.xml", "fc.xml")
    with pytest.raises(FormatError, match="several files of force constants"):
        api.read_force_constants(tmp_path)
    found = api.read_force_constants(tmp_path / "packed.xml.zip")
    assert_same(found, wanted)

    def moment(constants):
        """Each fourth-order constant times the offsets of its sites, which no choice of cell changes."""
        term = constants.terms[4]
        return np.einsum("cabde,cia,cib,cjd,cke->ijk", term.values, *[term.clusters.offsets(constants.crystal)] * 4)

    np.testing.assert_allclose(moment(found), moment(wanted), atol=1e-6)


def test_any_name_and_first_tag(tmp_path):
    wanted = MODEL.force_constants()
    write_xml(path := tmp_path / "GaP.300K", wanted, api.Supercell.build(wanted.crystal, np.diag([3, 3, 3])))
    text = path.read_text().replace("<ALM_version>1.5.0</ALM_version>", "<OriginalFC2>a.xml</OriginalFC2>")
    path.write_text(f'<?xml version="1.0"?>\n<!-- by hand -->\n{text}')
    assert_same(api.read_force_constants(tmp_path), wanted)


@pytest.fixture
def two_files(tmp_path):
    """A harmonic file, and one whose second order is poorer, and whose atoms come in another order and cell."""
    wanted = MODEL.force_constants()
    crystal, (pairs, triplets) = wanted.crystal, wanted.terms.values()
    write_xml(tmp_path / "a.xml", replace(wanted, terms={2: pairs}), api.Supercell.build(crystal, np.diag([4, 4, 4])))
    other = crystal.with_atoms([1, 0], crystal.cell, np.add(crystal.positions[::-1], [[1, 0, 0], [0, 0, 0]]))
    terms = {2: replace(pairs, values=2 * pairs.values), 3: triplets}
    terms = {order: on_cell(term, crystal, other) for order, term in terms.items()}
    write_xml(tmp_path / "b.xml", api.ForceConstants(other, terms), api.Supercell.build(other, np.diag([3, 3, 3])))
    return tmp_path


@pytest.mark.parametrize("name", [".", "a.xml"])
def test_the_second_order_comes_from_the_harmonic_file(two_files, name):
    with pytest.warns(api.MctheatWarning, match=r"order 2 is that of a\.xml"):
        assert_same(api.read_force_constants(two_files / name), MODEL.force_constants())


def test_an_anharmonic_file_that_is_named_is_read_alone(two_files):
    with pytest.warns(api.MctheatWarning, match=r"not read.*: a\.xml"):
        found = api.read_force_constants(two_files / "b.xml")
    assert found.terms[2].values.max() == pytest.approx(2 * MODEL.force_constants().terms[2].values.max())


def test_files_of_two_crystals_are_not_joined(two_files):
    wanted = replace(MODEL, orders=(2,), crystal=replace(MODEL.crystal, cell=1.01 * MODEL.crystal.cell))
    write_xml(two_files / "a.xml", wanted.force_constants(), api.Supercell.build(wanted.crystal, np.diag([3, 3, 3])))
    with pytest.raises(FormatError, match=r"b\.xml is not of the crystal of a\.xml"):
        api.read_force_constants(two_files)
    with pytest.warns(api.MctheatWarning, match=r"b\.xml is not read"):
        assert list(api.read_force_constants(two_files / "a.xml").terms) == [2]


def test_the_patterns_of_two_orders_make_one_set(tmp_path):
    write_poscar(tmp_path / "POSCAR", SAMPLES.supercell.crystal)
    moves = np.zeros((2, 16, 3))
    moves[:, 0, 0], moves[1, 1, 1] = 0.01, 0.04
    moves -= moves.mean(axis=1, keepdims=True)
    forces = MODEL.forces(SAMPLES.supercell, moves)
    for name, *columns in zip(["DFSET_1", "DFSET_2"], moves / Bohr, forces * Bohr / Rydberg, strict=True):
        np.savetxt(tmp_path / name, np.hstack(columns))
    np.testing.assert_allclose(foreign_files.arrays(api.read_samples(tmp_path)), [moves, forces], atol=1e-7)
    write_dfset(tmp_path).rename(tmp_path / "thermal.dat")
    with pytest.raises(FormatError, match=r"thermal\.dat, which are not finite displacements"):
        api.read_samples(tmp_path)


@pytest.mark.filterwarnings("ignore:the Born charges missed the crystal's symmetry")
def test_born_charges_beside_the_xml(tmp_path):
    wanted = models.polar(models.zincblende(orders=(2,)))
    supercell = api.Supercell.build(wanted.crystal, np.diag([4, 4, 4]))
    first = supercell.first_sites
    whole = from_supercell(supercell, first, fold(wanted, 2, supercell))
    write_xml(tmp_path / "fc.xml", api.ForceConstants(wanted.crystal, {2: whole}), supercell)
    np.savetxt(tmp_path / "GaP.born", np.vstack([wanted.dipoles.dielectric, *wanted.dipoles.charges]))
    with pytest.warns(api.MctheatWarning, match=r"each atom: Ga \+1\.\d\d, P -1"):
        found = api.read_force_constants(tmp_path)
    q = np.array([[0.02, 0.03, 0.01], [0.1, 0.05, 0.0]])
    np.testing.assert_allclose(*(api.dispersion(c, q @ c.crystal.cell.T) for c in (found, wanted)), rtol=1e-4)
