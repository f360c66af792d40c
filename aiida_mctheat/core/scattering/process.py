"""What every kind of scattering gives to the Boltzmann equation, which sees nothing else of it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import Mesh, first_zone
from aiida_mctheat.core.harmonic.phonons import Phonons, compute_phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.integration.gaussians import Gaussians
from aiida_mctheat.core.integration.tetrahedra import Tetrahedra
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of
from aiida_mctheat.core.settings import KappaOptions


@dataclass(frozen=True, eq=False)
class System:
    """Standardised force constants on one mesh. Nothing in it depends on the temperature."""

    constants: ForceConstants
    options: KappaOptions
    mesh: Mesh
    workers: Workers

    @cached_property
    def phonons(self) -> Phonons:
        """They are found on first use, so that a system can be refused for its memory before."""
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


class Solved(NamedTuple):
    """A solution of the Boltzmann equation as a `field`, with the `capacities` and total `linewidths` (nq, n)."""

    field: Field
    capacities: Array
    linewidths: Array


def acoustic_modes(phonons: Phonons, points: Any = slice(None)) -> Array:
    """(nq, n) mask of the three lowest branches, but for those that are degenerate with a higher one."""
    return phonons.averaging[points, :, 3:].sum(axis=-1) == 0


def by_kind(parts: Mapping[str, Array]) -> dict[str, Array]:
    """Add up the arrays of the `Process.parts` of each kind of scattering, whose name is the first word of theirs."""
    sums = dict[str, Array]()
    for name, part in parts.items():
        kind = name.split()[0]
        sums[kind] = sums[kind] + part if kind in sums else part
    return sums


class Timing(NamedTuple):
    """Seconds of wall time for `compute`, one `couple`, all `deviations`, and the whole `spectrum`."""

    linewidths: float = 0.0
    product: float = 0.0
    noise: float = 0.0
    spectrum: float = 0.0


class Process:
    """One kind of scattering in a system. Making one allocates nothing large.

    A subclass needs only `compute`. The rest is that of an exact process which takes momentum out of the phonons, and
    has no memory. Every rank makes the same calls, and gets whole arrays.

    Attributes:
        linewidths, normal_linewidths: (nq, n) THz, equal within degenerate sets; and any part that is not Umklapp.
        noisy: the irreducible q-points whose sums are sampled.
        engine: its name, if there is a choice.
        shared_noise: whether all q-points have the same samples. `all_deviations` then stands for `deviations`.
        work: (nq,) floating-point operations spent on each, or None if `refined` can change nothing.
        samples: about how many terms are summed, or 0 if that says nothing.
        remedy: how to make it take less memory.
    """

    ORDER: ClassVar[int] = 2
    """Of the force constants that it needs."""
    linewidths: Array
    normal_linewidths: Array | None = None
    noisy: Sequence[int] = ()
    engine: str | None = None
    shared_noise = False
    work: Array | None = None
    samples = 0
    remedy = "leave a process out of 'scattering'"

    def __init__(self, system: System) -> None:
        self.system = system

    @classmethod
    def acts_in(cls, system: System) -> bool:
        """Whether it scatters anything, if it is asked for."""
        return True

    @classmethod
    def parts(cls, system: System, states: Sequence[Statistics]) -> dict[str, "Process"]:
        """The processes whose sum is this scattering at some temperatures, by what each adds to its name."""
        return {"": cls(system)}

    def compute(self, statistics: Statistics, tasks: Tasks, stream: int) -> None:
        """Set the linewidths, and prepare `couple`. Each `stream` draws other samples."""
        raise NotImplementedError

    def twin(self) -> Self:
        """The same process, yet to be computed, for a further temperature. One that has none may return itself."""
        return copy.copy(self)

    @classmethod
    def compute_together(cls, twins: Sequence[Self], states: Sequence[Statistics], tasks: Tasks, stream: int) -> None:
        """`compute` for the twins of several temperatures, which may share the work."""
        for process, statistics in zip(twins, states, strict=True):
            if not hasattr(process, "linewidths"):
                process.compute(statistics, tasks, stream)

    def couple(self, field: Field) -> Array | float:
        """(nq, n, 3) Σ₂ Γ₁₂ field(q₂), where Γ₁₂ is the part of a linewidth with the partner 2, and Σ q = 0."""
        return 0.0

    def spectrum(self, grid: Any) -> Callable[[int], Array] | None:
        """The function from a q-point to Γ(ω) (n, nodes) in THz on a `FrequencyGrid`; None if it has no memory."""
        return None

    def deviations(self, iq: int, fields: Sequence[Field], effort: float, stream: int) -> Array:
        """(temperatures, draws, n, 4) for the twins that were computed together, given a field for each.

        Their products sum to the covariance of the errors of `couple` and, last, of the linewidths.
        """
        raise NotImplementedError

    def all_deviations(self, fields: Sequence[Field]) -> Array:
        """(nq, temperatures, draws, n, 4) the `deviations` of all q-points, whose products hold between those too."""
        raise NotImplementedError

    def lacking(self, field: Field) -> Array:
        """(nq, n, 3) by how much `couple` may be off, apart from its noise."""
        return np.zeros(field.values.shape)

    def following(self, solutions: Mapping[Statistics, Solved]) -> Self:
        """A process, yet to be computed, that the latest solutions make more exact; or else this one."""
        return self

    def refined(self, factors: Array) -> Self:
        """A process with `factors` (nq,) times the work, yet to be computed; or this one, if nothing would change."""
        return self

    def replica(self, system: System) -> Self:
        """The process for other force constants on the same mesh, which takes the same samples."""
        return type(self)(system)

    def memory(self) -> float:
        """Bytes that it will take in each rank."""
        return 0.0

    def twin_memory(self) -> float:
        """Bytes that each twin adds to those."""
        return 0.0

    def preview(self, statistics: Statistics, iq: int) -> tuple[Array, Array]:
        """Rough linewidths (n,) at a q-point, and the deviations (draws, n) that the real ones will have."""
        if not hasattr(self, "linewidths"):
            self.compute(statistics, Tasks(self.system.workers), 0)
        return self.linewidths[iq], np.zeros((0, self.system.shape[1]))

    def timing(self, statistics: Statistics) -> Timing:
        """What it will take on this machine."""
        field = Field(self.system.mesh, np.zeros((*self.system.shape, 3)))
        whole = seconds_of(lambda: self.compute(statistics, Tasks(self.system.workers), 0))
        return Timing(whole, seconds_of(lambda: self.couple(field)))
