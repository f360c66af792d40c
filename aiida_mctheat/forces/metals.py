"""Whether the electrons of a DFT run are those of a metal, and whether they may need spin."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from ase import Atoms
from ase.symbols import string2symbols

from aiida_mctheat.core import Array, units
from aiida_mctheat.core.crystal.formulas import chemical_formula
from aiida_mctheat.core.ifc.born import NON_METALS

LEAST_GAP = 0.05  # eV. Fixed occupations are right for any larger one.
LEAST_DIRECT_GAP, LARGEST_OVERLAP = 0.5, 1.0
"""eV. Rattling closes the small indirect gap that DFT gives a semiconductor. Within these, it still counts as one."""
OFTEN_MAGNETIC = string2symbols("VCrMnFeCoNiCePrNdPmSmEuGdTbDyHoErTmYbUNpPuAmCm")


def formula_of(atoms: Atoms) -> str:
    """One formula unit, as chemists write it."""
    return chemical_formula(atoms.get_chemical_formula(empirical=True))


def is_elemental_metal(atoms: Atoms) -> bool:
    """Whether it is a metal by its one element. A coarse k-mesh can show a false gap, so this is the surer test."""
    elements = set(atoms.get_chemical_symbols())
    return len(elements) == 1 and not elements & {*NON_METALS, "As", "Sn", "Sb", "Bi"}  # some phases have a gap


def spin_warnings(atoms: Atoms) -> list[str]:
    """For a cell that is computed with its moments alone: a warning if it states none, and may well have some."""
    suspects = [element for element in OFTEN_MAGNETIC if element in atoms.symbols]
    if atoms.has("initial_magmoms") or not suspects:
        return []
    return [
        f"{formula_of(atoms)} is computed without spin, although {suspects[0]} is often magnetic. Give the structure "
        f"its moments, as with --magmom {suspects[0]}=2, or say with --magmom {suspects[0]}=0 that it has none"
    ]


def metal_advice(atoms: Atoms) -> str:
    """What to check of a cell that has turned out to be metallic."""
    advice = "A metal's forces converge slowly with the k-mesh, so check 'kspacing'"
    # With these anions, the magnetic elements make insulators that plain DFT takes for metals.
    if set(atoms.symbols) & set(OFTEN_MAGNETIC) and set(atoms.symbols) & {"O", "S", "Se", "Te", "F", "Cl", "Br", "I"}:
        return f"{advice}. If it should be an insulator, it needs its magnetic order and a Hubbard U"
    return advice


@dataclass(frozen=True)
class Bands:
    """The eigenvalues (spins, k-points, bands) in eV from the Fermi level, and how many the electrons would fill."""

    energies: Array
    filled: float

    @classmethod
    def of(cls, energies: Array, electrons: float, spinors: bool) -> Self:
        """From eigenvalues with or without an axis of spins. A band of `spinors` holds one electron."""
        energies = energies.reshape(-1, *energies.shape[-2:])
        return cls(energies, electrons if spinors or len(energies) == 2 else electrons / 2)

    @classmethod
    def read(cls, output: str, eigenvalues: str) -> Self | None:
        """From Abinit's main output and its EIG file. None if they are not those of one set of bands."""
        electrons = re.search(r"nelect:\s*([-+.\dE]+)", output)
        fermi = re.search(r"energy \((hartree|eV)\s*\) =\s*(\S+)", eigenvalues)
        rows = [re.findall(r"-?\d+\.\d+", block) for block in re.findall(r"kpt#.*\n([-\d.\s]+)", eigenvalues)]
        if not (electrons and fermi) or len(set(map(len, rows))) != 1:
            return None
        energies = (np.array(rows, dtype=float) - float(fermi[2])) * (units.HARTREE if fermi[1] == "hartree" else 1)
        energies = energies.reshape(2 if "SPIN" in eigenvalues else 1, -1, len(rows[0]))
        return cls.of(energies, float(electrons[1]), bool(re.search(r"nspinor\W+2", output)))

    def _lack_gap(self, least: float) -> bool:
        """Whether the last band that the electrons reach is part full, or is less than `least` eV below the next."""
        filled, levels = round(self.filled), np.sort(np.hstack(list(self.energies)), axis=1)
        if abs(self.filled - filled) > 1e-6:
            return True
        if filled >= levels.shape[1]:
            return False
        valence, conduction = levels[:, filled - 1 : filled + 1].T
        gap = conduction.min() - valence.max()
        apart = (conduction - valence).min() > LEAST_DIRECT_GAP
        return bool(gap < (-LARGEST_OVERLAP if apart else least))

    @property
    def is_metallic(self) -> bool:
        """Whether no gap parts the full bands from the empty ones."""
        return self._lack_gap(LEAST_GAP)

    @property
    def overlap(self) -> bool:
        """Whether they even overlap, which those of a semiconductor with a gap of zero do not."""
        return self._lack_gap(-LEAST_GAP)

    @property
    def full(self) -> Array:
        """(spins,) of an insulator, how many bands of each spin are full."""
        lowest = np.argsort(self.energies[:, 0], axis=None)[: round(self.filled)]
        return np.bincount(lowest // self.energies.shape[2], minlength=len(self.energies))

    @property
    def headroom(self) -> float:
        """eV from the Fermi level to the bottom of the highest band."""
        return float(self.energies[..., -1].min())
