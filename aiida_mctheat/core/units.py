"""Constants. The code works in Å, eV, amu, ps and K; frequencies and widths are Ω/2π and Γ/2π in THz."""

import math

PLANCK = 6.62607015e-34  # J s
HBAR = PLANCK / math.tau
BOLTZMANN = 1.380649e-23  # J/K
EV = 1.602176634e-19  # J
AMU = 1.66053906892e-27  # kg
ANGSTROM = 1e-10  # m
THZ = math.tau * 1e12  # rad/s

BOHR = 0.529177210544  # Å
HARTREE = 27.211386245981  # eV
COULOMB = HARTREE * BOHR  # e²/4πε₀ in eV Å
EIGENVALUE_TO_THZ2 = EV / ANGSTROM**2 / AMU / THZ**2  # from eV/Å²/amu
KELVIN_TO_THZ = BOLTZMANN / PLANCK / 1e12
KAPPA_TO_SI = BOLTZMANN / ANGSTROM / 1e-12  # from k_B/Å/ps to W/m/K
