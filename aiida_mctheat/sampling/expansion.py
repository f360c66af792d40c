"""Whether the mean cell of a sampler is believably near the given one."""

import numpy as np

from aiida_mctheat.core.crystal import Crystal

LARGEST_CHANGE = {"volume": 0.1, "area": 0.07, "length": 0.05}
"""Heating up to the melting point seldom gives more, and nor does another functional's lattice."""
SOFTEST = 1.0, 5.0
"""The bulk modulus in GPa of the softest solids, and its slope against pressure."""


def cell_warnings(given: Crystal, mean: Crystal, pressure: float) -> list[str]:
    """A warning if the cell has changed by more than heat, and a `pressure` in GPa, explain."""
    edges = given.cell[given.periodic], mean.cell[given.periodic]
    stretches = np.sqrt(np.linalg.eigvals(np.linalg.solve(*(rows @ rows.T for rows in edges))).real)
    ratios = [("area" if given.is_sheet else "volume", stretches.prod()), *(("length", value) for value in stretches)]
    # Murnaghan's equation of state bounds what the pressure can do.
    modulus, slope = SOFTEST
    squeeze = (1 + slope * abs(pressure) / modulus) ** (1 / slope)
    for name, ratio in ratios:
        low, high = 1 - LARGEST_CHANGE[name], 1 + LARGEST_CHANGE[name]
        slack = np.sqrt(squeeze) if name == "length" else squeeze
        if not (low / slack <= ratio <= high if pressure >= 0 else low <= ratio <= high * slack):
            what = "length along one axis" if name == "length" else name
            return [
                f"the cell's {what} has {'grown' if ratio > 1 else 'shrunk'} by {abs(ratio - 1):.0%} from the given "
                f"structure, at {pressure:g} GPa. Check the order of the atom types, the units and any charges of the "
                "potential, that it suits this crystal, and the structure's own scale and pressure"
            ]
    return []
