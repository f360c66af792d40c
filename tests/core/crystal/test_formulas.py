"""Formulas as chemists write them, and as they are stored."""

import pytest
from ase.build import bulk

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.formulas import chemical_formula, hill_formula

USUAL = """
    Si ZnO BAs NaCl LiH SiC SiGe BN B4C GaAs InSb PbTe SnSe Bi2Te3 MoS2 CoAs3 Mg2Si Mg3Sb2 Mn3Ge Ni3Al ZrNiSn NbFeSb
    Si3N4 CaCO3 BaSO4 Li2CO3 LiNbO3 SrTiO3 KMgF3 KZnF3 CsPbI3 MgAl2O4 Y3Al5O12 LiFePO4 ZrSiO4 K2PtH6 LiBH4 XeF2
    PbTiO3 BiFeO3 FeTiO3 CoFe2O4 CdWO4 CuFeS2 CuInSe2 AgSbTe2 Cu2ZnSnS4 Tl3VSe4 MnBi2Te4 Ba4Ga8Ge15
    Li3ClO NaClO3 BiOCl LaOF LiOH Ca(OH)2 AlOOH H2O NH3 HCl NH4Cl (NH4)2SO4 KH2PO4 NaHCO3 H3BO3 CH4 CH4N2O
"""


@pytest.mark.parametrize("usual", USUAL.split())
def test_the_usual_spelling_is_found_from_the_stored_one(usual):
    assert chemical_formula(hill_formula(usual)) == usual


def test_a_crystal_has_both_spellings():
    crystal = Crystal.from_atoms(bulk("ZnO", "wurtzite", a=3.25))
    assert (crystal.formula, crystal.chemical_formula) == ("OZn", "ZnO")
