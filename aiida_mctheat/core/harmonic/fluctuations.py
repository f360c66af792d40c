"""The mean square force of each order, if the displacements have the Gaussian distribution of the harmonic crystal.

With C = ⟨uu⟩, an order k gives Ψ Ψ C…C/(k − 1)!, with C on each leg but the first. That leaves out the part of the
fourth order's force which is linear in u, as the fit does.
"""

import math

import numpy as np

from aiida_mctheat.core import Array, ImaginaryModesError, row_keys, units
from aiida_mctheat.core.crystal import Mesh, Symmetry, choose_shape
from aiida_mctheat.core.harmonic.phonons import Bands, compute_phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc import ForceConstants, Term

SQUARE_LENGTH = units.HBAR / (units.AMU * units.THZ * units.ANGSTROM**2)  # ħ/MΩ in Å², for 1 amu and 1 THz.


def _mean_square(term: Term, atom: int, waves: Array, mesh: Mesh) -> float:
    """(eV/Å)² on one atom, from each mode's `waves` (points, atoms, 3, n) at its rms amplitude in Å."""
    own, legs = term.clusters.atoms[:, 0] == atom, term.clusters.order - 1
    if not own.any():
        return 0.0
    # The waves have the period of the mesh, which leaves far fewer distinct sites to a term of long range.
    cells, qpoints = term.clusters.cells[own, 1:].reshape(-1, 3) % mesh.shape, mesh.coordinates / mesh.shape
    sites = np.column_stack([term.clusters.atoms[own, 1:].ravel(), cells])
    _, first, labels = np.unique(row_keys(sites), return_index=True, return_inverse=True)
    rows = waves[:, sites[first, 0]] * np.exp(2j * np.pi * qpoints @ sites[first, 1:].T)[:, :, None, None]
    rows = np.ascontiguousarray(rows.transpose(1, 2, 0, 3)).reshape(3 * len(first), -1).view(float)
    covariance = rows @ rows.T
    axes = np.indices([3] * legs).reshape(legs, 1, -1)
    places, total = tuple(3 * labels.reshape(-1, legs).T[..., None] + axes), 0.0
    for values in term.values[own].reshape(own.sum(), 3, -1).swapaxes(0, 1):
        tensor = np.zeros([len(covariance)] * legs)
        np.add.at(tensor, places, values)
        for _ in range(legs):
            tensor = np.tensordot(tensor, covariance, axes=(0, 0))
        total += float((tensor[places] * values).sum())
    return total / math.factorial(legs)


def mean_square_forces(
    constants: ForceConstants, bands: Bands, statistics: Statistics, most: float = math.inf
) -> dict[int, float]:
    """By order, the mean |f|² in (eV/Å)² of up to `most` distinct atoms, from the `bands` of a small uniform mesh."""
    crystal, mesh, frequencies = constants.crystal, bands.mesh, bands.frequencies
    occupations = statistics.thermal * (statistics.occupations(frequencies) + statistics.quantum / 2)
    waves = bands.scaled_vectors() * np.sqrt(SQUARE_LENGTH * occupations / len(mesh))[:, None]
    stiffness = crystal.masses.repeat(3)[:, None] * frequencies[:, None] ** 2 / units.EIGENVALUE_TO_THZ2
    squares = {2: float(mesh.multiplicities @ (np.abs(stiffness * waves) ** 2).sum(axis=(1, 2))) / len(crystal)}
    waves = bands.unfold(waves).reshape(len(mesh), len(crystal), 3, -1)
    atoms, counts = np.unique(mesh.symmetry.images.min(axis=0), return_counts=True)
    some = slice(None, None, max(1, math.ceil(len(atoms) / most)))
    for order in sorted(set(constants.terms) - {2}):
        found = [_mean_square(constants.terms[order], atom, waves, mesh) for atom in atoms[some]]
        squares[order] = float(np.average(found, weights=counts[some]))
    return squares


def anharmonicity(constants: ForceConstants, symmetry: Symmetry, statistics: Statistics) -> float | None:
    """σ_anh: that of the frames if they had this temperature, and else that of Gaussian displacements.

    It is None without anharmonic constants, or if the small mesh for those displacements has an imaginary mode.
    """
    if (known := constants.thermal_forces) and math.isclose(known.temperature, statistics.temperature, rel_tol=0.01):
        return known.sigma_anh
    shape = choose_shape(constants.crystal, symmetry, 7 * constants.crystal.spacing)  # some 7³ atoms
    try:
        bands = compute_phonons(constants, Mesh.build(shape, symmetry))
    except ImaginaryModesError:
        return None
    harmonic, *others = mean_square_forces(constants, bands, statistics, most=8).values()
    return math.sqrt(sum(others) / (harmonic + sum(others))) if others else None


def non_gaussian_excess(constants: ForceConstants, bands: Bands, temperature: float) -> dict[int, float]:
    """By anharmonic order, the mean square of its force in the true distribution over that for Gaussian displacements.

    It is 1 unless the frames of the fit were classical or from canonical sampling, and show a clear difference. Below
    their temperature, the difference is taken to fall in proportion.
    """
    ratios = dict.fromkeys(sorted(set(constants.terms) - {2}), 1.0)
    if not (known := constants.thermal_forces):
        return ratios
    # The harmonic force tells which statistics the frames had.
    for classical in (True, False) if constants.origin.get("sampler") == "canonical" else (True,):
        gaussian = mean_square_forces(constants, bands, Statistics(known.temperature, classical))
        if abs((warmth := known.squares[0] / gaussian[2]) - 1) <= 0.05:
            break
    else:
        return ratios
    for order in ratios:
        excess = known.squares[order - 2] / warmth ** (order - 1) / gaussian[order] - 1 if gaussian[order] > 0 else 0.0
        # The square of an anharmonic force has a relative variance of about 10.
        if abs(excess) > 3 * math.sqrt(10 / known.components):
            ratios[order] += float(excess) * min(1.0, temperature / known.temperature)
    return ratios
