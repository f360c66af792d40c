"""Give pair constants exactly the invariances that they have to rounding, or should have."""

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal, Symmetry
from aiida_mctheat.core.ifc.constants import Term, average_orderings, merge


def average_over(term: Term, symmetry: Symmetry) -> Term:
    """The mean of a pair term over the operations and over the exchange of its sites."""
    atoms, cells = symmetry.move(term.clusters.atoms, term.clusters.cells)
    turns = symmetry.cartesian[:, None]
    values = turns @ term.values @ turns.swapaxes(2, 3) / len(symmetry)
    return average_orderings(merge(atoms.reshape(-1, 2), cells.reshape(-1, 2, 3), values.reshape(-1, 3, 3)))


def impose_acoustic(term: Term, crystal: Crystal, excess: Array) -> Term:
    """Change a pair term until its sums over the second site cancel `excess` (atoms, 3, 3)."""
    first, second = term.clusters.atoms.T
    sums = excess.copy()
    np.add.at(sums, first, term.values)
    lengths = np.linalg.norm(term.clusters.offsets(crystal)[:, 1], axis=1)
    on_site = lengths < 1e-6
    conductances = np.where(on_site, np.inf, lengths) ** -6.0
    laplacian = np.zeros((len(crystal), len(crystal)))
    np.add.at(laplacian, (first, first), conductances)
    np.add.at(laplacian, (first, second), -conductances)
    # The on-site tensors take the symmetric part. The rest flows along the bonds, like a current between the atoms.
    twists = (sums - sums.swapaxes(1, 2)) / 2
    levels = np.linalg.lstsq(laplacian, twists.reshape(-1, 9), rcond=1e-10)[0].reshape(-1, 3, 3)
    values = term.values + conductances[:, None, None] * (levels[second] - levels[first])
    values[on_site] -= (sums - twists)[first[on_site]]
    return Term(term.clusters, values)


def impose_rotational(term: Term, crystal: Crystal, symmetry: Symmetry, stress: Array) -> Term:
    """The nearest pair term that obeys the acoustic, rotational and Huang conditions under a stress (3, 3)."""
    from aiida_mctheat.core.ifc.basis import build_basis
    from aiida_mctheat.core.ifc.sum_rules import allowed_subspace, stressed

    basis = build_basis(term.clusters, symmetry)
    parameters, weights = np.zeros((2, basis.size))
    for orbit in basis.orbits:
        values = term.values[orbit.members].reshape(-1, 9)
        parameters[orbit.columns] = np.einsum("mcp,mc->p", orbit.tensors(), values) / len(values)
        weights[orbit.columns] = np.sqrt(len(values))
    space, start = allowed_subspace(basis, crystal, rotational=True), stressed(basis, crystal, stress)
    return basis.expand(start + space @ np.linalg.lstsq(weights[:, None] * space, weights * (parameters - start))[0])
