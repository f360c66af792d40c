"""A measured cell, held axes, and the verdict on a crystal that is not stable, with real LAMMPS."""

import json

import ase.io
import numpy as np
import pytest
import sources
from ase.build import bulk
from conftest import Session

from aiida_mctheat import api
from aiida_mctheat.core.crystal import space_group
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.protocols.choose import choose_settings
from aiida_mctheat.sampling.phases import SymmetryBrokenError
from aiida_mctheat.sampling.sampler import parse_sampler

pytestmark = pytest.mark.filterwarnings("ignore::aiida_mctheat.api.MctheatWarning")
STYLE, COEFFICIENTS = "lj/smooth/linear 7", "* * 0.0104 3.4"
SQUEEZED = bulk("Ar", "hcp", a=3.7, c=6.15)
QUICK = {
    "sample": {"supercell": [3, 3, 2], "frames": 32, "classical": True},
    "fit": {"cutoffs": [4.5, 4.5], "blocks": None},
}
QUICK["kappa"] = {"mesh": [3, 3, 3], "sigma": 0.3, "classical": True}


def sample(tmp_path, atoms, temperature=10, **settings):
    crystal = api.Crystal.from_atoms(atoms)
    values = choose_settings(crystal, "fast", {"sample": {"supercell": [3, 3, 2], "frames": 16, **settings}})["sample"]
    return parse_sampler(values).run(crystal, temperature, sources.lammps(tmp_path, crystal, STYLE, COEFFICIENTS))


def test_a_measured_cell_is_held_at_its_temperature_and_expands_under_the_same_stress(tmp_path):
    forces, settings = (
        api.Forces.from_lammps(STYLE, COEFFICIENTS),
        {**QUICK, "md": {"cell": "measured", "measured_at": 20}},
    )
    study = api.run(SQUEEZED, forces, [5, 20, 35], "fast", settings, progress=False)
    cold, own, warm = (result.crystal for result in study.results)
    np.testing.assert_allclose(own.cell, SQUEEZED.cell[:], atol=1e-9)
    assert warm.volume / own.volume - 1 == pytest.approx(1 - cold.volume / own.volume, rel=0.3)
    assert warm.volume > 1.005 * own.volume
    assert "measured cell is at a pressure" in repr(study)
    # Held in turn, the warm cell bears the stress that the measured one does.
    held = [
        sample(tmp_path, cell.to_atoms(), kelvin, cell="measured", classical=True, frames=64, seed=1)[1]["held_stress"]
        for cell, kelvin in ((own, 20), (warm, 35))
    ]
    assert abs(held[0][0][0] - held[0][2][2]) > 0.03
    np.testing.assert_allclose(*held, atol=0.008)


@pytest.mark.parametrize(("axes", "held"), [("c", [2]), (["a"], [0, 1]), (["x", [0, 0, 2]], [0, 1, 2])])
def test_held_axes_keep_their_lengths_and_the_others_lose_their_stress(axes, held, tmp_path):
    samples, _ = sample(tmp_path, SQUEEZED, sampler="displacements", held_axes=axes)
    changes = np.abs(np.linalg.norm(samples.supercell.unit.cell, axis=1) / SQUEEZED.cell.lengths() - 1)
    assert np.flatnonzero(changes < 1e-9).tolist() == held
    assert np.flatnonzero(np.abs(samples.stress.diagonal()) > 2e-4).tolist() == held


def test_a_large_stress_on_a_held_cell_gets_a_warning(tmp_path):
    def warned(a, **settings):
        summary = sample(tmp_path, bulk("Ar", a=a), sampler="displacements", supercell=[4, 4, 4], **settings)[1]
        return [text for text in summary["warnings"] if "held cell is under a pressure" in text]

    assert warned(4.6, cell="fixed") and not warned(5.2, cell="fixed") and not warned(4.6, pressure=5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--cell measured@warm", "a temperature in K after the @"),
        ("--cell measured --sampler md", "use --sampler canonical"),
        ("--cell measured --pressures 1,2", "a measured cell takes no 'pressure'"),
        ("--hold-axes c --cell fixed", "cannot be fixed"),
        ("--hold-axes d", "one of a, b, c, x, y, z"),
        ("--dispersion d3", "goes with --model or --calculator"),
    ],
)
def test_options_that_cannot_work_are_refused(words, message, in_profile, tmp_path):
    SQUEEZED.write(tmp_path / "Ar.vasp")
    forces = "--pair-style", STYLE, "--pair-coeff", COEFFICIENTS
    assert message in in_profile("run", "Ar.vasp", "--temperatures", 20, *forces, *words.split(), status=1).stderr


def test_a_structure_that_relaxes_into_another_phase_is_refused_and_a_rounded_one_is_not(tmp_path):
    def shifted(distance):
        atoms = bulk("Ar", "hcp", a=3.75)
        atoms.positions[1, 2] += distance
        return atoms

    with pytest.raises(SymmetryBrokenError, match=r"turns into P6_3/mmc \(194\) with 2 atoms a cell, by a plain relax"):
        sample(tmp_path, shifted(0.5), sampler="displacements")
    (warning,) = sample(tmp_path, shifted(0.2), sampler="displacements")[1]["warnings"]
    assert warning.endswith("κ is that of the new phase")


def test_settings_of_a_held_cell_are_checked():
    with pytest.raises(SettingsError, match="'stress' goes with a measured cell"):
        choose_settings(api.Crystal.from_atoms(SQUEEZED), "fast", {"sample": {"stress": np.eye(3).tolist()}})


@pytest.mark.long
def test_an_unstable_crystal_ends_in_a_structure_that_can_be_run(tmp_path):
    session = Session(tmp_path)
    bulk("Ar", "bcc", a=4.25).write(tmp_path / "Ar.vasp")
    words = "--temperatures", 5, "--protocol", "fast", "--sampler", "canonical", "--cell", "fixed"
    words += "--pair-style", STYLE, "--pair-coeff", COEFFICIENTS, "--set", "sample.classical=true"
    done = session.mctheat("run", "Ar.vasp", *words, "--set", "md.supercell=4,4,4", "--json", "run.json", status=1)
    (failure,) = json.loads((tmp_path / "run.json").read_text())["failures"]
    assert "The distorted structure is in Ar-distorted.extxyz" in done.stderr
    assert failure["diagnosis"]["is_real"] and failure["distorted"] == "Ar-distorted.extxyz"
    wavevector = np.sort(np.abs(bulk("Ar", "bcc", a=1).cell.reciprocal().T @ failure["diagnosis"]["wavevector"]))
    assert wavevector / wavevector.max() == pytest.approx([0, 1, 1])  # the shear that leads to close packing
    distorted = ase.io.read(tmp_path / failure["distorted"])
    assert space_group(api.Crystal.from_atoms(distorted)) == failure["diagnosis"]["space_group"] != "Im-3m (229)"
    forces = sources.lammps(tmp_path, api.Crystal.from_atoms(distorted), STYLE, COEFFICIENTS)
    before, after = (label.energy for label in forces.all_of([bulk("Ar", "bcc", a=4.25), distorted]))
    assert before - after / len(distorted) == pytest.approx(failure["diagnosis"]["energy"], rel=0.05)
    query = "answer = [len(n.sites) for n in orm.QueryBuilder().append(orm.CalcJobNode, tag='job').append("
    query += "orm.StructureData, with_incoming='job', edge_filters={'label': 'distorted'}).all(flat=True)]"
    assert session.evaluate(query) == [len(distorted)]
