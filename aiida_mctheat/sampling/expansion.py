"""Whether the mean cell of a sampler is believably near the given one."""

import numpy as np

from aiida_mctheat.core.calibration import LARGEST_CHANGE, NOTABLE_CHANGE
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.source import ForceSource

SOFTEST = 1.0, 5.0  # The bulk modulus in GPa of the softest solids, and its slope against pressure.


def _change_beyond(limits: dict[str, float], given: Crystal, mean: Crystal, pressure: float) -> str | None:
    """In words, the first change that is over its limit, and that a `pressure` in GPa does not explain."""
    edges = given.cell[given.periodic], mean.cell[given.periodic]
    stretches = np.sqrt(np.linalg.eigvals(np.linalg.solve(*(rows @ rows.T for rows in edges))).real)
    ratios = [("area" if given.is_sheet else "volume", stretches.prod()), *(("length", value) for value in stretches)]
    # Murnaghan's equation of state bounds what the pressure can do.
    modulus, slope = SOFTEST
    squeeze = (1 + slope * abs(pressure) / modulus) ** (1 / slope)
    for name, ratio in ratios:
        low, high = 1 - limits[name], 1 + limits[name]
        slack = np.sqrt(squeeze) if name == "length" else squeeze
        if not (low / slack <= ratio <= high if pressure >= 0 else low <= ratio <= high * slack):
            what = "length along one axis" if name == "length" else name
            return f"{what} has {'grown' if ratio > 1 else 'shrunk'} by {abs(ratio - 1):.0%}"
    return None


def cell_warnings(given: Crystal, mean: Crystal, pressure: float, source: ForceSource | None = None) -> list[str]:
    """A warning if the cell, at a `pressure` in GPa, is so far from the given one that κ is another."""
    suspect = _change_beyond(LARGEST_CHANGE, given, mean, pressure)
    if not (change := suspect or _change_beyond(NOTABLE_CHANGE, given, mean, pressure)):
        return []
    sentences = [f"the cell's {change} from the given structure, at {pressure:g} GPa, and κ depends strongly on that"]
    if suspect:
        checks = ["the structure's own scale and pressure", *(source.doubts if source else ())]
        sentences.append(f"Check {', and '.join(checks)}")
    if not pressure:  # a fixed cell takes none
        sentences.append("If the given lattice is right for this temperature, hold it with --cell fixed (md.cell)")
    return [". ".join(sentences)]
