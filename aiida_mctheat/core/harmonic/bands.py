"""Dispersions along a path through the Brillouin zone."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import spglib

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal, symmetrise
from aiida_mctheat.core.crystal.symmetry import EXACT
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants


@dataclass(frozen=True, eq=False)
class BandPath:
    """Points along straight segments.

    Attributes:
        qpoints: (points, 3) reduced. The ends of a segment lie just inside it, so that q = 0 has a direction.
        distances: (points,) along the path, 1/Å.
        labels: the names of the corners, by their distance.
    """

    qpoints: Array
    distances: Array
    labels: dict[float, str]

    @classmethod
    def through(cls, crystal: Crystal, points: int = 240) -> Self:
        """seekpath's path for a `crystal`, with about so many `points`. A sheet keeps the segments in its plane."""
        import seekpath

        with warnings.catch_warnings(action="ignore"):  # of spglib, and of cells between two kinds of lattice
            ideal = symmetrise(crystal)
            structure: Any = ideal.cell, ideal.positions, ideal.numbers
            found = seekpath.get_path(structure, symprec=10 * EXACT)
            # It works in spglib's standard axes. Only its later versions, which AiiDA's extras exclude, turn back.
            standard: Any = spglib.get_symmetry_dataset(structure, symprec=10 * EXACT)
        steps = np.array(found["reciprocal_primitive_lattice"]) @ standard.std_rotation_matrix
        corners = {name: np.array(q) @ steps for name, q in found["point_coords"].items()}
        flat = {name for name, q in corners.items() if abs(q @ crystal.normal) < 1e-6}
        segments = [ends for ends in found["path"] if flat.issuperset(ends)]
        if not segments:  # a slanted third vector: follow the other two
            first, second = np.linalg.pinv(crystal.cell[crystal.periodic]).T * np.pi
            corners, segments = {"X": first, "Y": second, "GAMMA": 0 * first}, [("X", "GAMMA"), ("GAMMA", "Y")]
        lengths = [float(np.linalg.norm(corners[end] - corners[start])) for start, end in segments]
        qpoints, distances, labels = [], [], dict[float, str]()
        for (start, end), length, done in zip(segments, lengths, itertools.accumulate([0.0, *lengths]), strict=False):
            shares = np.linspace(1e-4, 1 - 1e-4, max(2, round(points * length / sum(lengths))))
            qpoints.append(corners[start] + shares[:, None] * (corners[end] - corners[start]))
            distances.append(done + shares * length)
            labels[done] = start if labels.get(done, start) == start else f"{labels[done]}|{start}"
            labels[done + length] = end
        names = {float(at): label.replace("GAMMA", "Γ").replace("_", "") for at, label in labels.items()}
        return cls(np.concatenate(qpoints) @ np.linalg.inv(crystal.reciprocal), np.concatenate(distances), names)


def modes_at(constants: ForceConstants, qpoints: Array) -> tuple[Array, Array]:
    """Frequencies (points, n) in THz, negative if imaginary, and eigenvectors with phases from the atoms' positions."""
    squares, vectors = np.linalg.eigh(dynamical_matrices(constants, qpoints)[0])
    phases = np.exp(-2j * np.pi * qpoints @ constants.crystal.positions.T).repeat(3, axis=1)
    return np.sign(squares) * np.sqrt(np.abs(squares)), phases[:, :, None] * vectors


def dispersion(constants: ForceConstants, qpoints: Array) -> Array:
    """The frequencies of the phonons.

    Args:
        constants, qpoints: force constants, and (points, 3) wavevectors in reduced coordinates of their cell.

    Returns:
        (points, n) THz, ascending. Imaginary ones are negative.
    """
    return modes_at(constants, qpoints)[0]
