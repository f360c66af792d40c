"""The jobs and work chains, with real LAMMPS and the real `mctheat`."""

import importlib.metadata
from dataclasses import replace

import models
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from ase.build import bulk
from ase.calculators.lj import LennardJones
from conftest import SCRIPTS, assert_fails
from scipy.spatial.transform import Rotation

from aiida_mctheat import api
from aiida_mctheat.core.crystal.symmetry import space_group
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData, SamplesData
from aiida_mctheat.data.structure import to_crystal, to_structure
from aiida_mctheat.formats.structure import from_atoms, to_atoms

SILICON = from_atoms(bulk("Si", a=5.431))
SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 3.0, "frames": 6, "interval": 0.3}


@pytest.fixture
def md(code):
    def run(ensemble, crystal=SILICON, potential=("sw", "* * Si.sw Si"), temperature=300, lammps="lmp", **settings):
        return run_get_node(
            CalculationFactory("mctheat.md"),
            code=code(lammps),
            structure=to_structure(crystal),
            potential=potential if isinstance(potential, PotentialData) else PotentialData.from_lammps(*potential),
            temperature=temperature,
            parameters={"ensemble": ensemble, **SHORT, **settings},
        ).node

    return run


def test_entry_points_load_and_share_a_prefix():
    points = [p for p in importlib.metadata.distribution("aiida-mctheat").entry_points if p.group.startswith("aiida")]
    assert len(points) == 43
    assert all(point.name.startswith("mctheat.") and point.load() for point in points)


def test_frames_hold_the_forces_of_the_potential_alone_in_the_axes_of_the_input(md):
    crystal = from_atoms(bulk("Ar", "fcc", a=5.3))
    crystal = replace(crystal, cell=-crystal.cell @ Rotation.from_rotvec([0.5, 0.2, -0.9]).as_matrix())
    skewed = [[4, 0, 0], [9, 4, 0], [1, -5, 4]]
    node = md("nvt", crystal, ("lj/cut 7.0", "* * 0.0104 3.4"), 40, supercell=skewed, timestep=5.0, frames=3)
    samples = node.outputs.samples.get_samples()
    ((displacements, forces),) = samples.chunks()
    assert displacements.shape == (3, 64, 3)
    for u, f in zip(displacements, forces, strict=True):
        atoms = to_atoms(samples.supercell.crystal)
        atoms.positions += u
        np.testing.assert_allclose(f, LennardJones(epsilon=0.0104, sigma=3.4, rc=7.0).get_forces(atoms), atol=1e-9)


def test_frames_obey_equipartition(md):
    """⟨u·f⟩ = −kT for each free coordinate, whatever the potential."""
    node = md("nvt", temperature=800, frames=150)
    virial = sum((u * f).sum() for u, f in node.outputs.samples.get_samples().chunks())
    assert -virial / (150 * 159 * 8.617333e-5) == pytest.approx(800, rel=0.06)
    assert abs(node.outputs.results["frame_correlation"]) < 0.3


def test_cold_npt_relaxes_the_cell_and_the_internal_coordinate_to_the_minimum(md):
    """In Stillinger–Weber silicon, every bond of hexagonal diamond is that of the cubic crystal: 2^(1/6) σ."""
    start = from_atoms(bulk("SiSi", "wurtzite", a=3.78, c=6.4, u=0.368))
    node = md("npt", start, temperature=2, supercell=[3, 3, 2], equilibration=14.0, interval=0.5)
    crystal, bond = to_crystal(node.outputs.structure), 2 ** (1 / 6) * 2.0951
    assert space_group(crystal) == "P6_3/mmc (194)"
    lengths = np.sort(np.linalg.norm(crystal.neighbours(0, 3.0)[2], axis=1))
    np.testing.assert_allclose(lengths[1:], [bond] * 4, rtol=5e-4)
    np.testing.assert_allclose(crystal.cell[2], [0, 0, 8 / 3 * bond], atol=3e-3)


def test_pressure_compresses_by_the_bulk_modulus(md):
    free, pressed = (md("npt", temperature=20, equilibration=8.0, pressure=p).outputs.results for p in (0.0, 1.0))
    assert 1 / np.log(free["volume"] / pressed["volume"]) == pytest.approx(101.4, rel=0.04)  # GPa, for these parameters
    assert pressed["mean_pressure"] == pytest.approx(1.0, abs=0.05)


def test_the_barostat_does_not_heat_a_stiff_crystal_in_a_skewed_box(md):
    carbide = from_atoms(bulk("SiC", "zincblende", a=4.32))
    potential = "tersoff", "* * SiC.tersoff Si C"
    node = md("npt", carbide, potential, 600, supercell=[4, 4, 4], timestep=1.3, equilibration=6.0, interval=1.5)
    assert node.outputs.results["mean_temperature"] == pytest.approx(600, rel=0.07)
    assert node.outputs.results["strain"] < 0.003


def test_potential_of_several_files(md):
    node = md(
        "nvt",
        from_atoms(bulk("SiC", "zincblende", a=4.36)),
        ("meam", "* * library.meam Si C SiC.meam C Si"),
        timestep=1.0,
        equilibration=0.5,
        frames=2,
    )
    assert node.is_finished_ok, node.exit_message
    assert node.inputs.potential.filenames == ["SiC.meam", "library.meam"]
    assert node.outputs.results["rms_displacement"] < 0.15


def test_charged_potential(md):
    lines = ["1 1 0 1 0", "1 2 821.6 0.3242 0", "2 2 22764 0.149 27.88"]
    potential = PotentialData.from_lammps(
        "buck/coul/long 7.0",
        lines,
        commands=["kspace_style ewald 1e-5"],
        charges={"Mg": 2, "O": -2},
        elements=["Mg", "O"],
    )
    node = md("nvt", from_atoms(bulk("MgO", "rocksalt", a=4.2)), potential, equilibration=0.5, frames=2)
    assert node.outputs.results["rms_displacement"] < 0.15
    assert node.outputs.results["atom_types"] == ["Mg", "O"]


@pytest.mark.parametrize(
    ("ensemble", "options", "cause", "words"),
    [
        ("npt", {"temperature": 4000}, "NOT_CRYSTALLINE", "melted"),
        ("nvt", {"temperature": 4000}, "NOT_CRYSTALLINE", "left their sites"),
        ("nvt", {"timestep": 60.0}, "UNSTABLE_DYNAMICS", "time step"),
        ("npt", {"potential": ("lj/cut 5.0", "* * 1e300 30")}, "UNSTABLE_DYNAMICS", "time step"),
        ("nvt", {"potential": ("nonsense", "* *")}, "LAMMPS_FAILED", "Unrecognized pair style 'nonsense'"),
        ("nvt", {"lammps": "absent"}, "MISSING_EXECUTABLE", "absent"),
    ],
)
def test_md_failures(md, ensemble, options, cause, words):
    node = md(ensemble, **options)
    assert_fails(node, cause, words)
    assert not {"structure", "samples"} & set(node.outputs)


def test_a_crystal_that_distorts_is_not_symmetrised_back(md):
    """Lennard-Jones bcc is unstable, and shears towards close packing."""
    cubic = [[0, 3, 3], [3, 0, 3], [3, 3, 0]]
    bcc = from_atoms(bulk("Ar", "bcc", a=4.2))
    node = md("npt", bcc, ("lj/cut 8.0", "* * 0.0104 3.4"), 10, supercell=cubic, timestep=5.0, equilibration=60.0)
    assert_fails(node, "SYMMETRY_BROKEN", "lost its symmetry")


def test_cold_frames_that_sit_off_their_sites_are_refused(md):
    """Hexagonal diamond has u = 3/8, so each atom moves by 0.007 c/2: 1% of a bond, but twice its vibration."""
    start = from_atoms(bulk("SiSi", "wurtzite", a=3.84, c=6.271, u=0.368))
    node = md("nvt", start, temperature=2, supercell=[3, 3, 2], equilibration=8.0, frames=20)
    assert_fails(node, "SYMMETRY_BROKEN", "sit 0.022 Å off their sites")


def test_a_run_that_stops_early_is_no_success(code):
    script = orm.SinglefileData.from_string("include system.lmp\ntimer timeout 0:0:1 every 10\ninclude dynamics.lmp\n")
    node = run_get_node(
        CalculationFactory("mctheat.md"),
        code=code("lmp"),
        script=script,
        structure=to_structure(SILICON),
        potential=PotentialData.from_lammps("sw", "* * Si.sw Si"),
        temperature=300,
        parameters={"ensemble": "nvt", **SHORT, "frames": 5000},
    ).node
    assert_fails(node, "OUT_OF_TIME", "wall time")


def test_fit_and_kappa_jobs_give_what_python_gives(code):
    model = models.zincblende(orders=(2, 3))
    samples = SamplesData.from_samples(model.samples(np.diag([3, 3, 3]), 10, mirrored=True))
    fit = run_get_node(
        CalculationFactory("mctheat.fit"), code=code("mctheat"), samples=samples, parameters={"cutoffs": [3.5, 3.5]}
    )
    constants = fit.result["force_constants"]
    kappa = run_get_node(
        CalculationFactory("mctheat.kappa"),
        code=code("mctheat"),
        force_constants=constants,
        temperature=250,
        parameters={"mesh": [4, 4, 4]},
    )
    expected = api.compute_conductivity(model.force_constants(), api.KappaSettings(temperature=250, mesh=(4, 4, 4)))
    stored = orm.load_node(kappa.result["conductivity"].uuid)
    np.testing.assert_allclose(stored.kappa, expected.kappa, atol=1e-6)
    np.testing.assert_allclose(stored.get_conductivity().widths["3ph"], expected.widths["3ph"], atol=1e-9)
    assert models.largest_difference(constants.get_force_constants().terms[3], model.force_constants().terms[3]) < 1e-7
    filters = {"attributes.formula": "GaP", "attributes.temperature": 250.0}
    assert orm.QueryBuilder().append(ConductivityData, filters=filters).one()[0].uuid == stored.uuid


@pytest.mark.parametrize(
    ("executable", "cutoffs", "cause", "words"),
    [
        ("mctheat", [8.0], "INVALID_CUTOFF", "too long"),
        ("mctheat", [3.5, 3.5, 3.5], "TOO_FEW_FRAMES", "too few frames"),
        ("absent", [3.5], "MISSING_EXECUTABLE", "absent"),
    ],
)
def test_fit_failures(code, executable, cutoffs, cause, words):
    samples = SamplesData.from_samples(models.zincblende().samples(np.diag([3, 3, 3]), 1))
    inputs = {"code": code(executable), "samples": samples, "parameters": {"cutoffs": cutoffs}}
    assert_fails(run_get_node(CalculationFactory("mctheat.fit"), **inputs).node, cause, words)


def test_imaginary_modes_and_unknown_settings(code):
    constants = models.zincblende().force_constants()
    constants.terms[2] = Term(constants.terms[2].clusters, -constants.terms[2].values)
    node = ForceConstantsData.from_force_constants(constants)
    inputs = {"code": code("mctheat"), "force_constants": node, "temperature": 300}
    job = CalculationFactory("mctheat.kappa")
    assert_fails(run_get_node(job, parameters={"mesh": [3, 3, 3]}, **inputs).node, "IMAGINARY_MODES", "i THz, at q = (")
    with pytest.raises(ValueError, match="unknown setting 'mesch'"):
        run_get_node(job, parameters={"mesch": [3, 3, 3]}, **inputs)


def test_work_chain_refuses_at_once_what_would_fail_later(code):
    chain = WorkflowFactory("mctheat.conductivity")
    potential = PotentialData.from_lammps("sw", "* * Si.sw Si")
    builder = chain.get_builder_from_protocol(code("lmp"), code("mctheat"), to_structure(SILICON), potential, [300])
    with pytest.raises(ValueError, match="twice"):
        builder.temperatures = [300, 300.0]
    builder.fit.parameters = {"cutoffs": [25.0, 4.0]}
    with pytest.raises(ValueError, match="too long for the supercell"):
        run_get_node(builder)


@pytest.mark.parametrize(
    ("resources", "ranks", "threads"),
    [({"num_mpiprocs_per_machine": 2}, 2, 1), ({"num_mpiprocs_per_machine": 1, "num_cores_per_mpiproc": 2}, 1, 2)],
)
def test_kappa_job_takes_ranks_and_threads_from_its_resources(code, resources, ranks, threads):
    executable = code("mctheat")
    executable.computer.set_mpirun_command([str(SCRIPTS / "mpirun"), "-np", "{tot_num_mpiprocs}"])
    constants, settings = models.zincblende().force_constants(), {"mesh": [6, 6, 6], "mc4": [2, 2, 2]}
    outputs, node = run_get_node(
        CalculationFactory("mctheat.kappa"),
        code=executable,
        force_constants=ForceConstantsData.from_force_constants(constants),
        temperature=300,
        parameters=settings,
        metadata={"options": {"resources": {"num_machines": 1, **resources}}},
    )
    script = node.base.repository.get_object_content("_aiidasubmit.sh")
    assert ("'-np' '2'" in script) == (ranks == 2)
    assert f"'--threads' '{threads}'" in script
    expected = api.compute_conductivity(constants, api.KappaSettings(temperature=300, **settings))
    np.testing.assert_allclose(outputs["conductivity"].kappa, expected.kappa, atol=1e-9)
