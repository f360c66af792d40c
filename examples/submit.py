"""Submit Lennard-Jones argon to the daemon, wait, and print κ.

verdi daemon start
verdi run examples/submit.py lmp@mctheat-local mctheat@mctheat-local

The arguments are the labels of the two codes. These two exist in the profile that `mctheat run` has made.
"""

import sys

from aiida.engine import submit
from aiida.plugins import DataFactory, WorkflowFactory
from ase.build import bulk

lammps_code, mctheat_code = sys.argv[1:]
builder = WorkflowFactory("mctheat.conductivity").get_builder_from_protocol(
    lammps_code,
    mctheat_code,
    structure=bulk("Ar", "fcc", a=5.3),
    potential=DataFactory("mctheat.potential").from_lammps("lj/cut 8.5", "* * 0.0104 3.4"),
    temperatures=[20, 50],
    protocol="fast",
    # A small supercell and a given mesh keep this example short.
    overrides={"md": {"timestep": 15.0, "supercell": [4, 4, 4]}, "kappa": {"classical": True, "mesh": [7, 7, 7]}},
    options={"max_wallclock_seconds": 3600},
)
node = submit(builder, wait=True, wait_interval=2)

if not node.is_finished_ok:
    print(node.exit_message, file=sys.stderr)
for result in node.outputs.results if "results" in node.outputs else []:
    kappa = result["kappa_mean"]
    print(f"{result['temperature']:g} K: {kappa:.3f} ± {kappa * result['total_error']:.3f} W/m/K (lattice)")
sys.exit(not node.is_finished_ok)
