"""Real spherical harmonics and their couplings, in the conventions of e3nn, in which the weights were trained.

The polar axis is y, so that degree one is √3 (x, y, z), and each component has a mean square of one on the sphere.
"""

import functools
import itertools
import math

import numpy as np
from scipy.special import lpmv

from aiida_mctheat.core import Array


def _on_sphere(degree: int, directions: Array) -> Array:
    """(points, 2 degree + 1) the harmonics of unit vectors (points, 3)."""
    azimuth, columns = np.arctan2(directions[:, 0], directions[:, 2]), []
    for order in range(-degree, degree + 1):
        m = abs(order)
        norm = (2 if m else 1) * (2 * degree + 1) * math.factorial(degree - m) / math.factorial(degree + m)
        wave = np.sin(m * azimuth) if order < 0 else np.cos(m * azimuth)
        columns.append((-1) ** m * math.sqrt(norm) * lpmv(m, degree, directions[:, 1]) * wave)
    return np.column_stack(columns)


def _quadrature(degree: int) -> tuple[Array, Array]:
    """Unit vectors (points, 3), and the weights (points,) that average polynomials up to a degree over the sphere."""
    heights, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    y, azimuth = np.meshgrid(heights, 2 * np.pi * np.arange(degree + 1) / (degree + 1), indexing="ij")
    directions = np.stack([np.sqrt(1 - y**2) * np.sin(azimuth), y, np.sqrt(1 - y**2) * np.cos(azimuth)], axis=-1)
    return directions.reshape(-1, 3), np.repeat(weights, degree + 1) / (2 * (degree + 1))


def coupling(first: int, second: int, result: int) -> Array:
    """(2 first + 1, 2 second + 1, 2 result + 1) Clebsch–Gordan coefficients of three degrees whose sum is even."""
    directions, weights = _quadrature(first + second + result)
    gaunt = np.einsum("p,pi,pj,pk->ijk", weights, *(_on_sphere(each, directions) for each in (first, second, result)))
    # Gaunt's coefficients, scaled so that independent components of unit variance give one of unit variance.
    return np.where(abs(gaunt) > 1e-10, gaunt, 0) * math.sqrt(2 * result + 1) / np.linalg.norm(gaunt)


def _monomials(directions: Array, powers: Array) -> Array:
    table = np.polynomial.polynomial.polyvander(directions, powers.max())
    return table[:, 0, powers[:, 0]] * table[:, 1, powers[:, 1]] * table[:, 2, powers[:, 2]]


@functools.cache
def _polynomials(highest: int) -> tuple[Array, Array]:
    """Powers (terms, 3) of x, y and z, and the coefficients (terms, 4, harmonics) of the harmonics and their gradient.

    Unlike functions of angles, they are smooth at the poles.
    """
    powers = np.array([each for each in itertools.product(range(highest + 1), repeat=3) if sum(each) <= highest])
    directions, coefficients = _quadrature(2 * highest)[0], np.zeros((len(powers), (highest + 1) ** 2))
    for degree in range(highest + 1):
        terms = powers.sum(axis=1) == degree
        fitted = np.linalg.lstsq(_monomials(directions, powers[terms]), _on_sphere(degree, directions))[0]
        coefficients[terms, degree**2 : (degree + 1) ** 2] = fitted
    lowering = ((powers[:, None] + step == powers).all(axis=2) * (powers @ step) for step in np.eye(3, dtype=int))
    return powers, np.stack([coefficients, *(each @ coefficients for each in lowering)], axis=1)


def tangents(directions: Array) -> Array:
    """(points, 2, 3) unit vectors at right angles to each other and to some unit vectors (points, 3)."""
    first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(directions, first)], axis=1)


def harmonics(highest: int, directions: Array, along: Array) -> tuple[Array, Array]:
    """(points, (highest + 1)²) those of unit vectors, degree after degree, and (…, 2) their slopes `along` tangents."""
    powers, coefficients = _polynomials(highest)
    values = np.tensordot(_monomials(directions, powers), coefficients, 1).astype(np.float32)
    return values[:, 0].copy(), values[:, 1:].swapaxes(1, 2) @ along.astype(np.float32).swapaxes(1, 2)
