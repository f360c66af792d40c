"""Force constants that are split over two files, and outputs in older or rarer spellings."""

import h5py
import numpy as np
import phono3py
import phonopy
import pytest
from field_cases import FIELD, MARKS, exact

from aiida_mctheat import api
from aiida_mctheat.formats.vasp.vasprun import read_frames

pytestmark = MARKS


@pytest.mark.parametrize(
    ("source", "mesh", "wanted"),
    [
        ("phono3py-1x-folder", (9, 9, 9), [120.0] * 3),
        ("alamode-two-xml", (9, 9, 5), [47.2, 47.2, 54.7]),
        ("q2r-with-thirdorder", (8, 8, 8), [89.9, 92.6, 92.9]),
    ],
)
def test_two_files_are_joined(field_kappa, source, mesh, wanted):
    np.testing.assert_allclose(np.diag(field_kappa(source, *exact(*mesh))["kappa_sma"]), wanted, atol=0.1)


def test_a_fourth_order_scatters(field_kappa):
    result = field_kappa("phono3py-fc4", "--temperature", 800, "--mesh", 7, 7, 7)
    assert "4ph" in result["settings"]["scattering"]
    assert any("order 3 is zero" in text for text in result["warnings"])


@pytest.mark.filterwarnings("ignore:order 3 is zero")
def test_a_fourth_order_is_that_of_its_file():
    """The energy of random displacements, as a sum over our clusters and as one over the file's array."""
    folder = FIELD / "phono3py-fc4"
    constants = api.read_force_constants(folder)
    large = phono3py.load(folder / "phono3py_params.yaml", produce_fc=False).supercell
    supercell = api.Supercell.match(
        constants.crystal, api.Crystal.of(large.cell, large.scaled_positions, large.numbers)
    )
    moves, term = np.random.default_rng(0).normal(size=(len(large), 3)), constants.terms[4]
    with h5py.File(folder / "fc4.hdf5") as file:
        row = file["fc4"][0]
    ours = theirs = 0
    for cell in supercell.cells:
        seen = moves[supercell.index(supercell.atoms, supercell.cells + cell - supercell.cells[0])]
        theirs += np.einsum("jklabcd,a,jb,kc,ld", row, seen[0], seen, seen, seen)
        sites = moves[supercell.index(term.clusters.atoms, term.clusters.cells + cell)]
        ours += np.einsum("nabcd,na,nb,nc,nd", term.values, *sites.swapaxes(0, 1))
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_the_xml_of_self_consistent_phonons(mctheat, tmp_path):
    mctheat("convert", FIELD / "alamode-scph-xml/STO222_scph_300K.xml.xz", "--format", "phonopy", "--output", "out")
    peer = phonopy.load(tmp_path / "out/phonopy.yaml", force_constants_filename=tmp_path / "out/FORCE_CONSTANTS")
    peer.run_qpoints([[0.5, 0, 0]])
    np.testing.assert_allclose(33.35641 * peer.qpoints.frequencies[0, [0, -1]], [115.4, 740.3], atol=0.1)


def test_the_steps_of_vasp():
    frames = list(read_frames(FIELD / "vasp-outputs/vasprun.ml_md.xml.gz"))
    assert (len(frames), sum(frame.learned for frame in frames)) == (100, 80)
    assert [frame.kinds.tolist() for frame in read_frames(FIELD / "vasp-outputs/vasprun.xe.xml.gz")] == [[54]] * 7
