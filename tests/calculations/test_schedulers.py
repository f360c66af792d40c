"""What our jobs ask of each of AiiDA's schedulers, seen in the submit scripts that its plugins write."""

import re
import uuid

import models
import numpy as np
import pytest
from aiida import orm
from aiida.plugins import SchedulerFactory, WorkflowFactory
from ase.build import bulk
from fabricated import Job

from aiida_mctheat.calculations.resources import with_fewer_ranks
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.data.results import ForceConstantsData, SamplesData
from aiida_mctheat.tools.computers import describe_queue

RANKS = {
    "direct": "",
    "slurm": "#SBATCH --ntasks-per-node={}\n",
    "pbspro": "#PBS -l select=1:mpiprocs={}",
    "torque": "#PBS -l nodes=1:ppn={}",
    "sge": "#$ -pe * {}\n",
    "lsf": "#BSUB -n {}\n",
}
MODEL = models.zincblende(orders=(2, 3))


@pytest.fixture
def code_under(aiida_profile, tmp_path):
    def make(scheduler, default_ranks=None):
        computer = orm.Computer(uuid.uuid4().hex, "localhost", "", "core.local", f"core.{scheduler}", str(tmp_path))
        computer.set_default_mpiprocs_per_machine(default_ranks)
        computer.store().configure()
        return orm.InstalledCode(computer=computer, filepath_executable="/bin/true", label="code").store()

    return make


def script(job, options=None, **inputs):
    return Job(job, **inputs, metadata={"options": options or {}}).script


def assert_valid(chain, inputs):
    ports = chain.spec().inputs
    assert ports.validate(ports.pre_process(ports.serialize(inputs))) is None


def silicon():
    return {
        "structure": orm.StructureData(ase=bulk("Si")),
        "potential": PotentialData.from_lammps("sw", "* * Si.sw Si"),
    }


def protocol(code, **more):
    chain = WorkflowFactory("mctheat.conductivity")
    return chain.get_builder_from_protocol(code, code, **silicon(), temperatures=[300], protocol="fast", **more)


@pytest.mark.parametrize("scheduler", ["sge", "lsf", "torque"])  # the other three take the resources of the last
def test_every_job_has_a_valid_default(code_under, scheduler):
    code, reference = code_under(scheduler), ReferenceData.from_ase("ase.calculators.emt.EMT")
    run, structure = {**silicon(), "temperature": 300}, silicon()["structure"]
    constants = ForceConstantsData.from_force_constants(MODEL.force_constants())
    jobs = {
        "md": {**run, "parameters": {"ensemble": "nvt", "supercell": [2, 2, 2]}},
        "heat": {**run, "parameters": {"method": "aemd", "supercell": [8, 2, 2], "duration": 10}},
        "fit": {
            "samples": SamplesData.from_samples(MODEL.samples(np.diag([2, 2, 2]), 2)),
            "parameters": {"cutoffs": [3]},
        },
        "kappa": {"force_constants": constants, "temperature": 300, "parameters": {"mesh": [3, 3, 3]}},
        "label": {"frames": FramesData.from_atoms([bulk("Cu")], labelled=False), "reference": reference},
        "born": {"structure": structure, "reference": reference},
        "fit_potential": {"structure": structure, "parameters": {"cutoff": 4.0}},
    }
    for name, inputs in jobs.items():
        text = script(name, code=code, **inputs)
        assert RANKS[scheduler].format(1) in text
        assert "mpirun" not in text
        assert_valid(WorkflowFactory(f"mctheat.{name}"), {"job": {"code": code, **inputs}})


@pytest.mark.parametrize("scheduler", RANKS)
def test_a_protocol_gives_each_bead_a_rank(code_under, scheduler):
    builder = protocol(code_under(scheduler), overrides={"md": {"beads": 4}})
    assert_valid(builder.process_class, builder._inputs(prune=True))
    step = {"code": builder.nvt.code, "parameters": builder.nvt.parameters, "temperature": 300}
    text = script("md", dict(builder.nvt.metadata.options._inputs(prune=True)), **silicon(), **step)
    assert RANKS[scheduler].format(4) in text
    assert re.search(r"'mpirun' '-np' '4' .* '-partition' '4x1'", text)


def test_what_a_scheduler_would_refuse_is_refused_first(code_under):
    for scheduler in ("sge", "lsf"):
        with pytest.raises(SettingsError, match=f"not valid for .*core.{scheduler}"):
            protocol(code_under(scheduler), options={"resources": {"num_machines": 2}})
    with pytest.raises(SettingsError, match="4 beads need a multiple of 4 MPI ranks, and the resources give 6"):
        protocol(code_under("slurm", 6), overrides={"md": {"beads": 4}}, options={"resources": {"num_machines": 1}})
    code = code_under("sge")
    describe_queue(code.computer, 3600, "smp")
    assert protocol(code).fit.metadata.options.resources == {"parallel_env": "smp", "tot_num_mpiprocs": 1}
    with pytest.raises(SettingsError, match="7200, over the limit of 3600 s that `mctheat setup"):
        protocol(code, options={"max_wallclock_seconds": 7200})
    with pytest.raises(SettingsError, match="--parallel-env is for SGE"):
        describe_queue(code_under("lsf").computer, None, "smp")


@pytest.mark.parametrize("scheduler", ["direct", "slurm", "pbspro", "torque"])
def test_fewer_ranks_are_valid_and_keep_every_core(code_under, scheduler):
    computer = code_under(scheduler, default_ranks=6).computer
    kind = SchedulerFactory(f"core.{scheduler}").job_resource_class
    counts = (
        {"num_machines": 2},
        {"tot_num_mpiprocs": 12},
        {"num_machines": 2, "num_mpiprocs_per_machine": 6},
        {"num_machines": 2, "tot_num_mpiprocs": 12},
        {"num_mpiprocs_per_machine": 6, "tot_num_mpiprocs": 12},
    )
    rank, machine = {"num_cores_per_mpiproc": 4}, {"num_cores_per_machine": 24}
    for count in counts:
        for cores, total in (({}, 6), (rank, 24), (machine, 24), (rank | machine, 24)):
            resources, ranks = count | cores, []
            while resources := with_fewer_ranks(resources, computer):
                granted = kind(**resources)
                ranks.append(granted.num_mpiprocs_per_machine)
                assert (granted.num_machines, ranks[-1] * granted.num_cores_per_mpiproc) == (2, total)
            assert ranks == [3, 1]


@pytest.mark.parametrize("scheduler", ["sge", "lsf"])
def test_slots_are_left_as_they_are(code_under, scheduler):
    assert with_fewer_ranks({"tot_num_mpiprocs": 8}, code_under(scheduler).computer) is None
