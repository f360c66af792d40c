"""CIFs as databases and old programs write them. ASE's tables of the space groups are the peer."""

import numpy as np
import pytest
from ase.spacegroup import Spacegroup, crystal

from aiida_mctheat import api
from aiida_mctheat.core.crystal.symmetry import space_group
from aiida_mctheat.core.errors import FormatError

CUBE = 5.431, 5.431, 5.431, 90, 90, 90
HEXAGONAL = 3.19, 3.19, 5.19, 90, 90, 120
TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"


def cif(symbol, cell, *sites, more="", columns="", name="x"):
    lines = [f"data_{name}", f"_symmetry_space_group_name_H-M '{symbol}'" if symbol else "", more]
    lines += [f"_cell_{tag} {value}" for tag, value in zip(TAGS, cell, strict=True)]
    lines += ["loop_", *(f"_atom_site_{tag}" for tag in f"label fract_x fract_y fract_z {columns}".split()), *sites]
    return "\n".join(lines) + "\n"


def operations(*triplets):
    return "\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", *triplets])


@pytest.fixture
def read(tmp_path):
    def read(text, block=""):
        (tmp_path / "a.cif").write_text(text)
        return api.read_structure(f"{tmp_path / 'a.cif'}{block}")

    return read


def assert_same_sites(found, wanted):
    atoms, _, distances = found.locate(wanted.get_scaled_positions())
    assert len(found) == len(wanted)
    assert distances.max() < 1e-9
    np.testing.assert_array_equal(found.numbers[atoms], wanted.numbers)


@pytest.mark.parametrize(
    ("symbol", "number", "setting", "cell"),
    [
        ("P 21/c", 14, 1, (9, 10, 11, 90, 101, 90)),
        ("P21/n", 14, 2, (9, 10, 11, 90, 101, 90)),
        ("Cmca", 64, 1, (13, 14, 15, 90, 90, 90)),
        ("P n n n :2", 48, 2, (9, 10, 11, 90, 90, 90)),
        ("I 41/a m d S", 141, 1, (19, 19, 23, 90, 90, 90)),
        ("I 41/a m d Z", 141, 2, (19, 19, 23, 90, 90, 90)),
        ("R -3 c", 167, 1, (19, 19, 23, 90, 90, 120)),
        ("R -3 c", 167, 2, (13, 13, 13, 55, 55, 55)),
        ("R -3 m :R", 166, 2, (13, 13, 13, 55, 55, 55)),
        ("P6_3/mmc", 194, 1, (19, 19, 23, 90, 90, 120)),
        ("PA3", 205, 1, (19, 19, 19, 90, 90, 90)),
        ("F 41/d -3 2/m (origin choice 2)", 227, 2, (29, 29, 29, 90, 90, 90)),
    ],
)
def test_a_symbol_in_any_setting_and_spelling(read, symbol, number, setting, cell):
    wanted = crystal("Ge", [(0.031, 0.173, 0.291)], spacegroup=number, setting=setting, cellpar=cell)
    assert_same_sites(read(cif(symbol, cell, "Ge1 0.031(2) 0.173(11) .291")), wanted)


@pytest.mark.parametrize(
    ("symbol", "site", "more"),
    [
        ("F d -3 m :2", "Si1 0.125 0.125 0.125", "_space_group_IT_number 227"),
        ("F d -3 m", "Si1 0.125 0.125 0.125", "_space_group.IT_coordinate_system_code 2"),
        ("", "Si1 0.125 0.125 0.125", "_symmetry_space_group_name_Hall '-F 4vw 2vw 3'"),
        ("F d -3 m", "Si1 0.125 0.125 0.125", ""),
        ("F d 3 m", "SI1 0 0 0", ""),
        ("", "Si 0 0 0", "_symmetry_Int_Tables_number 227\n_chemical_formula_sum Si\n_cell_formula_units_Z 8"),
    ],
)
@pytest.mark.filterwarnings("ignore:the CIF names no origin")
@pytest.mark.filterwarnings("ignore:the label 'SI' is read as Si")
def test_silicon_about_either_origin(read, symbol, site, more):
    found = read(cif(symbol, CUBE, site, more=more))
    assert (found.symbols, space_group(found)) == (["Si"] * 8, "Fd-3m (227)")
    np.testing.assert_allclose(found.bond_lengths(), 5.431 * np.sqrt(3) / 4)


def test_an_origin_that_is_inferred_is_told_and_one_in_doubt_is_asked_for(read):
    with pytest.warns(api.MctheatWarning, match="names no origin, and choice 2 is taken"):
        read(cif("F d -3 m", CUBE, "Si1 0.125 0.125 0.125"))
    cristobalite = "F d -3 m", (7.16, 7.16, 7.16, 90, 90, 90), "Si1 0 0 0", "O1 0.125 0.125 0.125"
    with pytest.raises(FormatError, match="two origins"):
        read(cif(*cristobalite))
    with pytest.warns(api.MctheatWarning, match="names no origin.*its cell has"):
        assert read(cif(*cristobalite, more="_chemical_formula_sum 'O2 Si'")).formula == "O2Si"


def test_listed_operations_go_before_the_symbol(read):
    def triplet(turn, shift):
        terms = ([f"{step:+d}*{axis}" for step, axis in zip(row, "XYZ", strict=True) if step] for row in turn)
        return ", ".join(f"{move:.4f}{''.join(row)}" for move, row in zip(shift, terms, strict=True))

    listed = operations(*(f"'{triplet(*each)}'" for each in Spacegroup(227, 2).get_symop()))
    wanted = crystal("Si", [(0.125,) * 3], spacegroup=227, setting=2, cellpar=CUBE)
    assert_same_sites(read(cif("F d -3 m :1", CUBE, "Si1 0.125 0.125 0.125", more=listed)), wanted)
    with pytest.warns(api.MctheatWarning, match="give 1 atoms and are used.* would give 4"):
        read(cif("F m -3 m", CUBE, "Ar1 0 0 0", more=operations("x,y,z")))


@pytest.mark.parametrize("thirds", ["0.333 0.667", "0.3333 0.6666", "0.33 0.67", "0.33333(3) -0.33333"])
@pytest.mark.filterwarnings("ignore:rounded coordinates")
def test_rounded_special_positions(read, thirds):
    found = read(cif("P 63 m c", HEXAGONAL, f"Ga1 {thirds} 0", f"N1 {thirds} 0.377"))
    assert_same_sites(
        found, crystal("GaN", [(1 / 3, 2 / 3, 0), (1 / 3, 2 / 3, 0.377)], spacegroup=186, cellpar=HEXAGONAL)
    )


def test_rounded_thirds_with_no_symmetry_given(read):
    with pytest.warns(api.MctheatWarning, match="put on their special positions"):
        found = read(cif("P 1", HEXAGONAL, "Mg1 0.333 0.667 0.25", "Mg2 0.667 0.333 0.75"))
    assert space_group(found) == "P6_3/mmc (194)"


@pytest.mark.parametrize(
    ("sites", "options", "symbols"),
    [
        (["MG1 0 0 0", "O1 .5 .5 .5"], {}, ["Mg", "O"]),
        (["M1 0 0 0 Mg2+", "X .5 .5 .5 O-2"], {"columns": "type_symbol"}, ["Mg", "O"]),
        (["CA1 0 0 0", "SI1 .5 .5 .5"], {"more": "_chemical_formula_sum 'C Si'"}, ["C", "Si"]),
        (["CaA 0 0 0", "Ow .5 .5 .5", "Ca2 .5 .5 0"], {}, ["Ca", "O"]),
    ],
)
def test_labels_and_types(read, sites, options, symbols):
    assert read(cif("F m -3 m", CUBE, *sites, **options)).symbols == list(np.repeat(symbols, 4))


def test_deuterium_keeps_its_mass(read):
    found = read(cif("F m -3 m", CUBE, "Li 0 0 0", "D1 .5 .5 .5", more="_chemical_formula_sum 'D Li'"))
    assert (found.symbols[-1], found.masses[-1]) == ("H", pytest.approx(2.014, abs=1e-3))


def test_free_text_and_loose_syntax_do_not_matter(read):
    more = "loop_\n_publ_author_name\n'O'Neil, A.' B\n_publ_section_title\n;\ndata_no _cell_length_a 1\n;\n"
    text = cif("", CUBE, "", "Ar1 0 0 0 # the only one", more=more + "_symmetry_space_group_name_H-M F m -3 m # fcc")
    assert len(read(text.replace("loop_\n_atom", "LOOP_ _ATOM").replace("\n", "\r\n"))) == 4


def test_one_of_several_blocks_is_chosen(read):
    text = "data_global\n_journal_year 1979\n" + cif("F m -3 m", CUBE, "Ar 0 0 0", name="1000053")
    text += cif("I m -3 m", CUBE, "K 0 0 0", name="Metal")
    with pytest.raises(FormatError, match=r"a\.cif@1 .* 1: 1000053, 2: Metal"):
        read(text)
    assert [read(text, f"@{block}").formula for block in (1, 2, 1000053, "metal")] == ["Ar", "K", "Ar", "K"]
    with pytest.raises(FormatError, match="no one block '3'"):
        read(text, "@3")


@pytest.mark.parametrize(
    ("symbol", "sites", "options", "message"),
    [
        ("F m -3 m", ["Cu1 0 0 0", "Ni1 .5 .5 0"], {}, "two elements on one site, Cu1 and Ni1"),
        ("F m -3 m", ["Cu1 0 0 0 0.95(1)"], {"columns": "occupancy"}, "partly occupied"),
        ("F m -3 m", ["Cu1 0.04 0 0"], {}, "split site"),
        ("F m -3 m", ["Cu1 0 0 0 8"], {"columns": "symmetry_multiplicity"}, "4 copies, but its multiplicity is 8"),
        ("F m -3 m", ["Cu1 0 0 0"], {"more": "_chemical_formula_sum 'Cu O'"}, "has 4 Cu, but"),
        ("F m -3 m", ["Cu1 0 0 0"], {"more": "_chemical_formula_sum Cu\n_cell_formula_units_Z 2"}, "Z is 2"),
        ("F m -3 m", ["Wat1 0 0 0"], {}, "'Wat1' names no element"),
        ("F m -3 m", ["Cu1 0 0 ?"], {}, "must be a number"),
        ("F m -3 m", ["Cu1 0 0 0", "O1 .5 .5"], {}, "cannot be read as a CIF"),
        ("F m -3 m", ["Cu1 0 0 0"], {"more": "_space_group_IT_number 221"}, "different space groups"),
        ("F m -3 q", ["Cu1 0 0 0"], {"more": "_space_group_IT_number 225"}, "is not known"),
        ("P 63 m c", ["Cu1 0 0 0"], {}, "does not have the symmetry"),
        ("", ["Cu1 0 0 0"], {"more": operations("x,y,z", "-y,x,z")}, "no group"),
    ],
)
def test_a_structure_that_is_not_what_it_claims_is_refused(read, symbol, sites, options, message):
    with pytest.raises(FormatError, match=message):
        read(cif(symbol, CUBE, *sites, **options))


def magnetic(operations, centrings, moments, spelling="_space_group_symop_magn_{}.xyz", axes="crystalaxis"):
    lines = ["loop_", spelling.format("operation"), *operations, "loop_", spelling.format("centering"), *centrings]
    lines += ["loop_", "_atom_site_moment.label", *(f"_atom_site_moment.{axes}_{axis}" for axis in "xyz"), *moments]
    return "\n".join(lines)


@pytest.mark.parametrize("spelling", ["_space_group_symop_magn_{}.xyz", "_space_group_symop.magn_{}_xyz"])
def test_a_centring_that_reverses_time_gives_an_antiferromagnet(read, spelling):
    more = magnetic(["x,y,z,+1", "-x,-y,-z,+1"], ["x,y,z,+1", "x+1/2,y+1/2,z+1/2,-1"], ["Cr1 0.6(1) 0.8 0"], spelling)
    found = read(cif("", CUBE, "Cr1 0 0 0", "O1 .25 0 0", more=more))
    assert found.symbols == ["Cr"] * 2 + ["O"] * 4
    np.testing.assert_allclose(found.magnetic_moments, [1, -1, 0, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("axes", ["crystalaxis", "Cartn"])
def test_moments_turn_as_axial_vectors(read, axes):
    """A threefold axis, and a mirror across it that reverses time."""
    turns = ["x,y,{}", "-y,x-y,{}", "-x+y,-x,{}"]
    listed = [turn.format(end) for end in ("z,+1", "-z,-1") for turn in turns]
    found = read(cif("", HEXAGONAL, "Mn1 .4 .1 .25", more=magnetic(listed, ["x,y,z,+1"], ["Mn1 2 0 1"], axes=axes)))
    root = np.sqrt(3)
    wanted = [[x, y, z] for z in (1, -1) for x, y in ((2, 0), (-1, root), (-1, -root))]
    np.testing.assert_allclose(found.magnetic_moments, wanted, atol=1e-12)


def test_time_reversal_may_have_its_own_column(read):
    tags = [f"_space_group_symop_operation_{name}" for name in ("xyz", "timereversal")]
    moments = [f"_atom_site_moment_{name}" for name in ("label", "crystalaxis_x", "crystalaxis_y", "crystalaxis_z")]
    more = "\n".join(["loop_", *tags, "x,y,z +1", "x+1/2,y+1/2,z+1/2 -1", "loop_", *moments, "Cr1 0 0 1"])
    assert read(cif("", CUBE, "Cr1 0 0 0", more=more)).magnetic_moments == pytest.approx([1, -1])


def test_a_moment_that_its_site_forbids_is_left_out(read):
    more = magnetic(["x,y,z,+1", "-x,-y,-z,-1"], ["x,y,z,+1"], ["Cr1 0 0 1"])
    with pytest.warns(api.MctheatWarning, match="lacks the symmetry"):
        assert read(cif("", CUBE, "Cr1 0 0 0", more=more)).magnetic_moments is None


@pytest.mark.parametrize(
    ("site", "keywords", "words"),
    [
        ("Cr1 0 0 0", {"more": "_space_group_magn.number_BNS 229.143"}, "number_bns alone"),
        ("Cr1 0 0 0", {"more": "loop_\n_space_group_symop_magn_ssg_operation.algebraic\nx1,x2,x3,x4,+1"}, "superspace"),
        ("Cr1 0 0 0 2", {"columns": "symmetry_multiplicity"}, "its multiplicity is 2"),
        ("Ca1 0 0 0", {"more": "_chemical_formula_sum 'Ca (OH)2'"}, "has 1 Ca, but"),
    ],
)
def test_sites_that_are_not_all_the_atoms_are_refused(read, site, keywords, words):
    with pytest.raises(FormatError, match=words):
        read(cif("", CUBE, site, **keywords))


def test_the_structural_formula_stands_in_for_the_sum(read):
    sites = "Ca1 0 0 0", "C1 .5 0 0", "O1 0 .5 0", "O2 0 0 .5", "O3 .5 .5 .5"
    assert read(cif("", CUBE, *sites, more="_chemical_formula_sum 'Ca CO3'")).chemical_formula == "CaCO3"
    with pytest.warns(api.MctheatWarning, match="may lack atoms"):
        read(cif("", CUBE, *sites[:3], more="_chemical_formula_structural 'Ca (C O3)'"))


@pytest.mark.filterwarnings("error")
def test_loops_of_one_row_and_of_none(read):
    text = cif("", CUBE, "Cr1 0 0 0", more=magnetic(["x,y,z,+1"], ["x,y,z,+1"], []))
    found = read(text.replace("_cell_length_a ", "loop_\n_cell_length_a\n"))
    np.testing.assert_allclose(found.cell, CUBE[0] * np.eye(3), atol=1e-12)
    assert found.magnetic_moments is None
