"""Random harmonic motion of a mesh's supercell, and the anharmonic force along it.

The motion is real and periodic in time: each mode has an independent Gaussian amplitude in each bin of its line, and
its power is √(n(n + 1)) at both signs of the frequency. By detailed balance, that gives the quantum spectrum times
exp(−ħω/2kT). The force is ordered as Wick's theorem asks, so that no leg contracts with its own vertex.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from aiida_mctheat.core import Array, row_keys
from aiida_mctheat.core.harmonic import Bands, Statistics
from aiida_mctheat.core.ifc import Clusters, Term
from aiida_mctheat.core.ifc.constants import site_table
from aiida_mctheat.core.ifc.polynomial import Polynomial
from aiida_mctheat.core.kernels.forces import make_space, replace_by_gradient
from aiida_mctheat.core.kernels.lanes import aligned_zeros
from aiida_mctheat.core.kernels.windows import add_modes
from aiida_mctheat.core.scattering.time_domain.lines import Lines

Matrix = tuple[Array, Array, Array]  # The sparse matrix of a polynomial.


def count_instants(top: float, wanted: int, order: int) -> int:
    """In a period, so that no sum of partners' frequencies up to the bin `top` is aliased into the `wanted` bins."""
    return 32 * int(fft.next_fast_len(math.ceil(max((order - 1) * top + wanted, 2 * wanted) / 32), real=True))


def _pairs(clusters: Clusters, legs: slice) -> tuple[Clusters, Array]:
    """The distinct pairs of sites at two legs of some clusters, and which of them each cluster has."""
    atoms, cells = clusters.atoms[:, legs], clusters.cells[:, legs]
    _, first, labels = np.unique(row_keys(site_table(atoms, cells)), return_index=True, return_inverse=True)
    return Clusters(atoms[first], cells[first] - cells[first, :1]), labels


def polynomial_of(term: Term) -> Polynomial:
    """That of an order, with room for the contraction of a fourth one."""
    clusters = term.clusters
    return Polynomial.of([clusters, _pairs(clusters, slice(2))[0]] if clusters.order == 4 else [clusters])


@dataclass(frozen=True, eq=False)
class Motion:
    """The `bands` of a uniform mesh with their `lines` (nq, n), and a term with its `polynomial`."""

    bands: Bands
    lines: Lines
    term: Term
    polynomial: Polynomial
    dtype: type[np.floating]

    @property
    def complex_type(self) -> np.dtype:
        return np.result_type(self.dtype, 1j)

    @cached_property
    def vectors(self) -> Array:
        """(points, n, n) `scaled_vectors` as rows."""
        return np.ascontiguousarray(self.bands.unfold(self.bands.scaled_vectors(), self.complex_type).swapaxes(1, 2))

    @cached_property
    def sites(self) -> Array:
        """(points, sites of the polynomial) which site of the supercell each is, as seen from each cell."""
        mesh, sites = self.bands.mesh, self.polynomial.sites
        return mesh.index(mesh.coordinates[:, None] + sites[:, 1:]) * len(self.bands.crystal) + sites[:, 0]

    def matrix(self, statistics: Statistics) -> Matrix:
        """That of the polynomial. The fourth order loses Ψ⁴⟨uu⟩/2, which only shifts the frequencies."""
        clusters, values, mesh = self.term.clusters, self.term.values, self.bands.mesh
        if clusters.order == 3:
            return self.polynomial.matrix([values], self.dtype)
        (kept, owners), (pairs, labels) = _pairs(clusters, slice(2)), _pairs(clusters, slice(2, 4))
        powers = (statistics.powers(self.bands.frequencies) * self.lines.weights.sum(axis=2)).astype(self.dtype)
        atoms, means = len(self.bands.crystal), np.zeros((len(pairs), 3, 3))
        for point, vectors in enumerate(self.vectors):
            products = ((vectors.T * powers[mesh.star[point]]) @ vectors.conj()).reshape(atoms, 3, atoms, 3)
            phases = np.exp(-2j * np.pi * pairs.cells[:, 1] @ (mesh.coordinates[point] / mesh.shape))
            means += (products[pairs.atoms[:, 0], :, pairs.atoms[:, 1]] * phases[:, None, None]).real
        contracted = np.zeros((len(kept), 3, 3))
        np.add.at(contracted, owners, np.einsum("cabde,cde->cab", values, means[labels]))
        return self.polynomial.matrix([values, -contracted / len(mesh)], self.dtype)

    def draw(self, statistics: Statistics, rng: np.random.Generator) -> Array:
        """(points, n, window) amplitudes: white noise on the atoms, projected on the modes."""
        mesh, (firsts, shares) = self.bands.mesh, self.lines
        window = shares.shape[2]
        noise = rng.standard_normal((len(mesh), self.bands.branches, 2 * window), np.float32).astype(self.dtype)
        noise *= np.sqrt(self.bands.crystal.masses).repeat(3)[:, None]
        bins = firsts[..., None] + np.arange(window)
        # So projected, the motion depends on no choice of eigenvectors, and changes little if the force constants do.
        projected = (self.vectors @ noise.view(self.complex_type)).conj()
        powers = statistics.powers(self.bands.frequencies) * self.bands.frequencies
        variances = powers[..., None] * shares / (2 * len(mesh))
        scales = np.sqrt(variances) * (1 + (bins == 0))  # the transform adds no conjugate to the first bin
        return np.take_along_axis(projected, (bins % window)[mesh.star], axis=2) * scales.astype(self.dtype)[mesh.star]

    def blank(self, bins: int, instants: int) -> Array:
        """(points, n, columns) zeros, with room for so many complex `bins`, or for the `instants` of a period."""
        # An odd number of cache lines keeps the rows from falling on the same few places of the cache.
        columns = 64 * math.ceil(max(instants, 2 * bins) / 64) + 16
        return aligned_zeros((len(self.bands.mesh), self.bands.branches, columns), self.dtype)

    def to_time(self, field: Array, bins: int, instants: int) -> Array:
        """Turn the first `bins` Fourier coefficients in a `blank` into values by cell and instant, in place."""
        spectrum = field.view(self.complex_type)
        for some in self._slabs(instants):
            in_cells = self._transform(spectrum[:, some, :bins], 1)
            field[:, some, :instants] = fft.irfft(in_cells, instants, norm="forward")
        return field

    def to_spectrum(self, field: Array, bins: int, instants: int) -> Array:
        """The reverse, which returns a complex view (points, n, `bins` or more)."""
        spectrum = field.view(self.complex_type)
        for some in self._slabs(instants):
            in_cells = fft.rfft(field[:, some, :instants], norm="forward")[..., :bins]
            spectrum[:, some, :bins] = self._transform(in_cells, -1)
        return spectrum

    def to_force(self, matrix: Matrix, field: Array, instants: int) -> Array:
        """Turn displacements by cell and instant into the gradient of the energy, in place."""
        rows = field.reshape(-1, field.shape[2])
        space = make_space(self.polynomial, len(rows), self.dtype)
        replace_by_gradient(matrix, self.polynomial.factors, self.sites, rows, instants, space)
        return field

    def force(self, matrix: Matrix, amplitudes: Array, bins: int, instants: int) -> Array:
        """(points, n, `bins` or more) the Fourier coefficients of the force by wavevector, coordinate and frequency."""
        used, firsts = int(self.lines.firsts.max()) + amplitudes.shape[2], self.lines.firsts[self.bands.mesh.star]
        field = self.blank(max(used, bins), instants)
        add_modes(self.vectors.view(self.dtype), firsts, amplitudes.view(self.dtype), field)
        return self.to_spectrum(self.to_force(matrix, self.to_time(field, used, instants), instants), bins, instants)

    def _slabs(self, instants: int) -> Iterator[slice]:
        step = max(1, 2**18 // (instants * len(self.bands.mesh)))  # few enough numbers to stay in cache
        return (slice(start, start + step) for start in range(0, self.bands.branches, step))

    def _transform(self, values: Array, sign: int) -> Array:
        """Σ exp(± i q·R) values (points, ...), or its mean for the minus. On so few points, products beat an FFT."""
        shape, result, before = values.shape, np.ascontiguousarray(values), 1
        for size in self.bands.mesh.shape.tolist():
            waves = np.exp(sign * 2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size)
            result = (waves / (size if sign < 0 else 1)).astype(result.dtype) @ result.reshape(before, size, -1)
            before *= size
        return result.reshape(shape)
