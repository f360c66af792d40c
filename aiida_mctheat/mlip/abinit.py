"""Abinit, through ASE's writer and reader: labels, and Born charges with ε∞ by perturbation theory."""

import io
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import MctheatError, MissingExecutableError, SettingsError
from aiida_mctheat.mlip.frames import NOMINAL, Label
from aiida_mctheat.mlip.settings import AbinitReference

GROUND_STATE = {"nstep": 60, "diemac": 12.0, "ecutsm": 0.5, "chkprim": 0, "chksymbreak": 0, "chksymtnons": 0}
LABEL = {"tolvrs": 1e-9, "prtwf": 0, "prtden": 0, "prteig": 0, "prtebands": 0, "prtgsr": 0}
RESPONSE = {
    "ndtset": 3,
    "tolvrs1": 1e-16,
    "fband": 0,  # a lone empty band can split a degenerate set, and then the response never converges
    # The derivative by k, and then the response to an electric field.
    **{"getwfk2": 1, "getden2": 1, "kptopt2": 2, "iscf2": -3, "rfelfd2": 2, "tolwfr2": 1e-18},
    **{"getwfk3": 1, "getddk3": 2, "kptopt3": 2, "rfelfd3": 3, "tolvrs3": 1e-9},
    "rfdir": "1 1 1",
}
NOT_CONVERGED = "was not enough SCF cycles to converge"


class ScfError(MctheatError):
    """The electrons did not converge."""

    cause = "SCF_NOT_CONVERGED"


class MissingPseudopotentialError(SettingsError):
    """An element has no pseudopotential."""

    cause = "MISSING_PSEUDOPOTENTIAL"


def k_mesh(settings: AbinitReference, cell: Array) -> Array:
    """(3,) divisions of the reciprocal vectors of a cell (3, 3) in Å."""
    if settings.kpts:
        return np.array(settings.kpts)
    return np.ceil(2 * np.pi * np.linalg.norm(np.linalg.inv(cell), axis=0) / settings.kspacing)


class Abinit:
    """Runs Abinit with pseudopotentials that are in `folder`."""

    def __init__(self, settings: AbinitReference, folder: Path, elements: list[str]) -> None:
        self._settings, self._folder = settings, folder
        self._command = shlex.split(settings.command)
        for element in elements:
            if not (folder / settings.pseudopotentials.get(element, "")).is_file():
                raise MissingPseudopotentialError(f"there is no pseudopotential for {element}")
        if not self._command or not shutil.which(self._command[0]):
            raise MissingExecutableError(f"the Abinit command {settings.command!r} is missing")

    @property
    def serial(self) -> bool:
        """Whether the command is Abinit alone, with no launcher, so that one copy can run on each core."""
        return len(self._command) == 1

    def _run(self, atoms: Atoms, variables: dict[str, Any]) -> str:
        from ase.io.abinit import write_abinit_in

        settings, species = self._settings, sorted(set(atoms.numbers))
        nominal = np.reshape(atoms.info.get(NOMINAL, atoms.cell[:]), (3, 3))
        mesh = k_mesh(settings, nominal)
        # Abinit wants a right-handed cell; its opposite is the same lattice.
        atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell[:] * atoms.cell.handedness, pbc=True)
        names = [settings.pseudopotentials[chemical_symbols[number]] for number in species]
        paw = {"pawecutdg": 2 * settings.ecut, "pawovlp": 25, "pawxcdev": 0 if "ndtset" in variables else 1}
        variables = {**GROUND_STATE, **paw, "ngkpt": mesh, "nshiftk": 1, "shiftk": [0, 0, 0], **variables}
        variables = {"ecut": settings.ecut, **variables, **settings.variables}
        stream = io.StringIO()
        write_abinit_in(stream, atoms, param={}, species=species, pseudos=[str(Path("..", name)) for name in names])
        # ASE would override the pseudopotentials' functional, and convert units: give it the structure alone.
        structure = re.sub(r"(?m)^(ixc|chkexit|chkprim)\b.*\n", "", stream.getvalue())
        lines = [
            f"{name} {' '.join(map(_word, np.ravel(value)))}" for name, value in variables.items() if value is not None
        ]
        with tempfile.TemporaryDirectory(dir=self._folder, prefix="abinit-") as scratch:
            Path(scratch, "abinit.in").write_text("\n".join([*lines, structure]))
            environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            command = [*self._command, "abinit.in"]
            done = subprocess.run(
                command, cwd=scratch, env=environment, capture_output=True, text=True, errors="replace"
            )
            if done.returncode or not Path(scratch, "abinit.abo").exists():
                found = re.search(
                    r"--- !(?:ERROR|BUG).*?message: \|(.*?)\n\.\.\.", done.stdout + done.stderr, re.DOTALL
                )
                raise MctheatError(f"Abinit failed: {' '.join((found[1] if found else done.stderr[-300:]).split())}")
            output = Path(scratch, "abinit.abo").read_text(errors="replace")
        if NOT_CONVERGED in output:
            raise ScfError(f"Abinit's SCF did not converge in {variables['nstep']} steps: see 'nstep' and 'diemac'")
        return output

    def label(self, atoms: Atoms) -> Label:
        """The energy, forces and stress of a configuration."""
        from ase.io.abinit import read_abinit_out

        results = read_abinit_out(io.StringIO(self._run(atoms, LABEL)))
        return Label(results.get("free_energy", results["energy"]), results["forces"], results["stress"])

    def response(self, atoms: Atoms) -> tuple[Array, Array]:
        """Born charges (atoms, field, displacement) in e, not yet neutral, and ε∞ (3, 3), in Cartesian axes."""
        output, field = self._run(atoms, RESPONSE), len(atoms) + 2
        dielectric, charges = np.full((3, 3), np.nan), np.full((len(atoms), 3, 3), np.nan)
        for axis, _, other, _, value in _entries(output, "Dielectric tensor, in cartesian coordinates", 9):
            dielectric[int(axis) - 1, int(other) - 1] = value
        for axis, atom, other, kind, value in _entries(output, "(from electric field response)", 9 * len(atoms)):
            if kind == field:
                charges[int(atom) - 1, int(other) - 1, int(axis) - 1] = value
        if not (np.isfinite(dielectric).all() and np.isfinite(charges).all()):
            raise MctheatError("Abinit's output lacks some of the Born charges or of the dielectric tensor")
        return charges, dielectric


def _word(value: Any) -> str:
    return str(int(value)) if isinstance(value, np.floating) and value == int(value) else str(value)


def _entries(output: str, heading: str, count: int) -> list[list[float]]:
    """The first `count` matrix elements under a heading: two pairs of a direction and a perturbation, and the value."""
    rows = re.findall(r"(?m)^\s*(\d)\s+(\d+)\s+(\d)\s+(\d+)\s+(-?\d+\.\d+)\s+\S+\s*$", output.partition(heading)[2])
    return [[float(word) for word in row] for row in rows[:count]]
