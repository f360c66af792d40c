"""Abinit, through ASE's writer and reader: labels, and Born charges with ε∞ by perturbation theory."""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat

from aiida_mctheat.core import Array, MctheatError, MissingExecutableError, SettingsError, units, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import as_vectors, collinear_if_possible, is_magnetic
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.settings import Grid
from aiida_mctheat.forces.labels import NOMINAL, PERFECT, Label, k_divisions
from aiida_mctheat.forces.metals import Bands, formula_of, is_elemental_metal, metal_advice, spin_warnings
from aiida_mctheat.forces.source import Evaluator, ForceSource
from aiida_mctheat.formats.born import as_json

GROUND_STATE = {"nstep": 60, "diemac": 12.0, "ecutsm": 0.5, "chkprim": 0, "chksymbreak": 0, "chksymtnons": 0}
LABEL = {"tolvrs": 1e-9, "prtwf": 0, "prtden": 0, "prteig": 1, "prtebands": 0, "prtgsr": 0}
RESPONSE = {
    "ndtset": 3,
    "tolvrs1": 1e-16,
    **{"nline1": 10, "nnsclo1": 2},  # with no empty band, compact d states such as zinc's converge too slowly
    "fband": 0,  # a lone empty band can split a degenerate set, and then the response never converges
    # The derivative by k, and then the response to an electric field.
    **{"getwfk2": 1, "getden2": 1, "kptopt2": 2, "iscf2": -3, "rfelfd2": 2, "tolwfr2": 1e-18},
    **{"getwfk3": 1, "getddk3": 2, "kptopt3": 2, "rfelfd3": 3, "tolvrs3": 1e-9},
    "rfdir": "1 1 1",
    "chneut": 0,  # or it would make the charges neutral, and hide by how much they miss that
}
SPIN = {"nsppol", "nspden", "spinat"}
KSPACING, METAL_KSPACING = 0.2, 0.15  # 1/Å.
GroundState = tuple[Label, Bands | None]


class ScfError(MctheatError):
    """The electrons did not converge."""

    cause = "SCF_NOT_CONVERGED"


class MissingPseudopotentialError(SettingsError):
    """An element has no pseudopotential."""

    cause = "MISSING_PSEUDOPOTENTIAL"


class AbinitSource(ForceSource):
    """Abinit."""

    method: Literal["abinit"] = "abinit"
    pseudopotentials: dict[str, str]
    """File names by element. They also fix the functional."""
    ecut: PositiveFloat = 25.0
    """Ha."""
    kspacing: PositiveFloat | None = None
    """1/Å, with the 2π. If left out, 0.2 for an insulator and 0.15 for a metal."""
    kpts: Grid | None = None
    """The k-mesh of every cell, in place of `kspacing`."""
    metal: bool | None = None
    """Whether the occupations are smeared. If left out, they are where there is no gap."""
    smearing: PositiveFloat = 0.01
    """Ha. The width of a metal's cold smearing."""
    variables: dict[str, Any] = Field(default_factory=dict)
    """Further input variables, in Abinit's own units."""
    command: str = "abinit"

    def check(self, elements: Sequence[str], read: Callable[[str, int], bytes]) -> None:
        if missing := [element for element in elements if element not in self.pseudopotentials]:
            raise MissingPseudopotentialError(f"there is no pseudopotential for {', '.join(missing)}")

    def open(self, folder: Path, elements: list[str]) -> "Abinit":
        return Abinit(self, folder, elements)

    def find(self, word: str, folder: Path) -> Path | None:
        program = word in self.command.split() and shutil.which(word)
        return Path(program) if program else None

    def spin_warnings(self, atoms: Atoms) -> list[str]:
        """A warning if a cell may be magnetic, and neither it nor the variables say."""
        return [] if SPIN & set(self.variables) else spin_warnings(atoms)

    def k_mesh(self, cell: Array, metal: bool = False) -> Array:
        """(3,) divisions of the reciprocal vectors of a cell (3, 3) in Å."""
        spacing = self.kspacing or (METAL_KSPACING if metal else KSPACING)
        return np.array(self.kpts or k_divisions(cell, spacing))


class Abinit(Evaluator):
    """Runs Abinit with pseudopotentials that are in `folder`."""

    def __init__(self, settings: AbinitSource, folder: Path, elements: list[str]) -> None:
        super().__init__()
        self._settings, self._folder = settings, folder
        self._metals: dict[bytes, bool] = {}
        self._surveyed: dict[int, Label] = {}
        self._command = shlex.split(settings.command)
        self.parallel = len(self._command) == 1  # with no launcher, one copy can run on each core
        for element in elements:
            if not (folder / settings.pseudopotentials.get(element, "")).is_file():
                raise MissingPseudopotentialError(f"there is no pseudopotential for {element}")
        if not self._command or not shutil.which(self._command[0]):
            raise MissingExecutableError(f"the Abinit command {settings.command!r} is missing")

    def _spin(self, atoms: Atoms) -> dict[str, Any]:
        """The variables for a cell's magnetic moments, unless the user's own turn spin off."""
        moments = collinear_if_possible(atoms.get_initial_magnetic_moments())
        if not is_magnetic(moments) or self._settings.variables.get("nsppol") == 1:
            return {}
        spinors = {"nspinor": 2, "nspden": 4, "kptopt": 4, "so_psp": "*0", "pawspnorb": 0}
        return {"spinat": as_vectors(moments), "nstep": 150, **({"nsppol": 2} if moments.ndim == 1 else spinors)}

    def _run(self, atoms: Atoms, variables: dict[str, Any], metal: bool = False) -> tuple[str, Bands | None]:
        """The main output, and the bands of a ground state. `metal` chooses the k-mesh."""
        from ase.io.abinit import write_abinit_in

        settings, species = self._settings, sorted(set(atoms.numbers))
        mesh, variables = settings.k_mesh(_nominal(atoms), metal), self._spin(atoms) | variables
        # Abinit wants a right-handed cell; its opposite is the same lattice.
        atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell[:] * atoms.cell.handedness, pbc=True)
        names = [settings.pseudopotentials[chemical_symbols[number]] for number in species]
        paw = {"pawecutdg": 2 * settings.ecut, "pawovlp": 25, "pawxcdev": 0 if "ndtset" in variables else 1}
        variables = {**GROUND_STATE, **paw, "ngkpt": mesh, "nshiftk": 1, "shiftk": [0, 0, 0], **variables}
        variables = {"ecut": settings.ecut, **variables, **settings.variables}
        stream = io.StringIO()
        write_abinit_in(stream, atoms, param={}, species=species, pseudos=[str(Path("..", name)) for name in names])
        # ASE would override the pseudopotentials' functional, and convert units: give it the structure alone.
        structure = re.sub(r"(?m)^(ixc|chkexit|chkprim|nsppol)\b.*\n", "", stream.getvalue())
        lines = [f"{name} {_words(value)}" for name, value in variables.items() if value is not None]
        with tempfile.TemporaryDirectory(dir=self._folder, prefix="abinit-") as scratch:
            Path(scratch, "abinit.in").write_text("\n".join([*lines, structure]))
            environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            command = [*self._command, "abinit.in"]
            done = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, errors="replace")
            if done.returncode or not Path(scratch, "abinit.abo").exists():
                found = re.search(r"(?s)--- !(?:ERROR|BUG).*?message: \|(.*?)\n\.\.\.", done.stdout + done.stderr)
                raise MctheatError(f"Abinit failed: {' '.join((found[1] if found else done.stderr[-300:]).split())}")
            output = Path(scratch, "abinit.abo").read_text(errors="replace")
            eigenvalues = "".join(path.read_text(errors="replace") for path in Path(scratch).glob("abinito_EIG"))
        if "was not enough SCF cycles to converge" in output:
            raise ScfError(f"Abinit's SCF did not converge in {variables['nstep']} steps: see 'nstep' and 'diemac'")
        return output, Bands.read(output, eigenvalues)

    def _ground_state(self, atoms: Atoms, variables: dict[str, Any], metal: bool) -> GroundState:
        from ase.io.abinit import read_abinit_out

        output, bands = self._run(atoms, LABEL | variables, metal)
        results = read_abinit_out(io.StringIO(output))
        return Label(results.get("free_energy", results["energy"]), results["forces"], results["stress"]), bands

    def _gapped(self, atoms: Atoms) -> GroundState:
        """With the occupations of an insulator."""
        # Two spins must find their own numbers of electrons. This smearing leaves a gap as it is.
        narrow = {"occopt": 7, "tsmear": 0.001}
        return self._smeared(atoms, False, narrow) if self._spin(atoms) else self._ground_state(atoms, {}, False)

    def _smeared(self, atoms: Atoms, metal: bool, smearing: dict[str, float] | None = None) -> GroundState:
        """With smeared occupations, and with bands enough for the highest to be empty."""
        settings = self._settings
        # With Marzari's cold smearing, the free energy and forces differ from those at no width only in third order.
        smearing = smearing or {"occopt": 4, "diemac": 1e6, "tsmear": settings.smearing}
        width = 3 * smearing["tsmear"] * units.HARTREE  # a band so far above the Fermi level is empty
        polarised = np.linalg.norm(as_vectors(atoms.get_initial_magnetic_moments()).mean(axis=0)) / 2
        for spare in (1, 2, 4):  # empty bands for each atom
            variables = {**smearing, "fband": polarised + spare * (0.6 + 3 / len(atoms))}
            label, bands = self._ground_state(atoms, variables, metal)
            if not bands or bands.headroom > width:
                return label, bands
            if {"nband", "fband"} & set(settings.variables):
                break
        raise MctheatError("the highest band of this metal is not empty: raise 'nband' among the variables")

    def _known_metal(self, atoms: Atoms) -> bool | None:
        """Whether a cell is to be treated as a metal, if that is known without a run."""
        settings = self._settings
        if {"occopt", "occ"} & set(settings.variables):
            return False
        if settings.metal is not None:
            return settings.metal
        return is_elemental_metal(atoms) or self._metals.get(_crystal_key(atoms))

    def _label(self, atoms: Atoms) -> tuple[Label, bool]:
        """A label, and whether its occupations were smeared."""
        metal, settings = self._known_metal(atoms), self._settings
        if metal:
            return self._smeared(atoms, True)[0], True
        if {"occopt", "occ"} & set(settings.variables):
            return self._ground_state(atoms, {}, False)[0], False
        if settings.metal is False:
            return self._gapped(atoms)[0], False
        # A cell of an insulator whose gap has closed keeps the k-mesh of the others, so that their energies compare.
        dense = metal is None
        try:
            label, bands = self._gapped(atoms)
        except ScfError:  # as fixed occupations often do in a metal
            label, bands = self._smeared(atoms, dense)
            if bands and not bands.is_metallic:
                raise
            return label, True
        return (self._smeared(atoms, dense)[0], True) if bands and bands.is_metallic else (label, False)

    def survey(self, frames: Sequence[Atoms]) -> None:
        """Let each perfect crystal among some frames decide whether its rattled cells are those of a metal."""
        for atoms in frames:
            if PERFECT in atoms.info and self._known_metal(atoms) is None:
                with contextlib.suppress(MctheatError):  # it fails again in its turn
                    self._surveyed[id(atoms)] = self.label(atoms)

    def label(self, atoms: Atoms) -> Label:
        if id(atoms) in self._surveyed:
            return self._surveyed.pop(id(atoms))
        label, smeared = self._label(atoms)
        if PERFECT in atoms.info:
            self._metals.setdefault(_crystal_key(atoms), smeared)
        if smeared and self._settings.metal is None:
            self.notes.add(
                f"{formula_of(atoms)} looks metallic in some or all cells, so Abinit's occupations are smeared there "
                f"by {self._settings.smearing:g} Ha. {metal_advice(atoms)}"
            )
        self.notes.update(self._settings.spin_warnings(atoms))
        return label

    def _fixed_spins(self, atoms: Atoms) -> dict[str, Any]:
        """The variables that give a magnetic insulator fixed occupations, as its response to a field needs."""
        spin = self._spin(atoms)
        if "nspinor" in spin:
            raise SettingsError("Born charges need magnetic moments that share one axis")
        bands = self._gapped(atoms)[1] if spin else None
        if not bands:
            return {}
        count = bands.full.max()
        occupations = (np.arange(count) < bands.full[:, None]).astype(int)
        fixed = {"occopt": 0, "occ": occupations, "nband": count, "fband": None}
        # The residuals of the bands that one spin leaves empty stall near 1e-9.
        return fixed if occupations.all() else fixed | {"tolwfr2": 1e-8, "nline2": 20}

    def response(self, atoms: Atoms) -> tuple[Array, Array]:
        """Born charges (atoms, field, displacement) in e, not yet neutral, and ε∞ (3, 3), in Cartesian axes."""
        if "rfdir" in self._settings.variables:
            raise SettingsError("Born charges need the response along all three axes: leave out the variable 'rfdir'")
        metal = self._known_metal(atoms)
        if metal or (metal is None and self._label(atoms)[1]):
            raise SettingsError(
                f"{formula_of(atoms)} looks metallic with these settings, and a metal has no Born charges and no "
                "finite ε∞. If it has a gap after all, give it any magnetic moments, or set 'metal' to false"
            )
        output = self._run(atoms, RESPONSE | self._fixed_spins(atoms))[0]
        dielectric, charges = np.full((3, 3), np.nan), np.full((len(atoms), 3, 3), np.nan)
        for axis, _, other, _, value in _entries(output, "Dielectric tensor, in cartesian coordinates", 9):
            dielectric[int(axis) - 1, int(other) - 1] = value
        for axis, atom, other, kind, value in _entries(output, "(from electric field response)", 9 * len(atoms)):
            if kind == len(atoms) + 2:  # the perturbation that is the field
                charges[int(atom) - 1, int(other) - 1, int(axis) - 1] = value
        if not (np.isfinite(dielectric).all() and np.isfinite(charges).all()):
            raise MctheatError("Abinit's output lacks some of the Born charges or of the dielectric tensor")
        return charges, dielectric


def born_charges(crystal: Crystal, source: ForceSource, folder: Path) -> dict[str, Any]:
    """Neutral, symmetric `born_charges` (atoms, field, displacement) and the `dielectric` tensor, as JSON values."""
    if not isinstance(source, AbinitSource):
        raise SettingsError("Born charges need Abinit as the reference")
    atoms = crystal.to_atoms()
    for text in source.spin_warnings(atoms):
        warn(text)
    charges, dielectric = source.open(folder, crystal.elements).response(atoms)
    born = BornCharges(crystal, charges, dielectric).on(crystal)
    return {**as_json(born), "neutrality_error": float(np.abs(charges.mean(axis=0)).max())}


def _nominal(atoms: Atoms) -> Array:
    """(3, 3) the cell before any strain, Å."""
    return np.reshape(atoms.info.get(NOMINAL, atoms.cell[:]), (3, 3))


def _crystal_key(atoms: Atoms) -> bytes:
    """What all rattled and strained cells of one crystal share."""
    parts = np.sort(atoms.numbers), _nominal(atoms).round(5) + 0.0, atoms.get_initial_magnetic_moments().round(3) + 0.0
    return b"".join(part.tobytes() for part in parts)


def _words(values: ArrayLike) -> str:
    """Whole numbers have no point, as Abinit's integers need."""
    return " ".join(str(int(x) if isinstance(x, np.floating) and x == int(x) else x) for x in np.ravel(values))


def _entries(output: str, heading: str, count: int) -> list[list[float]]:
    """The first `count` matrix elements under a heading: two pairs of a direction and a perturbation, and the value."""
    rows = re.findall(r"(?m)^\s*(\d)\s+(\d+)\s+(\d)\s+(\d+)\s+(-?\d+\.\d+)\s+\S+\s*$", output.partition(heading)[2])
    return [[float(word) for word in row] for row in rows[:count]]
