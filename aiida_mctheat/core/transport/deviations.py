"""How far the theory has been from molecular dynamics with the same forces, by σ_anh.

These are measurements: the table "Theory against dynamics" of docs/validation.md, which a test holds them to.
"""

from collections.abc import Mapping
from typing import Any

DEVIATIONS = (
    # σ_anh; then κ of the theory over that of dynamics, less 1: one-shot, self-consistent, and with the whole current
    (0.12, 0.01, -0.01, 0.01),
    (0.14, 0.04, 0.04, 0.04),
    (0.16, 0.03, 0.01, 0.03),
    (0.23, 0.1, 0.14, 0.18),
    (0.31, 0.05, -0.08, 0.11),
    (0.34, 0.12, -0.08, 0.05),
    (0.38, -0.07, -0.19, 0.05),
    (0.39, 0.2, -0.25, -0.18),
    (0.48, -0.1, -0.24, 0.08),
    (0.53, -0.08, -0.25, -0.06),
    (0.56, 0.35, -0.37, -0.23),
    (0.58, -0.24, -0.36, 0.04),
    (0.69, -0.41, -0.51, -0.07),
)
NEAREST = 3
"""Rows that speak for a crystal, beside all that are within `NEAR` of its σ_anh."""
NEAR = 0.05


def expected_deviation(sigma_anh: float | None, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """The `low` and `high` relative deviation that κ with these settings has had near a σ_anh; None without that.

    `tested` is the range of σ_anh that they are from, and `covered` says whether any crystal was as anharmonic.
    """
    if sigma_anh is None:
        return None
    column = 3 if settings["anharmonic_current"] else 2 if settings["self_consistent"] else 1
    ordered = sorted(DEVIATIONS, key=lambda row: abs(row[0] - sigma_anh))
    rows = [row for rank, row in enumerate(ordered) if rank < NEAREST or abs(row[0] - sigma_anh) <= NEAR]
    return {
        "sigma_anh": float(sigma_anh),
        "low": min(row[column] for row in rows),
        "high": max(row[column] for row in rows),
        "tested": [min(rows)[0], max(rows)[0]],
        "covered": bool(sigma_anh <= max(DEVIATIONS)[0] + NEAR),
    }
