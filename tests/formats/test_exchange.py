"""Force constants to and from other codes' files."""

from dataclasses import replace

import foreign_files
import models
import numpy as np
import phono3py
import pytest
from ase.build import bulk

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError, SettingsError
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.periodic import from_supercell, to_supercell
from aiida_mctheat.formats.structure import read_structure, write_poscar

pytestmark = pytest.mark.filterwarnings("ignore:.* has no Born charges")
QPOINTS = np.random.default_rng(1).uniform(-0.5, 0.5, (6, 3))
CASES = {
    "polar triclinic": lambda: models.polar(models.triclinic()),
    "wurtzite": lambda: models.wurtzite(orders=(2, 3)).force_constants(),
    "one atom": lambda: models.Model(api.Crystal.from_atoms(bulk("Ar", a=4.0)), 3.0, (2, 3)).force_constants(),
    "sheet": lambda: models.bilayer(orders=(2, 3)).force_constants(),
}


def assert_same(found, wanted, orders, precision=1e-9):
    np.testing.assert_allclose(found.crystal.cell, wanted.crystal.cell, atol=1e-7)
    np.testing.assert_allclose(
        api.dispersion(found, QPOINTS), api.dispersion(wanted, QPOINTS), rtol=max(precision, 1e-6)
    )
    assert sorted(found.terms) == list(orders)
    for order in orders[1:]:
        scale = np.abs(wanted.terms[order].values).max()
        assert models.largest_difference(found.terms[order], wanted.terms[order]) < precision * scale


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("format", ["tdep", "phono3py", "shengbte"])
@pytest.mark.filterwarnings("ignore:phono3py's conductivity has no fourth order")
@pytest.mark.filterwarnings("ignore:phono3py's files have no mass variances")
def test_every_writer_round_trips(tmp_path, format, case):
    constants = CASES[case]()
    crystal = constants.crystal
    constants = replace(
        constants, crystal=replace(crystal, masses=1.01 * crystal.masses, mass_variances=crystal.numbers / 1e5)
    )
    api.write_force_constants(tmp_path / "ours.h5", constants)  # as on the command line, with NumPy's scalars
    api.export_force_constants(tmp_path / "out", api.read_force_constants(tmp_path / "ours.h5"), format)
    found = api.read_force_constants(tmp_path / "out")
    assert_same(found, constants, [order for order in constants.terms if order < 4 or format != "phono3py"])
    if format != "phono3py":
        np.testing.assert_allclose(found.crystal.mass_variances, constants.crystal.mass_variances)
    with pytest.raises(SettingsError, match="not empty"):
        api.export_force_constants(tmp_path / "out", constants, format)


def test_constants_that_fill_a_supercell_go_back_into_it(tmp_path):
    constants = models.zincblende(orders=(2, 3)).force_constants()
    supercell = api.Supercell.build(constants.crystal, np.diag([2, 2, 2]))
    first = supercell.first_sites
    constants.terms[3] = from_supercell(supercell, first, to_supercell(constants.terms[3], supercell, first))
    api.export_force_constants(tmp_path, constants, "phono3py")
    assert_same(api.read_force_constants(tmp_path), constants, [2, 3])
    assert (tmp_path / "fc3.hdf5").stat().st_size < 1e5


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.filterwarnings("ignore:the Born charges missed the crystal's symmetry")
def test_phono3py_gets_our_kappa_from_our_export(tmp_path, monkeypatch, polar):
    model = models.zincblende(orders=(2, 3))
    constants = models.polar(model) if polar else model.force_constants()
    api.export_force_constants(tmp_path, constants, "phono3py")
    monkeypatch.chdir(tmp_path)
    peer = phono3py.load("phono3py.yaml", symmetrize_fc=False, log_level=0)
    peer.mesh_numbers, peer.sigmas = [5, 5, 5], [0.4]
    peer.init_phph_interaction()
    peer.run_thermal_conductivity(temperatures=[300])
    ours = api.compute_conductivity(
        constants, api.KappaSettings(temperature=300, mesh=(5, 5, 5), sigma=0.4, scattering=["3ph"])
    )
    assert ours.kappa_sma[0, 0] == pytest.approx(peer.thermal_conductivity.kappa.ravel()[0], rel=2e-4)


@pytest.mark.parametrize("kind", ["sets", "random", "text", "compact", "within"])
def test_phonopy_in_the_units_of_its_calculator(tmp_path, kind):
    model = models.zincblende(orders=(2,))
    foreign_files.write_phonopy(tmp_path, model, kind)
    assert_same(api.read_force_constants(tmp_path), model.force_constants(), [2], 1e-5)
    if kind in ("sets", "random"):
        fit = api.fit_force_constants(api.read_samples(tmp_path), api.FitSettings(cutoffs=[3.5]))
        assert_same(fit.force_constants, model.force_constants(), [2], 1e-5)


def test_tdep_counts_lattice_vectors_from_wrapped_atoms(tmp_path):
    model = models.triclinic(orders=(2, 3))
    inside = replace(model.crystal, positions=model.crystal.positions % 1)
    outside = replace(inside, positions=inside.positions + np.arange(len(inside))[:, None] * [1, -2, 0])
    wanted = replace(model, crystal=inside).force_constants()
    api.export_force_constants(tmp_path, replace(model, crystal=outside).force_constants(), "tdep")
    np.testing.assert_allclose(read_structure(tmp_path / "infile.ucposcar").positions, inside.positions, atol=1e-12)
    write_poscar(tmp_path / "infile.ucposcar", outside)
    found = api.read_force_constants(tmp_path)
    np.testing.assert_allclose(found.crystal.positions, inside.positions, atol=1e-12)
    assert_same(found, wanted, (2, 3))


def test_a_cell_in_angstrom_under_the_name_of_bohr_is_refused(tmp_path):
    api.export_force_constants(tmp_path, models.zincblende(orders=(2, 3)).force_constants(), "phono3py")
    for path in tmp_path.glob("*.yaml"):
        path.write_text(path.read_text().replace("angstrom", "au"))
    with pytest.raises(FormatError, match="is the cell in Å"):
        api.read_force_constants(tmp_path)


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.filterwarnings("ignore:the set of the phonon supercell is not used")
def test_finite_displacements_of_phono3py(tmp_path, within):
    model = replace(models.zincblende(orders=(2, 3)), cutoff=2.5)  # bonds that its small supercell can tell apart
    foreign_files.write_phono3py(tmp_path, model, within)
    if not within:  # what a finished run leaves has no displacements
        peer = phono3py.load(tmp_path / "phono3py_disp.yaml", produce_fc=False)
        peer.save(tmp_path / "phono3py.yaml", settings={"displacements": False, "force_sets": False})
        assert "displacement_pairs" not in (tmp_path / "phono3py.yaml").read_text()
    fit = api.fit_force_constants(api.read_samples(tmp_path), api.FitSettings(cutoffs=[2.5, 2.5]))
    assert fit.settings.method == "joint"
    whole = api.read_force_constants(tmp_path)
    for found in (fit.force_constants, whole):
        for order, term in model.force_constants().terms.items():
            assert models.largest_difference(found.terms[order], term) < 1e-5


@pytest.mark.parametrize("shifted", [False, True], ids=["alone", "with a CONTROL whose atom is in another cell"])
def test_quantum_espresso(tmp_path, shifted):
    model = models.triclinic(orders=(2, 3))
    constants = models.polar(model)
    if shifted:
        model = replace(
            model, crystal=replace(model.crystal, positions=np.add(model.crystal.positions, [[0, 0, 0], [1, 0, -1]]))
        )
    api.export_force_constants(tmp_path, model.force_constants(), "shengbte")
    (tmp_path / "FORCE_CONSTANTS_2ND").unlink()
    control = tmp_path / "CONTROL"
    control.write_text(control.read_text().replace("&flags", "&FLAGS Espresso = T"))
    if not shifted:
        control.unlink()
    foreign_files.write_espresso(tmp_path / "espresso.ifc2", constants, (5, 4, 3))
    wanted = models.polar(model)
    assert_same(api.read_force_constants(tmp_path), wanted, [2, 3], 1e-8)


@pytest.mark.filterwarnings("ignore:the Born charges missed the crystal's symmetry")
def test_namelists_in_other_spellings(tmp_path):
    constants = models.polar(models.zincblende(orders=(2, 3)))
    api.export_force_constants(tmp_path, constants, "shengbte")
    repeats = (tmp_path / "CONTROL").read_text().split("scell(:)=")[1].split()[0]
    charge, epsilon = constants.dipoles.charges[0, 0, 0], constants.dipoles.dielectric[0, 0]
    (tmp_path / "CONTROL").write_text(f"""Text before the groups = is ignored
&ALLOCATIONS NElements=2, natoms = 2 /
&crystal  ! nm
  lfactor=4.8d-1, lattvec = 0 .5 .5  .5 0 .5
     .5 .5 0
  elements='GA', 'p' types(1)=1 types(2)=2
  positions(:,1)=3*0.0 positions(1:3,2)=3*0.25 scell=3*{repeats}
  epsilon={epsilon} 3*0 {epsilon} 3*0 {epsilon}
  born(1,1,1)={charge} 3*0 {charge} 3*0 {charge} born(:,:,2)={-charge} 3*0 {-charge} 3*0 {-charge}
/
""")
    assert_same(api.read_force_constants(tmp_path), constants, [2, 3])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("CONTROL", "natoms=2", "natoms=2000000000", r"CONTROL, line 3: 'natoms' must be whole and from 1 to 1000000"),
        ("CONTROL", "natoms=2", "natoms=3", r"CONTROL, line \d+: 'types' needs 3 values"),
        ("CONTROL", "lattvec(:,3)", "lattvec(:,4)", r"CONTROL, line \d+: 'lattvec\(:,4\)' is outside"),
        ("CONTROL", '"Ga"', '"Qq"', r"CONTROL, line \d+: 'Qq' is not an element"),
        ("CONTROL", "lfactor=0.1", "lfactor=0.11", r"3RD, line \d+: this is no vector of the lattice"),
        ("CONTROL", "scell(:)=", "scell(:)=1", r"2ND, line 1: the force constants are for \d+ atoms, but"),
        ("FORCE_CONSTANTS_2ND", "\n1 2\n", "\n1 3\n", r"2ND, line 6: expected the pair 1 2"),
        ("FORCE_CONSTANTS_3RD", "\n1 1 2 ", "\n1 2 1 ", r"3RD, line 8: expected the axes"),
    ],
)
def test_inconsistent_shengbte_files(tmp_path, name, old, new, message):
    api.export_force_constants(tmp_path, models.zincblende(orders=(2, 3)).force_constants(), "shengbte")
    text = (tmp_path / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new, 1))
    with pytest.raises(FormatError, match=message):
        api.read_force_constants(tmp_path)


def test_two_formats_in_a_folder_need_a_file_to_be_named(tmp_path):
    constants = models.zincblende(orders=(2, 3)).force_constants()
    api.export_force_constants(tmp_path, constants, "tdep")
    api.export_force_constants(tmp_path / "more", constants, "shengbte")
    for path in (tmp_path / "more").iterdir():
        path.rename(tmp_path / path.name.lower())
    with pytest.raises(FormatError, match="more than one format"):
        api.read_force_constants(tmp_path)
    for name in ("control", "infile.forceconstant"):
        with pytest.warns(api.MctheatWarning, match="are not read, unless one is named"):
            assert_same(api.read_force_constants(tmp_path / name), constants, [2, 3])


def test_rounding_in_the_lattice_and_the_constants_changes_nothing_and_is_told():
    constants, rng = models.wurtzite(orders=(2, 3)).force_constants(), np.random.default_rng(0)
    settings = api.KappaSettings(temperature=300, mesh=(5, 5, 3))
    crystal = replace(constants.crystal, cell=constants.crystal.cell + rng.uniform(-5e-5, 5e-5, (3, 3)))
    terms = {
        k: Term(term.clusters, term.values + rng.normal(0, 1e-5, term.values.shape))
        for k, term in constants.terms.items()
    }
    with pytest.warns(api.MctheatWarning, match=r"symmetrised to P6_3mc.* by up to \d\.\de-05 Å"):
        noisy = api.compute_conductivity(api.ForceConstants(crystal, terms), settings)
    clean = api.compute_conductivity(constants, settings)
    for part in ("kappa_sma", "kappa_coherent"):
        np.testing.assert_allclose(getattr(noisy, part), getattr(clean, part), atol=2e-3 * getattr(clean, part).max())
