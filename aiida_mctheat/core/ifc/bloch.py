"""Matrices of a supercell that have the crystal's period. They have one block for each wavevector that it holds."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from aiida_mctheat.core import Array, TooFewFramesError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.distortion import held_wavevectors
from aiida_mctheat.core.ifc.periodic import supercell_symmetry

RANK = 1e-10  # The share of the largest variance, under which no frame has moved a mode.


def dagger(blocks: Array) -> Array:
    """The Hermitian conjugates of matrices (..., m, n)."""
    return blocks.conj().swapaxes(-1, -2)


def with_values(values: Array, vectors: Array) -> Array:
    """The Hermitian matrices (..., n, n) that have some eigenvalues (..., n) and eigenvectors."""
    return (vectors * values[..., None, :]) @ dagger(vectors)


class Bloch:
    """Between such a matrix (3 sites, 3 sites) and its blocks (copies, 3 atoms, 3 atoms), of which Γ is the first."""

    def __init__(self, supercell: Supercell) -> None:
        self.supercell, atoms = supercell, len(supercell.unit)
        self._cells = Supercell.build(supercell.unit, supercell.matrix).cells[::atoms]
        self._sites = supercell.index(np.arange(atoms), self._cells[:, None])  # (copies, atoms)
        self._phases = np.exp(2j * np.pi * held_wavevectors(supercell) @ self._cells.T)
        self._rows = (3 * self._sites[..., None] + np.arange(3)).reshape(len(self._cells), -1)
        self._copies = np.argsort(self._sites.ravel()) // atoms  # (sites,) the cell that each is in.

    def blocks(self, matrix: Array) -> Array:
        """Those of a matrix."""
        return np.tensordot(self._phases, matrix[self._rows[0][:, None], self._rows[:, None]], axes=1)

    def _first_rows(self, blocks: Array) -> Array:
        """(copies, 3 atoms, 3 atoms) the matrix between the first cell and each."""
        return np.tensordot(dagger(self._phases), blocks, axes=1).real / len(blocks)

    def matrix(self, blocks: Array) -> Array:
        """The inverse of `blocks`."""
        rows, result = self._first_rows(blocks), np.empty((self._rows.size, self._rows.size))
        order = np.argsort(self._rows.ravel())
        for own, apart in zip(self._rows, self._differences, strict=True):
            result[own] = rows[apart].swapaxes(0, 1).reshape(len(own), -1)[:, order]
        return result

    @cached_property
    def _differences(self) -> Array:
        """(copies, copies) the cell that is the second less the first."""
        return self._copies[self.supercell.index(np.zeros(1, int), self._cells - self._cells[:, None])]

    def translations(self, masses: Array) -> Array:
        """(copies, 3 atoms, 3 atoms) the projector on them, in coordinates weighted by some `masses` (atoms,)."""
        rigid = np.kron(np.sqrt(masses / masses.sum())[:, None], np.eye(3))
        result = np.zeros((len(self._cells), len(rigid), len(rigid)))
        result[0] = rigid @ rigid.T
        return result

    def _amplitudes(self, vectors: Array) -> Array:
        """(copies, 3 atoms, frames) of vectors (frames, sites, 3), without their mean."""
        flat = (vectors - vectors.mean(axis=1, keepdims=True)).reshape(len(vectors), -1)
        return np.tensordot(self._phases.conj(), flat.T[self._rows], axes=1) / np.sqrt(len(self._cells))

    def correlation(self, pairs: Iterable[tuple[Array, Array]]) -> Array:
        """The blocks of Σ (a bᵀ + b aᵀ)/2 with the crystal's symmetry, for pairs of vectors (some frames, sites, 3)."""
        atoms = len(self.supercell.unit)
        total = np.zeros((len(self._cells), 3 * atoms, 3 * atoms), complex)
        for first, second in pairs:
            total += self._amplitudes(first) @ dagger(self._amplitudes(second))
        rows = self._first_rows(total + dagger(total)).reshape(-1, atoms, 3, atoms, 3).swapaxes(2, 3)
        symmetry, mean = supercell_symmetry(self.supercell), np.zeros(rows.shape)
        images, cells = symmetry.move(np.tile(np.arange(atoms), (len(rows), 1)), self._cells[:, None].repeat(atoms, 1))
        for turn, image, moved in zip(symmetry.cartesian, images[:, 0], cells, strict=True):
            apart = self._copies[self.supercell.index(np.zeros(1, int), moved[:, None] - moved[0, :, None])]
            mean[apart, image[:, None], image] += turn @ rows @ turn.T
        mean = mean.swapaxes(2, 3).reshape(total.shape) / (2 * len(symmetry))
        return np.tensordot(self._phases, mean, axes=1)

    def fit(self, moves: Array, forces: Array) -> Array:
        """Φ (3 sites, 3 sites) by least squares over all pairs, for displacements and forces (frames, sites, 3).

        With C = ⟨u uᵀ⟩, the symmetric Φ solves Φ C + C Φ = −⟨f uᵀ + u fᵀ⟩, which C's own modes make a division.
        """
        variances = self.correlation([(moves, moves)])
        rigid = self.translations(np.ones(len(self.supercell.unit)))
        values, vectors = np.linalg.eigh(variances + np.abs(variances).max() * rigid)
        if not values.min() > RANK * values.max():
            raise TooFewFramesError("too few independent frames: they do not determine the force constants of order 2")
        pulls = dagger(vectors) @ self.correlation([(forces, moves)]) @ vectors
        return self.matrix(vectors @ (-2 * pulls / (values[:, None] + values[..., None])) @ dagger(vectors))
