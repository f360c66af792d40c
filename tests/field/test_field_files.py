"""Structures, frames and force constants as the users of other codes have them."""

import re
import shutil

import numpy as np
import pytest
from field_cases import FIELD, MARKS, THREE_PHONONS

from aiida_mctheat import api
from aiida_mctheat.core.crystal.symmetry import space_group

pytestmark = MARKS


@pytest.fixture
def run(mctheat):
    def compute(name, style, *words, status=0):
        small = "--protocol", "fast", "--settings", FIELD / "tiny.json", "--temperatures", 300
        return mctheat("run", FIELD / "structures" / name, *small, "--pair-style", style, *words, status=status)

    return compute


# The slowest come first, so that no worker is left with them at the end.
def test_graphite_whose_layers_slide(run):
    small = "--set=md.supercell=3,3,2", "--set=nvt.interval=0.1", "--set=npt.interval=0.2"
    done = run("graphite.vasp", "airebo 2.5 1 0", "--pair-coeff", "* * CH.airebo C", *small)
    assert "atom types: 1 C" in done.stderr
    assert "layers slide" in done.stderr
    assert "melted" not in done.stderr
    assert "Lattice κ" in done.stdout
    assert "finer mesh" in done.stderr


def test_an_alloy_whose_types_are_numbers(field_steps):
    frames, said = field_steps("structures/AuCu3.vasp", "eam", "1 1 Cu_u3.eam", "2 2 Au_u3.eam", supercell=[3, 3, 3])
    assert frames["atom_types"] == ["Cu", "Au"]
    assert "volume" not in said


def test_a_metal(field_steps):
    said = field_steps("structures/NiAl.vasp", "eam/alloy", "* * NiAlH_jea.eam.alloy Ni Al", supercell=[3, 3, 3])[1]
    assert "electrons" in said
    assert "Born" not in said


def test_a_cell_too_large_for_a_dense_fit(run):
    done = run("Si200.vasp", "sw", "--pair-coeff", "* * Si.sw Si", "--set", "fit.solver=dense", status=1)
    assert re.search(r"a fit of \d+ parameters needs about \d+ GB", done.stderr)
    assert "started" not in done.stderr


def test_types_against_their_files_are_refused(run):
    lines = "--pair-coeff", "1 1 Cu_u3.eam", "--pair-coeff", "2 2 Au_u3.eam"
    assert "is for Cu" in run("AuCu3.vasp", "eam", *lines, "--elements", "Au,Cu", status=1).stderr


def test_gan_with_a_noisy_lattice(field_fit, tmp_path):
    noisy = field_fit("gan-noisy-lattice", "--cutoffs", "5.3,3.3")
    for folder in ("gan-noisy-lattice", "gan-noisy-lattice/clean"):
        for path in (FIELD / folder).glob("infile.*"):
            shutil.copyfile(path, tmp_path / path.name)
    clean = field_fit(tmp_path, "--cutoffs", "5.3,3.3")
    assert noisy["unknowns"] == clean["unknowns"] == [79, 204]
    assert clean["sigma_anh"] == pytest.approx(0.0766, abs=5e-5)
    # The mean of the noise moves the free coordinate of wurtzite, which no symmetry restores.
    assert noisy["sigma_anh"] == pytest.approx(0.0766, rel=0.005)


@pytest.mark.parametrize(
    ("source", "words", "wanted"),
    [
        ("si-bohr-yaml/phono3py_params-qe-Si222.yaml.xz", ("--mesh", 11, 11, 11), [121.4] * 3),
        ("aln-many-displacements", ("--mesh", 7, 7, 5, "--sigma", 0.2), [212.09, 212.09, 222.92]),
        ("si-conventional-yaml", ("--mesh", 11, 11, 11), [119.1] * 3),
        ("si-conventional-yaml/with-fc", ("--mesh", 11, 11, 11), [119.1] * 3),
        ("nacl-sum-rule", ("--mesh", 9, 9, 9, "--integration", "tetrahedron"), [7.88] * 3),
        ("znte", ("--mesh", 14, 14, 14), [34.3] * 3),
        ("znte", ("--mesh", 14, 14, 14, "--integration", "tetrahedron"), [52.84] * 3),  # by phono3py 4.14
    ],
)
def test_single_mode_kappa(field_kappa, source, words, wanted):
    result = field_kappa(source, *THREE_PHONONS, *words)
    np.testing.assert_allclose(result["kappa_sma"], np.diag(wanted), atol=0.005 * max(wanted))
    assert not [text for text in result["warnings"] if "sum rule" in text]


def test_orders_of_different_crystals(mctheat):
    done = mctheat("kappa", FIELD / "si-mismatched-orders", *THREE_PHONONS, "--mesh", 9, 9, 9, status=1)
    assert "atom 2" in done.stderr


def test_an_old_yaml_file(field_fit):
    result = field_fit("nacl-old-yaml", "--cutoffs", 5)
    assert (result["space_group"], result["polar"]) == ("Fm-3m (225)", True)


def test_a_blank_label(field_kappa):
    words = "--temperature", 300, "--scattering", "isotope", "--boundary-length", 100, "--mesh", 3, 3, 3
    assert [atom["element"] for atom in field_kappa("nacl-blank-label/NaCl.fc.xz", *words)["atoms"]] == ["Na", "Cl"]


def test_a_folder_of_outputs(field_fit):
    structure = FIELD / "batio3-vaspruns" / "POSCAR_ref_supercell"
    assert field_fit("batio3-vaspruns", "--structure", structure, "--cutoffs", "3.9,3.0")["frames"] == 3


def test_alamode(field_kappa, field_fit, tmp_path):
    """Our sums are exact. The field's 111.4 is 0.7% above ours, within the default sampling tolerance of 1%."""
    words = "--temperature", 300, "--mesh", 19, 19, 19, "--mc3", 19, 19, 19
    assert field_kappa("si-alamode", *words)["kappa_mean"] == pytest.approx(111.4, rel=0.01)
    field_fit("si-alamode", "--cutoffs", "5.39,5.39")
    assert field_kappa(tmp_path / "ifc.h5", *words)["kappa_mean"] == pytest.approx(105.5, rel=0.005)


@pytest.mark.parametrize(
    ("name", "formula", "atoms", "group"),
    [
        ("upper_SI", "Si", 8, "Fd-3m (227)"),
        ("upper_MG", "MgO", 8, "Fm-3m (225)"),
        ("Si_origin2", "Si", 8, "Fd-3m (227)"),
        ("GaN_3dec", "GaN", 4, "P6_3mc (186)"),
    ],
)
@pytest.mark.filterwarnings("ignore:the label 'SI' is read as Si")
@pytest.mark.filterwarnings("ignore:the CIF names no origin")
@pytest.mark.filterwarnings("ignore:rounded coordinates in GaN_3dec")
def test_cifs(name, formula, atoms, group):
    crystal = api.read_structure(FIELD / "cif" / f"{name}.cif")
    assert (crystal.formula, len(crystal), space_group(crystal)) == (formula, atoms, group)


def test_cifs_that_are_not_one_crystal():
    with pytest.raises(api.MctheatError, match="one site"):
        api.read_structure(FIELD / "cif" / "shared_site.cif")
    with pytest.raises(api.MctheatError, match="@"):
        api.read_structure(FIELD / "cif" / "two_blocks.cif")
    assert len({api.read_structure(f"{FIELD}/cif/two_blocks.cif@{block}").formula for block in (1, 2)}) == 2
