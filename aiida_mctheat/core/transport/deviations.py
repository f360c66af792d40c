"""How far the theory has been from molecular dynamics with the same forces, by σ_anh.

These are measurements: the table "Theory against dynamics" of docs/topics/validation.md, which a test holds them to.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aiida_mctheat.core.ifc.origin import Origin
from aiida_mctheat.core.settings import KappaSettings

DEVIATIONS = (
    # σ_anh; then κ of the theory over that of dynamics, less 1: one-shot, self-consistent, and with the whole current
    (0.12, 0.01, -0.01, 0.01),
    (0.14, 0.04, 0.04, 0.04),
    (0.16, 0.03, 0.01, 0.03),
    (0.23, 0.1, 0.14, 0.18),
    (0.31, 0.05, -0.08, 0.11),
    (0.31, 0.02, -0.06, 0.12),
    (0.34, 0.12, -0.08, 0.05),
    (0.34, 0.15, -0.01, 0.05),
    (0.38, -0.07, -0.19, 0.05),
    (0.39, 0.2, -0.25, -0.18),
    (0.43, -0.23, -0.3, -0.16),
    (0.48, -0.1, -0.24, 0.08),
    (0.53, -0.08, -0.25, -0.06),
    (0.56, 0.35, -0.37, -0.23),
    (0.58, -0.24, -0.36, 0.04),
    (0.69, -0.41, -0.51, -0.07),
)
NEAREST = 3  # Rows that speak for a crystal, beside all that are within `NEAR` of its σ_anh.
NEAR = 0.05
NEGLIGIBLE = 0.1
"""The dynamics was classical and pure. It speaks for a crystal in which quantum statistics take up to this share off
the heat capacity, and in which isotopes and boundaries give up to this share of the scattering."""


def _untested_constants(origin: Origin, temperature: float) -> list[str]:
    if not origin.get("method"):
        return ["force constants of unknown origin"]
    if not origin.get("thermal", True):
        return ["small displacements"]
    sampler, own = origin.get("sampler"), origin.get("temperature") or temperature
    differences = {
        f"the {origin['method']} fit": origin["method"] != "orthogonal",
        "Gaussian frames": sampler == "stochastic",
        "frames that are not known to come from dynamics": sampler not in ("md", "canonical", "stochastic"),
        "the frames of path integrals": origin.get("path_integrals"),
        "the force constants of another temperature": not math.isclose(own, temperature, rel_tol=0.01),
    }
    return [text for text, holds in differences.items() if holds]


def untested(settings: KappaSettings, origin: Origin, heat_capacity: float, elastic: float) -> list[str]:
    """In words, all in which a calculation with the `settings` as used differs from those of `DEVIATIONS`.

    `heat_capacity` is the mean of a mode, in units of k_B. `elastic` is the share of all but three- and four-phonon
    scattering in the widths of the modes that carry the heat.
    """
    scattering = settings.scattering or ()
    others = " or ".join(["mass disorder", "boundaries", *(settings.processes or ())])
    differences = {
        "a κ without four-phonon scattering": "4ph" not in scattering,
        "a κ without three-phonon scattering": "3ph" not in scattering,
        "lines without interference": settings.has_lines and not settings.interference,
        "quantum statistics in so cold a crystal": not settings.classical and heat_capacity < 1 - NEGLIGIBLE,
        f"so much scattering by {others}": elastic > NEGLIGIBLE,
        "a sheet": settings.thickness,
    }
    own = [text for text, holds in differences.items() if holds]
    return [*own, *_untested_constants(origin, settings.temperature)]


def expected_deviation(
    sigma_anh: float | None, settings: Mapping[str, Any], unmeasured: Sequence[str] = ()
) -> dict[str, Any] | None:
    """The `low` and `high` relative deviation that κ with these settings has had near a σ_anh; None without that.

    `tested` is the range of σ_anh that they are from, and `covered` says whether any crystal was as anharmonic.
    If anything is `unmeasured`, as `untested` gives it, no crystal speaks for this one, and the numbers are None.
    """
    if sigma_anh is None:
        return None
    about = {"sigma_anh": float(sigma_anh), "unmeasured": list(unmeasured)}
    if unmeasured:
        return {**about, "low": None, "high": None, "tested": None, "covered": False}
    column = 3 if settings["anharmonic_current"] else 2 if settings["self_consistent"] else 1
    ordered = sorted(DEVIATIONS, key=lambda row: abs(row[0] - sigma_anh))
    rows = [row for rank, row in enumerate(ordered) if rank < NEAREST or abs(row[0] - sigma_anh) <= NEAR]
    found, tested = [row[column] for row in rows], [min(rows)[0], max(rows)[0]]
    covered = bool(sigma_anh <= max(DEVIATIONS)[0] + NEAR)
    return {**about, "low": min(found), "high": max(found), "tested": tested, "covered": covered}
