"""The units, the layouts and the orders of atoms in other codes' files. phonopy and phono3py are the peers."""

import bz2
import lzma
import re
from dataclasses import replace

import foreign_files
import h5py
import models
import numpy as np
import pytest
import yaml
from ase.build import bulk
from ase.units import Bohr, Rydberg
from phono3py import Phono3py
from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5, write_FORCES_FC3
from phonopy import Phonopy
from phonopy.file_IO import write_FORCE_CONSTANTS, write_FORCE_SETS
from phonopy.interface.calculator import calculator_info
from phonopy.physical_units import get_calculator_physical_units
from phonopy.structure.atoms import PhonopyAtoms

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc.invariance import standardise
from aiida_mctheat.core.ifc.periodic import to_supercell
from aiida_mctheat.formats.phonopy.yaml import cell_yaml
from aiida_mctheat.formats.structure import write_poscar

MODEL = replace(models.zincblende(), cutoff=2.5)
CUBIC = api.Crystal.from_atoms(bulk("GaP", "zincblende", a=4.8, cubic=True))


def phonopy_cell(crystal, length=1.0, **more):
    return PhonopyAtoms(crystal.symbols, cell=crystal.cell / length, scaled_positions=crystal.positions, **more)


def match(unit, large, length=1.0):
    return api.Supercell.match(unit, api.Crystal.of(length * large.cell, large.scaled_positions, large.numbers))


def add_forces(peer, model=MODEL, length=1.0, force=1.0, noise=0.0):
    cells = [cell or peer.supercell for cell in peer.supercells_with_displacements]
    moves = length * np.array([cell.positions - peer.supercell.positions for cell in cells])
    forces = model.forces(match(model.crystal, peer.supercell, length), moves)
    peer.forces = (forces + np.random.default_rng(0).normal(0, noise, forces.shape)) / force
    return peer


def assert_same_as(found, peer, orders, length=1.0, force=1.0):
    supercell = match(found.crystal, peer.supercell, length)
    assert sorted(found.terms) == sorted(orders)
    for order, values in orders.items():
        ours = to_supercell(found.terms[order], supercell, peer.primitive.p2s_map)
        np.testing.assert_allclose(ours, values * force / length ** (order - 1), atol=2e-5 * np.abs(ours).max())


def rewrite(path, change):
    content = yaml.load(path.read_text(), yaml.CSafeLoader)
    path.write_text(yaml.dump(change(content) or content, Dumper=yaml.CSafeDumper, sort_keys=False))


def without(content, *keys):
    return {key: value for key, value in content.items() if key not in keys}


def harmonic_peer(calculator=None, matrix=(2, 2, 2), **displacements):
    units = get_calculator_physical_units(calculator)
    scales = units.distance_to_A, units.force_to_eVperA
    peer = Phonopy(phonopy_cell(MODEL.crystal, scales[0]), matrix, primitive_matrix="P", calculator=calculator)
    peer.generate_displacements(**displacements)
    add_forces(peer, MODEL, *scales).produce_force_constants(
        calculate_full_force_constants=False, fc_calculator="symfc" if displacements else None
    )
    peer.symmetrize_force_constants()
    return peer, scales


def cubic_peer(model=MODEL, cell=None, repeats=(2, 2, 2), noise=0.0, **displacements):
    peer = Phono3py(phonopy_cell(cell or model.crystal), repeats, primitive_matrix="F" if cell else "P")
    peer.generate_displacements(**displacements)
    add_forces(peer, model, noise=noise).produce_fc3()
    peer.symmetrize_fc3(use_symfc_projector=True)
    peer.symmetrize_fc2(use_symfc_projector=True)
    return peer


@pytest.fixture(scope="module")
def peer():
    return cubic_peer()


@pytest.mark.parametrize("calculator", calculator_info)
def test_the_calculator_alone_gives_the_units(tmp_path, calculator):
    peer, scales = harmonic_peer(calculator)
    peer.save(tmp_path / "GaP.yaml", settings={"force_constants": False})
    rewrite(tmp_path / "GaP.yaml", lambda content: without(content, "physical_unit"))
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.force_constants}, *scales)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (models.wurtzite(), {"repeats": (2, 2, 1)}),
        (models.triclinic(), {"repeats": (2, 1, 1)}),
        (MODEL, {"cutoff_pair_distance": 2.5}),
    ],
    ids=["wurtzite", "triclinic", "near pairs"],
)
def test_finite_differences_of_noisy_forces_are_those_of_phono3py(tmp_path, model, options):
    peer = cubic_peer(model, noise=1e-4, **options)
    peer.save(tmp_path / "phono3py_params_X.yaml")
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.fc2, 3: peer.fc3})


@pytest.mark.parametrize("stored", [False, True])
def test_a_cell_that_is_not_primitive(tmp_path, stored):
    peer = cubic_peer(cell=CUBIC, repeats=(1, 1, 1))
    peer.save(path := tmp_path / "phono3py_disp.yaml", settings={"force_sets": not stored})
    rewrite(path, lambda content: {**without(content, "primitive_matrix"), "primitive_cell": cell_yaml(CUBIC)})
    if stored:
        write_fc2_to_hdf5(peer.fc2, filename=str(tmp_path / "fc2.hdf5"), p2s_map=peer.primitive.p2s_map)
        write_fc3_to_hdf5(peer.fc3, filename=str(tmp_path / "fc3.hdf5"), p2s_map=peer.primitive.p2s_map)
    api.write_force_constants(tmp_path / "kept.h5", api.read_force_constants(tmp_path))
    found = api.read_force_constants(tmp_path / "kept.h5")
    with pytest.warns(api.MctheatWarning, match="reduced to its primitive cell of 2"):
        assert_same_as(standardise(replace(found, keep_cell=False))[0], peer, {2: peer.fc2, 3: peer.fc3})
    with pytest.warns(api.MctheatWarning, match="8 atoms is not primitive"):
        assert len(standardise(found)[0].crystal) == 8


def test_magnetic_moments_lower_the_symmetry(tmp_path):
    crystal = api.Crystal.from_atoms(bulk("Cr", a=2.9, cubic=True))
    peer = Phonopy(phonopy_cell(crystal, magnetic_moments=[1, 2]), [2, 2, 2], primitive_matrix="P")
    peer.generate_displacements()
    add_forces(peer, models.Model(crystal, 2.7), noise=1e-3).produce_force_constants()
    peer.symmetrize_force_constants(use_symfc_projector=False, level=20)
    peer.save(tmp_path / "phonopy_params.yaml", settings={"force_constants": False})
    values = peer.force_constants
    assert_same_as(
        api.read_force_constants(tmp_path), peer, {2: values[peer.primitive.p2s_map] if len(values) > 2 else values}
    )


@pytest.mark.filterwarnings("ignore:Warning. Point group symmetries")
def test_a_supercell_that_is_given_by_its_matrix_alone(tmp_path):
    peer, _ = harmonic_peer(matrix=[[-1, 2, 1], [1, -1, 2], [2, 1, 0]])
    peer.save(path := tmp_path / "phonopy_params.yaml", settings={"force_constants": False})
    rewrite(path, lambda content: without(content, "supercell", "primitive_cell"))
    assert_same_as(api.read_force_constants(path), peer, {2: peer.force_constants})


@pytest.mark.parametrize("within", [False, True])
def test_random_displacements_listed_by_atom(tmp_path, within):
    peer, _ = harmonic_peer(number_of_snapshots=2, random_seed=1)
    peer.save(path := tmp_path / "phonopy_disp.yaml", settings={"force_constants": False})

    def older(content):
        columns = {"displacement": peer.displacements, **({"force": peer.forces} if within else {})}
        cells = [[{k: v[cell, site].tolist() for k, v in columns.items()} for site in range(16)] for cell in range(2)]
        return {**without(content, "dataset"), "displacements": cells}

    rewrite(path, older)
    if not within:
        write_FORCE_SETS(peer.dataset, tmp_path / "FORCE_SETS")
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.force_constants})
    assert not api.read_samples(tmp_path).thermal


def old_displacements(dataset, large, length=1.0):
    """The text of `disp_fc3.yaml` or `disp_fc2.yaml`."""

    def entry(each):
        own = {"number": int(each["number"]) + 1, "displacement": (each["displacement"] / length).tolist()}
        return own | ({"second_atoms": list(map(entry, each["second_atoms"]))} if "second_atoms" in each else {})

    atoms = [{"symbol": s, "position": x} for s, x in zip(large.symbols, large.scaled_positions.tolist(), strict=True)]
    first, cell = list(map(entry, dataset["first_atoms"])), (large.cell / length).tolist()
    for pair in (pair for one in first for pair in one.get("second_atoms", ())):
        pair["displacements"] = [pair.pop("displacement")]
    return yaml.safe_dump({"natom": len(atoms), "first_atoms": first, "lattice": cell, "atoms": atoms})


@pytest.mark.parametrize(
    ("calculator", "suffix", "pack"),
    [(None, "bz2", bz2.compress), ("abinit", "lzma", lambda data: lzma.compress(data, lzma.FORMAT_ALONE, preset=0))],
)
def test_disp_fc3_of_old_versions(tmp_path, peer, calculator, suffix, pack):
    text = old_displacements(peer.dataset, peer.supercell, Bohr if calculator else 1.0)
    (tmp_path / "disp_fc3.yaml").write_text(text)
    write_FORCES_FC3(peer.dataset, filename=tmp_path / "forces")
    (tmp_path / f"FORCES_FC3.{suffix}").write_bytes(pack((tmp_path / "forces").read_bytes()))
    if calculator:
        with pytest.raises(FormatError, match="names no calculator, and its bonds are too long"):
            api.read_force_constants(tmp_path)
        (tmp_path / "disp_fc3.yaml").write_text(f"calculator: {calculator}\n{text}")
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.fc2, 3: peer.fc3})


@pytest.mark.parametrize(("name", "length"), [("phono3py_disp.yaml", Bohr), ("phono3py.yaml", 1.0)])
def test_version_1_keeps_its_calculator_and_its_displacements_apart(tmp_path, peer, name, length):
    """The file of a finished run is in Å, while the displacements and the forces stay in bohr and Ry."""
    cells = {"primitive_cell": MODEL.crystal, "supercell": match(MODEL.crystal, peer.supercell).crystal}
    content = {key: cell_yaml(replace(cell, cell=cell.cell / length)) for key, cell in cells.items()}
    content |= {"phono3py": {"calculator": "qe"}, "physical_unit": {"length": "au" if length == Bohr else "Angstrom"}}
    (tmp_path / name).write_text(yaml.safe_dump(content))
    write_FORCES_FC3(peer.dataset, peer.forces * Bohr / Rydberg, filename=tmp_path / "FORCES_FC3")
    with pytest.raises(FormatError, match=r"nor a disp_fc\*\.yaml"):
        api.read_force_constants(tmp_path)
    (tmp_path / "disp_fc3.yaml").write_text(old_displacements(peer.dataset, peer.supercell, Bohr))
    for source in (tmp_path, tmp_path / "disp_fc3.yaml"):
        assert_same_as(api.read_force_constants(source), peer, {2: peer.fc2, 3: peer.fc3})

    second, _ = harmonic_peer(matrix=(3, 3, 3))
    (tmp_path / "disp_fc2.yaml").write_text(old_displacements(second.dataset, second.supercell, Bohr))
    np.savetxt(tmp_path / "FORCES_FC2", 2 * np.vstack(second.forces) * Bohr / Rydberg)
    found = api.read_force_constants(tmp_path)
    assert_same_as(replace(found, terms={2: found.terms[2]}), second, {2: 2 * second.force_constants})

    (tmp_path / "disp_fc3.yaml").write_text(old_displacements(peer.dataset, peer.supercell, 1.01 * Bohr))
    with pytest.raises(FormatError, match="different supercells"):
        api.read_force_constants(tmp_path)


def test_forces_of_other_displacements_are_refused(tmp_path, peer):
    write_FORCES_FC3(peer.dataset, filename=tmp_path / "FORCES_FC3")
    other = Phono3py(peer.unitcell, peer.supercell_matrix, primitive_matrix="P")
    other.generate_displacements(distance=0.06)
    other.save(tmp_path / "phono3py_disp.yaml")
    with pytest.raises(FormatError, match="they are of two runs"):
        api.read_force_constants(tmp_path)


def test_the_file_with_the_forces_goes_before_that_with_none(tmp_path, peer):
    peer.save(tmp_path / "phono3py_disp.yaml", settings={"force_sets": False})
    peer.save(tmp_path / "phono3py_params_GaP.yaml")
    harmonic_peer()[0].save(tmp_path / "phonopy_params.yaml")
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.fc2, 3: peer.fc3})


def test_phonopys_second_order_beside_phono3pys_third(tmp_path, peer):
    peer.save(tmp_path / "phono3py_params.yaml")
    second, scales = harmonic_peer("qe", (3, 3, 3))
    second.save(tmp_path / "phonopy.yaml")
    write_FORCE_SETS(second.dataset, tmp_path / "FORCE_SETS")
    with pytest.warns(api.MctheatWarning, match="FORCE_SETS is not read"):
        api.read_force_constants(tmp_path)
    write_FORCE_CONSTANTS(2 * second.force_constants, tmp_path / "FORCE_CONSTANTS", second.primitive.p2s_map)
    found = api.read_force_constants(tmp_path)
    assert_same_as(replace(found, terms={2: found.terms[2]}), second, {2: 2 * second.force_constants}, *scales)
    assert_same_as(replace(found, terms={3: found.terms[3]}), peer, {3: peer.fc3})


def test_a_supercell_too_small_for_any_third_order(tmp_path):
    model = models.Model(api.Crystal.from_atoms(bulk("Ar", a=4.0)), 3.0, (2, 3))
    peer = Phono3py(phonopy_cell(model.crystal), [2, 2, 2], primitive_matrix="P")
    peer.generate_displacements()
    add_forces(peer, model).save(tmp_path / "phono3py_params.yaml")
    with pytest.warns(api.MctheatWarning, match="order 3 is zero"):
        api.read_force_constants(tmp_path)
    peer.generate_displacements(number_of_snapshots=9, random_seed=1)
    add_forces(peer, model).save(tmp_path / "phono3py_params.yaml")
    with pytest.raises(FormatError, match="use a larger supercell"):
        api.read_force_constants(tmp_path)


@pytest.mark.filterwarnings("ignore:Warning. Point group symmetries")
def test_a_poscar_and_the_supercell_of_a_conf_file(tmp_path):
    peer, _ = harmonic_peer(matrix=(3, 2, 2))
    write_FORCE_SETS(peer.dataset, tmp_path / "FORCE_SETS")
    write_poscar(tmp_path / "POSCAR", MODEL.crystal)
    (tmp_path / "band.conf").write_text("ATOM_NAME = Ga P\nDIM = 3 2 2  # cells\n")
    assert_same_as(api.read_force_constants(tmp_path), peer, {2: peer.force_constants})


def test_a_file_that_phono3py_has_converted_from_bohr(tmp_path, peer):
    peer.save(path := tmp_path / "phono3py_params.yaml")
    rewrite(
        path, lambda c: {**c, "phono3py": {"calculator": "qe"}, "physical_unit": {"length": "au", "force": "Ry/au"}}
    )
    with pytest.warns(api.MctheatWarning, match="it is read in Å and eV"):
        assert_same_as(api.read_force_constants(path), peer, {2: peer.fc2, 3: peer.fc3})


def test_a_pair_without_its_forces_is_refused(tmp_path, peer):
    peer.save(path := tmp_path / "phono3py_params.yaml")

    def drop(content):
        del content["displacement_pairs"][0]["paired_with"][4:]

    rewrite(path, drop)
    with pytest.raises(FormatError, match=r"the pair of atoms \d+ and \d+ lacks"):
        api.read_force_constants(path)


@pytest.mark.parametrize("format", ["tdep", "shengbte"])
@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("place", [[-0.25, -0.25, -0.25], [0.25, 0.25, 1.25]], ids=["inverted", "next cell"])
def test_orders_of_different_crystals_are_refused(tmp_path, format, order, place):
    model = models.diamond()
    constants = model.force_constants()
    other = replace(model, crystal=replace(model.crystal, positions=np.array([[0, 0, 0], place])))
    constants.terms[order] = other.force_constants().terms[order]
    api.export_force_constants(tmp_path, constants, format)
    with pytest.raises(FormatError, match=f"orders 2 and {order} put atom 2 in different places"):
        api.read_force_constants(tmp_path)


def test_a_third_order_with_another_order_of_atoms_is_refused(tmp_path):
    api.export_force_constants(tmp_path, models.zincblende(orders=(2, 3)).force_constants(), "phono3py")
    with h5py.File(tmp_path / "fc3.hdf5", "a") as file:
        values = file["fc3"][()]
        half = values.shape[1] // 2
        order = np.r_[:half, half, 2 * half - 1 : half : -1]
        file["fc3"][...] = values[:, order][:, :, order]
    with pytest.raises(FormatError, match=r"fc3\.hdf5: order 3 and the supercell put atom"):
        api.read_force_constants(tmp_path)


def test_a_structure_that_is_not_that_of_its_constants_is_refused(tmp_path):
    constants = models.diamond(orders=(2, 3)).force_constants()
    moved = replace(constants.crystal, positions=3 * constants.crystal.positions)
    api.export_force_constants(tmp_path, replace(constants, crystal=moved), "tdep")
    with pytest.raises(FormatError, match="the structure and order 2 put atom 2 in different places"):
        api.read_force_constants(tmp_path)


def test_a_blank_label_is_told_by_its_mass(tmp_path):
    foreign_files.write_espresso(path := tmp_path / "GaP.fc", replace(MODEL, orders=(2,)).force_constants(), (2, 2, 2))
    path.write_text(text := path.read_text().replace("'P  '", "'   '"))
    with pytest.warns(api.MctheatWarning, match=r"30\.974 amu, says P"):
        assert api.read_force_constants(tmp_path).crystal.symbols == ["Ga", "P"]
    path.write_text(re.sub(r"'   ' \S+", "'   ' 30000", text))
    with pytest.raises(FormatError, match="neither the label '' nor its mass"):
        api.read_force_constants(path)


def test_a_poscar_with_no_line_of_elements(tmp_path):
    def read(title):
        rows = "0 0 0\n.5 .5 .5\n.5 .5 0\n.5 0 .5\n0 .5 .5\n"
        (tmp_path / "POSCAR").write_text(f"{title}\n3.9\n1 0 0\n0 1 0\n0 0 1\n1 1 3\nDirect\n{rows}")
        return api.read_structure(tmp_path / "POSCAR").symbols

    with pytest.warns(api.MctheatWarning, match="from its title: 1 Sr, 1 Ti, 3 O"):
        assert read("Sr Ti O perovskite") == ["Sr", "Ti", "O", "O", "O"]
    for title in ("SrTiO3", "O3 Sr1 Ti1", "La Sr Ti O"):
        with pytest.raises(FormatError, match="expected the names of 3 elements"):
            read(title)
    (tmp_path / "POTCAR").write_text("".join(f" TITEL  = PAW_PBE {name} 2000\n" for name in ("Sr_sv", "Ti_pv", "O")))
    with pytest.warns(api.MctheatWarning, match="from POTCAR"):
        assert read("Ti Sr O") == ["Sr", "Ti", "O", "O", "O"]


def test_atom_types_of_lammps(tmp_path):
    atoms = MODEL.crystal.to_atoms()
    atoms.write(tmp_path / "a.data", format="lammps-data", masses=True)
    with pytest.warns(api.MctheatWarning, match="69.723 amu is Ga"):
        assert api.read_structure(tmp_path / "a.data", "lammps-data").symbols == ["Ga", "P"]
    atoms.write(tmp_path / "a.data", format="lammps-data")
    with pytest.raises(FormatError, match="no masses that tell their elements"):
        api.read_structure(tmp_path / "a.data", "lammps-data")
    model = models.Model(api.Crystal.from_atoms(bulk("CaF2", "fluorite", a=5.0)), 2.5, (2,))
    foreign_files.write_dump(tmp_path / "a.dump", foreign_files.images(model.samples(2 * np.eye(3), 2)), named=False)
    with pytest.warns(api.MctheatWarning, match="1 is F, 2 is Ca"):
        assert api.read_samples(tmp_path / "a.dump", model.crystal).frames == 2
    with pytest.raises(FormatError, match="no masses that tell their elements"):
        api.read_structure(tmp_path / "a.dump")


def test_born_charges_in_the_order_of_a_smaller_cell(tmp_path):
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    large = api.Supercell.build(api.Crystal.of(3.9 * np.eye(3), places, [38, 22, 8, 8, 8]), 2 * np.eye(3)).crystal
    tensors = np.array([np.diag(row) for row in [[6] * 3, [2.5] * 3, [7] * 3, *(-2 - 3.5 * np.eye(3))]])
    np.savetxt(tmp_path / "charges", tensors.reshape(-1, 3))
    with pytest.warns(api.MctheatWarning, match=r"Sr \+2.50, Ti \+7.00, O -3.17"):
        np.testing.assert_array_equal(api.read_born(tmp_path / "charges", large).charges, tensors[1:])
    np.savetxt(tmp_path / "charges", tensors[[0, 1, 2, 5, 4, 3]].reshape(-1, 3))
    with pytest.raises(FormatError, match=r"miss its symmetry by 3\.50 e"):
        api.read_born(tmp_path / "charges", large)


def test_the_symmetry_tolerance_survives_a_structure_file(tmp_path):
    replace(MODEL.crystal, symmetry_tolerance=0.02).to_atoms().write(tmp_path / "a.extxyz")
    assert api.read_structure(tmp_path / "a.extxyz").symmetry_tolerance == 0.02


def test_the_steps_of_finite_differences_are_reported(tmp_path, peer):
    steps, singles = [], len(peer.dataset["first_atoms"])
    peer.save(tmp_path / "phono3py_params.yaml")
    api.read_force_constants(tmp_path, progress=lambda *step: steps.append(step))
    assert steps == [("order 3", done, singles) for done in range(singles + 1)]
