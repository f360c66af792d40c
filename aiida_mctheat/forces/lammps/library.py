"""LAMMPS inside this process, and any of its potentials as an ASE calculator."""

import contextlib
import ctypes
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import bar

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.runtime.machine import keep_ase_serial
from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes, system_files

if TYPE_CHECKING:
    from lammps import lammps as Lammps


def open_lammps(*arguments: str) -> "Lammps":
    """A LAMMPS instance that writes no log file."""
    # The wheel's library needs the MPI wheel's, which is not on the loader's path.
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("mpich") or ():
            if file.name.startswith("libmpi.so."):
                ctypes.CDLL(str(file.locate()), mode=ctypes.RTLD_GLOBAL)
                break
    keep_ase_serial()
    import lammps

    return lammps.lammps(cmdargs=["-log", "none", "-nocite", *arguments])


def output_apart(commands: str, folder: Path, **variables: str) -> str:
    """LAMMPS' output for commands that run in a process of their own, with any further environment `variables`."""
    (folder / "commands.lmp").write_text(commands + "\n")
    start = [sys.executable, "-c", f"from {__package__}.driver import run_script; run_script('commands.lmp')"]
    done = subprocess.run(start, cwd=folder, env=os.environ | variables, capture_output=True, errors="replace")
    return done.stdout + done.stderr


def run_apart(commands: str, folder: Path, **variables: str) -> None:
    """As `output_apart`, but raise the error that the output shows, if any."""
    check_log(output_apart(commands, folder, **variables))


def execute(lammps: "Lammps", commands: str) -> None:
    """Run commands, and turn LAMMPS' errors into ours."""
    try:
        lammps.commands_string(commands)
    except Exception as error:  # LAMMPS raises the base class
        check_log(str(error) if str(error).startswith("ERROR") else f"ERROR: {error}")


class LammpsCalculator(Calculator):
    """Energy, forces and stress of a potential whose files are in `folder`, for cells of these `elements`."""

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]  # type: ignore[misc]

    def __init__(self, potential: Potential, folder: Path, elements: list[str]) -> None:
        super().__init__()
        self._potential, self._folder = potential.in_folder(folder), folder
        self._types, self._units = self._potential.types(elements), self._potential.units
        self._lammps = open_lammps("-screen", "none")

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        super().calculate(atoms)
        atoms = self.atoms
        crystal = Crystal.reduced(atoms.cell[:], atoms.positions, atoms.numbers)
        files = system_files(crystal, self._potential, self._types)
        with contextlib.chdir(self._folder):
            Path("structure.data").write_text(files["structure.data"])
            execute(self._lammps, f"clear\n{files['system.lmp']}thermo_style custom pe pxx pyy pzz pyz pxz pxy\nrun 0")
            Path("structure.data").unlink()
        axes, thermo = box_axes(crystal.cell)[1], self._lammps.last_thermo()
        forces = np.array(self._lammps.gather_atoms("f", 1, 3)).reshape(-1, 3) / self._units.ev
        pressure = np.array([[thermo[f"P{min(a, b)}{max(a, b)}"] for a in "xyz"] for b in "xyz"])
        stress = full_3x3_to_voigt_6_stress(-bar / self._units.bar * axes.T @ pressure @ axes)
        energy = thermo["PotEng"] / self._units.ev
        self.results = {"energy": energy, "free_energy": energy, "forces": forces @ axes, "stress": stress}


def make_calculator(potential: Potential, folder: Path, elements: list[str]) -> Calculator:
    """An ASE calculator for a potential whose files are in `folder`."""
    potential = potential.in_folder(folder)
    if line := potential.mtp:
        from aiida_mctheat.forces.lammps.mtp import MtpCalculator

        return MtpCalculator(folder / str(line.mtp_file), potential.types(elements), line.mtp_species)
    return LammpsCalculator(potential, folder, elements)
