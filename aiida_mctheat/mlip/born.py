"""Born effective charges and ε∞ of a crystal."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.formats.born import as_json
from aiida_mctheat.formats.structure import to_atoms
from aiida_mctheat.mlip.abinit import Abinit
from aiida_mctheat.mlip.settings import AbinitReference, Reference


def born_charges(crystal: Crystal, reference: Reference, folder: Path) -> dict[str, Any]:
    """Neutral, symmetric `born_charges` (atoms, field, displacement) and the `dielectric` tensor, as JSON values."""
    if not isinstance(reference, AbinitReference):
        raise SettingsError("Born charges need Abinit as the reference")
    charges, dielectric = Abinit(reference, folder, crystal.elements).response(to_atoms(crystal))
    born = BornCharges(crystal, charges, dielectric).on(crystal)
    return {**as_json(born), "neutrality_error": float(np.abs(charges.mean(axis=0)).max())}
