"""Which points to draw more often as the partners of quartets.

Each partner of a term brings a factor of about its mode's thermal strain of the bonds, Σ |Δu|²/Ω². In most crystals
that is nearly the same everywhere. Flexural and soft modes make it peak at a few points, which even draws seldom hit.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array, reciprocal_or_zero
from aiida_mctheat.core.calibration import PEAKED_STRAIN
from aiida_mctheat.core.harmonic import Bands
from aiida_mctheat.core.ifc.constants import Term

WEAK = 0.003
"""The squared stiffness, as a share of the largest, under which a bond is left out."""


def importance(bands: Bands, harmonic: Term) -> Array | None:
    """(points,) the probability of each point of the uniform mesh, or None if they should all have the same."""
    (first, second), cells = harmonic.clusters.atoms.T, harmonic.clusters.cells[:, 1]
    stiffness = (harmonic.values**2).sum(axis=(1, 2)) * ((first != second) | cells.any(axis=1))
    amplitudes = bands.vectors * reciprocal_or_zero(bands.frequencies)[:, None]
    moves = amplitudes.reshape(len(amplitudes), len(bands.crystal), -1) / np.sqrt(bands.crystal.masses)[:, None]
    strains = np.zeros(len(moves))
    for bond in np.flatnonzero(stiffness > WEAK * stiffness.max()):
        phases = np.exp(2j * np.pi * bands.mesh.qpoints @ cells[bond])[:, None]
        strains += stiffness[bond] * (np.abs(phases * moves[:, second[bond]] - moves[:, first[bond]]) ** 2).sum(axis=1)
    strains = strains[bands.mesh.star]
    typical = np.median(strains)
    if not strains.max() > PEAKED_STRAIN * typical > 0:
        return None
    strains = strains.clip(min=typical)
    return strains / strains.sum()
