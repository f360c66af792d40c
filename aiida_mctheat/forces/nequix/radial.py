"""The radial weights of a layer. They depend on one distance, so a table takes the place of their perceptron."""

from collections.abc import Sequence

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.kernels.lanes import WIDE, aligned_zeros
from aiida_mctheat.forces.nequix.kernels import DEGREE

INTERVALS = 128
"""Beyond 0.75 Å, the weights of the published model are then within 2e-8 of their size, which is under its rounding."""


def silu(values: Array) -> tuple[Array, Array]:
    """x / (1 + exp(−x)), and its derivative."""
    sigmoid = (1 + np.tanh(values / 2)) / 2  # NumPy's tanh is vectorised, and SciPy's expit is not
    return values * sigmoid, sigmoid * (1 + values * (1 - sigmoid))


def _hidden(matrices: Sequence[Array], cutoff: float, power: float, shares: Array) -> Array:
    """(…, neurons) the last hidden layer, at shares of the cutoff. Its input is Bessel functions under an envelope."""
    x, waves = shares[..., None], np.arange(1, len(matrices[0]) + 1)
    envelope = 1 - x**power * (1 + power * (1 - x) + power * (power + 1) / 2 * (1 - x) ** 2)
    values = 2 * np.pi * waves / cutoff**2 * np.sinc(waves * x) * envelope
    for matrix in matrices[:-1]:
        values = silu(values @ matrix)[0]
    return values


def tabulate(matrices: Sequence[Array], cutoff: float, power: float) -> Array:
    """(weights / `WIDE`, `INTERVALS`, `DEGREE` + 1, `WIDE`) polynomials on −1…1, from their highest power down.

    The perceptron has these `matrices`. Its envelope has a `power`, and ends at a `cutoff` in Å.
    """
    nodes = np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)  # with both ends, so that the pieces join
    values = _hidden(matrices, cutoff, power, (np.arange(INTERVALS)[:, None] + (nodes + 1) / 2) / INTERVALS)
    polynomials = (np.linalg.inv(np.vander(nodes)) @ values).astype(np.float32)
    weights = polynomials.reshape(INTERVALS * len(nodes), -1) @ matrices[-1]
    table = aligned_zeros((weights.shape[1] // WIDE, INTERVALS, len(nodes), WIDE), np.float32)
    table[:] = weights.reshape(INTERVALS, len(nodes), -1, WIDE).transpose(2, 0, 1, 3)
    return table


def locate(shares: Array) -> tuple[Array, Array]:
    """For some shares of the cutoff, the interval of each and its place in that."""
    intervals = np.minimum(shares * INTERVALS, INTERVALS - 1).astype(int)
    return intervals, (2 * (shares * INTERVALS - intervals) - 1).astype(np.float32)
