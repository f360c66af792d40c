"""TDEP's folders and our HDF5 files."""

import gzip
import lzma

import h5py
import models
import numpy as np
import pytest
from tdep_folder import write_tdep

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError

MODEL = models.zincblende()
SAMPLES = MODEL.samples(np.diag([3, 3, 3]), 4)
CONSTANTS = MODEL.force_constants()


@pytest.fixture
def folder(tmp_path):
    return write_tdep(tmp_path / "tdep", SAMPLES, CONSTANTS)


def arrays(samples):
    displacements, forces = map(np.concatenate, zip(*samples.chunks(), strict=True))
    return displacements - displacements.mean(axis=1, keepdims=True), forces


def assert_holds_the_model(samples_source, constants_source):
    np.testing.assert_allclose(arrays(api.read_samples(samples_source)), arrays(SAMPLES), atol=1e-12)
    constants = api.read_force_constants(constants_source)
    np.testing.assert_allclose(constants.crystal.cell, MODEL.crystal.cell)
    assert max(models.largest_difference(constants.terms[k], CONSTANTS.terms[k]) for k in (2, 3, 4)) < 1e-12


def numbers_only(change):
    return lambda name, data: (name, data if "poscar" in name else change(data))


@pytest.mark.parametrize(
    "rewrite",
    [
        pytest.param(lambda name, data: (name, data), id="plain"),
        pytest.param(lambda name, data: (name + ".gz", gzip.compress(data)), id="gzip"),
        pytest.param(lambda name, data: (name + ".xz", lzma.compress(data, preset=0)), id="xz"),
        pytest.param(lambda name, data: (name, b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n")), id="windows"),
        pytest.param(lambda name, data: (name, data.decode().encode("utf-16")), id="utf-16"),
        pytest.param(lambda name, data: (name, data.replace(b" ", b"\t")), id="tabs"),
        pytest.param(lambda name, data: (name.replace("infile.forcec", "outfile.forcec"), data), id="outfile"),
        pytest.param(numbers_only(lambda data: data.replace(b"E", b"D")), id="fortran"),
        pytest.param(numbers_only(lambda data: b"# \xe5\n" + data.replace(b"\n", b"\n\n")), id="comment and blanks"),
    ],
)
def test_tdep_folder(folder, rewrite):
    for path in list(folder.iterdir()):
        name, data = rewrite(path.name, path.read_bytes())
        path.unlink()
        (folder / name).write_bytes(data)
    assert_holds_the_model(folder, folder)


@pytest.mark.parametrize(
    ("name", "line", "text", "message"),
    [
        ("forces", 7, "0.1 0.2", r"infile.forces, line 7: expected 3 numbers"),
        ("forces", 7, "0.1 0.2 0.3 0.4", r"infile.forces, line 7: expected 3 numbers"),
        ("forces", 9, "0.1 nan 0.3", r"infile.forces, line 9: NaN"),
        ("positions", 3, "0,1 0,2 0,3", r"infile.positions, line 3"),
        ("positions", 216, None, r"infile.positions is truncated: it ends after line 215"),
        ("meta", 1, "55", r"infile.meta, line 1: the number of atoms"),
        ("meta", 2, "1e15", r"infile.meta, line 2: the number of frames"),
        ("ssposcar", 10, "0.11 0.2 0.3", r"atom 2 \(P\) of the ideal supercell is not on a site"),
        ("ssposcar", 3, "0.0 7.7 7.2", r"not an integer multiple"),
        ("ucposcar", 4, "what", r"infile.ucposcar, line 4: expected 3 numbers"),
        ("forceconstant", 1, "3", r"infile.forceconstant, line 1: the number of atoms"),
        ("forceconstant", 3, "9999999", r"infile.forceconstant is truncated"),
        ("forceconstant", 4, "7", r"infile.forceconstant, line 4: an atom's index"),
        ("forceconstant", 5, "0.5 0 0", r"infile.forceconstant, line 5: a lattice vector"),
        ("forceconstant_thirdorder", 4, "2", r"line 4: the cluster must start on atom 1"),
        ("forceconstant_fourthorder", 100, None, r"fourthorder is truncated"),
    ],
)
def test_bad_tdep_file_is_named_with_its_line(folder, name, line, text, message):
    path = folder / f"infile.{name}"
    lines = path.read_text().splitlines()
    lines[line - 1 :] = [] if text is None else [text, *lines[line:]]
    path.write_text("\n".join(lines) + "\n")
    with pytest.raises(FormatError, match=message):
        assert_holds_the_model(folder, folder)


def test_an_old_kind_of_polar_block_is_refused_and_not_read_as_short_ranged(folder):
    with (folder / "infile.forceconstant").open("a") as stream:
        stream.write("2 # polar\n3.1 0 0\n")
    with pytest.raises(FormatError, match="polar correction is of type 2"):
        api.read_force_constants(folder)


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
def test_isotopes_reach_kappa_through_the_fit(folder):
    (folder / "infile.isotopes").write_text("2\n0.6 69.0\n0.4 71.0\n1\n1.0 31.0\n")
    constants = api.fit_force_constants(api.read_samples(folder), api.FitSettings(cutoffs=[3.5])).force_constants
    api.write_force_constants(folder / "fit.h5", constants)
    settings = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1, scattering=["isotope"])
    found = api.compute_conductivity(api.read_force_constants(folder / "fit.h5"), settings)
    plain = api.ForceConstants(MODEL.crystal, constants.terms)
    wanted = api.compute_conductivity(plain, settings.updated(masses=[69.8, 31], mass_variances=[0.96 / 69.8**2, 0]))
    np.testing.assert_allclose(found.widths["isotope"], wanted.widths["isotope"], rtol=1e-8)


def test_truncated_gzip(folder):
    path = folder / "infile.forces"
    path.write_bytes(gzip.compress(path.read_bytes())[:-200])
    with pytest.raises(FormatError, match=r"infile\.forces cannot be read"):
        arrays(api.read_samples(folder))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_hdf5_round_trip(tmp_path, pack):
    paths = tmp_path / "samples.h5", tmp_path / "constants.h5"
    api.write_samples(paths[0], SAMPLES)
    api.write_force_constants(paths[1], CONSTANTS)
    for path in paths:
        path.write_bytes(pack(path.read_bytes()))
    assert_holds_the_model(*paths)


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:one q-point and its star carry")
def test_conductivity_round_trip(tmp_path):
    result = api.compute_conductivity(
        CONSTANTS, api.KappaSettings(temperature=300, mesh=(3, 3, 3), spectra=True, insight=True)
    )
    api.write_conductivity(tmp_path / "kappa.h5", result)
    again = api.read_conductivity(tmp_path / "kappa.h5")
    assert (again.summary(), again.by_mode()) == (result.summary(), result.by_mode())
    np.testing.assert_array_equal(again.mean_free_displacements, result.mean_free_displacements)


def test_wrong_hdf5_files(tmp_path):
    path = tmp_path / "file.h5"
    api.write_force_constants(path, CONSTANTS)
    with pytest.raises(FormatError, match="holds force constants, not samples"):
        api.read_samples(path)
    with h5py.File(path, "a") as file:
        del file["orders/3/values"]
    with pytest.raises(FormatError, match="damaged"):
        api.read_force_constants(path)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(FormatError, match=r"format version 99.* upgrade"):
        api.read_force_constants(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(FormatError, match="truncated"):
        api.read_force_constants(path)


def test_a_failed_write_keeps_the_older_file(folder):
    path = folder / "samples.h5"
    api.write_samples(path, SAMPLES)
    (folder / "infile.forces").write_text("0 0 0\n")
    with pytest.raises(FormatError):
        api.write_samples(path, api.read_samples(folder))
    assert_holds_the_model(path, folder)
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("name", ["a b.cif", "x@1.extxyz", "POSCAR", "s.vasp.gz", "s.traj"])
def test_structure_files(tmp_path, name):
    crystal = models.wurtzite().crystal
    crystal.to_atoms().write(tmp_path / name)
    found = api.read_structure(tmp_path / name)
    assert found.symbols == crystal.symbols
    np.testing.assert_allclose(found.cell @ found.cell.T, crystal.cell @ crystal.cell.T, atol=1e-6)


def test_a_molecule_is_not_a_crystal(tmp_path):
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.7\n")
    with pytest.raises(FormatError, match="periodic"):
        api.read_structure(tmp_path / "h2.xyz")
