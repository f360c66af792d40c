"""How any sampler tells that a crystal has changed its phase, or that its layers slide."""

import numpy as np

from aiida_mctheat.core import Array, MctheatError

FROZEN_SHARE = 0.25
"""Of the mean square displacement. If more of it lasts, the frames are not those of vibrations about the sites."""
STABLE_PHASE = "Start from the phase that is stable"
TETHER_AMPLITUDE = 0.05  # The rms slide in each direction that a tether alone allows, in bond lengths.
LARGEST_SLIDE = 0.1  # The rms slide, in bond lengths, up to which it counts as a vibration.


class SymmetryBrokenError(MctheatError):
    """The crystal has taken a structure of lower symmetry."""

    cause = "SYMMETRY_BROKEN"


def lasting_rms(early: Array, late: Array) -> float:
    """The rms in Å of what lasts of the displacements, from their means (sites, 3) over each half of a run."""
    # Thermal motion in the two halves is uncorrelated, so it drops out of their product.
    return float(np.sqrt(max((early * late).sum(axis=1).mean(), 0.0)))


def tethered(kind: str) -> str:
    """The warning for `layers` or `chains` that are held."""
    held = f"whole {kind} are held against sliding (md.tether), so their stacking is the given one"
    return f"{held}. Their shear modes are less certain than the rest: compare with a wider supercell"
