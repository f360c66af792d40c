"""A fit, and the signs in its quality that κ from its force constants will not be that of the forces."""

from dataclasses import dataclass, field
from typing import Any

from aiida_mctheat.core import warn
from aiida_mctheat.core.crystal import space_group
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.settings import FitSettings

LARGEST_UNEXPLAINED = 0.4
"""Widths go as the square of the anharmonic force, so this share leaves out a sixth of the scattering. The test cases
leave 8 to 18%, and SiC.tersoff, whose cutoff lies on the second shell, leaves 64% at 1000 K."""
MAIN_CAUSE = 0.3  # The share of the squared residual from which a cause is named.


@dataclass(frozen=True, eq=False)
class Fit:
    """Force constants and the quality of their fit. Lists run over the orders, from 2 up.

    Attributes:
        force_constants: on the primitive cell, with the warnings of the frames and of the fit.
        settings: as given, with the method and any whole supercell that the fit has chosen.
        frames, temperature: the number of frames, and their temperature in K if it is known.
        force_rms: root mean square of an atom's force vector, eV/Å.
        sigma_anh: root mean square of the forces that second order leaves, over that of the forces.
        residual_rms: root mean square of an atom's force vector left after each order, eV/Å.
        heldout_rms: the same on the last fifth of the frames, for a fit to the others; None if those are too few.
        unknowns: free parameters, after symmetry and sum rules.
        left: if much of the force is unexplained, the shares of its square from `noise` and from distant `pairs`.
        tension: the principal tensions of a sheet in N/m, where they are known.
    """

    force_constants: ForceConstants
    settings: FitSettings
    frames: int
    temperature: float | None
    force_rms: float
    sigma_anh: float
    residual_rms: list[float]
    heldout_rms: list[float] | None
    unknowns: list[int]
    left: dict[str, float] = field(default_factory=dict)
    tension: list[float] | None = None

    @property
    def unexplained(self) -> float | None:
        """The share of the rms anharmonic force that the orders above 2 leave; None without them, or that force."""
        if len(self.residual_rms) < 2 or self.sigma_anh < 1e-5:  # rounding
            return None
        return self.residual_rms[-1] / self.residual_rms[0]

    def summary(self) -> dict[str, Any]:
        """Everything but the force constants, as JSON values."""
        names = "frames", "temperature", "force_rms", "sigma_anh", "residual_rms", "heldout_rms", "unknowns"
        return {
            **{name: getattr(self, name) for name in (*names, "unexplained", "left", "tension")},
            "space_group": space_group(self.force_constants.crystal),
            "polar": bool(self.force_constants.dipoles),
            "settings": self.settings.as_dict(),
            "warnings": list(self.force_constants.warnings),
        }


def diagnose_fit(fit: Fit) -> None:
    """Warn of each sign."""
    if fit.settings.method == "successive" and len(fit.residual_rms) > 2:
        warn(
            "the fit's method is the paper's, 'successive', which makes order 4 too weak. κ with four phonons has "
            "come out 5% higher than with the method 'orthogonal' at a σ_anh of 0.15, and 60% higher at 0.5, and "
            "dynamics favours the lower values: fit with --method orthogonal"
        )
    if (share := fit.unexplained or 0) > LARGEST_UNEXPLAINED:
        orders = "orders 3 and 4 leave" if len(fit.residual_rms) > 2 else "order 3 leaves"
        warn(
            f"{orders} {share:.0%} of the anharmonic force unexplained, so κ may be far off, which no error bar "
            f"includes. {_advice(fit)}"
        )


def _advice(fit: Fit) -> str:
    """For the cause that the frames show of a fit's unexplained force, or else for each that they leave open."""
    ranges, polar = fit.settings.ranges, fit.force_constants.dipoles
    pairs, noise = fit.left.get("pairs", 0), fit.left.get("noise", 0)
    if pairs > max(noise, MAIN_CAUSE):
        return (
            f"Order 2 is cut short, which makes {pairs:.0%} of its square: put 2 in 'whole_supercell', as "
            "--whole-supercell 2 does" + ("" if polar else ", and give a polar crystal its Born charges")
        )
    if noise > MAIN_CAUSE:
        return (
            f"The forces of a frame do not add up to zero, and such noise makes {noise:.0%} of its square: converge "
            "them better, or move the atoms farther"
        )
    steps = ["fit order 4"] if 4 not in ranges and fit.sigma_anh > 0.08 else []  # below, it is far too weak to matter
    cut = [order for order, cutoff in ranges.items() if cutoff and (order > 2 or "pairs" not in fit.left)]
    steps += [f"lengthen the cutoff of order {' and '.join(map(str, cut))}"] if cut else []
    steps.append("check that the forces are smooth and free of noise")
    advice = ", or ".join(steps).capitalize()
    return f"{advice}. A potential whose own cutoff lies on a shell of neighbours has no such series"
