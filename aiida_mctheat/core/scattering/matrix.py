"""The scattering, or collision, matrix Ξ: its diagonal is 2Γ, and each term γ of Γ adds 2γ Ω₂/Ω₁ for each partner 2.

It is that of Castellano et al., whose appendix has Γ for the diagonal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.process import Field, Process, Solved, System


@dataclass(frozen=True, eq=False)
class ScatteringMatrix:
    """Ξ/2 in THz at one temperature, so that its diagonal is the linewidth. `compute_together` comes first."""

    system: System
    statistics: Statistics
    processes: dict[str, Process]

    @classmethod
    def at_each(cls, system: System, states: Sequence[Statistics], processes: dict[str, Process]) -> list[Self]:
        """One for each temperature, with twins of some processes."""
        twins = [processes, *({name: each.twin() for name, each in processes.items()} for _ in states[1:])]
        return [cls(system, *pair) for pair in zip(states, twins, strict=True)]

    def refined(self, factors: dict[str, Array], solutions: Mapping[Statistics, Solved]) -> Self:
        """The matrix with so many times (nq,) the work in each process; or this one, if nothing would change."""
        processes = {name: each.following(solutions).refined(factors[name]) for name, each in self.processes.items()}
        return self if processes == self.processes else replace(self, processes=processes)

    def in_place_of(self, matrices: Sequence[Self]) -> list[Self]:
        """The matrices of `at_each`, once the first has been `refined` to this one.

        A process that has not changed is computed already, so each temperature keeps its own.
        """
        new = {name: each for name, each in self.processes.items() if each is not matrices[0].processes[name]}
        twins = self.at_each(self.system, [matrix.statistics for matrix in matrices], new)
        pairs = zip(matrices, twins, strict=True)
        return [replace(old, processes=old.processes | twin.processes) for old, twin in pairs]

    @cached_property
    def linewidths(self) -> Array:
        """(nq, n) of all processes, THz."""
        return sum((process.linewidths for process in self.processes.values()), np.zeros(self.system.shape))

    def field(self, vectors: Array) -> Field:
        """What the processes couple to, for vectors (nq, n, 3) that turn like a velocity."""
        return Field(self.system.mesh, vectors * self.system.phonons.frequencies[..., None])

    def couple(self, vectors: Array) -> Array:
        """(nq, n, 3) the off-diagonal part on such vectors."""
        phonons, field = self.system.phonons, self.field(vectors)
        total = sum((process.couple(field) for process in self.processes.values()), np.zeros(vectors.shape))
        return (
            phonons.averaging @ (total * reciprocal_or_zero(phonons.frequencies)[..., None]) @ phonons.mesh.projectors
        )


def compute_together(matrices: Sequence[ScatteringMatrix], tasks: Tasks, stream: int) -> None:
    """Compute the processes that are new in the matrices of `at_each`, with the samples of a `stream`."""
    states = [matrix.statistics for matrix in matrices]
    for name, process in matrices[0].processes.items():
        if not hasattr(process, "linewidths"):
            process.compute_together([matrix.processes[name] for matrix in matrices], states, tasks, stream)
