"""Settings of a conductivity that no crystal has a use for. They mostly come from a wrong unit, or a slip."""

import math

from aiida_mctheat.core import SettingsError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.settings import KappaOptions, KappaSettings

RANGES = {
    "smearing_scale": (0.01, 10, ""),
    "boundary_length": (0.01, math.inf, " nm"),
    "thickness": (0.1, 1e4, " Å"),
    "masses": (0.01, 1e5, " amu"),
    "mass_variances": (0, 100, ""),
    "most_points": (1, 1e12, ""),
    **dict.fromkeys(("mesh", "mc3", "mc4", "line_mesh"), (1, 1e9, "")),
    **dict.fromkeys(("tolerance", "mesh_tolerance"), (1e-12, math.inf, "")),
}
"""The least and the most of each, and its unit."""
COLDEST, HOTTEST = 1e-3, 1e6  # K.
POSSIBLE_SIGMA, USUAL_SIGMA = (1e-6, 1.0), (1e-3, 0.2)  # In units of the highest frequency.
FEWEST_PARTNERS, ENOUGH_PARTNERS = 16, 100  # Atoms in the supercell of `line_mesh`.


def check_temperature(temperature: float) -> None:
    """Raise `SettingsError` for a temperature in K that no crystal is studied at."""
    if not COLDEST <= temperature <= HOTTEST:
        raise SettingsError(f"a 'temperature' of {temperature:g} K is absurd: give {COLDEST:g} to {HOTTEST:g} K")


def check_ranges(crystal: Crystal, options: KappaOptions) -> None:
    """Raise `SettingsError` for a setting that is absurd, and warn of one that is nearly so."""
    if isinstance(options, KappaSettings):
        check_temperature(options.temperature)
    for name, (least, most, unit) in RANGES.items():
        given = getattr(options, name) or ()
        values = given.values() if isinstance(given, dict) else given if isinstance(given, tuple) else [given]
        if not all(least <= value <= most for value in values):
            limits = f"from {least:g} to {most:g}" if most < math.inf else f"at least {least:g}"
            raise SettingsError(f"setting '{name}' = {given}: it must be {limits}{unit}")
    if options.has_lines and options.line_mesh:
        points = math.prod(options.line_mesh)
        atoms = len(crystal) * points
        if points == 1 or atoms < FEWEST_PARTNERS:
            raise SettingsError(
                f"setting 'line_mesh' = {options.line_mesh} leaves the phonons no partners to scatter with: give more "
                "points, or leave it out"
            )
        if atoms < ENOUGH_PARTNERS:
            warn(f"'line_mesh' gives the partners a supercell of only {atoms} atoms, which no error bar includes")


def check_sigma(sigma: float, highest: float) -> None:
    """The same for a fixed smearing, given about the highest frequency. Both are in THz."""
    if not USUAL_SIGMA[0] <= sigma / highest <= USUAL_SIGMA[1]:
        text = (
            f"'sigma' is {sigma:g} THz, far too {'wide' if sigma > USUAL_SIGMA[1] * highest else 'narrow'} for phonons "
            f"of up to {highest:.3g} THz: take about {highest / 100:.1g} THz, or leave it out"
        )
        if not POSSIBLE_SIGMA[0] <= sigma / highest <= POSSIBLE_SIGMA[1]:
            raise SettingsError(text)
        warn(text)
