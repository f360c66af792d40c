"""What Gaussian and canonical sampling share: the static structure, a first Φ, its fit, and the free energy's stress.

That stress is the calculator's plus ⟨Σ u ⊗ f⟩/V, and the mean force moves the atoms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, NotCrystallineError, Progress, SettingsError, TooFewFramesError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.core.ifc.bloch import Bloch
from aiida_mctheat.core.ifc.cost import whole_size
from aiida_mctheat.core.ifc.cutoffs import Shells
from aiida_mctheat.core.ifc.periodic import supercell_symmetry, to_supercell
from aiida_mctheat.core.ifc.regression import Recipe
from aiida_mctheat.core.runtime.machine import default_threads, require_memory
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.labels import Label
from aiida_mctheat.sampling.cell import require_same_phase
from aiida_mctheat.sampling.gaussian import Gaussian
from aiida_mctheat.sampling.relaxation import Coordinates, relax, stress_of
from aiida_mctheat.sampling.sampler import CellSettings, Sampled, Sampler

FIRST_RATTLE, FIRST_AMPLITUDE, WIDEST = 0.02, 0.07, 0.3
"""In bond lengths, the rms along each axis: of the first frames, the most for the next, and the most for any."""
MOST_PARAMETERS = 20000  # Of Φ.


class ThermalSampler(CellSettings, Sampler):
    """One that follows Φ and the mean structure to a temperature, from 0 K or from the frames of another."""

    RESUMES = True
    classical: bool = False

    def search(self, crystal: Crystal, temperature: float, forces: Labeller, earlier: Samples | None) -> Sampled:
        """`sample`, from any `earlier` frames of the same sites."""
        raise NotImplementedError

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        return self.search(crystal, temperature, forces, None)

    def resume(self, earlier: Samples, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        own, other = self.build(crystal), earlier.supercell
        if not (np.array_equal(own.matrix, other.matrix) and np.array_equal(own.unit.numbers, other.unit.numbers)):
            raise SettingsError("the frames to start from are of another crystal or another supercell")
        return self.search(crystal, temperature, forces, earlier if np.array_equal(own.cells, other.cells) else None)


@dataclass(frozen=True, eq=False)
class Batch:
    """Pairs of frames, with their mean stress (3, 3) in eV/Å³ and each pair's gradient of the free energy."""

    samples: Samples
    stress: Array | None
    gradients: Array
    rms: float


def thermal_stress(moves: Array, label: Label, volume: float) -> Array | None:
    """(3, 3) eV/Å³, whose mean is the free energy's stress, for displacements (sites, 3) in Å and a volume in Å³."""
    if (stress := stress_of(label)) is None:
        return None
    virial = moves.T @ label.forces / volume
    return stress + (virial + virial.T) / 2


PairFit = Callable[[Array, Array], Array]  # From displacements and forces (frames, sites, 3) to Φ (3 sites, 3 sites).


def _harmonic_fit(bloch: Bloch, progress: Progress) -> tuple[PairFit, int]:
    """The fit of Φ, and the fewest frames for it. It takes the whole supercell unless that has too many parameters."""
    supercell = bloch.supercell
    crystal, size, in_frame = supercell.unit, whole_size(supercell, 2)[1], 3 * len(supercell) - 3
    if size <= MOST_PARAMETERS:  # each wavevector has a matrix of its own, which only symmetry helps the frames to fill
        at_gamma = 3 * len(crystal) / len(supercell_symmetry(supercell))
        return bloch.fit, math.ceil(2 * max(at_gamma, size / in_frame))
    from aiida_mctheat.core.ifc.iterative import IterativeRegression

    cutoff = Shells.within(supercell).near(2, supercell.reach, MOST_PARAMETERS)
    regression = IterativeRegression(supercell, {2: cutoff}, False, default_threads(), progress)

    def fit(moves: Array, forces: Array) -> Array:
        equations = regression.equations(
            Samples.from_arrays(supercell, moves, forces), np.array([0, len(moves)]), Recipe("joint")
        )
        pairs = to_supercell(regression.terms(equations.solve())[2], supercell, np.arange(len(supercell)))
        return pairs.swapaxes(1, 2).reshape(3 * len(supercell), -1)

    return fit, math.ceil(2 * regression.unknowns[0] / in_frame)


class ThermalCrystal:
    """A supercell at a temperature in K. `newton` starts within `slack` of its static structure."""

    def __init__(
        self, settings: ThermalSampler, crystal: Crystal, temperature: float, forces: Labeller, slack: float
    ) -> None:
        self.given, self.temperature, self.forces = crystal, temperature, forces
        self._seed, self._classical = settings.seed, settings.classical
        self.supercell, self.bond = settings.build(crystal), float(crystal.bond_lengths().min())
        settings.require_room(sites := len(self.supercell))
        require_memory(8 * 8.0 * (3 * sites) ** 2, f"Φ of {sites} atoms", "use a smaller 'supercell'")
        self.coordinates = Coordinates(self.supercell, settings.load, settings.held_axes)
        self._bloch = Bloch(self.supercell)
        self._fit, self.fewest = _harmonic_fit(self._bloch, forces.progress)
        self.newton = relax(self.coordinates, forces.all_of, slack)[0]
        require_same_phase(crystal, self.coordinates.supercell(self.newton.x).unit)

    def generator(self, *stream: int) -> np.random.Generator:
        """One of this seed and temperature."""
        return np.random.default_rng([self._seed, round(1000 * self.temperature), *stream])

    def normal(self, stream: int, pairs: int) -> Array:
        """More pairs extend fewer. A fixed norm takes most of the noise out of the thermal pressure."""
        normal = self.generator(stream).normal(size=(pairs, 3 * len(self.supercell)))
        return normal / np.sqrt((normal**2).mean(axis=1, keepdims=True))

    def spread(self, moves: Array) -> float:
        """The rms in Å of displacements (frames, sites, 3). Raises `NotCrystallineError` if no crystal has as much."""
        rms = float(np.sqrt(3 * np.mean(self.given.in_plane(moves) ** 2)))
        if rms > np.sqrt(3) * WIDEST * self.bond:
            why = f"its atoms stray by {rms:.2f} Å (rms)"
            raise NotCrystallineError(f"the crystal is not stable at {self.temperature:g} K: {why}")
        return rms

    def label_pairs(self, moves: Array) -> Batch:
        """The frames ±u for displacements (pairs, sites, 3) in Å."""
        x, rms = self.newton.x, self.spread(moves)
        supercell, moves = self.coordinates.supercell(x), np.stack([moves, -moves], axis=1)
        frames, volume = moves.reshape(-1, *moves.shape[2:]), supercell.crystal.volume
        labels = self.forces.all_of(self.coordinates.cells(x, frames))
        forces = np.array([label.forces for label in labels])
        stresses: Any = [None] * len(moves)
        if all(label.stress is not None for label in labels):
            stresses = np.array([thermal_stress(*each, volume) for each in zip(frames, labels, strict=True)])
            stresses = (stresses[::2] + stresses[1::2]) / 2
        means = zip(forces.reshape(moves.shape).mean(axis=1), stresses, strict=True)
        gradients = np.array([self.coordinates.gradient(x, *each) for each in means])
        samples = Samples.from_arrays(supercell, frames, forces, self.temperature)
        return Batch(samples, None if stresses[0] is None else stresses.mean(axis=0), gradients, rms)

    def fit(self, samples: Samples, parts: int = 1) -> list[Array]:
        """Φ (3 sites, 3 sites) in eV/Å², from each of so many parts of the frames."""
        moves, forces = samples.checked_arrays()
        edges = np.linspace(0, samples.frames, parts + 1).astype(int)[1:-1]
        return list(map(self._fit, np.split(moves, edges), np.split(forces, edges)))

    def start(self, earlier: Samples | None) -> Gaussian:
        """The first harmonic crystal: that of `earlier` frames, whose structure it takes, or that of small ones."""
        if earlier:
            self.newton.x = self.coordinates.of(earlier.supercell.unit)
        pairs = self.fit(earlier)[0] if earlier else self._static_pairs()
        widest = (WIDEST / 2 if self.given.is_sheet else FIRST_AMPLITUDE) * self.bond
        return Gaussian.guess(self._bloch, pairs, self.temperature, self._classical, widest)

    def _static_pairs(self) -> Array:
        """Φ from small displacements. If `fewest` frames leave some wavevector undetermined, it is raised."""
        while True:
            rattle = FIRST_RATTLE * self.bond * self.normal(0, self.fewest)
            samples = self.label_pairs(rattle.reshape(self.fewest, -1, 3)).samples
            try:
                return self.fit(samples)[0]
            except TooFewFramesError:
                if self.fewest > 3 * len(self.given):
                    raise
                self.fewest *= 2
