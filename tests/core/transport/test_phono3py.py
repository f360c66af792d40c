"""phono3py as a peer: we read its files, and solve the same problem."""

import h5py
import models
import numpy as np
import pytest
from conftest import Session
from phono3py import Phono3py
from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5
from phonopy.structure.atoms import PhonopyAtoms

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc.periodic import to_supercell

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
MODEL = models.zincblende(orders=(2, 3))


@pytest.fixture(scope="module")
def peer():
    """Its supercell is so small that some neighbours are on the boundary, where conventions matter."""
    crystal = MODEL.crystal
    cell = PhonopyAtoms(crystal.symbols, cell=crystal.cell, scaled_positions=crystal.positions, masses=crystal.masses)
    peer = Phono3py(cell, [2, 2, 2], primitive_matrix=np.eye(3), phonon_supercell_matrix=[3, 3, 3])
    for order, large in ((2, peer.phonon_supercell), (3, peer.supercell)):
        supercell = api.Supercell.match(crystal, api.Crystal.of(large.cell, large.scaled_positions, large.numbers))
        setattr(
            peer, f"fc{order}", to_supercell(MODEL.force_constants().terms[order], supercell, np.arange(len(large)))
        )
    return peer


@pytest.fixture(params=["full", "compact"])
def folder(peer, tmp_path, request):
    peer.save(tmp_path / "phono3py.yaml", settings={"force_constants": False})
    for write, values, primitive, name in (
        (write_fc2_to_hdf5, peer.fc2, peer.phonon_primitive, "fc2.hdf5"),
        (write_fc3_to_hdf5, peer.fc3, peer.primitive, "fc3.hdf5"),
    ):
        first = primitive.p2s_map
        write(values if request.param == "full" else values[first], filename=str(tmp_path / name), p2s_map=first)
    return tmp_path


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_we_get_its_widths_and_kappa_from_its_files(peer, folder):
    peer.mesh_numbers, peer.sigmas = [5, 5, 5], [0.4]
    peer.init_phph_interaction()
    peer.run_thermal_conductivity(temperatures=[300])
    theirs = peer.thermal_conductivity
    constants = api.read_force_constants(folder)
    assert models.largest_difference(constants.terms[2], MODEL.force_constants().terms[2]) < 1e-12
    settings = api.KappaSettings(temperature=300, mesh=(5, 5, 5), mc3=(5, 5, 5), sigma=0.4, scattering=["3ph"])
    ours = api.compute_conductivity(constants, settings)
    np.testing.assert_allclose(np.sort(ours.widths["3ph"], axis=None), np.sort(theirs.gamma, axis=None), rtol=1e-4)
    assert ours.kappa_sma[0, 0] == pytest.approx(theirs.kappa.ravel()[0], rel=1e-4)


@pytest.mark.parametrize("folder", ["compact"], indirect=True)
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_tetrahedra_give_its_widths_and_its_full_solution(peer, folder):
    peer.mesh_numbers, peer.sigmas, variances = [7, 7, 7], [None], [1e-3, 1e-3]
    peer.init_phph_interaction(average_degenerate_weights=True)
    # Its default drops a tetrahedron that has a corner at the very frequency.
    isotopes = {"is_isotope": True, "mass_variances": variances, "use_isotope_two_sided_weights": True}
    peer.run_thermal_conductivity(temperatures=[300], is_LBTE=True, **isotopes)
    theirs, options = peer.thermal_conductivity, {"integration": "tetrahedron", "mass_variances": variances}
    ours = api.compute_conductivity(
        api.read_force_constants(folder), api.KappaSettings(temperature=300, mesh=(7,) * 3, **options)
    )
    for name, wanted in (("3ph", theirs.gamma), ("isotope", theirs.gamma_isotope)):
        assert ours.weights @ ours.widths[name] == pytest.approx(theirs.grid_weights @ wanted.squeeze(), rel=1e-3)
    assert ours.kappa_sma[0, 0] == pytest.approx(theirs.kappa_RTA.ravel()[0], rel=1e-3)
    assert (ours.kappa - ours.kappa_coherent)[0, 0] == pytest.approx(theirs.kappa.ravel()[0], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('length: "angstrom"', 'length: "cubit"'), "unit 'cubit' is not known"),
        (lambda text: text + "\na: &a [1]\nb: [*a, *a]\n", "aliases"),
        (lambda text: text + "\nnac:\n  dielectric_constant: []\n", "Born charges"),
        (lambda text: text[: text.index("\nsupercell:")], "'(phonon_)?supercell' is missing|has the shape"),
        (lambda text: text + "\n  - [", "not valid YAML"),
        (lambda text: text + "\nx: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(folder, change, message):
    path = folder / "phono3py.yaml"
    path.write_text(change(path.read_text()))
    with pytest.raises(FormatError, match=message):
        api.read_force_constants(folder)


@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_our_file_of_modes_has_the_datasets_of_its_own(peer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    peer.mesh_numbers, peer.sigmas, variances = [5, 5, 5], [0.4], [1e-3, 1e-3]
    peer.init_phph_interaction()
    peer.run_thermal_conductivity(temperatures=[300], is_isotope=True, mass_variances=variances, write_kappa=True)
    peer.save("phono3py.yaml", settings={"force_constants": False})
    write_fc2_to_hdf5(peer.fc2), write_fc3_to_hdf5(peer.fc3)
    settings = api.KappaSettings(temperature=300, mesh=(5, 5, 5), mc3=(5, 5, 5), sigma=0.4, mass_variances=variances)
    api.export_modes("ours", api.compute_conductivity(api.read_force_constants(tmp_path), settings))
    with h5py.File("kappa-m555-s0.4.hdf5") as theirs, h5py.File("ours/kappa-m555.hdf5") as ours:
        assert not (np.subtract(ours["qpoint"], theirs["qpoint"]).round(9) % 1).any()
        same = "temperature", "mesh", "weight", "frequency", "heat_capacity", "gamma", "gamma_isotope"
        same += ("kappa_unit_conversion",)
        for own, name in (*zip(same, same, strict=True), ("mode_kappa_RTA", "mode_kappa"), ("kappa_RTA", "kappa")):
            assert ours[own].shape == theirs[name].shape, name
            np.testing.assert_allclose(ours[own], theirs[name], atol=1e-3 * np.max(theirs[name]), err_msg=name)
        single = (np.abs(ours["frequency"][()][..., None] - ours["frequency"][()][:, None]) < 1e-3).sum(axis=2) == 1
        for name in "group_velocity", "gv_by_gv":
            found, expected = ours[name][()][single], theirs[name][()][single]
            np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max(), err_msg=name)


@pytest.mark.parametrize(
    "model",
    [MODEL, pytest.param(models.tetragonal(orders=(2, 3)), marks=pytest.mark.long)],
    ids=["cubic", "tetragonal"],
)
def test_its_tools_read_the_modes_of_a_graded_mesh(model, tmp_path):
    settings = api.KappaSettings(temperature=300, mesh_tolerance=0.5, tolerance=0.1, mass_variances=[1e-2, 1e-2])
    result, session = api.compute_conductivity(model.force_constants(), settings), Session(tmp_path)
    api.write_conductivity(tmp_path / "kappa.h5", result)
    session.mctheat("export", "kappa.h5", "--format", "phono3py", "--output", "modes")
    (path,), session = (tmp_path / "modes").glob("kappa-m*.hdf5"), Session(tmp_path / "modes")
    with h5py.File(path) as file:
        assert file["interpolated"][()]
        assert len(file["weight"]) > len(result.weights)
    table = np.loadtxt(session.run("phono3py-kaccum", path.name).stdout.splitlines())
    bulk = result.kappa_sma + result.kappa_collective
    np.testing.assert_allclose(table[-1, 1:4], bulk.diagonal(), rtol=1e-4)
    # Half the heat is carried below the same frequency as at the nodes.
    heats = np.trace(result.mode_kappas["sma"] + result.mode_kappas["collective"], axis1=2, axis2=3).ravel()
    median = np.quantile(result.frequencies.ravel(), 0.5, weights=heats.clip(min=0), method="inverted_cdf")
    assert np.interp(np.trace(bulk) / 2, table[:, 1:4].sum(axis=1), table[:, 0]) == pytest.approx(median, rel=0.1)
