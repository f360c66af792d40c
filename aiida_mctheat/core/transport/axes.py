"""The principal axes of κ, their names in the crystal, and relative errors along them."""

import itertools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.distortion import direction_text
from aiida_mctheat.core.crystal.symmetry import conventional_cell

ALIKE = 1e-6  # The share of the largest component, under which a difference is rounding.


def principal_frame(kappa: Array) -> Array:
    """(3, 3) the principal axes of a tensor as rows, in the order that is nearest to x, y and z."""
    if np.abs(kappa - np.diag(kappa.diagonal())).max() <= ALIKE * np.abs(kappa).max():
        return np.eye(3)
    return _like_xyz(np.linalg.eigh(kappa + kappa.T)[1].T)


def _like_xyz(directions: Array) -> Array:
    """Three unit vectors (3, 3), in the order and with the signs that are nearest to x, y and z."""
    order = max(itertools.permutations(range(3)), key=lambda each: np.abs(directions[list(each)].diagonal()).sum())
    ordered = directions[list(order)]
    return ordered * np.where(ordered.diagonal() < 0, -1, 1)[:, None]


def along(tensor: Array, axes: Array) -> Array:
    """(..., 3) the components of tensors (..., 3, 3) along three unit vectors (3, 3)."""
    return np.einsum("ia,...ab,ib->...i", axes, tensor, axes)


def as_tensor(sizes: Array, kappa: Array) -> Array:
    """(3, 3) the tensor that has some `sizes` (3,) along the `principal_frame` of κ."""
    frame = principal_frame(kappa)
    return frame.T * sizes @ frame


def principal_axes(kappa: Array) -> Array:
    """(3, 3) the `principal_frame` in the order of rising κ."""
    frame = principal_frame(kappa)
    values = along(kappa, frame)
    below = (values[:, None] - values > ALIKE * values.max()).sum(axis=1)  # rounding must not order equal ones
    return frame[np.argsort(below, kind="stable")]


def axis_names(kappa: Array, crystal: Crystal) -> list[str]:
    """Those of the `principal_axes` in words. Equivalent axes have one name.

    c is the axis of a uniaxial crystal. In any other, a, b and c are the edges of the conventional cell that are
    nearest to x, y and z, as they are in a CIF.
    """
    axes = principal_axes(kappa)
    values = along(kappa, axes)
    lower, upper = np.diff(values) <= ALIKE * values.max()
    if crystal.is_sheet:
        plane = ["in the sheet"] * 2 if upper else [f"along {direction_text(axis)}" for axis in axes[1:]]
        return ["across the sheet", *plane]
    if lower and upper:
        return ["in any direction"] * 3
    if lower or upper:
        return ["normal to c", "normal to c", "along c"][:: 1 if lower else -1]
    edges = conventional_cell(crystal)
    cosines = np.abs(axes @ _like_xyz(edges / np.linalg.norm(edges, axis=1, keepdims=True)).T)
    names = ["abc"[row.argmax()] if row.max() > 1 - 1e-6 else None for row in cosines]
    return [f"along {name or direction_text(axis)}" for name, axis in zip(names, axes, strict=True)]


def budget_by_axis(budget: Mapping[str, float | None], found: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    """The known relative errors of a budget along each of three axes, of which it has the worst.

    The sources that were `found` by axis keep those proportions. Any other counts fully along each.
    """
    shapes = {name: np.abs(found.get(name, np.ones(3))) + 1e-300 for name in budget}
    return {
        name: (error * shapes[name] / shapes[name].max()).tolist()
        for name, error in budget.items()
        if error is not None
    }


def principal_errors(
    values: ArrayLike, budget: Mapping[str, float | None], by_axis: Mapping[str, ArrayLike]
) -> list[float] | None:
    """Those of the principal values (3,), from `budget_by_axis`; None if one in the budget is unknown."""
    if None in budget.values():
        return None
    return (np.linalg.norm(np.reshape(list(by_axis.values()), (-1, 3)), axis=0) * np.asarray(values)).tolist()
