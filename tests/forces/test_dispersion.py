"""D3 beside a calculator, and who gets it."""

import numpy as np
import pytest
from ase.build import bulk, graphene, molecule
from ase.calculators.emt import EMT
from conftest import EXAMPLES
from dftd3.ase import DFTD3

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data import ReferenceData
from aiida_mctheat.forces.calculators import AseSource, LiveSource
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.source import parse_source
from aiida_mctheat.protocols.dispersion import choose_dispersion

NEQUIX, SALT = ModelSource.of("nequix")[0], api.Crystal.from_atoms(bulk("NaCl", "rocksalt", a=5.6))
FIXED = {"md": {"cell": "fixed"}}


def rattled():
    atoms = bulk("CuAu", "cesiumchloride", a=3.1).repeat((2, 1, 1))
    atoms.rattle(0.1, seed=1)
    atoms.positions[0] += 3 * atoms.cell[1]  # far outside the cell
    return atoms


def test_it_adds_the_pair_term_of_the_packages_own_calculator(tmp_path):
    source, atoms = choose_dispersion(LiveSource.of(EMT()), SALT, "d3:pbesol", {}), rattled()
    both, own = source.open(tmp_path, ["Cu", "Au"]).label(atoms), evaluate(atoms, EMT())
    added = evaluate(atoms, DFTD3(method="pbesol", damping="d3bj"))
    assert both.energy - own.energy == pytest.approx(added.energy, rel=5e-3)
    np.testing.assert_allclose(both.forces - own.forces, added.forces, atol=0.02 * np.abs(added.forces).max())
    np.testing.assert_allclose(both.stress - own.stress, added.stress, atol=0.01 * np.abs(added.stress).max())


def test_forces_and_stress_are_the_derivatives_of_the_energy(tmp_path):
    evaluator = AseSource(calculator="ase.calculators.emt.EMT", dispersion="pbe").open(tmp_path, ["Cu", "Au"])
    atoms, rng = rattled(), np.random.default_rng(0)
    moves, strain = rng.normal(size=(len(atoms), 3)), np.diag([1.0, -0.5, 2.0])

    def energy(step):
        moved = atoms.copy()
        moved.positions += step * moves
        moved.set_cell(atoms.cell @ (np.eye(3) + step * strain), scale_atoms=True)
        return evaluator.label(moved).energy

    label = evaluator.label(atoms)
    slope = -np.vdot(label.forces, moves) + atoms.get_volume() * label.stress[:3] @ strain.diagonal()
    assert (energy(1e-5) - energy(-1e-5)) / 2e-5 == pytest.approx(slope, rel=1e-3)


def loosely_bound():
    frozen = molecule("CO2", cell=[4, 4, 5.5], pbc=True)
    return api.read_structure(EXAMPLES / "structures" / "CdI2.vasp"), *map(api.Crystal.from_atoms, (frozen, bulk("Ar")))


def test_a_model_of_pbe_gets_it_unless_a_bonded_crystal_is_held():
    def chosen(source, crystal, choice="auto", overrides=None):
        return choose_dispersion(source, crystal, choice, overrides or {}).dispersion

    assert chosen(NEQUIX, SALT) == "pbe"
    assert chosen(NEQUIX, SALT, "none") is chosen(NEQUIX, SALT, overrides=FIXED) is None
    assert chosen(NEQUIX, api.Crystal.from_atoms(graphene(vacuum=8))) is None
    finer = ModelSource.of("7net-mf-0", {"modal": "R2SCAN"})[0]
    assert chosen(finer, SALT) is None
    for crystal in loosely_bound():
        assert (chosen(NEQUIX, crystal, overrides=FIXED), chosen(finer, crystal)) == ("pbe", "r2scan")
        assert chosen(LiveSource.of(EMT()), crystal) is None
    with pytest.warns(api.MctheatWarning, match="not known whether the model has them"):
        assert chosen(ModelSource(model="own.nqx", family="nequix", sha256="0"), loosely_bound()[0]) is None


@pytest.mark.parametrize(
    ("source", "choice", "words"),
    [
        (NEQUIX, "d4", "must be auto, none, d3"),
        (NEQUIX, "d3:lda-2", "no damping for the functional"),
        (api.Forces.from_lammps("lj/cut 7", "* * 0.01 3.4").source, "d3", "a model or an ASE calculator"),
    ],
)
def test_a_bad_choice_is_refused(source, choice, words):
    with pytest.raises(SettingsError, match=words):
        choose_dispersion(source, SALT, choice, {})


def test_a_node_keeps_it_with_its_files_and_is_otherwise_as_before(aiida_profile, tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "notes.txt").write_text("kept")
    plain = ReferenceData.from_ase("ase.calculators.emt.EMT", files=[tmp_path / "tables"]).store()
    assert plain.with_dispersion(SALT, "auto", {}) is plain and "dispersion" not in plain.base.attributes.all
    added = plain.with_dispersion(SALT, "d3", {}).store()
    assert parse_source(added.get_settings().as_dict()).dispersion == "pbe"
    assert added.base.repository.get_object_content("tables/notes.txt") == "kept"
