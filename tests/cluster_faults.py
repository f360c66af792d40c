"""Run by `test_cluster.py` under verdi: submit three things, bring a fault on each, and print what became of them."""

import json
import subprocess
import sys
import time
from pathlib import Path

from aiida import orm
from aiida.engine import get_daemon_client, submit
from aiida.plugins import DataFactory, WorkflowFactory
from ase.io import read


def jobs(node):
    return sorted(
        (each for each in node.called_descendants if isinstance(each, orm.CalcJobNode)), key=lambda job: job.pk
    )


def wait_for(condition):
    deadline = time.monotonic() + 420
    while not (found := condition()):
        if time.monotonic() > deadline:
            sys.exit(subprocess.run(["verdi", "process", "list", "-a"], capture_output=True, text=True).stdout)
        time.sleep(0.5)
    return found


def running(node, wanted=lambda job: True):
    return wait_for(lambda: next((job for job in jobs(node) if wanted(job) and job.get_job_id()), None))


def options(**more):
    return {"options": {"resources": {"num_machines": 1}, **more}}


mctheat = orm.load_code("mctheat@cluster")

# Wall time. The job is frozen once it has saved some work, so that Slurm's shortest limit costs no CPU time.
constants = DataFactory("mctheat.force_constants").from_file("constants.h5")
inputs = {"force_constants": constants, "temperature": 300, "parameters": json.loads(Path("kappa.json").read_text())}
at_first = f"ls ../../../mctheat-checkpoints/*/*.npz &>/dev/null || {sys.argv[2]}"  # that line slows its rows
metadata = options(max_wallclock_seconds=60, prepend_text=at_first)
slow = submit(WorkflowFactory("mctheat.kappa"), job={"code": mctheat, **inputs, "metadata": metadata})
job = running(slow)
wait_for(lambda: list(Path(mctheat.computer.get_workdir()).glob("mctheat-checkpoints/*/*.npz")))
subprocess.run(["scancel", "--full", "--signal=STOP", job.get_job_id()], check=True)

inputs = {"samples": DataFactory("mctheat.samples").from_file("samples.h5"), "parameters": {"cutoffs": [3.5, 3.5, 3.5]}}
large = submit(
    WorkflowFactory("mctheat.fit"), job={"code": mctheat, **inputs, "metadata": options(max_memory_kb=61_440)}
)

refused = submit(
    WorkflowFactory("mctheat.fit"),
    job={"code": mctheat, **inputs, "metadata": options(queue_name="short", max_wallclock_seconds=600)},
)

potential = DataFactory("mctheat.potential").from_lammps("sw", "* * Si.sw Si")
overrides = {
    "training": {"initial": 12, "budget": 12},
    "model": {"cutoff": 4.0},
    "md": {"supercell": [3, 3, 3], "equilibration": 1, "timestep": 3, "thermostat_time": 0.3},
    "npt": {"interval": 0.3, "frames": 3},
    "nvt": {"frames": 60, "interval": 0.2},
    "fit": {"cutoffs": [4.2, 4.2, 2.7]},
    "kappa": {"mesh": [5, 5, 5]},
}
builder = WorkflowFactory("mctheat.conductivity").get_builder_from_protocol(
    "lmp@cluster",
    mctheat,
    orm.StructureData(ase=read(sys.argv[1])),
    None,
    [300],
    "fast",
    overrides,
    {"max_wallclock_seconds": 600},
    reference=DataFactory("mctheat.reference").from_potential(potential),
)
builder.fit.code = orm.load_code("mctheat@mctheat-local")
builder.kappa.metadata.options.resources = {"num_machines": 1, "num_mpiprocs_per_machine": 2}
builder.clean_workdir = True
workflow = submit(builder)

running(workflow, lambda job: job.process_label == "FitPotentialCalculation")
get_daemon_client().restart_daemon(timeout=120)
job = running(workflow, lambda job: job.process_label == "MdCalculation" and job.inputs.parameters["ensemble"] == "nvt")
wait_for(Path(job.get_remote_workdir(), "state.restart").exists)
subprocess.run(["scancel", job.get_job_id()], check=True)

chains = {"workflow": workflow, "time": slow, "memory": large}
wait_for(lambda: all(node.is_sealed for node in (*chains.values(), refused)))
wait_for(lambda: all(job.outputs.remote_folder.is_cleaned for job in jobs(workflow)))


def describe(job):
    return {
        "label": job.process_label,
        "computer": job.computer.label,
        "status": job.exit_status,
        "errors": job.get_scheduler_stderr(),
        "script": job.base.repository.get_object_content("_aiidasubmit.sh"),
        "kept": job.outputs.retrieved.list_object_names(),
        "cleaned": not Path(job.get_remote_workdir()).exists(),
    }


found = {name: {"status": node.exit_status, "jobs": list(map(describe, jobs(node)))} for name, node in chains.items()}
found["refused"] = [refused.exit_status, refused.exit_message]
print(json.dumps({**found, "kappa": slow.is_finished_ok and slow.outputs.conductivity.kappa.tolist()}))
