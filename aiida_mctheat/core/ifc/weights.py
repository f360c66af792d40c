"""The weights with which the force on each mode counts as much as that mode moves.

Plain least squares weigh all forces alike. What a cutoff or the noise leaves of the forces on the stiff modes then
lands on the soft ones, which carry the heat: it halves κ across the layers of MoS₂. Here the misfit is rᵀ ⟨u uᵀ⟩ r for
a residual force r. Classically ⟨u uᵀ⟩ is kT/Φ, so every mode's relative error counts the same.
"""

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.ifc.pairs import average_over
from aiida_mctheat.core.ifc.periodic import from_supercell, supercell_symmetry, to_supercell
from aiida_mctheat.core.ifc.samples import Samples

FLOOR = 0.05  # Of the median weight, which is added to all. Few frames may leave some modes without any.


def weights_of(samples: Samples) -> Array:
    """(3 sites, 3 sites) the root of ⟨u uᵀ⟩ with the crystal's symmetry, in any unit."""
    supercell = samples.supercell
    count, first = len(supercell), supercell.first_sites
    products = np.zeros((3 * count, 3 * count))
    for moves, _ in samples.checked_chunks():
        flat = (moves - moves.mean(axis=1, keepdims=True)).reshape(len(moves), -1)
        products += flat.T @ flat
    blocks, sums = products.reshape(count, 3, count, 3).swapaxes(1, 2), np.zeros((len(first), count, 3, 3))
    for total, origin in zip(sums, first, strict=True):
        for site in np.flatnonzero(supercell.atoms == supercell.atoms[origin]):
            shifted = supercell.cells + supercell.cells[site] - supercell.cells[origin]
            total += blocks[site, supercell.index(supercell.atoms, shifted)]
    term = average_over(from_supercell(supercell, first, sums), supercell_symmetry(supercell))
    covariance = to_supercell(term, supercell, np.arange(count)).swapaxes(1, 2).reshape(3 * count, -1)
    values, vectors = np.linalg.eigh(covariance)
    scale = np.median(values[values > 1e-9 * values[-1]]) if values[-1] > 0 else 1.0
    return (vectors * np.sqrt(values.clip(min=0) / scale + FLOOR)) @ vectors.T
