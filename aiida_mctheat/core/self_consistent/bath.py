"""The supercell whose phonons are the partners of all others, and its grid of frequencies."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.calibration import ADAPTIVE_SPACING, FEWEST_BINS, PRUNED_SHARE
from aiida_mctheat.core.crystal import Mesh, choose_shape
from aiida_mctheat.core.harmonic import Phonons, Statistics, compute_phonons
from aiida_mctheat.core.harmonic.fluctuations import non_gaussian_excess
from aiida_mctheat.core.ifc import ForceConstants, Term
from aiida_mctheat.core.ifc.polynomial import Polynomial
from aiida_mctheat.core.ifc.pruning import prune
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.scattering.time_domain.draws import COLDEST
from aiida_mctheat.core.scattering.time_domain.lines import STEP
from aiida_mctheat.core.scattering.time_domain.motion import count_instants, polynomial_of
from aiida_mctheat.core.scattering.time_domain.plan import highest_frequency, resolving_spacing

ATOMS = 800  # In the supercell, unless `line_mesh` is set.


def require_warmth(constants: ForceConstants, statistics: Statistics) -> None:
    """Raise `SettingsError` if the far end of a memory kernel would be lost in rounding."""
    top = highest_frequency(constants)
    excess = 2 * top * statistics.quantum / COLDEST[np.float64]
    if excess > 1:
        raise SettingsError(
            f"at {statistics.temperature:g} K the modes near {top:.3g} THz move too little for self-consistent lines, "
            f"which need {math.ceil(excess * statistics.temperature)} K or more in this crystal"
        )


@dataclass(frozen=True, eq=False)
class Bath:
    """For a system at one temperature. Arrays over the `bins` start at zero frequency."""

    system: System
    statistics: Statistics

    @cached_property
    def phonons(self) -> Phonons:
        """Those of the supercell."""
        system, crystal, mesh = self.system, self.system.constants.crystal, self.system.mesh
        shape = system.options.line_mesh or choose_shape(crystal, mesh.symmetry, crystal.spacing * ATOMS ** (1 / 3))
        if mesh is mesh.uniform and not system.options.line_mesh and len(mesh) < 1.4 * math.prod(shape):
            return system.phonons
        return compute_phonons(system.constants, Mesh.build(shape, mesh.symmetry))

    @cached_property
    def terms(self) -> dict[int, Term]:
        """By anharmonic order. One that covers a whole supercell is pruned, since most of its clusters are noise."""
        crystal, scattering = self.system.constants.crystal, self.system.options.scattering or ()
        terms = {k: term for k, term in self.system.constants.terms.items() if f"{k}ph" in scattering}
        return {k: each if each.period is None else prune(each, crystal, PRUNED_SHARE) for k, each in terms.items()}

    @cached_property
    def polynomials(self) -> dict[int, Polynomial]:
        return {order: polynomial_of(term) for order, term in self.terms.items()}

    @cached_property
    def excess(self) -> dict[int, float]:
        """By order, the `non_gaussian_excess` of the force."""
        constants, crystal, symmetry = self.system.constants, self.phonons.crystal, self.system.mesh.symmetry
        shape = choose_shape(crystal, symmetry, crystal.spacing * ATOMS ** (1 / 3))
        enough = not constants.thermal_forces or len(self.phonons.mesh) >= math.prod(shape)
        bands = self.phonons if enough else compute_phonons(constants, Mesh.build(shape, symmetry))
        return non_gaussian_excess(constants, bands, self.statistics.temperature)

    @cached_property
    def _top(self) -> float:
        return float(max(self.phonons.frequencies.max(), self.system.phonons.frequencies.max()))

    @cached_property
    def _spread(self) -> float:
        """THz, the typical adaptive width of a mode on the mesh of the supercell."""
        return self.system.gaussians.typical(self.phonons, 3)

    @cached_property
    def spacing(self) -> float:
        """THz between the bins. At least 44 reach the highest frequency, and flat bands may get over `FEWEST_BINS`."""
        finest = min(ADAPTIVE_SPACING * self._spread, self._top / 44)
        coarsest = max(finest, self._top / FEWEST_BINS)
        return resolving_spacing(self.phonons, min(self.terms), finest, coarsest)

    @property
    def resolution(self) -> float:
        """THz, the standard deviation of the Gaussian that fills the gaps between the points of the mesh."""
        return 0.6 * max(self.spacing, ADAPTIVE_SPACING * self._spread)

    def _bins_to(self, reach: float) -> int:
        """Those that follow a spectrum up to `reach` times the highest frequency."""
        return STEP * math.ceil((reach * self._top + 4 * self.resolution) / self.spacing / STEP)

    @property
    def on_shell(self) -> tuple[int, int]:
        """The bins that reach the highest frequency, and those that it takes to smear them."""
        return int(self._top / self.spacing) + 2, self._bins_to(1 + self.spacing / self._top)

    @property
    def moving(self) -> int:
        """The bins in which the modes move."""
        return self._bins_to(1.5)

    @property
    def bins(self) -> int:
        """Those of a memory kernel."""
        return self._bins_to(2.5)

    @property
    def frequencies(self) -> Array:
        """(bins,) THz."""
        return self.spacing * np.arange(self.bins)

    @property
    def instants(self) -> int:
        """In a period."""
        return count_instants(self._top / self.spacing, self.bins, max(self.polynomials))

    @property
    def dtype(self) -> type[np.floating]:
        """That of the motion."""
        return np.float32 if 3 * self._top * self.statistics.quantum < COLDEST[np.float32] else np.float64

    @property
    def balance(self) -> Array:
        """(bins,) sinh x / x for x = ħω/2kT, by which detailed balance turns the motion's power into a rate."""
        x = (self.frequencies * self.statistics.quantum / 2).clip(min=1e-12)
        return np.sinh(x) / x

    @cached_property
    def directions(self) -> Array:
        """(count, 3) the axes along which to measure a vector. In a cubic crystal one stands for all."""
        trial = self.system.mesh.symmetrise(np.array([[1.0, 2, 3], [2, 5, 7], [3, 7, 12]]))
        cubic = np.allclose(trial, 6 * np.eye(3)) and len(self.phonons.mesh.symmetry) == len(self.system.mesh.symmetry)
        return np.eye(3)[: 1 if cubic else 3]

    @property
    def thread_bytes(self) -> float:
        """Of each draw that is under way, which holds about 30 arrays of the size of the motion."""
        (nq, n), size = self.system.shape, np.dtype(self.dtype).itemsize
        return float(size * n * 30 * (len(self.phonons.mesh) * self.instants + nq * self.bins))

    def smear(self, values: Array, parity: int = 1) -> Array:
        """Spectra (..., bins) at the `resolution`. They are even or odd in the frequency, by their `parity`."""
        reach = min(math.ceil(4 * self.resolution / self.spacing), values.shape[-1] - 1)
        whole = np.concatenate([parity * values[..., reach:0:-1], values], axis=-1)
        whole[..., reach] *= parity > 0
        return ndimage.gaussian_filter1d(whole, self.resolution / self.spacing, mode="constant")[..., reach:]

    def at(self, values: Array, frequencies: Array) -> Array:
        """(nq, n, ...) from spectra (nq, n, ..., bins), at a frequency (nq, n) for each mode."""
        places = np.expand_dims(frequencies / self.spacing, tuple(range(2, values.ndim)))
        low, high = (np.take_along_axis(values, places.astype(int) + step, axis=-1) for step in (0, 1))
        return (low + places % 1 * (high - low))[..., 0]
