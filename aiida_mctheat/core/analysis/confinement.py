"""κ of films and wires, from the modes of the bulk crystal.

Each mode has the one lifetime that gives it its heat in the full solution. It stands for its cell of the mesh, over
which its velocity varies: otherwise the modes on a plane of symmetry would never meet a wall. The coherent part, and
the anharmonic current's own, carry heat over a few bonds, and keep their bulk values.

For such carriers the three solutions are exact. They take `heats` (count,), what each adds to the bulk κ along the
flow, and `paths` (count,), the part of its mean free path that points toward the walls, in the unit of the sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array, SettingsError, reciprocal_or_zero, warn
from aiida_mctheat.core.analysis.uniform import mesh_of
from aiida_mctheat.core.crystal import cell_covariance
from aiida_mctheat.core.harmonic.phonons import velocities_at
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.core.units import KAPPA_TO_SI

Vector = Sequence[float] | Array
Sizes = Sequence[float] | Array
THINNEST = 0.2  # nm.
X, Z = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Confinement:
    """The carriers of one conductivity, for films and wires of any size and orientation.

    Directions and normals are (3,) in the Cartesian axes of κ, and of any length.

    Attributes:
        displacements: (carriers, 3) velocity times lifetime, nm.
        weights: (carriers,) such that the carriers' κ is the mean over `rotations` of Σ weight × displacement².
        rotations: (ops, 3, 3) the point group, with time reversal.
        carried, local: (3, 3) the bulk κ of the carriers, and the rest, which no wall changes.
    """

    displacements: Array
    weights: Array
    rotations: Array
    carried: Array
    local: Array

    @classmethod
    def of(cls, result: Conductivity) -> Self:
        """The carriers of a `result` for a bulk crystal. Raises `SettingsError` for a sheet."""
        crystal = result.crystal
        if crystal.is_sheet:
            raise SettingsError("films and wires are cut from a bulk crystal, and this is a sheet")
        if result.settings.boundary_length:
            warn("this result has boundary scattering already, which the walls of a film or a wire now add to")
        mesh, (nq, n) = mesh_of(result), result.frequencies.shape
        pairs = int(np.clip(72000 / (2 * nq * n), 2, 32))  # of wavevectors in each cell, for some 72000 carriers
        root = np.linalg.cholesky(cell_covariance(crystal, mesh.shape))
        steps = np.random.default_rng(0).normal(size=(nq, pairs, 3)) @ root.T
        steps *= np.cbrt(np.maximum(mesh.weights / mesh.multiplicities, 1))[:, None, None]
        around = result.qpoints[:, None] + np.concatenate([steps, -steps], axis=1) @ np.linalg.inv(crystal.reciprocal)
        velocities = velocities_at(result.harmonic, around.reshape(-1, 3)).reshape(nq, -1, n, 3).swapaxes(1, 2)

        modes = np.sum([v for k, v in result.mode_kappas.items() if k not in ("coherent", "remainder")], axis=0)
        capacities = KAPPA_TO_SI * result.heat_capacities * result.weights[:, None] / (len(mesh) * crystal.volume)
        heats = np.trace(modes, axis1=2, axis2=3).clip(min=0)
        lifetimes = heats * reciprocal_or_zero(capacities * (velocities**2).sum(axis=3).mean(axis=2))
        weights = np.repeat(100 * capacities * reciprocal_or_zero(lifetimes) / (2 * pairs), 2 * pairs)
        displacements, carried = (velocities * lifetimes[..., None, None] / 10).reshape(-1, 3), modes.sum(axis=(0, 1))
        rotations = mesh.rotations[mesh.distinct]
        return cls(displacements[weights > 0], weights[weights > 0], rotations, carried, result.kappa - carried)

    def in_plane(self, thicknesses: Sizes, direction: Vector = X, normal: Vector = Z, specularity: float = 0) -> Array:
        """κ along a film.

        Args:
            thicknesses: (sizes,) nm.
            direction, normal: of the heat flow, and of the film.
            specularity: the share of the phonons that the walls reflect as mirrors.

        Returns:
            (sizes,) W/m/K.
        """
        direction, normal = _unit(direction), _unit(normal)
        sizes = _checked(thicknesses, specularity)
        if abs(direction @ normal) > 1e-3:
            raise SettingsError("the direction of the heat flow must lie in the film, at right angles to its normal")
        heats, paths, local = self._carriers(direction, normal)
        return local + (along_film(heats, paths, sizes, specularity) if heats.any() else 0 * sizes)

    def cross_plane(self, thicknesses: Sizes, normal: Vector = Z) -> Array:
        """κ across a film, between two contacts that absorb every phonon.

        Args:
            thicknesses, normal: as for `in_plane`.

        Returns:
            (sizes,) W/m/K, with the ballistic resistance of the contacts.
        """
        sizes = _checked(thicknesses)
        heats, paths, local = self._carriers(_unit(normal), _unit(normal))
        return local + (across_film(heats, paths, sizes) if heats.any() else 0 * sizes)

    def wire(self, diameters: Sizes, direction: Vector = X, specularity: float = 0) -> Array:
        """κ along a long, round wire.

        Args:
            diameters: (sizes,) nm.
            direction, specularity: as for `in_plane`.

        Returns:
            (sizes,) W/m/K.
        """
        sizes = _checked(diameters, specularity)
        heats, paths, local = self._carriers(_unit(direction), None)
        return local + (along_wire(heats, paths, sizes, specularity) if heats.any() else 0 * sizes)

    def _carriers(self, flow: Array, normal: Array | None) -> tuple[Array, Array, float]:
        """Their heats along the flow; their paths along the normal, or else across the flow; and the local κ."""
        turned = self.carried @ flow
        if np.linalg.norm(turned - flow * (flow @ turned)) > 0.05 * np.linalg.norm(turned):
            warn(
                "the heat flow is along no principal axis of κ, and the sideways gradient that this causes is left out"
            )
        frames = np.stack([flow, flow if normal is None else normal]) @ self.rotations
        frames, counts = np.unique(frames.round(9) + 0.0, axis=0, return_counts=True)
        along, across = np.moveaxis(frames @ self.displacements.T, 1, 0) ** 2
        across = ((self.displacements**2).sum(axis=1) - along).clip(min=0) if normal is None else across
        heats = (counts[:, None] / counts.sum() * self.weights * along).ravel()
        # One factor on all lifetimes makes up for the anisotropy of the collective part, and keeps the ballistic limit.
        factor = max(flow @ turned, 0) / max(heats.sum(), 1e-300)
        return factor * heats, factor * np.sqrt(across).ravel(), float(flow @ self.local @ flow)


def _unit(vector: Vector) -> Array:
    values = np.asarray(vector, float)
    if values.shape != (3,) or not 0 < np.linalg.norm(values) < np.inf:
        raise SettingsError(f"a direction needs three numbers that are not all zero, not {values.tolist()}")
    return values / np.linalg.norm(values)


def _checked(sizes: Sizes, specularity: float = 0) -> Array:
    values = np.atleast_1d(np.asarray(sizes, float))
    if values.ndim > 1 or not ((values > 0) & np.isfinite(values)).all():
        raise SettingsError(f"the sizes must be positive numbers, in nm, not {values.tolist()}")
    if values.size and values.min() < THINNEST:
        warn(f"a size of {values.min():g} nm is thinner than the crystal's bonds allow: the sizes are in nm")
    if not 0 <= specularity <= 1:
        raise SettingsError(f"the specularity must be from 0 to 1, not {specularity:g}")
    return values


def _classes(heats: Array, paths: Array) -> tuple[Array, Array]:
    """Carriers of like paths as one. The harmonic mean keeps the ballistic conductance, which is heat over path."""
    paths = np.maximum(paths, 1e-9 * paths.max())
    classes = (12 * np.log10(paths.max() / paths)).astype(int)  # twelve in a decade
    total, ballistic = np.bincount(classes, heats)[::-1], np.bincount(classes, heats / paths)[::-1]
    kept = total > 1e-10 * total.sum()
    return total[kept], total[kept] / ballistic[kept]


def along_film(heats: Array, paths: Array, thicknesses: Array, specularity: float) -> Array:
    """(sizes,) κ in the plane, by Fuchs and Sondheimer. Walls mirror the share `specularity`, and diffuse the rest."""
    heats, paths = _classes(heats, paths)
    flights = thicknesses[:, None] / paths
    scattered = -np.expm1(-flights)
    return (1 - (1 - specularity) * scattered / (flights * (1 - specularity + specularity * scattered))) @ heats


def along_wire(heats: Array, paths: Array, diameters: Array, specularity: float) -> Array:
    """(sizes,) κ along a round wire. A mirrored carrier repeats its chord, so this is a mean over films."""
    angles = (np.arange(48) + 0.5) * np.pi / 2 / 48
    chords = diameters[:, None] * np.cos(angles)
    films = along_film(heats, paths, chords.ravel(), specularity).reshape(chords.shape)
    return films @ np.cos(angles) ** 2 * 2 / len(angles)


def across_film(heats: Array, paths: Array, thicknesses: Array) -> Array:
    """(sizes,) heat flux × thickness / ΔT, between two contacts that absorb every carrier and emit thermal ones.

    The temperature is a slope plus boundary layers exp(−x/ν). Energy is conserved if Σ heats/(ν² − paths²) = 0, which
    has a root between each two paths. Only the slope carries heat, and the contacts fix it with the layers.
    """
    heats, paths = _classes(heats, paths)
    low, high = paths[:-1], paths[1:]
    for _ in range(44):
        depths = (low + high) / 2
        beyond = (heats / ((depths[:, None] - paths) * (depths[:, None] + paths))).sum(axis=1) > 0
        low, high = np.where(beyond, depths, low), np.where(beyond, high, depths)
    ratios = paths[:, None] / ((low + high) / 2)
    slopes = []
    for thickness in thicknesses:
        layers = 1 / (1 - ratios) - np.exp(-2 * thickness / (low + high)) / (1 + ratios)
        matrix = np.column_stack([1 + 2 * paths / thickness, layers / np.abs(layers).max(axis=0, initial=0)])
        slopes.append(np.linalg.solve(matrix, np.ones(len(paths)))[0])
    return heats.sum() * np.array(slopes)
