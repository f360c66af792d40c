"""What every kind of scattering is computed from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Mesh, first_zone
from aiida_mctheat.core.harmonic import Phonons, compute_phonons
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.integration.gaussians import Gaussians
from aiida_mctheat.core.integration.tetrahedra import Tetrahedra
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.settings import KappaOptions


@dataclass(frozen=True, eq=False)
class System:
    """Standardised force constants on one mesh of nq irreducible q-points, with n branches.

    Attributes:
        constants: on the primitive cell, which is their `crystal`.
        options: the settings, with this mesh. Nothing in a system depends on the temperature.
        mesh: its `qpoints` (nq, 3) are in reduced coordinates, and its `weights` (nq,) add up to its length.
        workers: the threads and the MPI ranks.
        repeated: whether its sums are done many times over, so that few are cheap enough to be exact.
    """

    constants: ForceConstants
    options: KappaOptions
    mesh: Mesh
    workers: Workers
    repeated: bool = False

    @cached_property
    def phonons(self) -> Phonons:
        """The modes: `frequencies` (nq, n) in THz, `velocities` (nq, n, 3) in Å/ps, and `vectors` (nq, n, n)."""
        return compute_phonons(self.constants, self.mesh, self.workers.each)

    @cached_property
    def first_zone(self) -> tuple[Array, Array]:
        """The shortest images of the points, which tell normal processes from Umklapp."""
        return first_zone(self.constants.crystal, self.mesh)

    @property
    def gaussians(self) -> Gaussians:
        return Gaussians(self.options.sigma, self.options.smearing_scale)

    @cached_property
    def tetrahedra(self) -> Tetrahedra | None:
        """Those of the sums over one partner, unless these too take Gaussians."""
        wanted = self.options.integration == "tetrahedron"
        return Tetrahedra.of(self.constants.crystal, self.mesh.shape) if wanted else None

    @property
    def bends_spectra(self) -> bool:
        """Whether Γ(ω) is made to pass through the linewidths, so that a pilot run is enough for its shape."""
        return self.options.integration == "tetrahedron"

    @property
    def shape(self) -> tuple[int, int]:
        """(nq, n)."""
        return len(self.mesh.irreducible), 3 * len(self.constants.crystal)

    @property
    def own_points(self) -> Sequence[int]:
        """The irreducible q-points that are this rank's."""
        return self.workers.share(range(self.shape[0]))

    @property
    def concurrency(self) -> int:
        """The q-points that are worked on at once."""
        return min(self.workers.threads * self.workers.ranks, self.shape[0])


@dataclass(frozen=True, eq=False)
class Field:
    """ν times a vector for each mode that turns like a velocity, as `values` (nq, n, 3)."""

    mesh: Mesh
    values: Array

    @cached_property
    def unfolded(self) -> Array:
        """(carriers, 3, n) on all the stars."""
        return np.ascontiguousarray(self.mesh.unfold(self.values).transpose(0, 2, 1))


def acoustic_modes(phonons: Phonons, points: int | slice = slice(None)) -> Array:
    """(nq, n) mask of the three lowest branches, but for those that are degenerate with a higher one."""
    return phonons.averaging[points, :, 3:].sum(axis=-1) == 0
