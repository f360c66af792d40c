"""GMRES. SciPy has one, but importing it would add a quarter to the start-up of `mctheat kappa`."""

from collections.abc import Callable

import numpy as np

from aiida_mctheat.core.arrays import Array


def gmres(
    product: Callable[[Array], Array], target: Array, guess: Array | None, precision: float, iterations: int
) -> Array | None:
    """The x for which |product(x) − target| ≤ precision |target|, or None if so many iterations do not find it."""
    start = np.zeros(len(target)) if guess is None else guess
    residual = target if guess is None else target - product(guess)
    allowed = precision * np.linalg.norm(target)
    first = np.zeros(iterations + 1)
    first[0] = np.linalg.norm(residual)
    if first[0] <= allowed:
        return start
    basis = np.empty((iterations + 1, len(target)))  # only the rows in use take memory
    basis[0] = residual / first[0]
    projected = np.zeros((iterations + 1, iterations))
    for size in range(1, iterations + 1):
        vector = product(basis[size - 1])
        for _ in range(2):  # the second pass removes what rounding has left
            overlaps = basis[:size] @ vector
            vector = vector - overlaps @ basis[:size]
            projected[:size, size - 1] += overlaps
        projected[size, size - 1] = length = np.linalg.norm(vector)
        matrix = projected[: size + 1, :size]
        coefficients = np.linalg.lstsq(matrix, first[: size + 1], rcond=1e-12)[0]
        if np.linalg.norm(matrix @ coefficients - first[: size + 1]) <= allowed:
            return start + coefficients @ basis[:size]
        if not length > 1e-14:
            break
        basis[size] = vector / length
    return None
