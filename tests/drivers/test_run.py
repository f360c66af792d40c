"""The whole pipeline in this process, with real LAMMPS. `workflows/test_workflow.py` compares it with AiiDA."""

import contextlib
import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.units import GPa
from conftest import EXAMPLES, Session
from matplotlib import pyplot

from aiida_mctheat import api
from aiida_mctheat.core.errors import NotCrystallineError

COPPER, ARGON = bulk("Cu", a=3.6), bulk("Ar", "fcc", a=5.3)
KAPPA = {"mesh": [5, 5, 5], "sigma": 0.3}
STATIC = {"sampler": "displacements", "supercell": [3, 3, 3], "frames": 8}
DYNAMICS = {
    "md": {"supercell": [4, 4, 4], "equilibration": 3, "timestep": 15, "thermostat_time": 0.3},
    "npt": {"interval": 0.6, "frames": 3},
    "nvt": {"frames": 16, "interval": 0.6},
    "fit": {"cutoffs": [6.0, 4.5]},
    "kappa": {"mesh": [5, 5, 5]},
}


def lennard_jones(depth=0.0104):
    return api.Forces.from_lammps("lj/smooth/linear 7", f"* * {depth} 3.4")


def run(atoms, forces, temperatures, settings, **more):
    """Each warning must be one that the study keeps, and must be issued once."""
    with warnings.catch_warnings(record=True, action="always", category=api.MctheatWarning) as issued:
        study = api.run(atoms, forces, temperatures, "fast", settings, **{"progress": False, **more})
    texts = [str(each.message) for each in issued if each.category is api.MctheatWarning]
    assert sorted(texts) == sorted(text.removeprefix("input: ") for text in [*study.failures, *study.warnings()])
    return study


@pytest.fixture(scope="module")
def copper(tmp_path_factory):
    folder, stages = tmp_path_factory.mktemp("empty"), []
    settings = {"sample": {"supercell": np.array([3, 3, 3]), "frames": 16}, "fit": {"cutoffs": (3, 3)}, "kappa": KAPPA}
    with contextlib.chdir(folder):
        study = run(COPPER, EMT(), np.array([400, 300]), settings, progress=lambda *tick: stages.append(tick[0]))
    assert not list(folder.iterdir())
    assert bulk("Cu", a=3.6) == COPPER and COPPER.calc is None
    assert {"300 K: sample", "labels", "400 K: kappa"} <= set(stages)
    return study


def test_a_result_has_its_origin_its_errors_and_its_warnings(copper):
    cool, hot = copper.results
    assert (cool.temperature, hot.temperature) == (300, 400)
    assert cool.origin["forces"]["calculator"] == "ase.calculators.emt.EMT"
    assert (cool.origin["sampler"], cool.origin["cell"], cool.origin["sites"]) == ("canonical", "relaxed", 27)
    assert cool.total_error == pytest.approx(np.hypot(cool.error_budget["md"], cool.error_budget["sampling"]))
    assert sum("probably a metal" in text for text in cool.warnings) == 1
    assert hot.crystal.volume > cool.crystal.volume
    assert copper.summaries[1]["force_calls"] < copper.summaries[0]["force_calls"]  # it starts from the other
    assert copper.summaries[0]["chains"]["chains"] == 2
    assert f"κ = {cool.kappa_mean:.4g} W/m/K" in repr(cool)


def test_frames_in_a_fixed_cell_have_the_calculators_forces_and_grow_to_meet_a_tolerance():
    sample = {"supercell": [3, 3, 3], "frames": 16, "kappa_tolerance": 1e-4, "most_frames": 24, "cell": "fixed"}
    (result,) = run(COPPER, EMT(), 300, {"sample": sample, "fit": {"cutoffs": (3, 3)}, "kappa": KAPPA}).results
    (moves, *_), (forces, *_) = next(result.samples.chunks())
    atoms = result.samples.supercell.crystal.to_atoms()
    atoms.positions += moves
    np.testing.assert_allclose(forces, EMT().get_forces(atoms), atol=1e-7)
    assert result.samples.frames == 24
    assert any("24 frames leave an error" in text and "most_frames" in text for text in result.warnings)


def test_its_steps_can_be_repeated(copper):
    result = copper.results[0]
    with warnings.catch_warnings(record=True, action="always"):
        again = api.compute_conductivity(result.force_constants, api.KappaSettings(temperature=300, **KAPPA))
    np.testing.assert_allclose(again.kappa, result.kappa, atol=1e-10)


def test_a_study_prints_and_draws_itself(copper):
    means = [result.kappa_mean for result in copper.results]
    assert re.search(rf"300 .* {means[0]:#.4g} .*\n +400 .* {means[1]:#.4g} ", str(copper))
    assert "Warning: fit: Cu is probably a metal" in str(copper)
    assert copper._repr_html_().count("data:image/svg+xml") == 1
    axes = copper.plot()
    assert axes.figure is pyplot.gcf()
    pyplot.close(axes.figure)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.transpose([[300, 400], means]))


def test_a_study_is_saved_whole_and_writes_its_report(copper, tmp_path, mctheat):
    copper.save(tmp_path / "study.h5")
    loaded = api.Study.load(tmp_path / "study.h5")
    assert loaded.summaries == copper.summaries
    for before, after in zip(copper.results, loaded.results, strict=True):
        assert (after.warnings, after.origin, after.error_budget) == (
            before.warnings,
            before.origin,
            before.error_budget,
        )
        np.testing.assert_array_equal(after.kappa, before.kappa)
        np.testing.assert_array_equal(after.force_constants.terms[3].values, before.force_constants.terms[3].values)
        np.testing.assert_array_equal(next(after.samples.chunks()), next(before.samples.chunks()))
    loaded.write_report(tmp_path / "report.html")
    assert "the ASE calculator ase.calculators.emt.EMT" in (tmp_path / "report.html").read_text()
    mctheat("export", "study.h5", "--output", "tables")
    assert len((tmp_path / "tables" / "kappa.csv").read_text().splitlines()) == 3

    api.write_conductivity(tmp_path / "kappa.h5", copper.results[0])
    (tmp_path / "cut.h5").write_bytes((tmp_path / "study.h5").read_bytes()[:9000])
    for name, words in (("kappa.h5", "holds conductivity, not study"), ("cut.h5", "truncated")):
        with pytest.raises(api.MctheatError, match=words):
            api.Study.load(tmp_path / name)


def test_displacements_serve_all_temperatures_with_one_fit():
    """Classically, three-phonon widths go as T."""
    kappa = {**KAPPA, "classical": True, "scattering": ["3ph"]}
    study = run(
        COPPER, EMT(), [100, 400], {"sample": {"sampler": "displacements", "supercell": [3, 3, 3]}, "kappa": kappa}
    )
    cold, hot = study.summaries
    assert cold["kappa_sma"][0][0] == pytest.approx(4 * hot["kappa_sma"][0][0], rel=1e-6)
    # So does the ratio of the mean squares of the cubic and the harmonic forces.
    assert cold["sigma_anh"] ** -2 - 1 == pytest.approx(4 * (hot["sigma_anh"] ** -2 - 1), rel=1e-3)
    assert hot["whole_supercell"] == [2, 3]
    assert hot["force_calls"] == cold["force_calls"] < 45
    assert study.results[0].force_constants is study.results[1].force_constants


def test_a_crystal_keeps_its_own_masses_and_their_variances():
    crystal = replace(api.Crystal.from_atoms(COPPER), masses=np.array([70.0]), mass_variances=np.array([0.01]))
    (row,) = run(crystal, EMT(), 300, {"sample": STATIC, "fit": {"cutoffs": [3, 3]}, "kappa": KAPPA}).summaries
    assert [(atom["mass"], atom["mass_variance"]) for atom in row["atoms"]] == [(70, 0.01)]


def test_pressures_give_the_volumes_of_the_equation_of_state_and_outlive_a_failure():
    settings = {"sample": STATIC, "fit": {"cutoffs": [3.0, 3.0], "fixed_cutoffs": True}, "kappa": KAPPA}
    study = run(COPPER, EMT(), 300, settings, pressures=[10, 0, -60])
    assert [text.partition(" failed")[0] for text in study.failures] == ["at -60 GPa, 300 K"]
    for result, pressure in zip(study.results, (0, 10), strict=True):
        atoms = Atoms("Cu", cell=result.crystal.cell, pbc=True, calculator=EMT())
        assert -atoms.get_stress()[0] / GPa == pytest.approx(pressure, abs=0.1)
        assert result.origin["pressure"] == pressure
    assert study.results[1].kappa_mean > 1.2 * study.results[0].kappa_mean


def test_the_cutoffs_of_the_protocol_follow_a_cell_under_pressure():
    settings = {**DYNAMICS, "md": {**DYNAMICS["md"], "pressure": 5, "timestep": 5, "equilibration": 1.2}, "fit": {}}
    settings |= {"nvt": {"frames": 15, "interval": 0.1}, "kappa": {"mesh": [3, 3, 3], "scattering": ["3ph"]}}
    (result,) = run(ARGON, lennard_jones(), 60, settings).summaries
    bond = np.linalg.norm(result["cell"][0])
    assert bond < 3.35
    assert np.sqrt(2) * bond < result["cutoffs"][2] < np.sqrt(3) * bond


@pytest.mark.long
def test_a_reference_corrects_a_potential_that_is_too_stiff(tmp_path):
    settings = {"sample": {"sampler": "stochastic", "supercell": [4, 4, 4], "frames": 32}}
    settings |= {"fit": {"cutoffs": [6.0, 4.5, 4.5]}}
    settings |= {"kappa": {"mesh": [4, 4, 4], "sigma": 0.15, "classical": True}, "md": {"cell": "fixed"}}
    lennard_jones(0.0135).to_folder(tmp_path / "stiff")
    stiff, right = (run(ARGON, each, 5, settings).results[0] for each in (tmp_path / "stiff", lennard_jones()))
    (mended,) = run(ARGON, tmp_path / "stiff", 5, settings, reference=lennard_jones(), store=tmp_path / "kept").results
    assert stiff.kappa_mean > 1.2 * right.kappa_mean
    assert mended.kappa_mean == pytest.approx(right.kappa_mean, rel=0.05)
    assert 0 < mended.error_budget["potential"] < 0.03
    assert "potential" not in right.error_budget
    assert len(list((tmp_path / "kept").rglob("*.extxyz"))) == mended.origin["correction"]


def test_a_crystal_that_melts_at_every_temperature_raises_the_cause():
    with pytest.raises(NotCrystallineError, match="400 K failed in npt: the crystal has melted"):
        run(ARGON, lennard_jones(), 400, DYNAMICS)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"atoms": "POSCAR"}, "must be ASE's Atoms"),
        ({"atoms": Atoms("Cu")}, "must have a cell"),
        ({"calculator": EMT}, "must be an ASE calculator"),
        ({"calculator": None}, "must be an ASE calculator"),
        ({"calculator": "no-such-model"}, "neither a file nor one of"),
        ({"atoms": bulk("Si")}, "300 K failed in sample: .* No EMT-potential for Si"),
        ({"calculator": api.Forces.from_lammps("sw", "* * Si.sw Si")}, "has Cu, but the potential has only Si"),
        ({"temperatures": [300, "hot"]}, "positive numbers"),
        ({"temperatures": []}, "one or more"),
        ({"settings": {"kapa": {}}}, "unknown setting 'kapa'"),
        ({"settings": {"classical": True}}, "settings go in the groups"),
        ({"settings": {"kappa": {"mesh": object()}}}, "only numbers, texts, lists and arrays"),
        ({"settings": {"md": {"beads": 4}, "sample": {"sampler": "md"}}}, "path integrals need"),
        ({"settings": {"md": {"cell": "fixed"}}, "pressures": [0, 5]}, "a fixed cell takes no"),
        ({"settings": {"md": {"pressure": 2}}, "pressures": [0, 5]}, "either the pressures"),
        ({"pressures": []}, "one or more finite numbers"),
        ({"constants_temperature": -1}, "positive numbers"),
        ({"reference": EMT()}, "corrects a given LAMMPS potential"),
        ({"train": "gap"}, "'family'"),
        ({"store": "labels"}, "whether a live calculator has changed"),
        ({"born": "absent.json"}, "absent.json"),
    ],
)
def test_bad_input(changes, words):
    arguments = {"atoms": COPPER, "calculator": EMT(), "temperatures": 300, "protocol": "fast", "progress": False}
    with pytest.raises(api.MctheatError, match=words):
        api.run(**arguments | changes)


def test_settings_of_a_step_that_does_not_run_get_a_warning():
    with pytest.warns(api.MctheatWarning, match="'training' have no effect"), pytest.raises(api.MctheatError):
        api.run(COPPER, EMT(), 300, "fast", {"training": {"budget": 5}}, born="absent.json", progress=False)


THREE_LINES = """
import sys
sys.modules["aiida"] = None  # importing it would now fail
from ase.build import bulk
from aiida_mctheat import api
forces = api.Forces.from_lammps("lj/cut 7", "* * 0.0104 3.4")
print(api.run(bulk("Ar", "fcc", a=5.3), forces, [30], protocol="fast", settings={}))
"""


@pytest.mark.long
def test_a_script_needs_no_aiida_and_shows_its_progress(tmp_path):
    done = Session(tmp_path).run(sys.executable, "-c", THREE_LINES.format(DYNAMICS))
    assert "30 K: npt\n" in done.stderr
    assert "Lattice κ in W/m/K" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_silicon_expands_and_conducts_less_as_it_warms():
    settings = {"md": {"supercell": [4, 4, 4], "equilibration": 2, "timestep": 3, "thermostat_time": 0.3}}
    settings |= {
        "npt": {"interval": 0.3},
        "nvt": {"frames": 40, "interval": 0.15},
        "kappa": {"mesh": [7, 7, 7], "mc4": [2, 2, 2]},
    }
    settings["fit"] = {"cutoffs": [6.2, 4.2, 2.7], "blocks": 3}
    silicon = api.Forces.from_lammps("sw", "* * Si.sw Si")
    cool, hot = run(bulk("Si", cubic=True), silicon, [500, 1000], settings).results
    assert 5.431 < 2 * cool.crystal.cell[0, 1] < 2 * hot.crystal.cell[0, 1] < 5.46
    assert hot.sigma_anh / cool.sigma_anh == pytest.approx(np.sqrt(2), rel=0.15)
    assert 2 < cool.kappa_mean / hot.kappa_mean < 4  # between 1/T and 1/T²
    np.testing.assert_allclose(hot.kappa, hot.kappa_mean * np.eye(3), atol=1e-8)


@pytest.mark.long
def test_a_hexagonal_compound_has_two_conductivities():
    settings = {"md": {"supercell": [4, 4, 2], "equilibration": 1, "thermostat_time": 0.2}}
    settings |= {"npt": {"interval": 0.1}, "nvt": {"frames": 20, "interval": 0.1}}
    settings |= {"fit": {"cutoffs": [4.6, 3.4, 2.2], "blocks": 3}, "kappa": {"mesh": [5, 5, 3], "mc4": [2, 2, 1]}}
    crystal, forces = (
        api.read_structure(EXAMPLES / "structures" / "GaN.vasp"),
        api.Forces.from_lammps("sw", "* * GaN.sw N Ga"),
    )
    kappa = run(crystal, forces, 600, settings).results[0].kappa
    np.testing.assert_allclose(kappa, np.diag([kappa[0, 0], kappa[0, 0], kappa[2, 2]]), atol=1e-8)
    assert 0.5 < kappa[2, 2] / kappa[0, 0] < 2
    assert kappa[2, 2] != pytest.approx(kappa[0, 0], rel=1e-3)


@pytest.mark.long
def test_dynamics_with_a_calculator_finds_the_cell_of_canonical_sampling():
    steps = {"supercell": [3, 3, 3], "timestep": 10, "equilibration": 0.6, "thermostat_time": 0.1}
    settings = {"md": steps, "npt": {"frames": 3, "interval": 0.4}, "nvt": {"frames": 16, "interval": 0.1}}
    settings |= {"fit": {"cutoffs": [3, 3]}, "kappa": {**KAPPA, "classical": True}}
    (moved,) = run(COPPER, EMT(), 300, {**settings, "sample": {"sampler": "md"}}).summaries
    (drawn,) = run(COPPER, EMT(), 300, settings).summaries
    assert moved["force_calls"] > 400 > 5 * drawn["force_calls"]
    assert moved["cell"][0][1] == pytest.approx(drawn["cell"][0][1], rel=0.005)
    assert moved["sigma_anh"] == pytest.approx(drawn["sigma_anh"], rel=0.25)


@pytest.mark.long
def test_a_training_settles_and_its_potential_alone_has_an_unmeasured_error(tmp_path):
    settings = {
        "training": {"initial": 10, "batch": 8, "tolerance": 0.9},
        "explore": {"supercell": [2, 2, 3], "frames": 8},
    }
    settings |= {"sample": {"supercell": [3, 3, 3], "frames": 16}, "fit": {"cutoffs": [3, 3]}, "kappa": KAPPA}
    run(COPPER, EMT(), 500, settings, train="pod").save(tmp_path / "study.h5")
    study = api.Study.load(tmp_path / "study.h5")
    training, (result,) = study.training, study.results
    assert training["stop"] == "settled"
    assert [entry["cells"] for entry in training["rounds"]][:3] == [10, 18, 26]
    assert len(study.labels) == training["cells"]
    assert training["batch_errors"]["forces_rmse"] < 0.02
    lattice = training["lattice"]
    assert lattice["potential"]["constants"][0] == pytest.approx(lattice["reference"]["constants"][0], rel=2e-3)
    assert result.origin["trained_on"]["calculator"].endswith("EMT")
    assert 0 < result.error_budget["potential"] < 0.05

    (alone,) = run(COPPER, study.potential, 500, {"sample": STATIC, "fit": settings["fit"], "kappa": KAPPA}).results
    assert alone.error_budget["potential"] is None
    assert any("unmeasured" in text for text in alone.warnings)


@pytest.mark.long
def test_hot_argon_comes_near_to_its_green_kubo_value():
    """Dynamics gives 0.19 W/m/K in 500 atoms, of which the harmonic current has 0.11."""
    kappa = {
        "classical": True,
        "scattering": ["3ph", "4ph"],
        "mesh": [8] * 3,
        "mc4": [3] * 3,
        "anharmonic_current": True,
    }
    settings = {"md": {"timestep": 20}, "npt": {"interval": 1}, "fit": {"blocks": 3}, "kappa": kappa}
    forces = api.Forces.from_lammps("lj/smooth/linear 8.0", "* * 0.0104 3.4")
    (found,) = run(api.read_structure(EXAMPLES / "structures" / "Ar.vasp"), forces, 60, settings).results
    assert found.kappa_mean == pytest.approx(0.19, rel=0.12)
    assert found.kappa_anharmonic[0, 0] == pytest.approx(0.08, rel=0.25)
    assert found.kappa_one_shot[0, 0] < 0.16
    assert found.expected_deviation["covered"]


def test_rigid_ions_bring_their_born_charges_unless_others_are_given(tmp_path):
    lines = ["1 1 0 1 0", "1 2 821.6 0.3242 0", "2 2 22764 0.149 27.88"]
    ions = {"commands": ["kspace_style ewald 1e-6"], "charges": {"Mg": 2, "O": -2}, "elements": ["Mg", "O"]}
    forces = api.Forces.from_lammps("buck/coul/long 6.0", lines, **ions)
    settings = {
        "sample": {**STATIC, "frames": 2},
        "fit": {"cutoffs": [3.5, 2.5]},
        "kappa": {"mesh": [3, 3, 3], "sigma": 1},
    }
    Path(tmp_path, "BORN").write_text("14.4\n" + "\n".join(f"{x} 0 0 0 {x} 0 0 0 {x}" for x in (1.1, 1.9, -1.9)))
    for born, charge in ((None, 2), (tmp_path / "BORN", 1.9)):
        (result,) = run(bulk("MgO", "rocksalt", a=4.2), forces, 300, settings, born=born).results
        assert result.harmonic.dipoles.charges[0, 0, 0] == pytest.approx(charge)
