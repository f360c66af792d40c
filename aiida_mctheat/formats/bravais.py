"""The lattices that Quantum ESPRESSO numbers by `ibrav`, in its own axes."""

import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_mctheat.core import Array, MctheatError

PLAIN = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
CENTRINGS = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), PLAIN),
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: BODY,
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: BODY,
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
"""The primitive vectors, in halves of the conventional ones. Before version 6.5, those of -13 were others."""


def bravais_lattice(ibrav: int, celldm: Array) -> Array:
    """The vectors (3, 3) as rows, in units of the first of the six numbers `celldm`."""
    _, b, c, first, second, third = celldm
    if abs(ibrav) == 5:
        return _rhombohedral(first, about_z=ibrav > 0)
    if ibrav not in CENTRINGS:
        raise MctheatError(f"ibrav = {ibrav} is no lattice of Quantum ESPRESSO")
    lengths = (1, 1, 1) if abs(ibrav) <= 3 else (1, 1, c) if ibrav in (4, 6, 7) else (1, b, c)
    oblique = {4: (0, 0, -0.5), 14: (first, second, third)}
    oblique |= dict.fromkeys((12, 13), (0, 0, first)) | dict.fromkeys((-12, -13), (0, second, 0))
    cosines = np.array(oblique.get(ibrav, (0, 0, 0)))
    if min(lengths) <= 0 or np.abs(cosines).max() >= 1 or (cosines**2).sum() - 2 * cosines.prod() >= 1:
        raise MctheatError(f"a length or an angle that ibrav = {ibrav} needs is missing or impossible")
    return np.array(CENTRINGS[ibrav]) / 2 @ cellpar_to_cell([*lengths, *np.degrees(np.arccos(cosines))])


def _rhombohedral(cosine: float, about_z: bool) -> Array:
    """Unit vectors with this cosine between them, about the z axis or else about (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise MctheatError(f"a rhombohedral cell cannot have an angle whose cosine is {cosine:g}")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if about_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
