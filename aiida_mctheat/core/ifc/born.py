"""Born effective charges, Z*_ab = V ∂P_a/∂u_b with Σ Z* = 0 over the cell, and the electronic dielectric tensor ε∞."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.symbols import string2symbols

from aiida_mctheat.core import Array, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal, Symmetry, find_symmetry, primitive
from aiida_mctheat.core.crystal.symmetry import tolerance_of

LARGEST_MISFIT = 0.15  # Strain, and offset in bond lengths, that one crystal may show between two temperatures.
NON_METALS = frozenset(string2symbols("HHeBCNOFNeSiPSClArGeSeBrKrTeIXeAtRn"))
ANIONIC_METALS = frozenset(string2symbols("AsSnSbPbBiPo"))
"""They conduct by themselves, but form polar semiconductors with other metals."""


@dataclass(frozen=True, eq=False)
class BornCharges:
    """The response of a crystal to an electric field.

    Attributes:
        crystal: the cell whose atoms have the charges.
        charges: (atoms, 3, 3) e, indexed by atom, field and displacement.
        dielectric: (3, 3) ε∞.
    """

    crystal: Crystal
    charges: Array
    dielectric: Array

    def __post_init__(self) -> None:
        check_response(self.crystal, self.charges, self.dielectric)

    @classmethod
    def of_ions(cls, crystal: Crystal, charges: dict[str, float]) -> Self:
        """Those of a `crystal` of rigid ions, whose `charges` in e are given by element. Its ε∞ is 1."""
        return cls(crystal, np.array([charges[symbol] * np.eye(3) for symbol in crystal.symbols]), np.eye(3))

    def on(self, target: Crystal) -> Self:
        """Neutral and symmetric charges for `target`: any cell of this crystal, in its axes and perhaps expanded."""
        own, kept = primitive(self.crystal, max(0.01, tolerance_of(target)))
        exact = target.cell @ np.linalg.inv(own.cell)
        matrix = np.rint(exact)
        strain = np.linalg.solve(target.cell, (exact - matrix) @ own.cell)
        atoms, _, distances = own.locate(target.positions @ matrix)
        same_lattice = np.abs(strain).max() <= LARGEST_MISFIT
        same_atoms = round(abs(np.linalg.det(matrix))) * len(own) == len(target)
        same_atoms = same_atoms and np.array_equal(own.numbers[atoms], target.numbers)
        if not (same_lattice and same_atoms) or distances.max() > LARGEST_MISFIT * own.bond_lengths().min():
            raise MctheatError(
                f"the Born charges belong to a structure ({own.chemical_formula}) that is not this one "
                f"({target.chemical_formula}), or that has other axes or another origin"
            )
        charges = self.charges[kept][atoms]
        return type(self)(target, *idealise(charges, self.dielectric, find_symmetry(target)))


def check_response(crystal: Crystal, charges: Array, dielectric: Array) -> None:
    """Raise `MctheatError` unless these can be the Born charges and ε∞ of the crystal."""
    if charges.shape != (len(crystal), 3, 3) or dielectric.shape != (3, 3):
        raise MctheatError(f"a crystal of {len(crystal)} atoms needs as many 3×3 Born charges, and a 3×3 ε∞")
    if not (np.abs(charges).max() < 1e3 and np.abs(dielectric).max() < 1e6):
        raise MctheatError("the Born charges or ε∞ hold NaN or an absurd value")
    if np.linalg.eigvalsh(dielectric + dielectric.T)[0] / 2 < 0.99:
        raise MctheatError(f"ε∞ must be at least 1 in every direction, not {dielectric.diagonal().round(3).tolist()}")
    if crystal.is_sheet and charges.any():
        raise MctheatError(
            "the structure is a sheet in vacuum, and the screening of Born charges in two dimensions is not "
            "supported: leave them out"
        )


def idealise(charges: Array, dielectric: Array, symmetry: Symmetry) -> tuple[Array, Array]:
    """The nearest charges (atoms, 3, 3) and ε∞ that are neutral and symmetric. Warns if they are far."""
    turns = symmetry.cartesian
    excess = charges.mean(axis=0)
    ideal = np.einsum("gba,gibc,gcd->iad", turns, (charges - excess)[symmetry.images], turns) / len(turns)
    allowed = 0.05 * max(1.0, np.abs(charges).max())
    if np.abs(excess).max() > allowed:
        warn(f"the Born charges missed neutrality by {np.abs(excess).max():.2f} e an atom: converge their k-mesh")
    if (off := np.abs(ideal + excess - charges).max()) > allowed:
        warn(f"the Born charges missed the crystal's symmetry by {off:.2f} e: are the atoms and axes the structure's?")
    return ideal, symmetry.average(dielectric + dielectric.T) / 2


def is_probably_metal(crystal: Crystal) -> bool:
    """As far as its elements tell."""
    elements = set(crystal.elements)
    return not elements & NON_METALS and (len(elements) == 1 or not elements & ANIONIC_METALS)


def warn_without_charges(crystal: Crystal) -> None:
    """For a crystal without Born charges: warn that a compound may need them, or that a metal lacks its electrons."""
    elements, formula = set(crystal.elements), crystal.chemical_formula
    electrons = "κ is that of the lattice alone: the heat that electrons carry, and their scattering, are left out"
    if is_probably_metal(crystal):
        warn(f"{formula} is probably a metal, and {electrons}")
    elif len(elements) > 1:
        remedy = "which a sheet cannot have" if crystal.is_sheet else "so give them if it is a polar insulator"
        warn(f"{formula} has no Born charges, {remedy}: long-range dipole forces are cut off with the others")
