"""Folders with one DFT output a configuration."""

from dataclasses import replace

import foreign_files
import models
import numpy as np
import pytest
from ase.units import Bohr, Hartree, Rydberg
from foreign_files import images, numbers, write_ase, write_outcar, write_vasprun

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.formats.structure import write_poscar
from aiida_mctheat.formats.trajectory.dft_codes import check_finished
from aiida_mctheat.formats.trajectory.samples import read_frames

MODEL = replace(models.zincblende(orders=(2,)), cutoff=2.5)
SAMPLES = MODEL.samples(np.diag([2, 2, 2]), 11)


def write_espresso(path, frames):
    (atoms,) = frames
    lines = ["     Program PWSCF v.7.2 starts on", f"     number of atoms/cell      = {len(atoms)}"]
    lines += ["     number of atomic types    = 2", f"     celldm(1)= {1 / Bohr:.9f}", "     crystal axes:"]
    lines += [f"  a({i + 1}) = ( {numbers(row)} )" for i, row in enumerate(atoms.cell)]
    lines += ["     site n.     atom                  positions (alat units)"]
    lines += [f" {a.index + 1} {a.symbol} tau( {a.index + 1}) = ( {numbers(a.position)} )" for a in atoms]
    lines += [
        "!    total energy              =     -1.0 Ry",
        "     Forces acting on atoms (cartesian axes, Ry/au):",
        "",
    ]
    lines += [f" atom 1 type 1 force = {numbers(row)}" for row in atoms.arrays["forces"] * Bohr / Rydberg]
    path.write_text("\n".join([*lines, "", "   JOB DONE.", ""]))


def write_abinit(path, frames):
    (atoms,) = frames
    variables = {
        "acell": [[2, 2, 2]],
        "fcart": atoms.arrays["forces"] * Bohr / Hartree,
        "natom": [len(atoms)],
        "rprim": atoms.cell[:] / 2 / Bohr,
        "typat": [1 + (atoms.numbers == 31)],
        "xcart": atoms.positions / Bohr,
        "znucl": [[15, 31]],
    }
    lines = [".Version 9.6.2 of ABINIT", " -outvars: echo values of variables after computation  --------"]
    lines += [f"-    {name} " + "\n          ".join(map(numbers, rows)) for name, rows in variables.items()]
    path.write_text("\n".join([*lines, "=" * 80, " Calculation completed.", ""]))


LAYOUTS = {
    "vasprun_{}.xml": write_vasprun,
    "vasprun.xml-{}": write_vasprun,
    "disp-{}/vasprun.xml": write_vasprun,
    "disp-{}/OUTCAR": write_outcar,
    "runs/{}/pw.out": write_espresso,
    "cell{}.abo": write_abinit,
    "{}.extxyz": write_ase,
    "c{}/frame.traj": write_ase,
}


def write_folder(folder, layout, samples=SAMPLES):
    for number, atoms in enumerate(images(samples), start=1):
        (path := folder / layout.format(number)).parent.mkdir(exist_ok=True, parents=True)
        LAYOUTS[layout](path, [atoms])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_frames_come_in_the_natural_order_of_their_files(tmp_path, layout):
    write_folder(tmp_path, layout)
    write_poscar(tmp_path / "POSCAR", MODEL.crystal)
    (tmp_path / "notes.txt").write_text("VASP and Quantum ESPRESSO\n")
    steps = []
    found = api.read_samples(tmp_path, progress=lambda *step: steps.append(step))
    assert found.thermal
    assert steps == [("outputs", done, 11) for done in range(12)]
    np.testing.assert_allclose(foreign_files.arrays(found), foreign_files.arrays(SAMPLES), atol=1e-6)


@pytest.mark.parametrize("structure", [False, True])
@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:no structure is given, and the frames show F-43m")
def test_finite_displacements_are_no_thermal_ensemble(tmp_path, structure):
    moves = np.zeros((2, len(SAMPLES.supercell), 3))
    moves[0, 0, 0] = moves[1, 1, 0] = 0.01
    samples = api.Samples.from_arrays(SAMPLES.supercell, moves, MODEL.forces(SAMPLES.supercell, moves))
    write_folder(tmp_path, "disp-{}/vasprun.xml", samples)
    for name, atoms in zip(["POSCAR-001", "POSCAR-002"], images(samples), strict=True):
        atoms.write(tmp_path / name, format="vasp")
    if structure:
        write_poscar(tmp_path / "SPOSCAR", SAMPLES.supercell.crystal)
    fit = api.fit_force_constants(api.read_samples(tmp_path), api.FitSettings(cutoffs=[2.5]))
    assert fit.settings.method == "joint"
    q = np.array([[0.02, 0.13, 0.07]])
    pair = fit.force_constants, MODEL.force_constants()
    np.testing.assert_allclose(*(api.dispersion(c, q @ c.crystal.cell.T) for c in pair), atol=1e-3)


@pytest.mark.parametrize(
    ("layout", "change", "message"),
    [
        ("vasprun_{}.xml", lambda text: text[:900], r"vasprun_7\.xml, line \d+: the file is truncated"),
        ("disp-{}/vasprun.xml", lambda text: "", r"disp-7/vasprun\.xml is empty"),
        ("runs/{}/pw.out", lambda text: text.replace("JOB DONE", ""), r"7/pw\.out is unfinished"),
        ("runs/{}/pw.out", lambda text: text + "convergence NOT achieved", r"7/pw\.out has not converged"),
        ("cell{}.abo", lambda text: text + "was not enough SCF cycles", r"cell7\.abo has not converged"),
    ],
)
def test_an_unfit_output_is_named(tmp_path, layout, change, message):
    write_folder(tmp_path, layout)
    path = tmp_path / layout.format(7)
    path.write_text(change(path.read_text()))
    with pytest.raises(FormatError, match=f"1 of the 11 outputs.*{message}"):
        api.read_samples(tmp_path, MODEL.crystal)


def test_vasp_at_its_limit_of_steps_and_a_job_that_has_not_run(tmp_path):
    write_folder(tmp_path, "disp-{}/vasprun.xml")
    path = tmp_path / "disp-3/vasprun.xml"
    write_vasprun(path, images(SAMPLES)[2:3], energies=(-1.0, -1.1, -1.1))
    assert api.read_samples(tmp_path, MODEL.crystal).frames == 11
    write_vasprun(path, images(SAMPLES)[2:3], energies=(-1.0, -1.1, -1.11))
    with pytest.raises(FormatError, match=r"disp-3/vasprun\.xml has not converged"):
        api.read_samples(tmp_path, MODEL.crystal)
    with pytest.warns(api.MctheatWarning, match="may not have converged in 1 of 1 frames"):
        api.read_samples(path, MODEL.crystal)
    path.unlink()
    with pytest.warns(api.MctheatWarning, match="no output yet: disp-3"):
        assert api.read_samples(tmp_path, MODEL.crystal).frames == 10


@pytest.mark.parametrize(
    ("last", "converged"),
    [("Iteration    1(  59)", True), ("Iteration    1(  60)", False), ("aborting loop EDIFF was not reached", False)],
)
def test_an_outcar_tells_whether_it_has_converged(tmp_path, last, converged):
    path = tmp_path / "OUTCAR"
    path.write_text(text := f" vasp.5.4.4\n   NELM   =     60;   NELMIN=  2\n--- Iteration   60(   1) ---\n{last}\n")
    with pytest.raises(FormatError, match="OUTCAR is unfinished"):
        check_finished(path, "vasp-out")
    path.write_text(text + " General timing and accounting informations for this job:\n")
    assert check_finished(path, "vasp-out") is converged


@pytest.mark.parametrize("write", [write_vasprun, write_outcar])
@pytest.mark.parametrize("learned", [(2, 3, 4, 6, 10), range(11)], ids=["training", "prediction alone"])
def test_every_step_of_vasps_force_field_is_read_once(tmp_path, write, learned):
    write(tmp_path / "output", images(SAMPLES), learned=learned)
    with pytest.warns(api.MctheatWarning, match=f"{len(learned)} of the 11 frames .* not of DFT"):
        found = api.read_samples(tmp_path / "output", MODEL.crystal)
    np.testing.assert_allclose(foreign_files.arrays(found), foreign_files.arrays(SAMPLES), atol=1e-6)


def test_the_symbols_that_vasp_misspells(tmp_path):
    write_vasprun(path := tmp_path / "vasprun.xml", images(SAMPLES)[:1])
    path.write_text(path.read_text().replace("<c>Ga", "<c>X ").replace("<c>P ", "<c>r "))
    assert set(next(read_frames(path)).kinds) == {54, 40}


def test_an_outcar_with_no_xml_of_its_own_is_named(tmp_path):
    write_folder(tmp_path, "vasprun_{}.xml")
    for number in range(12):
        write_outcar(tmp_path / f"OUTCAR_{number}", images(SAMPLES)[:1])
    with pytest.warns(api.MctheatWarning, match="these are not used: OUTCAR_0"):
        assert api.read_samples(tmp_path, MODEL.crystal).frames == 11


def test_forces_under_another_name(tmp_path):
    write_ase(path := tmp_path / "frames.xyz", images(SAMPLES))
    path.write_text(path.read_text().replace(":forces:", ":PBEsol_forces:"))
    found = api.read_samples(tmp_path, MODEL.crystal)
    np.testing.assert_allclose(foreign_files.arrays(found), foreign_files.arrays(SAMPLES), atol=1e-6)
