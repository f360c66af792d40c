"""Signs in the quality of a fit that κ from its force constants will not be that of the forces."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida_mctheat.core.errors import warn

STRONG_ANHARMONICITY = 0.45
"""σ_anh, from which the one-shot theory has mostly missed κ of dynamics by a tenth or far more."""
LARGEST_UNEXPLAINED = 0.4
"""Widths go as the square of the anharmonic force, so this share leaves out a sixth of the scattering."""
HARMONIC = 1e-5
"""σ_anh under which the anharmonic force is rounding."""


def unexplained_share(force_rms: float, residual_rms: Sequence[float]) -> float | None:
    """The rms force that all orders leave, over that which second order leaves; None with no anharmonic part."""
    if len(residual_rms) < 2 or residual_rms[0] < HARMONIC * force_rms:
        return None
    return residual_rms[-1] / residual_rms[0]


def diagnose_fit(summary: Mapping[str, Any]) -> None:
    """Warn of each sign in the summary of a fit. That of imported force constants has none."""
    if "residual_rms" not in summary:
        return
    if (sigma := summary["sigma_anh"]) > STRONG_ANHARMONICITY:
        warn(
            f"σ_anh is {sigma:.2f}, where the theory fails in its one-shot form: it has missed κ from dynamics "
            "by up to 40%, which no error bar includes. The setting 'anharmonic_current' comes nearer, and "
            "`mctheat aemd` or `mctheat green-kubo` can check either"
        )
    share = unexplained_share(summary["force_rms"], summary["residual_rms"])
    if share and share > LARGEST_UNEXPLAINED:
        fourth = len(summary["residual_rms"]) > 2
        warn(
            f"{'orders 3 and 4 leave' if fourth else 'order 3 leaves'} {share:.0%} of the anharmonic force "
            f"unexplained, so κ may be far off, which no error bar includes: "
            f"{'' if fourth else 'fit order 4, '}lengthen the cutoffs, and check that the forces are smooth and free "
            "of noise. A potential whose own cutoff lies on a shell of neighbours has no such series"
        )
