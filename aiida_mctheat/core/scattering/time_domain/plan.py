"""The supercell and the grid of frequencies of the time-domain engine, and what one evaluation of the force costs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_mctheat.core.calibration import ADAPTIVE_SPACING, FEWEST_BINS
from aiida_mctheat.core.crystal.graded import STRIDE
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.harmonic import Bands, compute_phonons, dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.polynomial import count_clusters
from aiida_mctheat.core.kernels.forces import BLOCK_BYTES
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.scattering.time_domain.lines import STEP
from aiida_mctheat.core.scattering.time_domain.motion import count_instants
from aiida_mctheat.core.scattering.time_domain.resolution import resolving_spacing

BINS_IN_SIGMA = 1.5
"""For a fixed σ. The partners' narrowest lines then take under half of its variance."""
BINS_BY_ATOM = 4
"""For each atom along the supercell. They keep about four bins under the lowest frequency."""
TRANSFORMS = 700
"""Operations that the transforms of one number count for. They run more slowly than the force."""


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
        """The supercell. For a graded mesh it is as fine as the outer nodes, or finer for a small cell.

        Long waves are interpolated well only in a supercell of a few thousand atoms.
        """
        mesh, atoms = self.system.mesh, len(self.system.constants.crystal)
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
            return sigma / BINS_IN_SIGMA
        bands, variances = self.bands, self.system.gaussians.variances(self.bands, self.order)
        typical = math.sqrt(np.average(variances.mean(axis=1), weights=bands.mesh.weights))
        axes = sum(size > 1 for size in self.shape) or 1
        bins = max(FEWEST_BINS, BINS_BY_ATOM * (math.prod(self.shape) * len(bands.crystal)) ** (1 / axes)) + 0.25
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
        force = self._clusters * {3: 140, 4: 210}[self.order] / n
        projections = math.prod(self.shape) + mesh.multiplicities.sum() * (1 if mesh is mesh.uniform else 27)
        return float(self._numbers(False) * (force + TRANSFORMS) + 40 * STEP * n**2 * projections)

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
