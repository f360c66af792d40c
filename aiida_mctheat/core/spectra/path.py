"""The spectral function χ''(q, ω) of Castellano et al. away from the mesh."""

import numpy as np

from aiida_mctheat.core import Array, SettingsError, reciprocal_or_zero
from aiida_mctheat.core.harmonic.bands import BandPath, modes_at
from aiida_mctheat.core.harmonic.phonons import DEGENERACY
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes, bin_edges
from aiida_mctheat.core.transport.result import Conductivity


def band_spectrum(result: Conductivity, qpoints: Array, frequencies: Array) -> Array:
    """The spectral function χ'' of each branch, at any wavevectors.

    The frequencies of the modes are exact. Their self-energy, a matrix that is diagonal in the modes of each mesh
    point, is interpolated linearly between the eight points around.

    Args:
        result: a conductivity with spectra.
        qpoints: (points, 3) in reduced coordinates of its primitive cell.
        frequencies: (bins,) THz, evenly spaced from 0.

    Returns:
        (points, n, bins) the mean of χ'' around each frequency, 1/THz.
    """
    spectra = result.spectra
    if not spectra:
        raise SettingsError("this result has no spectra: compute it with the setting 'spectra'")
    shape, corners = np.array(spectra.stars.shape), np.indices((2, 2, 2)).reshape(3, -1).T
    linewidths, edges = sum(spectra.widths.values(), np.zeros(spectra.shifts.shape)), bin_edges(frequencies)
    markovian = np.sum([each for name, each in result.widths.items() if name not in spectra.widths], axis=0)
    own, vectors = modes_at(result.harmonic, qpoints)
    functions = []
    for q, omega, modes in zip(qpoints, own.clip(min=0), vectors, strict=True):
        around = np.floor(q * shape).astype(int) + corners
        shares = (1 - np.abs(around - q * shape)).prod(axis=1)
        stars = spectra.stars[tuple((around % shape).T)]
        overlaps = np.abs(modes.conj().T @ modes_at(result.harmonic, around / shape)[1]) ** 2 * shares[:, None, None]
        alike = np.abs(omega[:, None] - omega) < 100 * DEGENERACY
        overlaps = (alike / alike.sum(axis=1, keepdims=True)) @ overlaps
        energies = np.tensordot(overlaps, result.frequencies[stars, :, None] * linewidths[stars], axes=([0, 2], [0, 1]))
        kernel = energies * reciprocal_or_zero(omega)[:, None]
        friction = np.einsum("cst,ct->s", overlaps, markovian[stars])
        shapes = Lineshapes.of(omega, spectra.frequencies[1], kramers_kronig(kernel) + 1j * kernel, friction, edges)
        functions.append(shapes.binned(edges))
    return np.array(functions)


def path_spectrum(result: Conductivity, path: BandPath, bins: int = 300) -> tuple[Array, Array]:
    """Frequencies (bins,) in THz up to above the highest mode, and `band_spectrum` summed over the branches."""
    frequencies = np.linspace(0, 1.25 * result.frequencies.max(), bins)
    return frequencies, band_spectrum(result, path.qpoints, frequencies).sum(axis=1)
