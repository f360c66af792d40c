"""The Born charges that the forces of a qNEP hold.

Its charges q depend on the neighbours, so moving an atom i makes the dipole Z_i = q_i + Σ_j (r_j − r_i) ⊗ ∂q_j/∂r_i.
That is what a long wave of displacements feels. The Born charges that GPUMD prints share each term of the sum between
i and j, and differ from it: with them, the LO mode of its PbTe model is 13% above the model's own.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal, Supercell, reduced_basis
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.forces.labels import configuration
from aiida_mctheat.forces.nep.calculator import NepCalculator

LONG_RANGED = "charge1", "charge2"
STEP = 1e-3
"""Å."""
NEGLIGIBLE = 0.01
"""e."""


def _box(crystal: Crystal, radius: float) -> Supercell:
    """A supercell that holds a sphere of this radius in Å."""
    basis = reduced_basis(crystal.cell)
    repeats = np.ceil(2 * radius * np.linalg.norm(np.linalg.inv(basis @ crystal.cell), axis=0)).astype(int)
    return Supercell.build(crystal, repeats[:, None] * basis)


def _dipole(calculator: NepCalculator, box: Crystal, site: int) -> Array:
    """(3, 3) in e, by field and displacement."""
    moves = np.zeros((2, 3, len(box), 3))
    moves[:, :, site] = STEP * np.eye(3), -STEP * np.eye(3)
    charges = np.array([[calculator.get_charges(configuration(box, each)) for each in side] for side in moves])
    offsets = box.positions - box.positions[site]
    vectors, slopes = (offsets - np.rint(offsets)) @ box.cell, (charges[0] - charges[1]).T / (2 * STEP)
    # The model keeps the cell neutral by one shift of all charges, which is all that the farthest atom feels.
    slopes -= slopes[np.linalg.norm(vectors, axis=1).argmax()]
    return charges[..., site].mean() * np.eye(3) + vectors.T @ slopes


def born_charges(calculator: NepCalculator, crystal: Crystal) -> BornCharges | None:
    """Those of a crystal, or None if the model has no long-range forces in it."""
    header = calculator.nep.header
    if header.kind not in LONG_RANGED or crystal.is_sheet:
        return None
    box = _box(crystal, max(map(float, header.fields["cutoff"][:-2])))
    sites = np.unique(box.atoms, return_index=True)[1]
    charges = np.array([_dipole(calculator, box.crystal, site) for site in sites])
    charges -= charges.mean(axis=0)
    if np.abs(charges).max() < NEGLIGIBLE:
        return None
    # The forces hold Z/√ε∞ alone. A model that was not trained on Born charges has any ε∞, even one below 1.
    dielectric = max(1.0, calculator.nep.dielectric)
    return BornCharges(crystal, np.sqrt(dielectric) * charges, dielectric * np.eye(3))
