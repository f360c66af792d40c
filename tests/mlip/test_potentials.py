"""Calculators, the two families of potential, and the pieces of the training loop."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lj import LennardJones
from conftest import SCRIPTS
from dynamics import lammps
from motep.calculator import MTP
from motep.io.mlip.mtp import write_mtp
from scipy.spatial.transform import Rotation

from aiida_mctheat.api import Supercell
from aiida_mctheat.core.arrays import silent
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import FormatError, MissingElementError, SettingsError
from aiida_mctheat.forces.labels import evaluate, label_of, read_frames, with_label
from aiida_mctheat.forces.lammps.library import LammpsCalculator, make_calculator
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes, system_files
from aiida_mctheat.mlip import configurations, mtp, mtp_template, pod, training
from aiida_mctheat.mlip.settings import PotentialSettings

ALLOY = Crystal.from_atoms(bulk("CuAu", "cesiumchloride", a=3.05))
SUPERCELL = Supercell.build(ALLOY, np.diag([2, 2, 2]))


def labelled(count, seed):
    cells = configurations.rattled_cells(SUPERCELL, 600, 0.03, count, np.random.default_rng(seed))
    return [
        with_label(atoms, evaluate(atoms, EMT())) for atoms in [*cells, configurations.perfect_cell(SUPERCELL, ALLOY)]
    ]


def uneven(atoms):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell @ np.array([[1, 0.02, 0], [0.03, 0.99, -0.01], [0, 0.04, 1.01]]), scale_atoms=True)
    atoms.rattle(0.05, seed=1)
    atoms.set_cell(-atoms.cell[:] @ Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix(), scale_atoms=True)
    return atoms


@pytest.fixture(scope="module", params=["pod", "mtp"])
def trained(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    settings = PotentialSettings(family=request.param, level=8, cutoff=5.0)
    summary, _ = training.train(ALLOY, labelled(14, 0), [], settings, folder)
    return summary, Potential(**summary["potential"]), folder


def test_lammps_calculator_agrees_with_ase_in_any_axes(tmp_path):
    atoms = uneven(bulk("Ar", "fcc", a=5.2) * (2, 1, 3))
    potential = Potential("lj/cut 8.0", ["* * 0.0104 3.4"], ["pair_modify shift yes"])
    ours = evaluate(atoms, LammpsCalculator(potential, tmp_path, ["Ar"]))
    theirs = evaluate(atoms, LennardJones(epsilon=0.0104, sigma=3.4, rc=8.0))
    for found, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)


def test_potential_predicts_unseen_cells_and_the_lattice(trained):
    summary, potential, folder = trained
    pairs = training.parity(labelled(5, 1), make_calculator(potential, folder, ALLOY.elements))
    errors = training.errors(pairs)
    assert errors["forces_rmse"] < 0.05 * pairs["forces"][:, 0].std()
    assert errors["energy_rmse"] < 0.05 * pairs["energy"][:, 0].std()
    assert errors["stress_rmse"] < 0.1 * pairs["stress"][:, 0].std()
    true = training.relax(ALLOY, EMT()).cell[0, 0]
    assert summary["lattice"]["potential"]["constants"][0] == pytest.approx(true, rel=1e-3)
    assert summary["lattice"]["reference"]["constants"][0] == pytest.approx(true, rel=1e-3)


@pytest.mark.long
def test_a_wrong_cell_spoils_a_pod_less_once_its_weight_is_lowered(tmp_path, monkeypatch):
    cells, noise = labelled(12, 0), np.random.default_rng(0).normal(0, 1, (len(SUPERCELL), 3))
    cells[5] = with_label(cells[5], label_of(cells[5])._replace(forces=noise))
    errors, settings = [], PotentialSettings(family="pod", cutoff=5.0)
    for outlier in pod.OUTLIER, np.inf:
        monkeypatch.setattr(pod, "OUTLIER", outlier)
        potential = pod.fit(cells, ALLOY.elements, settings, tmp_path, None, silent)
        pairs = training.parity(labelled(4, 1), make_calculator(potential, tmp_path, ALLOY.elements))
        errors.append(training.errors(pairs)["forces_rmse"])
    assert errors[0] < errors[1] / 2


@pytest.mark.long
def test_a_pod_is_fitted_whatever_the_fresh_memory_holds(tmp_path, monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "200")
    potential = pod.fit(cells := labelled(6, 0), ALLOY.elements, PotentialSettings(cutoff=4.0), tmp_path, None, silent)
    pairs = training.parity(cells, make_calculator(potential, tmp_path, ALLOY.elements))
    assert training.errors(pairs)["forces_rmse"] < 0.05 * pairs["forces"][:, 0].std()


def test_forces_and_stress_are_derivatives_of_the_energy(trained):
    _, potential, folder = trained
    atoms = uneven(bulk("CuAu", "cesiumchloride", a=3.05) * (2, 1, 1))
    atoms.calc = make_calculator(potential, folder, ALLOY.elements)
    np.testing.assert_allclose(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-4), atol=2e-6)
    np.testing.assert_allclose(
        atoms.get_stress(), calculate_numerical_stress(atoms, 1e-4, force_consistent=False), atol=2e-6
    )


def test_exported_potential_gives_the_same_in_a_lammps_script(trained):
    """Copper comes first in the cell and second in the potential, so a mix-up of types would show."""
    _, potential, folder = trained
    atoms = uneven(labelled(1, 2)[0])
    crystal = Crystal.from_atoms(atoms)
    potential.save(folder)
    (folder / "structure.data").write_text(
        system_files(crystal, potential, potential.types(["Cu", "Au"]))["structure.data"]
    )
    lines = ["units metal", "read_data structure.data", "mass * 60", "include potential.lmp"]
    lines += [
        "thermo_style custom pe pxx pyy pzz pxy pxz pyz",
        "run 0",
        'print "RESULT $(pe) $(pxx) $(pxy) $(pxz) $(pyz)"',
    ]
    (folder / "in.lmp").write_text("\n".join(lines) + "\n")
    program = SCRIPTS / ("lmp" if potential.pair_style == "pod" else "mctheat-lmp")
    output = subprocess.run([program, "-in", "in.lmp"], cwd=folder, capture_output=True, text=True, check=True).stdout
    atoms.calc, axes = make_calculator(potential, folder, ALLOY.elements), box_axes(crystal.cell)[1]
    pressure = -1.602176634e6 * axes @ atoms.get_stress(voigt=False) @ axes.T
    found = [float(word) for word in output.split("\nRESULT")[1].split()[:5]]
    np.testing.assert_allclose(found, [atoms.get_potential_energy(), *pressure.flat[[0, 1, 2, 5]]], rtol=1e-5)


def test_a_trained_potential_in_another_order_of_types(trained):
    """POD would take its species by position, and the new syntax of the MTP says which each type is."""
    _, potential, folder = trained
    atoms = labelled(1, 2)[0]
    if not potential.mtp:
        swapped = replace(potential, pair_coeff=[potential.pair_coeff[0].replace("Au Cu", "Cu Au")])
        with pytest.raises(SettingsError, match="with Au Cu, not Cu Au"):
            make_calculator(swapped, folder, ALLOY.elements)
        return
    swapped = Potential("mtp", [f"* * {mtp.FILENAME} 1 0"], elements=["Cu", "Au"])
    wanted = evaluate(atoms, MTP(with_species(folder / mtp.FILENAME, [79, 29])))
    np.testing.assert_allclose(
        evaluate(atoms, make_calculator(swapped, folder, ["Cu"])).forces, wanted.forces, atol=1e-9
    )
    assert script_energy(folder, atoms, ["Cu", "Au"], "\n".join(swapped.script())) == pytest.approx(wanted.energy)
    with pytest.raises(SettingsError, match="--elements Cu,NULL"):
        make_calculator(replace(potential, elements=[]), folder, ["Cu"])


def with_species(path, numbers):
    data = mtp.load(path)
    data.species = numbers
    return data


def script_energy(folder, atoms, order, lines):
    atoms.write(folder / "plain.data", format="lammps-data", specorder=order, masses=True)
    text = f'units metal\nread_data plain.data\n{lines}\nrun 0\nprint "RESULT $(pe)"\n'
    return float(lammps(folder, text, "mctheat-lmp").split("\nRESULT")[1].split()[0])


@pytest.mark.long
def test_an_mtp_is_trained_and_exported_in_each_syntax(tmp_path):
    frames, ticks = labelled(2, 0), []
    settings = PotentialSettings(level=6, iterations=1, pair_style="mtp_coeff")
    potential = mtp.fit(frames, ["Au", "Cu"], settings, tmp_path, None, lambda *tick: ticks.append(tick))
    assert potential.script() == ["pair_style mtp", "pair_coeff * * potential.mtp 0 1"]
    assert [done for _, done, _ in ticks] == list(range(ticks[0][2] + 1))
    potential.save(tmp_path)
    wanted = evaluate(frames[0], MTP(with_species(tmp_path / mtp.FILENAME, [79, 29]))).energy
    for syntax, line in (("mtp", "mtp potential.mtp"), ("mtp_coeff", "mtp"), ("mlip", "mlip load_from=potential.mtp")):
        assert f"pair_style {line}\n" in (tmp_path / f"potential-{syntax}.lmp").read_text()
        assert script_energy(tmp_path, frames[0], ["Au", "Cu"], f"include potential-{syntax}.lmp") == pytest.approx(
            wanted
        )
    shutil.copy(tmp_path / mtp.FILENAME, tmp_path / "mine.almtp")
    for lines in (("mtp", f"* * {tmp_path}/mine.almtp 0 1"), (f"mlip load_from={tmp_path}/mine.almtp", "* *")):
        parsed, files = Potential.parse(*lines)
        assert [parsed.mtp.mtp_file] == list(files) == ["mine.almtp"]


def test_mtp_levels_have_the_sizes_of_mlip():
    sizes = [sum(1 for _ in mtp_template.graphs(level)) for level in range(6, 24, 2)]
    assert sizes == [5, 9, 16, 29, 52, 92, 163, 288, 500]


@pytest.mark.parametrize("level", [6, 14, 22])
def test_mtp_basis_functions_are_invariant_and_our_neighbour_list_is_moteps(level):
    atoms = uneven(bulk("CuAu", "cesiumchloride", a=3.05) * (2, 1, 1))
    data = mtp._starting_point([atoms], ["Au", "Cu"], PotentialSettings(level=level, cutoff=4.0), None)
    data.moment_coeffs = np.random.default_rng(0).normal(size=data.alpha_scalar_moments)
    engine, turned = mtp.Engine(data), atoms.copy()
    turned.rotate(47, [1, 2, 3], rotate_cell=True)
    engine.calculate(turned)
    values = engine.mbd.values.copy()
    for _ in range(2):  # the second time, with the list of the first
        forces = engine.calculate(atoms)["forces"]
        np.testing.assert_allclose(forces, evaluate(atoms, MTP(data)).forces, atol=1e-10 * np.abs(forces).max())
        if values is not None:
            np.testing.assert_allclose(engine.mbd.values, values, rtol=1e-8)
        values = None
        atoms.set_cell(atoms.cell * 0.98, scale_atoms=True)
        atoms.positions[0] += atoms.cell[1]


def test_a_users_template_sets_the_basis(tmp_path):
    data = mtp._untrained(6)
    data.species_count, data.radial_basis.min, data.radial_basis.max, data.radial_basis.size = 1, 2.0, 5.0, 5
    write_mtp(tmp_path / "mine.mtp", data, legacy=True)
    (tmp_path / "out").mkdir()
    mtp.fit(labelled(3, 0), ["Au", "Cu"], PotentialSettings(iterations=0), tmp_path / "out", tmp_path, silent)
    text = (tmp_path / "out" / mtp.FILENAME).read_text()
    assert all(
        line in text for line in ("alpha_scalar_moments = 5", "radial_basis_size = 5", "species_count = 2", "max_dist")
    )


def test_labels_that_lack_an_element(tmp_path):
    with pytest.raises(MissingElementError, match="no Ag"):
        training.train(Crystal.from_atoms(bulk("Ag")), labelled(1, 0), [], PotentialSettings(), tmp_path)


def test_errors_settle_only_when_all_do():
    before = {"forces_rmse": 0.020, "energy_rmse": 0.002, "stress_rmse": 0.01}
    assert training.settled(before, {"forces_rmse": 0.019, "energy_rmse": 0.0015, "stress_rmse": 0.001}, 0.1)
    assert not training.settled(before, {**before, "forces_rmse": 0.015}, 0.1)
    assert not training.settled(before, {**before, "forces_rmse": 0.025}, 0.1)
    assert not training.settled(before, {**before, "energy_rmse": 0.0006}, 0.1)


def test_frames_are_drawn_evenly_as_far_as_the_runs_allow():
    drawn = configurations.draw_frames([range(100), range(100, 102), [], range(200, 300)], 10, np.random.default_rng(0))
    assert np.bincount(np.array(drawn) // 100).tolist() == [4, 2, 4]
    assert len(set(drawn)) == 10


FRAME = '1\nLattice="2 0 0 0 2 0 0 0 2" Properties=species:S:1:pos:R:3:forces:R:3 {}\nCu 0 0 0 0.1 0 0\n'


def test_labelled_sets_as_people_have_them(tmp_path):
    text = FRAME.format('energy=-1 free_energy=-2 virial="8 0 0 0 0 0 0 0 0"') + "\n" + FRAME.format("energy=-3")
    (tmp_path / "set.xyz").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    first, second = map(label_of, read_frames(tmp_path / "set.xyz", labelled=True))
    assert (first.energy, second.energy, second.stress) == (-2, -3, None)
    np.testing.assert_allclose(first.stress, [-1, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.format("E=1"), "frame 1: it has no 'energy'"),
        (FRAME.format("energy=1")[:-9], "extended XYZ"),
        ("", "no configuration"),
    ],
)
def test_bad_labelled_sets(tmp_path, text, message):
    (tmp_path / "set.xyz").write_text(text)
    with pytest.raises(FormatError, match=message):
        read_frames(tmp_path / "set.xyz", labelled=True)
