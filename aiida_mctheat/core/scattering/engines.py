"""Which engine sums three- and four-phonon scattering. The choice rests on counts of operations, on any machine."""

from collections.abc import Sequence
from typing import Any, ClassVar

from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.scattering.process import Process, System
from aiida_mctheat.core.scattering.sampled.process import AcousticThreePhonon, FourPhonon, Sampled, ThreePhonon

FEWEST_BRANCHES = 12
"""With no more, the sampled engine is the cheaper on any mesh."""
MARGIN = 3.0
"""By this much the time domain's first operations must be fewer, since its long waves ask for more draws."""


class _Engines(Process):
    SAMPLED: ClassVar[type[Sampled]]

    @classmethod
    def parts(cls, system: System, states: Sequence[Statistics]) -> dict[str, Process]:
        options, sampled = system.options, cls.SAMPLED(system)
        if options.engine == "sampled" or (options.engine == "auto" and cls._is_settled(sampled)):
            return {"": sampled}
        from aiida_mctheat.core.scattering.time_domain.process import FourPhononMotion, ThreePhononMotion

        motion = {3: ThreePhononMotion, 4: FourPhononMotion}[cls.ORDER](system)
        parts: dict[str, Any] = {"": motion, **({"acoustic": AcousticThreePhonon(system)} if cls.ORDER == 3 else {})}
        own = sum(each.least_operations * (max(1, len(states)) if each is motion else 1) for each in parts.values())
        cheaper = MARGIN * own < sampled.least_operations and all(map(motion.resolves, states))
        return parts if cheaper or options.engine == "time-domain" else {"": sampled}

    @classmethod
    def _is_settled(cls, sampled: Sampled) -> bool:
        """Whether the settings ask for what only the sampled engine does, or its sum is small."""
        system = sampled.system
        plain_tetrahedra = cls.ORDER == 3 and system.tetrahedra and system.mesh is system.mesh.uniform
        small = system.shape[1] <= FEWEST_BRANCHES or sampled.allocation.is_cheap
        return bool(sampled.allocation.grid or plain_tetrahedra or small)


class Third(_Engines):
    """Γ³."""

    ORDER, SAMPLED = 3, ThreePhonon


class Fourth(_Engines):
    """Γ⁴."""

    ORDER, SAMPLED = 4, FourPhonon
