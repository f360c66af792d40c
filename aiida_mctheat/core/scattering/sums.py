"""What the Boltzmann equation sees of any scattering: a plan of its sum, and the rates that this gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.system import Field, System

if TYPE_CHECKING:  # it needs SciPy
    from aiida_mctheat.core.integration.frequency_grid import FrequencyGrid


@dataclass(frozen=True, eq=False)
class Rates:
    """The scattering by one process at one temperature. With linewidths alone, it takes momentum out of the phonons.

    Attributes:
        linewidths: (nq, n) half widths Γ/2π in THz, so that a lifetime in ps is 1/(4π × linewidth).
        normal_linewidths: (nq, n) the part of those that conserves crystal momentum, THz.
        couple: the off-diagonal part of the scattering matrix. It takes a `Field` to Σ₂ Γ₁₂ field(q₂), (nq, n, 3),
            where Γ₁₂ is the part of a linewidth with the partner 2, and the wavevectors of a term sum to zero.
        coupling_error: takes a `Field` to (nq, n, 3) by how much `couple` may be off, apart from any noise.
        spectrum: the memory. Given a grid with `frequencies` (nodes,) in THz, it returns the function from the index
            of a q-point to Γ(ω) (n, nodes) in THz. Without it, the linewidths hold at every frequency.
    """

    linewidths: Array
    normal_linewidths: Array | None = None
    couple: Callable[[Field], Array] | None = None
    coupling_error: Callable[[Field], Array] | None = None
    spectrum: Callable[["FrequencyGrid"], Callable[[int], Array]] | None = None


class Summed(NamedTuple):
    """The `rates` of a sum at each of some temperatures, and its plan with all that a refinement can keep.

    The `deviations` of a `RandomSum` take a field for each temperature and a stream of random numbers. They return the
    function from a q-point and an effort to (temperatures, draws, n, 4), whose products sum to the covariance of the
    errors of `Rates.couple` and, last, of the linewidths.
    """

    sum: "Sum"
    rates: list[Rates]
    deviations: Callable[[Sequence[Field], int], Callable[[int, float], Array]] | None = None


class Footprint(NamedTuple):
    """Bytes in each rank, `shared` by the temperatures and `per_temperature`, and the `remedy` if they are too many."""

    shared: float = 0.0
    per_temperature: float = 0.0
    remedy: str = "leave a process out of 'scattering'"

    @property
    def total(self) -> float:
        return self.shared + self.per_temperature


class Timing(NamedTuple):
    """Seconds of wall time for `Sum.compute`, one `Rates.couple`, all deviations, and the whole spectrum."""

    linewidths: float = 0.0
    product: float = 0.0
    noise: float = 0.0
    spectrum: float = 0.0


class Benchmark(NamedTuple):
    """What a little of a sum's work tells."""

    preview: Callable[[int], tuple[Array, Array]]  # By q-point, rough linewidths (n,) and final deviations (draws, n).
    timing: Callable[..., Timing]  # On this machine, of the sum or of any refinement.


class Sum(ABC):
    """The frozen plan of some scattering in a system. Making one allocates nothing large."""

    @abstractmethod
    def compute(self, states: Sequence[Statistics], tasks: Tasks, stream: int) -> Summed:
        """Every rank makes the same call, and gets whole arrays. Each `stream` draws other samples."""

    @abstractmethod
    def replica(self, system: System) -> Self:
        """The plan for other force constants on the same mesh, which takes the same samples."""

    @abstractmethod
    def benchmark(self, statistics: Statistics) -> Benchmark:
        """Do a little of the work."""

    @property
    def footprint(self) -> Footprint:
        return Footprint()


class Solved(NamedTuple):
    """A solution of the Boltzmann equation as a `field`, with the `capacities` and total `linewidths` (nq, n)."""

    field: Field
    capacities: Array
    linewidths: Array


class RandomSum(Sum):
    """One that has noise, and can be refined."""

    ENGINE: ClassVar[str]
    SHARED_NOISE: ClassVar[bool] = False
    """Whether all q-points have the same samples, so that the products of their deviations hold between them too."""

    @property
    @abstractmethod
    def noisy(self) -> Sequence[int]:
        """The irreducible q-points whose sums are not exact."""

    @property
    @abstractmethod
    def work(self) -> Array | None:
        """(nq,) floating-point operations spent on each q-point, or None if `refined` can change nothing."""

    @abstractmethod
    def refined(self, factors: Array, solutions: Mapping[Statistics, Solved]) -> Self:
        """The plan with `factors` (nq,) times the work, given any solutions so far; or this one, if nothing changes."""

    @property
    def samples(self) -> int:
        """About how many terms are summed, or 0 if that says nothing."""
        return 0


def random_sums(sums: Mapping[str, Sum]) -> dict[str, RandomSum]:
    """Those among some sums."""
    return {name: each for name, each in sums.items() if isinstance(each, RandomSum)}


def refine(
    sums: Mapping[str, Sum], factors: Mapping[str, Array], solutions: Mapping[Statistics, Solved]
) -> dict[str, Sum] | None:
    """The sums with each random one `refined`, or None if none of them changes."""
    finer = {**sums, **{name: each.refined(factors[name], solutions) for name, each in random_sums(sums).items()}}
    return None if finer == sums else finer


def by_process(parts: Mapping[str, Array]) -> dict[str, Array]:
    """Add up the arrays of the sums of each process, whose name is the first word of theirs."""
    totals = dict[str, Array]()
    for name, part in parts.items():
        process = name.split()[0]
        totals[process] = totals[process] + part if process in totals else part
    return totals
