"""How any sampler tells that a crystal has changed its phase, or that its layers slide."""

from typing import Any

import numpy as np

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.distortion import diagnosis_text, lasting_distortion, with_structure

FROZEN_SHARE = 0.25
"""Of the mean square displacement. If more of it lasts, the frames are not those of vibrations about the sites."""
STABLE_PHASE = "Start from the phase that is stable"
ROUGHNESS = 0.15  # The thermal noise in a lasting distortion, over its rms.
TETHER_AMPLITUDE = 0.05  # The rms slide in each direction that a tether alone allows, in bond lengths.
LARGEST_SLIDE = 0.1  # The rms slide, in bond lengths, up to which it counts as a vibration.


class SymmetryBrokenError(MctheatError):
    """The crystal has taken a structure of lower symmetry."""

    cause = "SYMMETRY_BROKEN"


def symmetry_broken(signs: str, diagnosis: dict[str, Any], *remarks: str) -> SymmetryBrokenError:
    """The error whose message starts with some `signs`, and goes on with their diagnosis."""
    sentences = [signs, diagnosis_text(diagnosis)]
    if "energy" in diagnosis:
        sentences.append(
            f"Relaxed at 0 K, that structure lies {1000 * diagnosis['energy']:.3g} meV/atom below the given one, so "
            "this is the verdict of the forces themselves, and not of any fit"
        )
    error = SymmetryBrokenError(". ".join([*sentences, STABLE_PHASE, *remarks]))
    error.diagnosis = diagnosis
    return error


def as_it_lasts(supercell: Supercell, moves: Array) -> dict[str, Any]:
    """The diagnosis of mean displacements (sites, 3) in Å, with the structure that they give."""
    return with_structure(*lasting_distortion(supercell, moves), ROUGHNESS * float(np.sqrt(3 * np.mean(moves**2))))


def lasting_rms(early: Array, late: Array) -> float:
    """The rms in Å of what lasts of the displacements, from their means (sites, 3) over each half of a run."""
    # Thermal motion in the two halves is uncorrelated, so it drops out of their product.
    return float(np.sqrt(max((early * late).sum(axis=1).mean(), 0.0)))


def tethered(kind: str) -> str:
    """The warning for `layers` or `chains` that are held."""
    held = f"whole {kind} are held against sliding (md.tether), so their stacking is the given one"
    return f"{held}. Their shear modes are less certain than the rest: compare with a wider supercell"
