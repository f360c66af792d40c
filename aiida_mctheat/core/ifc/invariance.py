"""Checks that force constants have the symmetries which the sums over q rely on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aiida_mctheat.core import Array, MctheatError, row_keys, warn
from aiida_mctheat.core.crystal import Symmetry, find_symmetry, primitive, upright
from aiida_mctheat.core.crystal.symmetry import refine
from aiida_mctheat.core.ifc import ClusterIndex, Clusters, Dipoles, ForceConstants, Term
from aiida_mctheat.core.ifc.born import idealise
from aiida_mctheat.core.ifc.constants import acoustic_groups, difference, rotate, site_table
from aiida_mctheat.core.ifc.ewald import acoustic_excess
from aiida_mctheat.core.ifc.pairs import average_over, impose_acoustic, impose_rotational
from aiida_mctheat.core.ifc.stress import inferred_stress, significant_stress

TOLERANCE = 1e-3  # Departure from an invariance that counts as rounding, relative to the largest constant of the order.


def standardise(constants: ForceConstants, rotational: bool = True) -> tuple[ForceConstants, Symmetry]:
    """Check force constants, refer them to the ideal primitive cell, and give the second order its exact invariances.

    With `rotational`, those of a sheet include Huang's conditions, which without tension make its flexural branch
    quadratic. Returns the force constants, with a sheet's `stress`, and the operations under which they hold.
    """
    for order, term in constants.terms.items():
        _check_term(order, term)
    constants = _to_primitive(constants.moved_to(*upright(constants.crystal)))
    constants = replace(constants, crystal=refine(constants.crystal))
    symmetry = find_symmetry(constants.crystal)
    departures = list(_departures(constants, symmetry, symmetry.generators()))
    if any(max(by_order.values()) > TOLERANCE for by_order in departures):
        _check_one_crystal(departures)
        found = len(symmetry)
        departures = list(_departures(constants, symmetry, list(range(found))))
        symmetry = symmetry.subset(np.array([max(by_order.values()) <= TOLERANCE for by_order in departures]))
        products = (symmetry.rotations[:, None] @ symmetry.rotations).reshape(-1, 9)
        if len(np.unique(products, axis=0)) != len(symmetry):
            symmetry = symmetry.subset((symmetry.rotations == np.eye(3)).all(axis=(1, 2)))
        worst, order = max((off, order) for by_order in departures for order, off in by_order.items())
        warn(
            f"the force constants keep only {len(symmetry)} of the crystal's {found} symmetry operations, and so does "
            f"κ: order {order} misses one by {worst:.1%} of its largest constant"
        )
    return _idealise_pairs(constants, symmetry, rotational), symmetry


def _idealise_pairs(constants: ForceConstants, symmetry: Symmetry, rotational: bool) -> ForceConstants:
    """Rounding in a file would otherwise split degenerate modes, and lift or sink the acoustic ones."""
    crystal, dipoles = constants.crystal, constants.dipoles
    if dipoles:
        dipoles = Dipoles(*idealise(dipoles.charges, dipoles.dielectric, symmetry), dipoles.split)
    excess = acoustic_excess(crystal, dipoles)
    symmetric = average_over(constants.terms[2], symmetry)
    acoustic = impose_acoustic(symmetric, crystal, excess)
    stress = np.zeros((3, 3))
    if crystal.is_sheet and constants.stress is not None:
        stress = significant_stress(constants.stress, crystal)
    elif crystal.is_sheet:
        stress = inferred_stress(replace(acoustic, period=constants.terms[2].period), crystal, quiet=not rotational)

    def with_huang(term: Term) -> Term:
        return impose_rotational(term, crystal, symmetry, stress) if rotational and crystal.is_sheet else term

    pairs = with_huang(acoustic)
    if (off := difference(symmetric, acoustic)) > TOLERANCE:
        warn(f"order 2 breaks the acoustic sum rule by {off:.1%} of its largest constant: the rule is restored")
    if pairs is not acoustic and (off := difference(acoustic, pairs)) > 1e-6:
        aim = "obey the rotational and Huang conditions" if stress.any() else "make the flexural branch quadratic"
        warn(f"order 2 is changed by {off:.2%} of its largest constant, to {aim}")

    def idealised(term: Term) -> Term:
        return with_huang(impose_acoustic(average_over(term, symmetry), crystal, excess))

    return replace(constants.transformed(idealised, [2]), dipoles=dipoles, keep_cell=False, stress=stress)


def _departure(term: Term, found: Array, values: Array) -> float:
    """How far `values` are from those of the clusters `found`, of which absent ones count as zero."""
    stored = term.values[found]
    stored[found < 0] = 0
    return term.relative(stored - values)


def _check_term(order: int, term: Term) -> None:
    clusters = term.clusters
    if len(np.unique(row_keys(site_table(clusters.atoms, clusters.cells)))) != len(clusters):
        raise MctheatError(f"the force constants of order {order} list a cluster twice")
    index = ClusterIndex(clusters)
    for permutation in ([1, 0, *range(2, order)], [*range(1, order), 0]):  # these two generate all others
        found = index.find(clusters.atoms[:, permutation], clusters.cells[:, permutation])
        off = _departure(term, found, term.values.transpose(0, *np.add(permutation, 1)))
        if off > TOLERANCE:
            raise MctheatError(
                f"the force constants of order {order} are not symmetric under an exchange of atoms "
                f"(off by {off:.1%} of the largest): are clusters missing, or the atoms in another order?"
            )
    groups = acoustic_groups(clusters, term.period)
    sums = np.array([np.bincount(groups, column) for column in term.values.reshape(len(groups), -1).T])
    if order > 2 and (off := term.relative(sums)) > TOLERANCE:
        warn(f"order {order} breaks the acoustic sum rule by {off:.1%} of its largest constant: κ may be far off")


def _departures(constants: ForceConstants, symmetry: Symmetry, operations: list[int]) -> Iterator[dict[int, float]]:
    """For each operation, how much it changes each order, relative to the largest constant."""
    terms = constants.terms.items()
    indices = {order: ClusterIndex(term.clusters) for order, term in terms}
    for operation in operations:
        one = symmetry.subset(np.array([operation]))
        found = {k: indices[k].find(*one.move(term.clusters.atoms, term.clusters.cells))[0] for k, term in terms}
        yield {k: _departure(term, found[k], rotate(term.values, one.cartesian[0])) for k, term in terms}


def _check_one_crystal(departures: list[dict[int, float]]) -> None:
    """Refuse an order that is nothing like symmetric, beside one that is."""
    worst = {order: max(by_order[order] for by_order in departures) for order in departures[0]}
    best, other = min(worst, key=worst.__getitem__), max(worst, key=worst.__getitem__)
    if worst[other] > max(0.3, 10 * worst[best]):  # more than noise or the shape of a supercell explains
        raise MctheatError(
            f"orders {best} and {other} describe different crystals: the first has the structure's symmetry, and the "
            f"second misses it by {worst[other]:.0%} of its largest constant. Were they made with other positions, "
            "other axes or another order of the atoms?"
        )


def _to_primitive(constants: ForceConstants) -> ForceConstants:
    crystal = constants.crystal
    small, kept = primitive(crystal)
    if small is crystal:
        return constants
    if constants.keep_cell:
        warn(f"the cell of {len(crystal)} atoms is not primitive, and the mesh refers to it, as it did for its source")
        return constants
    matrix = np.rint(crystal.cell @ np.linalg.inv(small.cell)).astype(int)
    images, shifts, _ = small.locate(crystal.positions @ matrix)
    terms, deviations, shortened = {}, {}, {}
    for order, term in constants.terms.items():
        atoms = images[term.clusters.atoms]
        cells = term.clusters.cells @ matrix + shifts[term.clusters.atoms]
        cells = cells - cells[:, :1]
        own = np.isin(term.clusters.atoms[:, 0], kept)
        terms[order] = Term(Clusters(atoms[own], cells[own]), term.values[own])
        if constants.deviations:
            deviations[order] = constants.deviations[order][:, own]
        if order in constants.shortened:
            shortened[order] = constants.shortened[order][own]
        if _departure(terms[order], ClusterIndex(terms[order].clusters).find(atoms, cells), term.values) > TOLERANCE:
            warn("the cell is not primitive, but its force constants lack the primitive cell's period: it is kept")
            return constants
    warn(f"the cell of {len(crystal)} atoms is reduced to its primitive cell of {len(small)}, to which the mesh refers")
    dipoles = constants.dipoles and replace(constants.dipoles, charges=constants.dipoles.charges[kept])
    return replace(constants, crystal=small, terms=terms, dipoles=dipoles, deviations=deviations, shortened=shortened)
