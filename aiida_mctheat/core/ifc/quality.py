"""Signs in the quality of a fit that κ from its force constants will not be that of the forces."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida_mctheat.core.errors import warn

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
    if summary["settings"]["method"] == "successive" and len(summary["residual_rms"]) > 2:
        warn(
            "the fit's method is the paper's, 'successive', which makes order 4 too weak. κ with four phonons has "
            "come out 5% higher than with the method 'orthogonal' at a σ_anh of 0.15, and 60% higher at 0.5, and "
            "dynamics favours the lower values: fit with --method orthogonal"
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
