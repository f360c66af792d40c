"""Each job's input files, its program and its parser together."""

import importlib.metadata

import models
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from ase.build import bulk
from conftest import SCRIPTS, assert_fails
from fabricated import Job, finished, says

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData, SamplesData
from aiida_mctheat.data.structure import to_structure

SILICON = Crystal.from_atoms(bulk("Si", a=5.431))
SHORT = {"supercell": [3, 3, 3], "timestep": 2.0, "equilibration": 0.5, "frames": 2, "interval": 0.3}
SAMPLED = {"mesh": [6, 6, 6], "mc4": [2, 2, 2]}


def dynamics(code, ensemble="nvt", crystal=SILICON, potential=None, temperature=300, **settings):
    return {
        "code": code,
        "structure": to_structure(crystal),
        "potential": potential or PotentialData.from_lammps("sw", "* * Si.sw Si"),
        "temperature": temperature,
        "parameters": {"ensemble": ensemble, **SHORT, **settings},
    }


def test_entry_points_load_and_share_a_prefix():
    points = [p for p in importlib.metadata.distribution("aiida-mctheat").entry_points if p.group.startswith("aiida")]
    assert len(points) == 43
    assert all(point.name.startswith("mctheat.") and point.load() for point in points)


def test_potential_of_several_files(code):
    carbide = Crystal.from_atoms(bulk("SiC", "zincblende", a=4.36))
    potential = PotentialData.from_lammps("meam", "* * library.meam Si C SiC.meam C Si")
    node = finished("md", **dynamics(code("lmp"), "nvt", carbide, potential, timestep=1.0, interval=0.1))
    assert node.is_finished_ok, node.exit_message
    assert node.inputs.potential.filenames == ["SiC.meam", "library.meam"]
    assert node.outputs.results["rms_displacement"] < 0.15


def test_charged_potential(code):
    lines = ["1 1 0 1 0", "1 2 821.6 0.3242 0", "2 2 22764 0.149 27.88"]
    potential = PotentialData.from_lammps(
        "buck/coul/long 7.0",
        lines,
        commands=["kspace_style ewald 1e-5"],
        charges={"Mg": 2, "O": -2},
        elements=["Mg", "O"],
    )
    oxide = Crystal.from_atoms(bulk("MgO", "rocksalt", a=4.2))
    node = finished("md", **dynamics(code("lmp"), "nvt", oxide, potential, interval=0.1))
    assert node.outputs.results["rms_displacement"] < 0.15
    assert node.outputs.results["atom_types"] == ["Mg", "O"]


@pytest.mark.parametrize(
    ("program", "potential", "cause", "words"),
    [
        ("lmp", ("sw", "* * Si.sw Si"), "NOT_CRYSTALLINE", "left their sites"),
        ("lmp", ("nonsense", "* *"), "LAMMPS_FAILED", "Unrecognized pair style 'nonsense'"),
        ("absent", ("sw", "* * Si.sw Si"), "MISSING_EXECUTABLE", "absent"),
    ],
)
def test_md_failures(code, program, potential, cause, words):
    hot = {"temperature": 4000, "equilibration": 3.0, "frames": 6}
    node = finished("md", **dynamics(code(program), potential=PotentialData.from_lammps(*potential), **hot))
    assert_fails(node, cause, words)
    assert not {"structure", "samples"} & set(node.outputs)


@pytest.mark.long
def test_a_run_that_stops_early_is_no_success(code):
    script = orm.SinglefileData.from_string("include system.lmp\ntimer timeout 0:0:1 every 10\ninclude dynamics.lmp\n")
    assert_fails(finished("md", script=script, **dynamics(code("lmp"), frames=5000)), "OUT_OF_TIME", "wall time")


@pytest.mark.long
def test_an_accelerator_gets_its_flags_and_gives_the_same_frames(code):
    def run(flags):
        settings = orm.Dict({"additional_cmdline_params": flags})
        return finished("md", settings=settings, **dynamics(code("lmp"), temperature=800, interval=0.1))

    plain, fast = run([]), run(["-sf", "omp", "-pk", "omp", "2"])
    assert "sw/omp" in fast.outputs.retrieved.get_object_content("lammps.out")
    frames = [next(node.outputs.samples.get_samples().chunks()) for node in (plain, fast)]
    np.testing.assert_allclose(*frames, atol=1e-6)
    assert_fails(run(["-k", "on", "g", "1", "-sf", "kk"]), "LAMMPS_FAILED", "without KOKKOS installed")
    for flags, words in (("-sf omp", "a list of strings"), (["-screen", "none"], "-screen cannot be given")):
        with pytest.raises(ValueError, match=words):
            run(flags)


def conductivity(code, constants=None, options=None, **settings):
    return {
        "code": code,
        "force_constants": ForceConstantsData.from_force_constants(constants or models.zincblende().force_constants()),
        "temperature": 300,
        "parameters": {"mesh": [3, 3, 3], **settings},
        "metadata": {"options": options or {}},
    }


@pytest.mark.parametrize(
    ("fate", "cause", "words"),
    [
        (says("slurmstepd: error: Detected 1 oom-kill event(s)"), "OUT_OF_MEMORY", "too much memory"),
        (says("TERM_MEMLIMIT: job killed", "_scheduler-stdout.txt"), "OUT_OF_MEMORY", "too much memory"),
        (says("PBS: job killed: walltime 61 exceeded limit 60"), "OUT_OF_TIME", "end of its wall time"),
        (says("*** JOB 1 ON node CANCELLED AT noon ***"), "INTERRUPTED", "cancelled"),
        (says("Error: No such option: --expect-version"), "VERSION_MISMATCH", "is not mctheat 0."),
        (says("Traceback (most recent call last):\nKeyError: 3"), "STEP_FAILED", "ends: KeyError: 3"),
        (says(""), "INTERRUPTED", "ended without a result"),
    ],
)
def test_a_job_with_no_result_is_explained_by_what_its_scheduler_said(code, fate, cause, words):
    fate(job := Job("kappa", **conductivity(code("mctheat"), models.diamond(orders=(2, 3)).force_constants())))
    assert_fails(job.parse(), cause, words)


@pytest.mark.filterwarnings("ignore:GaP has no Born charges")
def test_fit_and_kappa_jobs_give_what_python_gives(code):
    model = models.zincblende(orders=(2, 3))
    samples = SamplesData.from_samples(model.samples(np.diag([3, 3, 3]), 10, mirrored=True))
    fit = finished("fit", code=code("mctheat"), samples=samples, parameters={"cutoffs": [3.5, 3.5]})
    constants = fit.outputs.force_constants
    inputs = {"force_constants": constants, "temperature": 250, "parameters": {"mesh": [4, 4, 4]}}
    kappa = finished("kappa", code=code("mctheat"), **inputs)
    expected = api.compute_conductivity(model.force_constants(), api.KappaSettings(temperature=250, mesh=(4, 4, 4)))
    stored = orm.load_node(kappa.outputs.conductivity.uuid)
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
    assert_fails(finished("fit", **inputs), cause, words)


def test_imaginary_modes_and_unknown_settings(code):
    constants = models.zincblende().force_constants()
    constants.terms[2] = Term(constants.terms[2].clusters, -constants.terms[2].values)
    assert_fails(finished("kappa", **conductivity(code("mctheat"), constants)), "IMAGINARY_MODES", "i THz, at q = (")
    with pytest.raises(ValueError, match="unknown setting 'mesch'"):
        Job("kappa", **conductivity(code("mctheat"), mesch=[3, 3, 3]))


def test_work_chain_refuses_at_once_what_would_fail_later(code):
    chain = WorkflowFactory("mctheat.conductivity")
    potential = PotentialData.from_lammps("sw", "* * Si.sw Si")
    builder = chain.get_builder_from_protocol(code("lmp"), code("mctheat"), to_structure(SILICON), potential, [300])
    with pytest.raises(ValueError, match="twice"):
        builder.temperatures = [300, 300.0]
    builder.fit.parameters = {"cutoffs": [25.0, 4.0]}
    with pytest.raises(ValueError, match="too long for the supercell"):
        run_get_node(builder)


@pytest.mark.filterwarnings("ignore:GaP has no Born charges")
@pytest.mark.long
def test_kappa_job_takes_its_threads_from_its_resources(code):
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": 1, "num_cores_per_mpiproc": 2}
    job = Job("kappa", **conductivity(code("mctheat"), options={"resources": resources}, **SAMPLED))
    assert "'-np'" not in job.script
    assert "'--threads' '2'" in job.script
    np.testing.assert_allclose(job.run().parse().outputs.conductivity.kappa, on_one_thread(), atol=1e-9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:GaP has no Born charges")
def test_kappa_job_takes_its_ranks_from_its_resources(code):
    executable, resources = code("mctheat"), {"num_machines": 1, "num_mpiprocs_per_machine": 2}
    executable.computer.set_mpirun_command([str(SCRIPTS / "mpirun"), "-np", "{tot_num_mpiprocs}"])
    executable.computer.set_minimum_job_poll_interval(0.5)
    inputs = conductivity(executable, options={"resources": resources}, **SAMPLED)
    outputs, node = run_get_node(CalculationFactory("mctheat.kappa"), **inputs)
    script = node.base.repository.get_object_content("_aiidasubmit.sh")
    assert "'-np' '2'" in script
    assert "'--threads' '1'" in script
    np.testing.assert_allclose(outputs["conductivity"].kappa, on_one_thread(), atol=1e-9)


def on_one_thread():
    settings = api.KappaSettings(temperature=300, **SAMPLED)
    return api.compute_conductivity(models.zincblende().force_constants(), settings, threads=1).kappa
