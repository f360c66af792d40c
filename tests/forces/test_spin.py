"""Magnetic moments reach the sources of forces. Abinit is the real one, on hydrogen atoms that are far apart."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.errors import MctheatWarning
from aiida_mctheat.forces.abinit import AbinitSource, born_charges
from aiida_mctheat.forces.calculators import AseSource
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.metals import metal_advice
from aiida_mctheat.formats.born import from_json, read_born
from aiida_mctheat.mlip.configurations import rattled_cells

FOLDER = Path(shutil.which("abinit") or "").resolve().parent.parent / "share" / "abinit" / "psp"
NAMES = {"H": "1h.1.hgh", "He": "2he.2.hgh", "Al": "13al.3.hgh", "P": "15p.5.hgh"}
needs_abinit = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs Abinit (Debian: abinit, abinit-data)")


def abinit(**settings):
    files = {element: str(FOLDER / name) for element, name in NAMES.items()}
    return AbinitSource(pseudopotentials=files, **{"ecut": 3, "kpts": [1, 1, 2], **settings})


def pair(moments, shift=0.0, symbols="H2"):
    return Atoms(symbols, [(0, 0, 0), (1.7 + shift, 1.9, 1.9)], cell=[3.8] * 3, pbc=True, magmoms=moments)


class Magnetic(EMT):
    """Its energy is the sum of the squares of the moments that it is given."""

    def calculate(self, atoms, *more):
        super().calculate(atoms, *more)
        self.results["free_energy"] = (atoms.get_initial_magnetic_moments() ** 2).sum()


def test_a_calculator_gets_the_moments_and_the_store_tells_them_apart(tmp_path):
    labeller = Labeller(AseSource(calculator=f"{__name__}.Magnetic"), tmp_path, tmp_path / "store", ["Ni"])
    for moment in (0.5, 2.0, 0.5):
        supercell = Supercell.build(Crystal.from_atoms(bulk("Ni")).with_moments({"Ni": moment}), np.diag([2, 1, 1]))
        (label,) = labeller.displaced(supercell.crystal, np.zeros((1, 2, 3)))
        (rattled,) = labeller.all_of(rattled_cells(supercell, 300, 0.01, 1, np.random.default_rng(0)))
        assert label.energy == rattled.energy == 2 * moment**2
    assert labeller.reused == 2


@needs_abinit
def test_abinit_finds_a_mott_insulator_whichever_way_its_moments_point(tmp_path):
    evaluator = abinit().open(tmp_path, ["H"])
    near, far = (evaluator.label(pair([1, -1], shift)) for shift in (0, 0.02))
    force = (near.forces[1, 0] + far.forces[1, 0]) / 2
    assert force == pytest.approx((near.energy - far.energy) / 0.02, rel=0.01)
    canted = evaluator.label(pair([[1, 0, 0], [-0.9, 0.1, 0]]))
    np.testing.assert_allclose(canted.forces, near.forces, atol=2e-3)
    assert not evaluator.notes
    assert evaluator.label(pair(None)).energy > near.energy + 0.1


@needs_abinit
def test_the_response_of_a_ferromagnet_is_that_of_its_atoms(tmp_path):
    """Neutral atoms have no Born charges, and the charges keep the moments of their structure."""
    found = born_charges(Crystal.from_atoms(pair([1, 0], symbols="HHe")), abinit(kpts=[2, 2, 2]), tmp_path)
    np.testing.assert_allclose(found["born_charges"], 0, atol=0.1)
    assert 1.1 < found["dielectric"][0][0] < 2
    assert from_json(found).crystal.magnetic_moments.tolist() == [1, 0]


@needs_abinit
def test_the_error_of_neutrality_falls_with_the_k_mesh(tmp_path):
    crystal = Crystal.from_atoms(bulk("AlP", "zincblende", a=5.42))
    with pytest.warns(MctheatWarning, match="missed neutrality"):
        coarse, fine = (born_charges(crystal, abinit(ecut=2, kpts=[size] * 3), tmp_path) for size in (2, 3))
    assert coarse["neutrality_error"] > 2 * fine["neutrality_error"] > 0.2
    np.testing.assert_allclose(np.sum(coarse["born_charges"], axis=0), 0, atol=1e-12)
    with pytest.warns(MctheatWarning, match="^coarse$"):
        from_json({**coarse, "warnings": ["coarse"]})


def test_an_oxide_of_iron_must_say_whether_it_is_magnetic():
    oxide = bulk("FeO", "rocksalt", a=4.3)
    (text,) = abinit().spin_warnings(oxide)
    assert text.startswith("FeO is computed without spin")
    assert not abinit(variables={"nsppol": 1}).spin_warnings(oxide)
    oxide.set_initial_magnetic_moments([0, 0])
    assert not abinit().spin_warnings(oxide)


def test_only_a_salt_of_a_magnetic_element_is_told_of_a_hubbard_u():
    assert ["Hubbard" in metal_advice(Atoms(name)) for name in ("FeO", "TiN", "NiAl")] == [True, False, False]


def test_the_charges_of_the_chemical_cell_serve_an_antiferromagnet(tmp_path):
    crystal = Crystal.from_atoms(bulk("NiO", "rocksalt", a=4.17) * (2, 1, 1)).with_moments({"Ni": [2, -2]})
    rows = [" ".join(map(str, value * np.eye(3).ravel())) for value in (5.7, 2.2, -2.2)]
    (tmp_path / "BORN").write_text("\n".join(["14.4", *rows]))
    with pytest.warns(MctheatWarning, match=r"first has each atom: Ni \+2.20, O -2.20"):
        charges = read_born(tmp_path / "BORN", crystal).on(crystal).charges
    np.testing.assert_allclose(charges[:, 0, 0], [2.2, -2.2, 2.2, -2.2])
