"""Structures as the users of DFT codes and of magnetic databases have them."""

import csv

import numpy as np
import pytest
from field_cases import FIELD, MARKS, SHARED

from aiida_mctheat import api
from aiida_mctheat.core.crystal.formulas import chemical_formula, hill_formula
from aiida_mctheat.protocols.cells import describe

pytestmark = MARKS


def test_a_magnetic_cif_has_all_its_atoms_and_the_moments_that_pymatgen_finds():
    path = FIELD / "magnetic-cif" / "Mn3Ge.mcif"
    crystal = api.read_structure(path)
    assert crystal.symbols == ["Mn"] * 6 + ["Ge"] * 2
    assert describe(crystal).startswith("Mn3Ge, P6_3/mmc (194), 8 atoms")
    (peer,) = pytest.importorskip("pymatgen.io.cif").CifParser(path).parse_structures(primitive=False)
    atoms = crystal.locate(peer.frac_coords)[0]
    moments = np.array([each.global_moment for each in peer.site_properties["magmom"]])
    own = crystal.magnetic_moments[atoms]
    np.testing.assert_allclose(own @ crystal.cell.T, moments @ peer.lattice.matrix.T, atol=1e-3)


def test_an_input_of_pw_is_a_structure_to_run(mctheat):
    potential = "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
    small = "--protocol", "fast", "--sampler", "displacements", "--set=md.supercell=2,2,2", "--set=kappa.mesh=3,3,3"
    done = mctheat("run", FIELD / "qe-input-structure" / "scf.in", "--temperatures", 300, *potential, *small)
    assert "Si, Fd-3m (227), 2 atoms" in done.stderr
    assert "Lattice κ" in done.stdout


def test_formulas_are_spelt_as_their_sources_spell_them():
    for path in (SHARED / "crystals").glob("*.cif"):
        assert api.read_structure(path).chemical_formula in path.stem.split("-")
    with (SHARED / "measured" / "kappa_300K.csv").open() as stream:
        formulas = [row["formula"] for row in csv.DictReader(stream)]
    assert [chemical_formula(hill_formula(each)) for each in formulas] == formulas
