"""Signs in the quality of a fit that κ from its force constants will not be that of the forces."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida_mctheat.core.errors import warn

LARGEST_UNEXPLAINED = 0.4
"""Widths go as the square of the anharmonic force, so this share leaves out a sixth of the scattering. The test cases
leave 8 to 18%, and SiC.tersoff, whose cutoff lies on the second shell, leaves 64% at 1000 K."""
MAIN_CAUSE = 0.3
"""The share of the squared residual from which a cause is named."""
FOURTH_MATTERS = 0.08
"""σ_anh under which order 4 is far too weak to be what order 3 leaves."""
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
        orders = "orders 3 and 4 leave" if len(summary["residual_rms"]) > 2 else "order 3 leaves"
        warn(
            f"{orders} {share:.0%} of the anharmonic force unexplained, so κ may be far off, which no error bar "
            f"includes. {_advice(summary)}"
        )


def _advice(summary: Mapping[str, Any]) -> str:
    """For the cause that the frames show of a fit's unexplained force, or else for each that they leave open."""
    left, orders = summary.get("left", {}), range(2, 2 + len(summary["residual_rms"]))
    pairs, noise = left.get("pairs", 0), left.get("noise", 0)
    if pairs > max(noise, MAIN_CAUSE):
        return (
            f"Order 2 is cut short, which makes {pairs:.0%} of its square: put 2 in 'whole_supercell', as "
            "--whole-supercell 2 does" + ("" if summary["polar"] else ", and give a polar crystal its Born charges")
        )
    if noise > MAIN_CAUSE:
        return (
            f"The forces of a frame do not add up to zero, and such noise makes {noise:.0%} of its square: converge "
            "them better, or move the atoms farther"
        )
    steps = ["fit order 4"] if 4 not in orders and summary["sigma_anh"] > FOURTH_MATTERS else []
    cut = [k for k in orders if k not in summary["settings"]["whole_supercell"] and (k > 2 or "pairs" not in left)]
    steps += [f"lengthen the cutoff of order {' and '.join(map(str, cut))}"] if cut else []
    steps.append("check that the forces are smooth and free of noise")
    advice = ", or ".join(steps).capitalize()
    return f"{advice}. A potential whose own cutoff lies on a shell of neighbours has no such series"
