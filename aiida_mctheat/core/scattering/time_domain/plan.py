"""The supercell and the grid of frequencies of the time-domain engine, and what one evaluation of the force costs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from aiida_mctheat.core import Array
from aiida_mctheat.core.calibration import ADAPTIVE_SPACING, FEWEST_BINS, LARGEST_BLUR
from aiida_mctheat.core.crystal import Mesh
from aiida_mctheat.core.crystal.graded import STRIDE
from aiida_mctheat.core.harmonic import Bands, compute_phonons, dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.polynomial import count_clusters
from aiida_mctheat.core.integration.gaussians import Gaussians
from aiida_mctheat.core.kernels.forces import BLOCK_BYTES
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.scattering.time_domain.lines import NARROWEST, STEP
from aiida_mctheat.core.scattering.time_domain.motion import count_instants

LEVELS = 16  # Over which each mode is spread, to judge a spacing.


def highest_frequency(constants: ForceConstants) -> float:
    """About that of all modes, THz."""
    matrices = dynamical_matrices(constants, np.array([[0.1, 0.2, 0.3], [0.5, 0.5, 0.5]]))[0]
    return math.sqrt(np.abs(np.linalg.eigvalsh(matrices)).max())


@dataclass(frozen=True, eq=False)
class Plan:
    """For one order in a system. It chooses its own spacing of the bins, unless it has a `given_spacing` in THz."""

    system: System
    order: int
    given_spacing: float | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The supercell. For a graded mesh it is as fine as the outer nodes, or finer for a small cell."""
        mesh, atoms = self.system.mesh, len(self.system.constants.crystal)
        # Long waves are interpolated well only in a supercell of a few thousand atoms.
        stride = np.clip(np.cbrt(4 * atoms), 2, STRIDE)
        a, b, c = (mesh.shape if mesh is mesh.uniform else (mesh.shape / stride + 1.001).astype(int)).tolist()
        return a, b, c

    @cached_property
    def bands(self) -> Bands:
        """The phonons of the supercell."""
        mesh = self.system.mesh
        if mesh is mesh.uniform:
            return self.system.phonons
        return compute_phonons(self.system.constants, Mesh.build(self.shape, mesh.symmetry))

    @cached_property
    def spacing(self) -> float:
        """THz between the bins."""
        if self.given_spacing:
            return self.given_spacing
        if sigma := self.system.options.sigma:
            return sigma / 1.5  # the partners' narrowest lines then take under half of its variance
        bands, gaussians = self.bands, self.system.gaussians
        typical, variances = gaussians.typical(bands, self.order), gaussians.variances(bands, self.order)
        axes = sum(size > 1 for size in self.shape) or 1
        # Four bins for each atom along the supercell keep about four under the lowest frequency.
        bins = max(FEWEST_BINS, 4 * (math.prod(self.shape) * len(bands.crystal)) ** (1 / axes)) + 0.25
        coarsest = max(ADAPTIVE_SPACING * typical, float(bands.frequencies.max()) / bins)
        # Where most bands are flat, the median width is far under the root mean square.
        finest = ADAPTIVE_SPACING * min(typical, math.sqrt(np.median(variances)))
        return resolving_spacing(bands, self.order, finest, coarsest)

    @cached_property
    def top(self) -> float:
        """About the highest frequency, THz."""
        return highest_frequency(self.system.constants)

    @property
    def bins(self) -> float:
        """About how many there are up to that."""
        return self.top / self.spacing

    def _numbers(self, spectra: bool) -> float:
        """In the displacements of a period."""
        instants = count_instants(self.bins + 4, round((1 + spectra * (self.order - 2)) * self.bins) + STEP, self.order)
        return float(math.prod(self.shape) * self.system.shape[1] * instants)

    @cached_property
    def _clusters(self) -> int:
        return count_clusters(self.system.constants.terms[self.order].clusters)

    @cached_property
    def operations(self) -> float:
        """Floating-point operations of one evaluation with its projections."""
        mesh, n = self.system.mesh, self.system.shape[1]
        each = self._clusters * {3: 140, 4: 210}[self.order] / n + 700  # the force, and the transforms, which are slow
        projections = math.prod(self.shape) + mesh.multiplicities.sum() * (1 if mesh is mesh.uniform else 27)
        return float(self._numbers(False) * each + 40 * STEP * n**2 * projections)

    @property
    def shared_bytes(self) -> float:
        """Of the eigenvectors and the polynomial."""
        points = 2 * math.prod(self.shape) + self.system.mesh.multiplicities.sum()
        return float(8 * points * self.system.shape[1] ** 2 + 150 * 3**self.order * self._clusters)

    @property
    def thread_bytes(self) -> float:
        """Of each draw that is under way: the motion, one spectrum that is kept, and the working arrays."""
        coordinates = math.prod(self.shape) * self.system.shape[1]
        return 7 * self._numbers(self.system.options.spectra) + (BLOCK_BYTES + 800) * coordinates + 2e7


def resolving_spacing(bands: Bands, order: int, finest: float, coarsest: float) -> float:
    """The widest spacing in THz, between two bounds, that blurs the processes of an order by `LARGEST_BLUR` or less.

    Dense bands give a smooth spectrum, which wide lines leave as it is. Flat and isolated ones, such as those of
    hydrogen, give sharp peaks. The judge is the phase space of a force that acts on one atom at a time: the convolution
    of that atom's density of states with itself, once for each partner.
    """
    if coarsest <= finest:
        return finest
    numbers = bands.crystal.numbers
    on_atoms = (np.abs(bands.vectors) ** 2).reshape(len(bands.vectors), len(numbers), 3, -1).sum(axis=2)
    shares = np.array([on_atoms[:, numbers == each].sum(axis=1).repeat(LEVELS) for each in np.unique(numbers)])
    weights = (bands.mesh.weights[:, None] * (bands.frequencies > 0)).repeat(LEVELS)

    # Each mode stands for the cell of its mesh point. As one level, it would look like a flat band.
    spreads = np.sqrt(Gaussians(None, 1.0).variances(bands, order))
    levels = bands.frequencies[..., None] + spreads[..., None] * special.ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
    bins = np.rint(np.abs(levels).ravel() / (finest / 2)).astype(int)
    size = fft.next_fast_len((order + 1) * int(bins.max()), real=True)
    densities = np.array([np.bincount(bins, share * weights, size) for share in shares])
    # The real part is the transform of a density that is even in the frequency.
    products = fft.rfft(densities / densities.sum(axis=1, keepdims=True)).real ** (order - 1)

    def phase_space(spacing: float) -> Array:
        """(levels,) with the narrowest lines that a grid of this spacing can hold."""
        damping = np.exp(-2 * (np.pi * fft.rfftfreq(size, finest / 2) * spacing) ** 2 * order * NARROWEST)
        return (shares * fft.irfft(products * damping, size)[:, bins]).sum(axis=0)

    sharp, spacing = phase_space(finest), coarsest
    scale = np.maximum(sharp, 0.05 * np.average(sharp, weights=weights))  # that of a faint mode need not be right
    while spacing > finest:
        if np.average((np.abs(phase_space(spacing) - sharp) / scale).clip(max=1), weights=weights) <= LARGEST_BLUR:
            return spacing
        spacing *= 2**-0.5
    return finest
