"""Whether Abinit's electrons are those of a metal."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from ase import Atoms

from aiida_mctheat.core import units
from aiida_mctheat.core.arrays import Array

LEAST_GAP = 0.05
"""eV. Fixed occupations are right for any larger one."""
LEAST_DIRECT_GAP, LARGEST_OVERLAP = 0.5, 1.0
"""eV. Rattling closes the small indirect gap that DFT gives a semiconductor. Within these, it still counts as one."""
NOT_METALS = {"H", "He", "B", "C", "N", "O", "F", "Ne", "Si", "P", "S", "Cl", "Ar", "Ge", "As", "Se", "Br", "Kr"}
NOT_METALS |= {"Sn", "Sb", "Te", "I", "Xe", "Bi", "At", "Rn"}
"""The elements that have a gap in some of their phases."""


def is_elemental_metal(atoms: Atoms) -> bool:
    """Whether it is a metal by its one element. A coarse k-mesh can show a false gap, so this is the surer test."""
    elements = set(atoms.get_chemical_symbols())
    return len(elements) == 1 and not elements & NOT_METALS


@dataclass(frozen=True)
class Bands:
    """The eigenvalues (k-points, bands) in eV from the Fermi level, and how many bands the electrons would fill."""

    energies: Array
    filled: float

    @classmethod
    def read(cls, output: str, eigenvalues: str) -> Self | None:
        """From Abinit's main output and its EIG file. None if they are not those of one set of bands."""
        electrons = re.search(r"nelect:\s*([-+.\dE]+)", output)
        fermi = re.search(r"energy \((hartree|eV)\s*\) =\s*(\S+)", eigenvalues)
        rows = [re.findall(r"-?\d+\.\d+", block) for block in re.findall(r"kpt#.*\n([-\d.\s]+)", eigenvalues)]
        if not (electrons and fermi) or len(set(map(len, rows))) != 1 or "SPIN" in eigenvalues:
            return None
        energies = (np.array(rows, dtype=float) - float(fermi[2])) * (units.HARTREE if fermi[1] == "hartree" else 1)
        return cls(energies, float(electrons[1]) / (1 if re.search(r"nspinor\W+2", output) else 2))

    @property
    def is_metallic(self) -> bool:
        """Whether the last band that the electrons reach is part full, or no gap parts it from the next."""
        filled = round(self.filled)
        if abs(self.filled - filled) > 1e-6:
            return True
        if filled >= self.energies.shape[1]:
            return False
        valence, conduction = self.energies[:, filled - 1 : filled + 1].T
        gap = conduction.min() - valence.max()
        apart = (conduction - valence).min() > LEAST_DIRECT_GAP
        return bool(gap < (-LARGEST_OVERLAP if apart else LEAST_GAP))

    @property
    def headroom(self) -> float:
        """eV from the Fermi level to the bottom of the highest band."""
        return float(self.energies[:, -1].min())
