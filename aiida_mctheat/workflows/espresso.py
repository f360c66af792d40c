"""Quantum ESPRESSO's `pw.x` as a source of forces, through aiida-quantumespresso."""

import importlib.util
import sys
from collections.abc import Mapping, Sequence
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
from aiida_mctheat.core.errors import MissingExecutableError, SettingsError
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.core.settings import Grid, Settings
from aiida_mctheat.forces.abinit import KSPACING, METAL_KSPACING, MissingPseudopotentialError
from aiida_mctheat.forces.labels import NOMINAL, k_divisions
from aiida_mctheat.forces.metals import is_elemental_metal
from aiida_mctheat.workflows.adapter import ReferenceAdapter

NARROW = {"smearing": "gaussian", "degauss": 0.002}
"""It leaves a gap of 0.2 eV as it is. Fixed occupations would mislabel an unsuspected metal."""
ENERGY_THRESHOLD = 1e-11
"""Ry per atom. The error of a force goes as its root, and the third order is a hundredth of the force."""


class EspressoSettings(Settings):
    """The arguments of the adapter."""

    code: str
    """The label of a code for `quantumespresso.pw`."""
    pseudopotentials: dict[str, str] | str
    """UPF files by element, or the label of a family of aiida-pseudo."""
    ecutwfc: PositiveFloat = 50.0
    """Ry."""
    ecutrho: PositiveFloat | None = None
    """Ry. If left out, four times `ecutwfc` for norm-conserving pseudopotentials, and eight times for others."""
    kspacing: PositiveFloat | None = None
    """1/Å, with the 2π. If left out, 0.2 for an insulator and 0.15 for a metal."""
    kpts: Grid | None = None
    """The k-mesh of every cell, in place of `kspacing`."""
    kshift: bool = False
    """Move the k-mesh off Γ by half a step, as a coarse one needs."""
    metal: bool | None = None
    """False fixes the occupations. If left out, a metallic element is one, and all else gets `NARROW`."""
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

    def get_builder(self, structure: orm.StructureData) -> ProcessBuilder:
        settings, chain = self._settings, WorkflowFactory("quantumespresso.pw.base")
        pseudos = {kind.name: self._pseudopotential(kind.symbol) for kind in structure.kinds}
        augmented = any("<PP_Q" in node.get_content() for node in pseudos.values())
        cutoffs = {"ecutwfc": settings.ecutwfc, "ecutrho": settings.ecutrho or (4 + 4 * augmented) * settings.ecutwfc}
        metal = is_elemental_metal(structure.get_ase()) if settings.metal is None else settings.metal
        smearing = {"smearing": "cold", "degauss": settings.smearing} if metal else NARROW
        occupations = {"occupations": "fixed"} if settings.metal is False else {"occupations": "smearing", **smearing}
        spacing = settings.kspacing or (METAL_KSPACING if metal else KSPACING)
        namelists: dict[str, dict[str, Any]] = {
            "CONTROL": {"calculation": "scf", "tprnfor": True, "tstress": True},
            "SYSTEM": {**cutoffs, **occupations},
            "ELECTRONS": {"conv_thr": ENERGY_THRESHOLD * len(structure.sites)},
        }
        for name, values in settings.parameters.items():
            namelists.setdefault(name.upper(), {}).update({key.lower(): value for key, value in values.items()})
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
