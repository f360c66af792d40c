"""Small displacements ±u about the static structure, which give the derivatives of the energy at 0 K."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.sampling.cell import require_same_phase, with_cell
from aiida_mctheat.sampling.relaxation import Coordinates, relax, stress_of
from aiida_mctheat.sampling.sampler import CellSettings, Sampled, Sampler

RELAXED = 5e-5  # The strain, or the shift over the atoms' spacing, that may be left.


class Displacements(CellSettings, Sampler):
    """Every atom is moved at once, each in a direction of its own."""

    THERMAL = False
    sampler: Literal["displacements"] = "displacements"
    distance: Annotated[float, Field(ge=1e-3, le=0.3)] = 0.01
    """Å. All atoms move, so phono3py's 0.03 would let the fourth order shift κ by 1 or 2%."""

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        self.require_room(len(supercell := self.build(crystal)))
        coordinates = Coordinates(supercell, self.load, self.held_axes)
        newton, rest = relax(coordinates, forces.all_of, RELAXED)
        supercell = coordinates.supercell(newton.x)
        require_same_phase(crystal, supercell.unit)
        moves = np.random.default_rng(self.seed).normal(size=((self.frames + 1) // 2, 1, len(supercell), 3))
        moves *= self.distance / np.linalg.norm(moves, axis=-1, keepdims=True)
        moves = np.concatenate([moves, -moves], axis=1).reshape(-1, len(supercell), 3)
        found = np.array([label.forces for label in forces.all_of(coordinates.cells(newton.x, moves))])
        samples = replace(Samples.from_arrays(supercell, moves, found - rest.forces), thermal=False)
        return with_cell(samples, crystal, stress_of(rest), self, forces.source)
