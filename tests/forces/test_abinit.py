"""Real Abinit as a source of forces and of Born charges."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import GPa
from conftest import EXAMPLES

from aiida_mctheat.calculations.common import EXIT_STATUS
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError, SettingsError
from aiida_mctheat.forces.abinit import AbinitSource, born_charges
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.labels import label_of

ABINIT = shutil.which("abinit")
PSEUDOPOTENTIALS = Path(ABINIT or "").resolve().parent.parent / "share" / "abinit" / "psp"
pytestmark = pytest.mark.skipif(
    not (ABINIT and PSEUDOPOTENTIALS.is_dir()),
    reason="needs Abinit and its pseudopotentials (Debian: abinit, abinit-data)",
)


def abinit_labels(tmp_path, frames, **settings):
    names = {"Al": "13al.3.hgh", "Si": "14si.4.hgh"}
    files = {element: str(PSEUDOPOTENTIALS / name) for element, name in names.items()}
    reference = AbinitSource(pseudopotentials=files, **{"ecut": 4, **settings})
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        labelled = Labeller(reference, tmp_path, tmp_path / "store", frames[0].get_chemical_symbols()).label(frames)
    return list(map(label_of, labelled)), any("looks metallic" in str(each.message) for each in issued)


def moved(atoms, shift):
    atoms = atoms.copy()
    atoms.positions[0, 2] += shift
    return atoms


def test_the_energy_of_a_metal_matches_its_forces(tmp_path):
    pair = Atoms("Al2", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[2.83, 2.83, 4.0], pbc=True)
    (near, far), said = abinit_labels(tmp_path, [moved(pair, 0.14), moved(pair, 0.16)], kpts=[4, 4, 4])
    assert said
    assert (near.forces[0, 2] + far.forces[0, 2]) / 2 == pytest.approx((near.energy - far.energy) / 0.02, rel=2e-3)
    assert abinit_labels(tmp_path, [moved(pair, 0.14)], kpts=[4, 4, 4])[1]  # from the store


@pytest.mark.long
def test_aluminium_with_the_defaults_is_near_a_converged_run(tmp_path):
    """That has another kind of smearing, and a finer mesh. Fixed occupations are far from both."""
    converged = {"kpts": [24] * 3, "variables": {"occopt": 7, "tsmear": 0.005, "nband": 5}}
    found, wanted, fixed = (
        abinit_labels(tmp_path, [bulk("Al", a=4.0)], **settings)[0][0]
        for settings in ({}, converged, {"kpts": [8] * 3, "metal": False})
    )
    assert abs(found.energy - wanted.energy) < 0.005 < 0.1 < abs(fixed.energy - wanted.energy)
    assert abs(found.stress[0] - wanted.stress[0]) < 0.3 * GPa < GPa < abs(fixed.stress[0] - wanted.stress[0])


def test_the_gap_tells_a_metal_from_an_insulator_whose_labels_stay(tmp_path):
    """Silicon is a metal in the simple cubic phase, with an even number of electrons."""
    diamond, cubic = moved(bulk("Si", a=5.43), 0.1), bulk("Si", "sc", a=2.5)
    (found,), said = abinit_labels(tmp_path, [diamond], kpts=[2, 2, 2])
    (fixed,), _ = abinit_labels(tmp_path, [diamond], kpts=[2, 2, 2], variables={"occopt": 1})
    assert not said
    assert found.energy == fixed.energy
    np.testing.assert_array_equal(found.forces, fixed.forces)
    (found,), said = abinit_labels(tmp_path, [cubic], kpts=[4, 4, 4])
    (smeared,), _ = abinit_labels(
        tmp_path, [cubic], kpts=[4, 4, 4], variables={"occopt": 4, "tsmear": 0.01, "nband": 8}
    )
    assert said
    assert found.energy == pytest.approx(smeared.energy, abs=1e-5)


def test_a_metal_has_no_born_charges(tmp_path):
    files = {"Al": str(PSEUDOPOTENTIALS / "13al.3.hgh"), "Mg": str(PSEUDOPOTENTIALS / "12mg.2.hgh")}
    alloy = Crystal.from_atoms(bulk("MgAl", "cesiumchloride", a=3.4))
    with pytest.raises(SettingsError, match="MgAl looks metallic"):
        born_charges(alloy, AbinitSource(pseudopotentials=files, ecut=3, kpts=[2, 2, 2]), tmp_path)


def test_born_charges_need_all_three_directions(tmp_path):
    files = {"Si": str(next(PSEUDOPOTENTIALS.rglob("14si.4.hgh")))}
    source = AbinitSource(pseudopotentials=files, ecut=3, kpts=[2, 2, 2], variables={"rfdir": [1, 0, 0]})
    with pytest.raises(SettingsError, match="all three axes"):
        born_charges(Crystal.from_atoms(bulk("Si")), source, tmp_path)


def test_born_command_on_a_mesh_with_gamma_and_an_absolute_path(mctheat, tmp_path):
    """At Γ, silicon's lowest empty bands are degenerate. The mesh is far too coarse for a good ε∞."""
    settings = {
        "pseudopotentials": {"Si": str(next(PSEUDOPOTENTIALS.rglob("14si.4.hgh")))},
        "ecut": 6,
        "kpts": [2, 2, 2],
    }
    (tmp_path / "abinit.json").write_text(json.dumps(settings))
    done = mctheat("born", EXAMPLES / "structures" / "Si.vasp", "--settings", "abinit.json", "--json", "-")
    found = json.loads(done.stdout)
    np.testing.assert_allclose(found["born_charges"], 0, atol=1e-6)
    assert found["dielectric"][0][0] > 11


def test_forces_are_the_derivatives_of_the_energy_in_our_axes(tmp_path):
    frames = [bulk("Si", a=5.3) for _ in range(2)]
    for atoms, shift in zip(frames, (0.09, 0.11), strict=True):
        atoms.set_cell(atoms.cell[[1, 0, 2]])  # left-handed
        atoms.positions[0, 1] += shift
    (near, far), _ = abinit_labels(tmp_path, frames, ecut=6, kpts=[2, 2, 2])
    assert (near.forces[0, 1] + far.forces[0, 1]) / 2 == pytest.approx((near.energy - far.energy) / 0.02, rel=2e-3)
    assert (near.stress[:3] < 0).all()  # compressed


@pytest.mark.parametrize(
    ("element", "settings", "cause", "words"),
    [
        ("Si", {"variables": {"nstep": 2}}, "SCF_NOT_CONVERGED", "2 steps"),
        ("Al", {}, "MISSING_PSEUDOPOTENTIAL", "for Si"),
        ("Si", {"command": "absent"}, "MISSING_EXECUTABLE", "absent"),
    ],
)
def test_failures(tmp_path, element, settings, cause, words):
    files = {element: str(PSEUDOPOTENTIALS / {"Al": "13al.3.hgh", "Si": "14si.4.hgh"}[element])}
    source = AbinitSource(pseudopotentials=files, ecut=4, kpts=[2, 2, 2], **settings)
    with pytest.raises(MctheatError, match=words) as raised:
        Labeller(source, tmp_path, None, ["Si"]).batch([moved(bulk("Si"), 0.05)])
    assert raised.value.cause == cause
    assert cause in EXIT_STATUS
