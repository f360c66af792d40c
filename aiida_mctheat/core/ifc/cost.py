"""The size of a fit, known before any basis is built."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import row_keys
from aiida_mctheat.core.crystal import Supercell, Symmetry, find_symmetry
from aiida_mctheat.core.ifc.basis import find_clusters
from aiida_mctheat.core.ifc.constants import Clusters, site_table
from aiida_mctheat.core.ifc.periodic import supercell_symmetry
from aiida_mctheat.core.ifc.samples import ROWS_IN_CHUNK
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.settings import FitSettings

INTERPRETER = 1.2e8  # Bytes of Python with its libraries.
EXACT_RANK = 5000  # The parameters of an order up to which an iterative fit counts its unknowns exactly.
MOST_WEIGHTED = 10500  # The parameters of a fit with weights whose preconditioner is dense.
CYCLES = {
    2: {(1, 1): 1, (2,): 1},
    3: {(1, 1, 1): 1, (2, 1): 3, (3,): 2},
    4: {(1, 1, 1, 1): 1, (2, 1, 1): 6, (2, 2): 3, (3, 1): 8, (4,): 6},
}
"""By order, the number of permutations with each pattern of cycles."""


def count_parameters(clusters: Clusters, symmetry: Symmetry) -> int:
    """The size of the basis of some clusters, as the mean character of the operations and the permutations."""
    order, total = clusters.order, 0.0
    own = site_table(clusters.atoms, clusters.cells)
    rotations = symmetry.rotations
    conjugates = rotations @ rotations[:, None] @ np.rint(np.linalg.inv(rotations)).astype(int)
    classes = row_keys(conjugates.reshape(-1, 9)).reshape(len(rotations), -1).min(axis=1)
    # In a primitive crystal, one operation speaks for its conjugacy class.
    for index, members in zip(*np.unique(classes, return_index=True, return_counts=True)[1:], strict=True):
        rotation = symmetry.cartesian[index]
        # An operation can leave a cluster in place only if it keeps the kinds of its sites.
        images = symmetry.images[index][clusters.atoms]
        rows = np.flatnonzero((np.sort(images, axis=1) == np.sort(clusters.atoms, axis=1)).all(axis=1))
        if not len(rows):
            continue
        atoms, cells = symmetry.subset(np.array([index])).move(clusters.atoms[rows], clusters.cells[rows])
        for lengths, count in CYCLES[order].items():
            edges = itertools.pairwise(np.cumsum([0, *lengths]))
            permutation = np.concatenate([np.roll(np.arange(*edge), 1) for edge in edges])
            fixed = (site_table(atoms[0][:, permutation], cells[0][:, permutation]) == own[rows]).all(axis=1).sum()
            character = math.prod(np.trace(np.linalg.matrix_power(rotation, length)) for length in lengths)
            total += members * count * fixed * character
    return round(total / (len(symmetry) * math.factorial(order)))


class FitSize(NamedTuple):
    """By order, the clusters and the parameters before the sum rules; the peak memory in bytes; and the solver."""

    clusters: list[int]
    parameters: list[int]
    memory: float
    iterative: bool = False


def whole_size(supercell: Supercell, order: int) -> tuple[int, int]:
    """The clusters of an order over a whole supercell, and about how many parameters they have."""
    clusters = len(supercell.unit) * len(supercell) ** (order - 1)
    return clusters, math.ceil(clusters * 3**order / (math.factorial(order) * len(supercell_symmetry(supercell))))


def require_fit_memory(
    supercell: Supercell, settings: FitSettings, limit: float | None = None, frames: int = 500, rattled: bool = True
) -> FitSize:
    """The size of the fit on a primitive cell. Raises `TooLargeError` beyond `limit` bytes, or the memory here.

    In `rattled` frames most atoms move. A pattern that moves few is badly conditioned for an iteration.
    """
    crystal = supercell.unit
    symmetry, counts, parameters, tensors = find_symmetry(crystal), [], [], 0.0
    for order, cutoff in enumerate(settings.cutoffs, start=2):
        if order in settings.whole_supercell:
            count, unknowns = whole_size(supercell, order)
        else:
            count = len(clusters := find_clusters(crystal, order, cutoff))
            require_memory(50 * 3**order * count, f"order {order}, with {count} clusters,", "shorten its cutoff", limit)
            unknowns = count_parameters(clusters, symmetry)
        counts.append(count)
        parameters.append(unknowns)
        tensors += 8 * 3**order * unknowns * min(count, len(symmetry) * order)
    size, values = sum(parameters), sum(count * 3**order for order, count in enumerate(counts, start=2))
    most = 2500 if rattled else 12000  # for dense equations
    if 3 in settings.whole_supercell and 3 * len(supercell) * frames > 5 * size:
        most = max(most, 5000)  # each step of an iteration would go through all clusters, five times as long in all
    if settings.weighted and 3 * len(supercell) * frames > 4 * size:  # with fewer, an iteration would regularise it
        most = MOST_WEIGHTED
    iterative = settings.solver == "iterative" or (settings.solver == "auto" and size > most)
    memory = INTERPRETER + tensors + (50 + 12 * (settings.blocks or 0)) * values
    if iterative:
        memory += INTERPRETER + 3000 * size + 72 * frames * len(supercell) + 24 * min(max(parameters), EXACT_RANK) ** 2
    elif settings.weighted:
        memory += INTERPRETER + 26.0 * size**2 + 7e4 * size + 150 * frames * len(supercell)
    else:
        memory += 8.0 * (4 + (settings.blocks or 2)) * size**2 + 2 * 8 * size * 3 * ROWS_IN_CHUNK / len(crystal)
    memory += settings.weighted * 40.0 * (3 * len(supercell)) ** 2
    shorter = "shorten its 'cutoffs', or leave out order 4"
    remedy = "leave out 'whole_supercell'" if settings.whole_supercell else shorter
    require_memory(memory, f"a fit of {size} parameters", remedy, limit)
    return FitSize(counts, parameters, memory, iterative)
