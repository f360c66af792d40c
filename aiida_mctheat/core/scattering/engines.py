"""Which engine sums three- and four-phonon scattering. The choice rests on counts of operations, on any machine."""

from collections.abc import Sequence
from typing import ClassVar

from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.scattering.process import Process, System
from aiida_mctheat.core.scattering.sampled.process import AcousticThreePhonon, FourPhonon, Sampled, ThreePhonon

FEWEST_BRANCHES = 12
"""With no more, the sampled engine is the cheaper on any mesh."""


class _Engines(Process):
    """It only makes the `parts`."""

    SAMPLED: ClassVar[type[Sampled]]

    @classmethod
    def parts(cls, system: System, states: Sequence[Statistics]) -> dict[str, Process]:
        engine, sampled = system.options.engine, cls.SAMPLED(system)
        if engine == "sampled" or (engine == "auto" and _leaves_no_choice(sampled)):
            return {"": sampled}
        from aiida_mctheat.core.scattering.time_domain.process import FourPhononMotion, ThreePhononMotion

        motion = {3: ThreePhononMotion, 4: FourPhononMotion}[cls.ORDER](system)
        others = {"acoustic": AcousticThreePhonon(system)} if cls.ORDER == 3 else {}
        # Temperatures share their samples, but not their motion.
        own = motion.least_operations * max(1, len(states)) + sum(each.least_operations for each in others.values())
        if engine == "auto" and not (own < sampled.least_operations and all(map(motion.resolves, states))):
            return {"": sampled}
        return {"": motion, **others}


def _leaves_no_choice(sampled: Sampled) -> bool:
    """Whether the run needs what only the sampled engine does, or its sum is small."""
    system = sampled.system
    plain_tetrahedra = sampled.ORDER == 3 and system.tetrahedra and system.mesh is system.mesh.uniform
    small = system.shape[1] <= FEWEST_BRANCHES or sampled.allocation.is_cheap
    sheet = system.constants.crystal.is_sheet  # its long flexural waves are partners that a small supercell lacks
    return bool(sampled.allocation.grid or plain_tetrahedra or small or sheet)


class Third(_Engines):
    """Γ³."""

    ORDER, SAMPLED = 3, ThreePhonon


class Fourth(_Engines):
    """Γ⁴."""

    ORDER, SAMPLED = 4, FourPhonon
