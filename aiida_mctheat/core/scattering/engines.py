"""Three- and four-phonon scattering. The choice of their engine rests on counts of operations, on any machine."""

from collections.abc import Sequence
from typing import ClassVar

from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.scattering.process import ScatteringProcess
from aiida_mctheat.core.scattering.sampled.sum import Collisions, SampledSum
from aiida_mctheat.core.scattering.sums import Sum
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.settings import Engine, Grid


class Anharmonic(ScatteringProcess):
    """The scattering of one order, by an `engine`. The sampled one takes any `grid` for each free wavevector."""

    engine: Engine = "auto"
    grid: Grid | None = None

    def sums(self, system: System, states: Sequence[Statistics]) -> dict[str, Sum]:
        sampled = SampledSum.of(Collisions(system, self.ORDER, self.grid))
        if self.engine == "sampled" or (self.engine == "auto" and self._must_be_sampled(sampled.collisions)):
            return {"": sampled}
        from aiida_mctheat.core.scattering.time_domain.sum import TimeDomainSum

        motion = TimeDomainSum.of(system, self.ORDER)
        parts: dict[str, Sum] = {"": motion}
        operations = motion.least_operations * max(1, len(states))  # temperatures share samples, but not motion
        if self.ORDER == 3:
            parts["acoustic"] = acoustic = SampledSum.of(Collisions(system, 3, acoustic=True))
            operations += acoustic.least_operations
        if self.engine == "auto" and not (operations < sampled.least_operations and all(map(motion.resolves, states))):
            return {"": sampled}
        return parts

    def _must_be_sampled(self, collisions: Collisions) -> bool:
        """Whether the run needs what only the sampled engine does, or its sum is small."""
        system = collisions.system
        plain_tetrahedra = self.ORDER == 3 and system.tetrahedra and system.mesh is system.mesh.uniform
        small = system.shape[1] <= 12 or collisions.allocation.is_cheap  # up to 12 branches, it is cheaper on any mesh
        sheet = system.constants.crystal.is_sheet  # its long flexural waves are partners that a small supercell lacks
        return bool(self.grid or plain_tetrahedra or small or sheet)


class ThreePhonon(Anharmonic):
    """Γ³."""

    ORDER: ClassVar[int] = 3


class FourPhonon(Anharmonic):
    """Γ⁴."""

    ORDER: ClassVar[int] = 4
