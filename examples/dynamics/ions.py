"""Write the LAMMPS table of a model crystal, whose pairs are all of short range.

    python ions.py NaCl|AgI|ZnO|CdI2|KMgF3|SrO FILE

The Coulomb term is screened by erfc, and the whole is switched off smoothly. The other terms have the forms of Fumi and
Tosi for NaCl, of Parrinello, Rahman and Vashishta for AgI, of Binks and Grimes for ZnO, of Catlow and of Jackson for
KMgF3, and of Lewis and Catlow for SrO. The numbers are not checked against those papers. CdI2 has no charges, and round
numbers of our own that give about its lattice. These are models on which to set theory against dynamics, and their κ is
not that of the real crystals.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import erfc

Energy = Callable[[np.ndarray], np.ndarray]
COULOMB = 27.211386245981 * 0.529177210544
"""e²/4πε₀ in eV Å, which is a hartree times a bohr."""
SCREENING = 2.25
"""The argument of erfc at the cutoff."""


def born_mayer(strength: float, diameter: float, sixth: float, eighth: float) -> Energy:
    """The energy in eV as a function of Å."""
    return lambda r: strength * np.exp((diameter - r) / 0.317) - sixth / r**6 - eighth / r**8


def powers(strength: float, power: int, fourth: float, sixth: float) -> Energy:
    """The same, from coefficients in units of e²/4πε₀."""
    return lambda r: COULOMB * (strength / r**power - fourth / r**4 - sixth / r**6)


def buckingham(strength: float, length: float, sixth: float = 0) -> Energy:
    """The same, for a repulsion in eV that decays over a length in Å, with any attraction in eV Å⁶."""
    return lambda r: strength * np.exp(-r / length) - sixth / r**6


def morse(depth: float, stiffness: float, distance: float) -> Energy:
    """The same, for a well in eV, 1/Å and Å."""
    return lambda r: depth * ((1 - np.exp(stiffness * (distance - r))) ** 2 - 1)


MODELS = {  # the cutoff in Å; for each pair, the product of the charges and the rest of the energy
    "NaCl": (
        7.5,
        {
            "11": (1, born_mayer(0.2637, 2.340, 1.05, 0.50)),
            "12": (-1, born_mayer(0.2110, 2.755, 6.99, 8.68)),
            "22": (1, born_mayer(0.1582, 3.170, 72.4, 145.4)),
        },
    ),
    "AgI": (
        8.5,
        {
            "11": (0.36, powers(0.014804, 11, 0, 0)),
            "12": (-0.36, powers(114.48, 9, 1.1736, 0)),
            "22": (0.36, powers(446.64, 7, 2.3472, 6.9331)),
        },
    ),
    "ZnO": (
        6.8,
        {
            "11": (4, np.zeros_like),
            "12": (-4, buckingham(529.7, 0.3581)),
            "22": (4, buckingham(9547.96, 0.21916, 32.0)),
        },
    ),
    "CdI2": (
        8.0,
        {
            "11": (0, morse(0.02, 1.2, 4.6)),
            "12": (0, morse(0.4, 1.3, 3.0)),
            "22": (0, morse(0.05, 1.3, 4.35)),
        },
    ),
    "KMgF3": (
        7.0,
        {
            "11": (1, np.zeros_like),
            "12": (2, np.zeros_like),
            "13": (-1, buckingham(1958.8, 0.2865)),
            "22": (4, np.zeros_like),
            "23": (-2, buckingham(904.7, 0.2825)),
            "33": (1, buckingham(1127.7, 0.2753)),
        },
    ),
    "SrO": (
        7.5,
        {
            "11": (4, np.zeros_like),
            "12": (-4, buckingham(959.1, 0.3721)),
            "22": (4, buckingham(22764.0, 0.149, 27.88)),
        },
    ),
}


def table(cutoff: float, charges: float, rest: Energy) -> str:
    """The rows of one pair."""

    def energy(r: np.ndarray) -> np.ndarray:
        x = (4 * (1 - r / cutoff)).clip(0, 1)
        return (COULOMB * charges * erfc(SCREENING * r / cutoff) / r + rest(r)) * x**3 * (10 - 15 * x + 6 * x**2)

    r = np.linspace(1.0, cutoff, 3000)
    rows = zip(r, energy(r), (energy(r - 1e-5) - energy(r + 1e-5)) / 2e-5, strict=True)
    return f"N {len(r)}\n\n" + "".join(f"{k} {a:.12g} {b:.12g} {c:.12g}\n" for k, (a, b, c) in enumerate(rows, 1))


if __name__ == "__main__":
    reach, pairs = MODELS[sys.argv[1]]
    Path(sys.argv[2]).write_text("".join(f"\npair{name}\n{table(reach, *pair)}" for name, pair in pairs.items()))
