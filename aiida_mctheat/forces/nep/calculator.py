"""A NEP as an ASE calculator, and the Born charges that its forces may hold.

nep-adapters evaluates it if it can, since it is twice as fast and runs on a GPU. calorine takes wider bases.
"""

import importlib.util
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress

from aiida_mctheat.core import Array, FormatError, MissingExecutableError
from aiida_mctheat.core.crystal import Crystal, Supercell, reduced_basis
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.forces.labels import configuration
from aiida_mctheat.forces.nep.file import Nep, read_nep
from aiida_mctheat.forces.source import Evaluator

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


class NepEvaluator(Evaluator):
    """The NEP in a file.

    A qNEP's charges q follow the neighbours, so moving atom i makes the dipole Z_i = q_i + Σ_j (r_j − r_i) ⊗ ∂q_j/∂r_i.
    That is what a long wave of displacements feels. The Born charges that GPUMD prints share each term of the sum
    between i and j, and differ from it: with them, the LO mode of its PbTe model is 13% above the model's own.
    """

    def __init__(self, path: Path, device: str = "cpu") -> None:
        super().__init__(NepCalculator(read_nep(path), device))

    def _dipole(self, box: Crystal, site: int) -> Array:
        """(3, 3) in e, by field and displacement."""
        step = 1e-3  # Å
        moves = np.zeros((2, 3, len(box), 3))
        moves[:, :, site] = step * np.eye(3), -step * np.eye(3)
        charges = np.array([[self.calculator.get_charges(configuration(box, each)) for each in side] for side in moves])
        offsets = box.positions - box.positions[site]
        vectors, slopes = (offsets - np.rint(offsets)) @ box.cell, (charges[0] - charges[1]).T / (2 * step)
        # The model keeps the cell neutral by one shift of all charges, which is all that the farthest atom feels.
        slopes -= slopes[np.linalg.norm(vectors, axis=1).argmax()]
        return charges[..., site].mean() * np.eye(3) + vectors.T @ slopes

    def born_charges(self, crystal: Crystal) -> BornCharges | None:
        nep = self.calculator.nep
        if nep.header.kind not in ("charge1", "charge2") or crystal.is_sheet:  # no other has long-range forces
            return None
        diameter = 2 * max(map(float, nep.header.fields["cutoff"][:-2]))  # of the sphere that the box must hold
        basis = reduced_basis(crystal.cell)
        repeats = np.ceil(diameter * np.linalg.norm(np.linalg.inv(basis @ crystal.cell), axis=0)).astype(int)
        box = Supercell.build(crystal, repeats[:, None] * basis)
        sites = np.unique(box.atoms, return_index=True)[1]
        charges = np.array([self._dipole(box.crystal, site) for site in sites])
        charges -= charges.mean(axis=0)
        if np.abs(charges).max() < 0.01:
            return None
        # The forces hold Z/√ε∞ alone. A model that was not trained on Born charges has any ε∞, even one below 1.
        dielectric = max(1.0, nep.dielectric)
        return BornCharges(crystal, np.sqrt(dielectric) * charges, dielectric * np.eye(3))
