"""A NEP as an ASE calculator.

nep-adapters evaluates it if it can, since it is twice as fast and runs on a GPU. calorine takes wider bases.
"""

import importlib.util
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress

from aiida_mctheat.core.errors import FormatError, MissingExecutableError
from aiida_mctheat.forces.nep.file import Nep

Backend = Callable[[Atoms], dict[str, Any]]


def _nep_adapters(path: Path, device: str) -> Backend:
    from nep_adapters import NEPCalculator

    model = NEPCalculator(path, backend=device)
    charged = model.model_info.model_type == "charge"

    def compute(atoms: Atoms) -> dict[str, Any]:
        found = model.predict_charge_structures([atoms]) if charged else model.predict_structures([atoms])
        virial = len(atoms) * found.structure_virials[0].reshape(3, 3)
        stress = -full_3x3_to_voigt_6_stress(virial) / atoms.get_volume()
        results = {"energy": float(found.energy[0]), "forces": found.forces, "stress": stress}
        return results | ({"charges": found.charges} if charged else {})

    return compute


def _calorine(path: Path, element: str) -> Backend:
    from calorine.calculators import CPUNEP

    model = CPUNEP(str(path))

    def compute(atoms: Atoms) -> dict[str, Any]:
        model.calculate(atoms, ["forces"])
        return dict(model.results)

    compute(Atoms(element, cell=[9, 9, 9], pbc=True))  # it refuses a model only when it is first used
    return compute


def _backend(path: Path, element: str, device: str) -> Backend:
    from nep_adapters import NepAdaptersError

    try:
        return _nep_adapters(path, device)
    except NepAdaptersError as error:
        if device != "cpu":
            raise
        refusal = f"nep-adapters does not take this NEP ({error})"
    if not importlib.util.find_spec("calorine"):
        raise MissingExecutableError(f"{refusal}, so it needs calorine: {sys.executable} -m pip install calorine")
    try:
        return _calorine(path, element)
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"{refusal}, and nor does calorine ({error})") from None


class NepCalculator(Calculator):
    """`device` is `cpu` or `cuda`. A qNEP also gives `charges` in e, which act on each other as in vacuum."""

    implemented_properties = ["energy", "forces", "stress", "charges"]  # noqa: RUF012 (as ASE declares it)

    def __init__(self, nep: Nep, device: str = "cpu") -> None:
        super().__init__()
        # calorine reads the file again for each size of cell, so it lasts as long as the calculator.
        self.nep, self._folder = nep, tempfile.TemporaryDirectory()
        (path := Path(self._folder.name, "nep.txt")).write_text(nep.text())
        self._compute = _backend(path, nep.header.elements[0], device)
        self._offsets = dict(zip(nep.header.elements, nep.offsets, strict=True))

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        super().calculate(atoms)
        self.results = self._compute(self.atoms)
        self.results["energy"] += sum(self._offsets[symbol] for symbol in self.atoms.get_chemical_symbols())
