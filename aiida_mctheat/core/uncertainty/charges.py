"""Born charges of the usual size, which show how much the true ones could matter to a crystal that was given none.

Phonons feel only Z/√ε∞. For the anion that is near −1.1 in oxides, nitrides and tellurides, as in MgO, GaN and PbTe,
although Z itself runs from 2 to 6. It is near −0.75 in halides. The trial takes a share of their forces, and its
effect is scaled up, because the whole may make long waves nearly unstable. PbTe, CdTe and ZnO then get 7, 9 and 7%,
where a fit with their own charges changes κ by 7, 12 and 6%.
"""

from dataclasses import replace

import numpy as np
from ase.symbols import string2symbols

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.sublattices import smallest_supercell
from aiida_mctheat.core.ifc import BornCharges, ForceConstants
from aiida_mctheat.core.ifc.born import is_probably_metal
from aiida_mctheat.core.ifc.periodic import to_supercell, unfold_pairs

ANIONS = string2symbols("FOClNBrISCSeHPTeAsPoBSbBiGeSiSnPb")  # By falling electronegativity.
HALOGENS = "F", "Cl", "Br", "I"
SCREENED_CHARGE, SCREENED_HALIDE_CHARGE = -1.1, -0.75  # e.
SHARE = 0.25
LARGEST_CHARGE = 2.5  # That of titanium in rutile, and about that of silicon in quartz.


def is_polar(constants: ForceConstants) -> bool:
    """Whether they are of a bulk compound that probably has Born charges, and lack them."""
    crystal = constants.crystal
    is_compound = len(crystal.elements) > 1 and bool(set(crystal.elements) & set(ANIONS))
    return is_compound and not (constants.dipoles or crystal.is_sheet or is_probably_metal(crystal))


def born_effect(trial: Array, kappa: Array) -> float:
    """The largest change along an axis over the mean κ, from κ (3, 3) with and without `with_usual_charges`."""
    return float(3 * np.abs(np.linalg.eigvalsh(trial - kappa)).max() / np.trace(kappa) / SHARE)


def with_usual_charges(constants: ForceConstants) -> ForceConstants:
    """The same phonons at the wavevectors of a supercell that holds order 2, with `SHARE` of the dipoles."""
    crystal, pairs = constants.crystal, constants.terms[2]
    anion = next(element for element in ANIONS if element in crystal.elements)
    is_anion = np.array(crystal.symbols) == anion
    charges = np.where(is_anion, 1.0, -is_anion.sum() / (~is_anion).sum())
    charges *= SCREENED_HALIDE_CHARGE if anion in HALOGENS else SCREENED_CHARGE
    charges *= min(1, LARGEST_CHARGE / charges.max()) * np.sqrt(SHARE)
    longest = float(np.linalg.norm(pairs.clusters.offsets(crystal), axis=-1).max())
    supercell = Supercell.build(
        crystal, smallest_supercell(crystal, 2 * longest) if pairs.period is None else pairs.period
    )
    born, first = BornCharges(crystal, charges[:, None, None] * np.eye(3), np.eye(3)), supercell.first_sites
    term, dipoles = unfold_pairs(supercell, first, to_supercell(pairs, supercell, first), born)
    return replace(constants, terms={**constants.terms, 2: term}, dipoles=dipoles, deviations={}, shortened={})
