"""The scattering, or collision, matrix Ξ: its diagonal is 2Γ, and each term γ of Γ adds 2γ Ω₂/Ω₁ for each partner 2.

It is that of Castellano et al., whose appendix has Γ for the diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.process import Field, Process, System


@dataclass(frozen=True, eq=False)
class ScatteringMatrix:
    """Ξ/2 in THz at one temperature, so that its diagonal is the linewidth. `compute` must come first."""

    system: System
    statistics: Statistics
    processes: dict[str, Process]

    def compute(self, tasks: Tasks, stream: int) -> Self:
        """Compute the processes that are new, with the samples of a `stream`."""
        for process in self.processes.values():
            if not hasattr(process, "linewidths"):
                process.compute(self.statistics, tasks, stream)
        return self

    def refined(self, factors: dict[str, Array]) -> Self:
        """The matrix with so many times (nq,) the work in each process; or this one, if nothing would change."""
        processes = {name: process.refined(factors[name]) for name, process in self.processes.items()}
        return self if processes == self.processes else replace(self, processes=processes)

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
