"""Write the LAMMPS table of a model ionic crystal, whose pairs are all of short range.

    python ions.py NaCl|AgI FILE

The Coulomb term is screened by erfc, and the whole is switched off smoothly. The other terms have the forms of Fumi and
Tosi for NaCl, and of Parrinello, Rahman and Vashishta for AgI. The numbers are not checked against those papers: these
are models on which to set theory against dynamics, and their κ is not that of the real crystals.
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
