"""The stress that a second order is under.

The brackets [ab,cd] = −Σ Φ^ab r^c r^d / 2V obey Huang's conditions, [ab,cd] − [cd,ab] = δ_ab σ_cd − δ_cd σ_ab. They
thus hold the whole stress of a sheet, and that of a bulk crystal but for its hydrostatic part. A stress here is always
times the volume of an atom, in eV, so that no vacuum counts.
"""

from collections.abc import Sequence

import numpy as np

from aiida_mctheat.core import Array, units, warn
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.periodic import to_supercell

LEAST_KNOWN = 0.02
"""eV. A lattice constant with four digits leaves as much: in graphene it is 0.12 N/m, or a strain of 0.03%."""
LEAST_INFERRED = 0.2  # eV. The same for a stress that only force constants show: those of relaxed sheets have as much.
LEAST_RANGE = 3.0  # Bonds. The sums of a second order that ends sooner say nothing of the stress.


def effective(stress: Array, crystal: Crystal) -> Array:
    """The part of stresses (..., 3, 3) that enters Huang's conditions."""
    if crystal.is_sheet:
        plane = crystal.in_plane(np.eye(3))
        return plane @ stress @ plane
    return stress - np.multiply.outer(np.trace(stress, axis1=-2, axis2=-1), np.eye(3)) / 3


def spectral_norm(stress: Array) -> float:
    """The largest principal value of stresses (..., 3, 3), without its sign."""
    return float(np.abs(np.linalg.eigvalsh(stress)).max(initial=0))


def significant_stress(stress: Array, crystal: Crystal, least: float = LEAST_KNOWN) -> Array:
    """The `effective` stress (3, 3) if it exceeds `least` eV, or else zeros. A sheet's two axes count apart."""
    values, axes = np.linalg.eigh(effective(stress, crystal))
    kept = np.abs(values) > least
    return (axes * values * (kept if crystal.is_sheet else kept.any())) @ axes.T


def apparent_stress(term: Term, crystal: Crystal) -> tuple[Array, float]:
    """The stress (3, 3) in the sums of a pair term, and by how many eV noise and a missing tail may have moved it.

    A true stress lies in the bonds. Noise, which the sums weigh by r², and a tail that is cut off both show as sums
    that have not settled in the outer shells, beyond 0.7 of the range.
    """
    offsets = term.clusters.offsets(crystal)[:, 1]
    across = np.outer(crystal.normal, crystal.normal) if crystal.is_sheet else np.eye(3) / 3
    squares, values = offsets[:, :, None] * offsets[:, None], (term.values + term.values.swapaxes(1, 2)) / 2
    parts = values * np.tensordot(squares, across)[:, None, None]
    parts -= squares * np.tensordot(values, across)[:, None, None]
    radii, shells = np.unique(np.linalg.norm(offsets, axis=1).round(3), return_inverse=True)
    by_shell = np.zeros((len(radii), 3, 3))
    np.add.at(by_shell, shells, effective(parts, crystal) / (2 * len(crystal)))
    tails = np.cumsum(by_shell[::-1], axis=0)[::-1]
    reach = radii[-1] if term.period is None else max(radii[-1], Supercell.build(crystal, term.period).reach)
    short = reach < 0.99 * LEAST_RANGE * crystal.bond_lengths().min()
    return tails[0], np.inf if short else 2 * spectral_norm(tails[radii > 0.7 * reach])


def _buckles(term: Term, sheet: Crystal) -> bool:
    """Whether the constants of a whole supercell let that very supercell buckle, which no cutoff can have caused."""
    if term.period is None:
        return False
    supercell = Supercell.build(sheet, term.period)
    values = np.linalg.eigvalsh(to_supercell(term, supercell, np.arange(len(supercell))) @ sheet.normal @ sheet.normal)
    return bool(values[0] < -1e-3 * values[-1])  # beyond this share of the stiffest mode, it is no noise


def inferred_stress(term: Term, crystal: Crystal, quiet: bool = False) -> Array:
    """The stress (3, 3) that a pair term shows beyond doubt. Unless `quiet`, it warns if a sheet's is dropped."""
    apparent, uncertainty = apparent_stress(term, crystal)
    size = spectral_norm(apparent)
    if crystal.is_sheet and size > LEAST_INFERRED and _buckles(term, crystal):
        uncertainty = 0.0
    stress = significant_stress(apparent, crystal, max(uncertainty, LEAST_INFERRED))
    notable = size > min(max(uncertainty, LEAST_KNOWN), LEAST_INFERRED)
    if crystal.is_sheet and notable and not (quiet or stress.any()):
        reason = "its cutoff or its noise can explain" if size < uncertainty else "relaxed sheets often have"
        warn(
            f"order 2 shows a tension of {tension_text(tensions(apparent, crystal))}, which {reason}, so the sheet "
            "is taken as relaxed. If the tension is real, turn 'rotational_invariance' off, in κ and in any fit"
        )
    return stress


def tensions(stress: Array, sheet: Crystal) -> list[float]:
    """The two principal tensions of a sheet in N/m, rising. A compression is negative."""
    plane = np.linalg.qr(sheet.cell[sheet.periodic].T)[0]
    area = sheet.filled_volume(1.0) / len(sheet)
    return (np.linalg.eigvalsh(plane.T @ stress @ plane) / area * units.EV / units.ANGSTROM**2).tolist()


def tension_text(values: Sequence[float]) -> str:
    """Principal tensions in N/m, as one number if they agree."""
    return " and ".join(dict.fromkeys(f"{round(value, 2) + 0.0:.3g}" for value in values)) + " N/m"


def warn_of_stress(stress: Array, crystal: Crystal) -> None:
    """Say that a second order keeps a stress (3, 3), if there is one."""
    if not stress.any():
        return
    if crystal.is_sheet:
        values = tensions(stress, crystal)
        effect = "it is compressed, and buckles" if values[0] < -1e-6 else "its flexural branch is linear"
        warn(f"the sheet is under a tension of {tension_text(values)}, so {effect}")
    else:
        spread = np.ptp(np.linalg.eigvalsh(stress)) * len(crystal) / crystal.volume * units.EV / units.ANGSTROM**3
        warn(f"the principal stresses differ by {spread / 1e9:.3g} GPa, and Huang's conditions are imposed with that")
