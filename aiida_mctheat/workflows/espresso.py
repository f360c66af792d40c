"""Quantum ESPRESSO's `pw.x` as a source of forces, through aiida-quantumespresso."""

import importlib.util
import sys
from collections.abc import Mapping, Sequence
from math import atan2, degrees, hypot
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.common.exceptions import AiidaException
from aiida.engine import ProcessBuilder
from aiida.plugins import DataFactory, WorkflowFactory
from ase.units import GPa
from pydantic import Field, PositiveFloat, PositiveInt

from aiida_mctheat.calculations.resources import for_scheduler, on_one_machine
from aiida_mctheat.core import MissingExecutableError, SettingsError
from aiida_mctheat.core.crystal.magnetism import collinear_if_possible, is_magnetic
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.core.settings import Grid, Settings
from aiida_mctheat.data.structure import atoms_of
from aiida_mctheat.forces.abinit import KSPACING, METAL_KSPACING, MissingPseudopotentialError
from aiida_mctheat.forces.labels import NOMINAL, k_divisions
from aiida_mctheat.forces.metals import Bands, formula_of, is_elemental_metal, metal_advice, spin_warnings
from aiida_mctheat.workflows.adapter import ReferenceAdapter

NARROW = {"smearing": "gaussian", "degauss": 0.002}
"""It leaves a gap of 0.2 eV as it is. Fixed occupations would mislabel an unsuspected metal."""
ECUTWFC = 50.0  # Ry.
SPIN = {"nspin", "noncolin", "starting_magnetization"}
OCCUPATIONS = {"occupations", "smearing", "degauss"}
MOST_KINDS = 9  # The name of a kind has three characters, and `pw.x` is built for ten kinds.
ENERGY_THRESHOLD = 1e-11
"""Ry per atom. The error of a force goes as its root, and the third order is a hundredth of the force."""


class EspressoSettings(Settings):
    """The arguments of the adapter."""

    code: str
    """The label of a code for `quantumespresso.pw`."""
    pseudopotentials: dict[str, str] | str
    """UPF files by element, or the label of a family of aiida-pseudo."""
    ecutwfc: PositiveFloat | None = None
    """Ry. If left out, what the family recommends, or else `ECUTWFC`."""
    ecutrho: PositiveFloat | None = None
    """Ry. If left out, what the family recommends, or else 4 `ecutwfc` if norm-conserving, and 8 `ecutwfc` if not."""
    kspacing: PositiveFloat | None = None
    """1/Å, with the 2π. If left out, 0.2 for an insulator and 0.15 for a metal."""
    kpts: Grid | None = None
    """The k-mesh of every cell, in place of `kspacing`."""
    kshift: bool = False
    """Move the k-mesh off Γ by half a step, as a coarse one needs."""
    metal: bool | None = None
    """False fixes the occupations. If left out, a metallic element is one, and all else starts with `NARROW`."""
    smearing: PositiveFloat = 0.02
    """Ry. The width of a metal's cold smearing."""
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Further input, by namelist."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The `metadata.options` of each job."""
    max_concurrent: PositiveInt | None = None
    """Jobs at once. If left out, all where there is a queue, and else one for each core here."""


class EspressoAdapter(ReferenceAdapter):
    """Each cell is one `PwBaseWorkChain`."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        if not all(map(importlib.util.find_spec, ("aiida_quantumespresso", "pymatgen"))):
            command = f"{sys.executable} -m pip install aiida-quantumespresso pymatgen"
            raise MissingExecutableError(f"this adapter needs the extra 'espresso'. Install it with: {command}")
        self._settings = settings = EspressoSettings(**arguments)
        self._parameters = {
            name.upper(): {key.lower(): value for key, value in values.items()}
            for name, values in settings.parameters.items()
        }
        self._system = self._parameters.get("SYSTEM", {})
        try:
            self._code: Any = orm.load_code(settings.code)
        except AiidaException as error:
            raise SettingsError(f"the code {settings.code!r} cannot be loaded: {error}") from None
        queued = getattr(self._code.computer, "scheduler_type", None) != "core.direct"
        self.max_concurrent = settings.max_concurrent or (None if queued else default_threads())

    def _pseudopotential(self, element: str) -> Any:
        given = self._settings.pseudopotentials
        try:
            if isinstance(given, str):
                family: Any = orm.load_group(given)
                return family.get_pseudo(element)
            upf: Any = DataFactory("pseudo.upf")
            with Path(given[element]).open("rb") as stream:
                node = upf.get_or_create(stream, Path(given[element]).name)
        except (AiidaException, AttributeError, KeyError, OSError, ValueError) as error:
            raise MissingPseudopotentialError(f"there is no pseudopotential for {element}: {error!r}") from None
        if node.element != element:
            raise MissingPseudopotentialError(f"{given[element]} is for {node.element}, not for {element}")
        return node

    def check(self, elements: Sequence[str]) -> None:
        for element in elements:
            self._pseudopotential(element)

    def _recommended(self, structure: orm.StructureData) -> tuple[float, float] | None:
        """The family's cutoffs of the wavefunctions and of the density for a structure, Ry, if it has any."""
        if not isinstance(label := self._settings.pseudopotentials, str):
            return None
        family: Any = orm.load_group(label)
        try:
            return family.get_recommended_cutoffs(structure=structure, unit="Ry")
        except (AttributeError, ValueError):  # a plain family, or one whose cutoffs were never set
            return None

    def _cutoffs(self, structure: orm.StructureData, pseudos: Mapping[str, Any]) -> dict[str, float]:
        ratio = 8 if any("<PP_Q" in node.get_content() for node in pseudos.values()) else 4
        waves, density = self._recommended(structure) or (ECUTWFC, ratio * ECUTWFC)
        ecutwfc = self._system.get("ecutwfc") or self._settings.ecutwfc or waves
        return {"ecutwfc": ecutwfc, "ecutrho": self._settings.ecutrho or ecutwfc * density / waves}

    def _spin(self, structure: orm.StructureData, pseudos: Mapping[str, Any]) -> dict[str, Any]:
        """The input for a structure's magnetic moments, which `pw.x` takes by kind, as shares of the valence."""
        moments = collinear_if_possible(atoms_of(structure).get_initial_magnetic_moments())
        if not is_magnetic(moments) or self._system.get("nspin") == 1:
            return {}
        if len(pseudos) > MOST_KINDS:
            raise SettingsError(f"the moments make {len(pseudos)} kinds of atom, and pw.x can have {MOST_KINDS}")
        by_kind = dict(zip(structure.get_site_kindnames(), moments, strict=True))
        sizes = {name: np.linalg.norm(moment) if moment.ndim else moment for name, moment in by_kind.items()}
        # From version 7.3 on, it takes a size of 1 or more for μ_B.
        shares = {name: float(np.clip(size / pseudos[name].z_valence, -0.99, 0.99)) for name, size in sizes.items()}
        if moments.ndim == 1:
            return {"nspin": 2, "starting_magnetization": shares}
        polar = {name: degrees(atan2(hypot(x, y), z)) for name, (x, y, z) in by_kind.items()}
        azimuth = {name: degrees(atan2(y, x)) for name, (x, y, _) in by_kind.items()}
        return {"noncolin": True, "starting_magnetization": shares, "angle1": polar, "angle2": azimuth}

    def get_builder(self, structure: orm.StructureData) -> ProcessBuilder:
        settings, chain = self._settings, WorkflowFactory("quantumespresso.pw.base")
        pseudos = {kind.name: self._pseudopotential(kind.symbol) for kind in structure.kinds}
        cutoffs, spin = self._cutoffs(structure, pseudos), self._spin(structure, pseudos)
        metal = is_elemental_metal(structure.get_ase()) if settings.metal is None else settings.metal
        smearing = {"smearing": "cold", "degauss": settings.smearing} if metal else NARROW
        fixed = settings.metal is False and not spin  # two spins must find their own numbers of electrons
        occupations = {"occupations": "fixed"} if fixed else {"occupations": "smearing", **smearing}
        spacing = settings.kspacing or (METAL_KSPACING if metal else KSPACING)
        namelists: dict[str, dict[str, Any]] = {
            "CONTROL": {"calculation": "scf", "tprnfor": True, "tstress": True},
            "SYSTEM": {**cutoffs, **occupations, **spin},
            "ELECTRONS": {"conv_thr": ENERGY_THRESHOLD * len(structure.sites)},
        }
        for name, values in self._parameters.items():
            namelists.setdefault(name, {}).update(values)
        points, cell = orm.KpointsData(), np.array(structure.base.attributes.get(NOMINAL, structure.cell))
        points.set_kpoints_mesh(settings.kpts or k_divisions(cell, spacing).tolist(), [settings.kshift / 2] * 3)
        options = {"resources": for_scheduler(on_one_machine(), self._code.computer), "withmpi": False}
        if "resources" in settings.options:
            del options["withmpi"]
        pw = {"code": self._code, "structure": structure, "pseudos": pseudos, "parameters": orm.Dict(namelists)}
        builder: Any = chain.get_builder()  # type: ignore[union-attr]
        builder.pw.update(pw, metadata={"options": options | settings.options})
        builder.kpoints, builder.clean_workdir = points, orm.Bool(True)
        return builder

    def get_label(self, outputs: Mapping[str, Any]) -> tuple[float, Any, Any]:
        forces, stress = (outputs["output_trajectory"].get_array(name)[-1] for name in ("forces", "stress"))
        return outputs["output_parameters"]["energy"], forces, -stress * GPa  # pw.x counts compression as positive

    def _own_bands(self, outputs: Mapping[str, Any]) -> Bands | None:
        """The bands of a run, if it was left to us whether the crystal is a metal."""
        if self._settings.metal is not None or OCCUPATIONS & set(self._system) or "output_band" not in outputs:
            return None
        found = outputs["output_parameters"]
        energies = outputs["output_band"].get_bands() - found.get("fermi_energy", 0.0)
        return Bands.of(energies, found["number_of_electrons"], found["non_colinear_calculation"])

    def revise(self, outputs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """A crystal is a metal if the bands of most cells overlap. All its cells are then treated alike."""
        found = [self._own_bands(each) for each in outputs if not self._was_metal(each)]
        return {"metal": True} if 2 * sum(bool(bands and bands.overlap) for bands in found) > len(found) else {}

    def _was_metal(self, outputs: Mapping[str, Any]) -> bool:
        """Whether a run had the smearing of a metal."""
        return bool(outputs["output_parameters"].get("smearing_type", NARROW["smearing"]) != NARROW["smearing"])

    def get_warnings(self, structure: orm.StructureData, outputs: Mapping[str, Any]) -> list[str]:
        settings, atoms = self._settings, atoms_of(structure)
        formula, texts = formula_of(atoms), [] if SPIN & set(self._system) else spin_warnings(atoms)
        ecutwfc, recommended = self._system.get("ecutwfc") or settings.ecutwfc, self._recommended(structure)
        if recommended and ecutwfc and ecutwfc < round(recommended[0], 1):
            texts.append(f"'ecutwfc' is {ecutwfc:g} Ry, but its family recommends {recommended[0]:.3g} for {formula}")
        if not (recommended or ecutwfc):
            texts.append(
                f"the pseudopotentials come with no recommended cutoffs, so 'ecutwfc' is {ECUTWFC:g} Ry: set it to "
                "what they need"
            )
        if (bands := self._own_bands(outputs)) and self._was_metal(outputs):
            texts.append(
                f"{formula} looks metallic, so the occupations of pw.x are smeared by {settings.smearing:g} Ry, as "
                f"with 'metal' set to true. {metal_advice(atoms)}"
            )
        elif bands and bands.is_metallic:
            texts.append(
                f"{formula} looks metallic in some or all cells, but has the narrow smearing and the k-mesh of an "
                "insulator there: if it is a metal, set 'metal' to true"
            )
        return texts
