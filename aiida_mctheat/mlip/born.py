"""Born effective charges and ε∞ of a crystal."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.symmetry import find_symmetry
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.formats.structure import to_atoms
from aiida_mctheat.mlip.abinit import Abinit
from aiida_mctheat.mlip.settings import AbinitReference, Reference


def born_charges(crystal: Crystal, reference: Reference, folder: Path) -> dict[str, Any]:
    """Neutral, symmetric `born_charges` (atoms, field, displacement) and the `dielectric` tensor, as JSON values."""
    if not isinstance(reference, AbinitReference):
        raise SettingsError("Born charges need Abinit as the reference")
    charges, dielectric = Abinit(reference, folder, crystal.elements).response(to_atoms(crystal))
    excess = charges.mean(axis=0)
    charges -= excess
    if np.abs(excess).max() > 0.05 * max(1.0, np.abs(charges).max()):
        warn(f"the Born charges missed neutrality by {np.abs(excess).max():.2f} e an atom: use a finer k-mesh")
    symmetry = find_symmetry(crystal)
    turns = symmetry.cartesian
    return {
        "born_charges": (np.einsum("gba,gibc,gcd->iad", turns, charges[symmetry.images], turns) / len(turns)).tolist(),
        "dielectric": (turns @ dielectric @ turns.transpose(0, 2, 1)).mean(axis=0).tolist(),
        "neutrality_error": float(np.abs(excess).max()),
    }
