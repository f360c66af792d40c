"""Phonons on a mesh, with v_ss' = ⟨s| ∂D/∂q |s'⟩ / (2 √(Ω_s Ω_s')) (Castellano et al., section II B, less a √2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from aiida_mctheat.core import Array, ImaginaryModesError, reciprocal_or_zero
from aiida_mctheat.core.crystal import Crystal, Mesh
from aiida_mctheat.core.crystal.distortion import wavevector_text
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.harmonic.instability import diagnose_imaginary
from aiida_mctheat.core.ifc import ForceConstants

DEGENERACY = 1e-5  # THz. Branches with a smaller gap are degenerate.
ELEMENTS_AT_ONCE = 2**18  # Of the dynamical matrices, so that those of a fine mesh take little memory.


@dataclass(frozen=True, eq=False)
class Bands:
    """The n branches at each irreducible q-point of a mesh."""

    crystal: Crystal
    mesh: Mesh
    frequencies: Array  # (nq, n) THz, ascending, and exactly zero for the three translations at q = 0.
    vectors: Array  # (nq, n, n) the eigenvectors as columns.
    velocities: Array  # (nq, n, 3) Å/ps, averaged over each degenerate set.

    @property
    def branches(self) -> int:
        return int(self.frequencies.shape[1])

    def scaled_vectors(self) -> Array:
        """(nq, n, n) ε/√(Mν) as columns, which is what each leg of a vertex carries."""
        masses = self.crystal.masses.repeat(3)[:, None]
        return self.vectors * np.sqrt(reciprocal_or_zero(self.frequencies)[:, None] / masses)

    def unfold(self, vectors: Array, dtype: DTypeLike = complex, wanted: Array | None = None) -> Array:
        """(points, n, n) eigenvectors, or multiples of them (nq, n, n), rotated to all points or to the `wanted` ones.

        On a graded mesh, only the stars of the nodes can be wanted.
        """
        mesh, symmetry, size = self.mesh, self.mesh.symmetry, self.branches
        wanted = np.arange(len(mesh)) if wanted is None else wanted
        result = np.empty((len(wanted), size // 3, 3, size), dtype)
        for operation in np.unique(mesh.operation[wanted]):
            places = np.flatnonzero(mesh.operation[wanted] == operation)
            points = wanted[places]
            reversed_, spatial = divmod(operation, len(symmetry))
            own = vectors[mesh.star[points]].reshape(-1, size // 3, 3, size).transpose(2, 0, 1, 3)
            turned = np.tensordot(symmetry.cartesian[spatial].astype(dtype), np.ascontiguousarray(own, dtype), axes=1)
            phases = np.exp(-2j * np.pi * ((mesh.coordinates[points] / mesh.shape) @ symmetry.shifts[spatial].T))
            turned = (turned.conj() if reversed_ else turned) * phases.astype(dtype)[:, :, None]
            result[places[:, None], symmetry.images[spatial]] = turned.transpose(1, 2, 0, 3)
        return result.reshape(len(wanted), size, size)


@dataclass(frozen=True, eq=False)
class Phonons(Bands):
    """The modes whose lifetimes are sought. A graded mesh adds what the averaging discards to their `couplings`."""

    couplings: Array  # (nq, 3, n, n) v_ss' in Å/ps, between branches that are not degenerate.
    averaging: Array  # (nq, n, n) takes the mean over each degenerate set.
    discarded: Array  # (3,) the share of Σ v² along each axis that this mean loses.
    partners: Bands  # Those of the uniform mesh.

    def average(self, values: Array) -> Array:
        """Values (nq, n, ...) as their means over each degenerate set."""
        return np.einsum("rst,rt...->rs...", self.averaging, values)


def compute_phonons(constants: ForceConstants, mesh: Mesh, each: Callable[..., Iterable] = map) -> Phonons:
    """Those at the irreducible points, or `ImaginaryModesError`. `each` is like `map`, and may use threads."""
    crystal, uniform = constants.crystal, mesh.uniform
    qpoints, step = uniform.qpoints, max(1, ELEMENTS_AT_ONCE // (3 * len(crystal)) ** 2)
    own = np.isin(np.arange(len(qpoints)), mesh.rows)

    def solve(some: slice) -> tuple[Array, ...]:
        *of_all, couplings, together = _diagonalise(constants, qpoints[some], uniform.projectors[some])
        return *of_all, couplings[own[some]], together[own[some]]

    parts = each(solve, [slice(start, start + step) for start in range(0, len(qpoints), step)])
    frequencies, vectors, velocities, couplings, together = map(np.concatenate, zip(*parts, strict=True))
    _require_stable(constants, frequencies, uniform)
    partners = Bands(crystal, uniform, np.nan_to_num(frequencies), vectors, velocities)

    rows = slice(None) if mesh is uniform else mesh.rows
    within = np.einsum("r,rast,rst->a", mesh.weights, np.abs(couplings) ** 2, together)
    discarded = (within - np.einsum("r,rsa->a", mesh.weights, velocities[rows] ** 2)) / np.maximum(within, 1e-6)
    if mesh is uniform:
        couplings *= ~together[:, None]
    else:  # a node stands for its surroundings, where degenerate bands part, and each has its own velocity
        couplings -= velocities[rows].swapaxes(1, 2)[..., None] * np.eye(together.shape[1])
        discarded *= 0
    bands = crystal, mesh, partners.frequencies[rows], vectors[rows], velocities[rows]
    return Phonons(*bands, couplings, together / together.sum(axis=2, keepdims=True), discarded, partners)


def velocities_at(constants: ForceConstants, qpoints: Array) -> Array:
    """(points, n, 3) group velocities in Å/ps, at reduced `qpoints` (points, 3). An imaginary mode has none."""
    step = max(1, ELEMENTS_AT_ONCE // (3 * len(constants.crystal)) ** 2)
    parts = (qpoints[start : start + step] for start in range(0, len(qpoints), step))
    return np.concatenate([_diagonalise(constants, part, np.eye(3))[2] for part in parts])


def _diagonalise(constants: ForceConstants, qpoints: Array, projectors: Array) -> tuple[Array, ...]:
    """Frequencies, with NaN for the translations; eigenvectors; velocities; all v_ss'; and which are degenerate."""
    crystal = constants.crystal
    matrices, gradients = dynamical_matrices(constants, qpoints)
    squares, vectors = np.linalg.eigh(matrices)
    marked = np.sign(squares) * np.sqrt(np.abs(squares))
    if not qpoints[0].any():
        weighted = np.sqrt(crystal.masses)[:, None, None] * vectors[0].reshape(len(crystal), 3, -1)
        marked[0, np.argsort(np.linalg.norm(weighted.sum(axis=0), axis=0))[-3:]] = np.nan
    frequencies = np.nan_to_num(marked).clip(min=0)

    sets = np.cumsum(np.diff(frequencies, axis=1, prepend=-1) >= DEGENERACY, axis=1)
    together = sets[:, :, None] == sets[:, None]
    scaled = (vectors * np.sqrt(np.pi * reciprocal_or_zero(frequencies))[:, None])[:, None]
    couplings = scaled.conj().swapaxes(2, 3) @ gradients @ scaled
    velocities = together / together.sum(axis=2, keepdims=True) @ np.einsum("rass->rsa", couplings).real @ projectors
    velocities[np.abs(velocities) < 1e-9] = 0  # rounding, where symmetry forbids any
    return marked, vectors, velocities, couplings, together


def _require_stable(constants: ForceConstants, frequencies: Array, mesh: Mesh) -> None:
    unstable = frequencies < 1e-4  # THz, under which a mode has no restoring force
    if unstable.any():
        iq, branch = np.unravel_index(np.nanargmin(frequencies), frequencies.shape)
        count, point = mesh.multiplicities[unstable.any(axis=1)].sum(), wavevector_text(mesh.qpoints[iq])
        if frequencies[iq, branch] > -1e-3:  # so small an imaginary frequency is the rounding of none
            raise ImaginaryModesError(
                f"modes without a restoring force at {count} of {len(mesh)} q-points, such as branch {branch + 1} at "
                f"{point}: the second order does not hold the crystal together, as when nothing joins its layers "
                "or molecules. Lengthen its cutoff, use forces that bind them, or give one sheet in a vacuum"
            )
        largest = f"{abs(frequencies[iq, branch]):.4f}i THz, at {point} in branch {branch + 1}"
        signs = f"imaginary modes at {count} of {len(mesh)} q-points: the largest is {largest}"
        raise diagnose_imaginary(constants, mesh.qpoints[iq], signs)
