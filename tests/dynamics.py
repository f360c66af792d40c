"""Run our LAMMPS scripts without AiiDA."""

import os
import shutil
import subprocess

from conftest import SCRIPTS

from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.md_transport import runs
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import script


def staged(folder, *arguments, **options):
    """The potential of `Potential.parse`, with its files copied into a folder."""
    potential, files = Potential.parse(*arguments, **options)
    folder.mkdir(exist_ok=True)
    for name, path in files.items():
        if path != (folder / name).resolve():
            shutil.copyfile(path, folder / name)
    return potential


def lammps(folder, text, program="lmp", ranks=1):
    """Run a script to its end, and return the standard output."""
    (folder / "input.in").write_text(text)
    command = [SCRIPTS / program, "-in", "input.in"]
    if ranks > 1:
        command = [SCRIPTS / "mpirun", "-np", str(ranks), *command, "-partition", f"{ranks}x1"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    check_log(done.stdout + "".join(path.read_text() for path in folder.glob("screen.*")))
    return done.stdout


def run(folder, crystal, potential, settings, temperature):
    """Make a run in a folder, or go on with the one that is there."""
    writer = runs if isinstance(settings, HeatSettings) else script
    script.write(folder, writer.input_files(crystal, potential, settings, temperature))
    lammps(folder, script.MAIN_SCRIPT, ranks=getattr(settings, "beads", 1))
    return folder, crystal, settings, temperature
