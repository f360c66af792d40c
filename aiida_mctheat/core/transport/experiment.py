"""How far κ from a foundation model has been from measurements at 300 K.

These are the table "The spread that a result quotes" of docs/topics/validation.md, which a test holds them to.
"""

from typing import Any, NamedTuple

from aiida_mctheat.core.ifc.origin import Origin, reference_of

MODEL = "nequix-oam-1-pft"


class Spread(NamedTuple):
    """Over the crystals that had a κ."""

    crystals: int
    score: float  # The mean of |κ − measured| over the mean of the two.
    low: float  # κ over the measured one, less 1. A sixth of the crystals were below this, and a sixth above `high`.
    high: float


SPREADS = {
    # The cell, and whether D3 was added.
    ("relaxed", True): Spread(40, 0.28, -0.29, 0.11),
    ("relaxed", False): Spread(30, 0.47, -0.49, -0.09),
    ("measured", True): Spread(31, 0.25, -0.14, 0.33),
    ("measured", False): Spread(40, 0.25, -0.16, 0.34),
}


def experiment_spread(origin: Origin) -> dict[str, Any] | None:
    """The nearest case's `Spread`, `model`, `cell` and `dispersion`; None unless a model gave the forces."""
    source = reference_of(origin)
    if source.get("method") != "model":
        return None
    cell = "relaxed" if origin.get("cell", "relaxed") == "relaxed" else "measured"
    dispersion = bool(source.get("dispersion"))
    return {"model": MODEL, "cell": cell, "dispersion": dispersion, **SPREADS[cell, dispersion]._asdict()}
