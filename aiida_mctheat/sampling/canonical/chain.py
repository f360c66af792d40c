"""One chain of Langevin steps in the coordinates z of u = L z, with L Lᵀ = kT/Φ, in which every mode has frequency 1.

A step is BAOAB's, which samples a harmonic crystal exactly. The kinetic energy is held, which leaves the distribution
of the positions canonical, and at once takes away the heat of a noisy force. Times are in units of 1/Ω.

Quantum nuclei follow Feynman and Kleinert. The chain moves their centroid. Each force is taken at a Gaussian draw
about it, whose variance is the quantum less the classical one, and loses that draw's harmonic force.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.ifc.samples import SiteGuard
from aiida_mctheat.forces.labels import Label
from aiida_mctheat.sampling.gaussian import Gaussian
from aiida_mctheat.sampling.relaxation import LONGEST_STEP, Relaxation, largest, require_near
from aiida_mctheat.sampling.thermal import thermal_stress

MEMORY = 0.6  # The share of its momentum that a mode keeps over a unit of time.
PATIENCE = 4.0  # The time for which an atom may be off its site, and by which the chain then goes back.


@dataclass
class Rules:
    """What all chains move by."""

    gaussian: Gaussian
    newton: Relaxation  # Its stiffness turns the stress of a frame into a strain.
    guard: SiteGuard
    step: float
    gain: float  # The share of that strain by which the cell moves in a unit of time.
    springs: Array | None = None  # (3 sites, 3 sites) in eV/Å², which hold any layers against sliding.

    @property
    def modes(self) -> int:
        return 3 * len(self.gaussian.masses) - 3


class Move(NamedTuple):
    """A step that waits for its forces. The displacements (sites, 3) are in Å, from the sites of the structure x."""

    x: Array
    momentum: Array
    centroid: Array
    displacements: Array
    harmonic: Array | float  # Φ times the difference of those two, in eV/Å.


class Frame(NamedTuple):
    """A step that has left every atom on its site. Its arrays (sites, 3) are in Å and eV/Å."""

    x: Array
    centroid: Array
    displacements: Array
    forces: Array
    stress: Array | None  # (3, 3) eV/Å³, as `thermal_stress` gives it.
    target: Array  # The x of the mean structure, as this frame alone estimates it.
    virial: float  # −u·f/kT of the centroid, for each mode. Its true mean is 1.
    heat: float  # The relative gain of kinetic energy from the force. Its mean is 0 for a short step.
    anharmonic: float  # The square of the force along z that Φ leaves, for each mode.


class Chain:
    """It starts from the sites of a structure x. `strays` has, for each step, the sites whose atoms were away."""

    def __init__(self, generator: np.random.Generator, x: Array, rules: Rules) -> None:
        self._generator, self._rules, self._x = generator, rules, x
        self.centroid = np.zeros((len(rules.gaussian.masses), 3))
        self._momentum = self._noise()
        self._heats: list[float] = []
        self._away = 0.0
        self.frames: list[Frame] = []
        self.strays: list[Array] = []
        self.stuck = 0  # The steps in a row that have blown up.
        self.excursions = 0  # The times that an atom has left its site.
        self.hops = 0  # Those of them in which it has stayed away.

    def _held(self, momentum: Array) -> Array:
        return momentum * math.sqrt(self._rules.modes / (momentum @ momentum))

    def _noise(self) -> Array:
        """A standard normal vector that has no part in the translations, at its mean length."""
        masses = self._rules.gaussian.masses
        normal, roots = self._generator.normal(size=(len(masses), 3)), np.sqrt(masses / masses.sum())
        return self._held((normal - np.outer(roots, roots @ normal)).ravel())

    def propose(self) -> Move:
        """The next step."""
        gaussian, step = self._rules.gaussian, self._rules.step
        kept = MEMORY**step
        momentum = self._held(kept * self._momentum + math.sqrt(1 - kept**2) * self._noise())
        centroid = self.centroid + (gaussian.classical_root @ (self._momentum + momentum)).reshape(-1, 3) * step / 2
        if gaussian.classical:
            return Move(self._x, momentum, centroid, centroid, 0.0)
        normal = self._noise()
        draw, harmonic = ((root @ normal).reshape(-1, 3) for root in gaussian.quantum_roots)
        return Move(self._x, momentum, centroid, centroid + draw, harmonic)

    def take(self, move: Move, label: Label | None) -> None:
        """Make that step. If it has no label, or has blown up, the chain stays and sets out in a new direction."""
        if label is None:
            return self._refuse()
        rules, forces = self._rules, (label.forces + move.harmonic).ravel()
        if rules.springs is not None:
            forces = forces - rules.springs @ move.centroid.ravel()
        pull = forces @ rules.gaussian.classical_root / rules.gaussian.thermal_energy
        momentum = move.momentum + rules.step * pull
        if self._blows_up(heat := float(momentum @ momentum) / rules.modes - 1):
            return self._refuse()
        self.centroid, self._momentum, self.stuck = move.centroid, self._held(momentum), 0
        self.strays.append(np.flatnonzero(rules.guard.strays(move.displacements)))
        if len(self.strays[-1]):
            return self._wait()
        self._away = 0.0
        z = move.centroid.ravel() @ rules.gaussian.inverse_root
        signs = float(-z @ pull) / rules.modes, heat, float(((pull + z) ** 2).sum()) / rules.modes
        thermal = self._follow(move, label)
        return self.frames.append(Frame(move.x, move.centroid, move.displacements, label.forces, *thermal, *signs))

    def _blows_up(self, heat: float) -> bool:
        """Whether a force has given more heat than the last ones, by far more than their noise."""
        usual = max(0.0, float(np.median(self._heats[-8:]))) if self._heats else math.inf
        self._heats.append(heat)
        return (heat - usual) * self._rules.gaussian.classical_share > 0.2 + 8 / math.sqrt(self._rules.modes)

    def _refuse(self) -> None:
        self.stuck += 1
        self._momentum = self._noise()

    def _wait(self) -> None:
        """Let an atom be away for a while. If it stays away, go back to well before it left."""
        self.excursions += not self._away
        self._away += self._rules.step
        if self._away > PATIENCE:
            self.hops += 1
            self.go_back()

    def go_back(self) -> None:
        """Set out anew from a frame of some time ago."""
        before = self.frames[-math.ceil(PATIENCE / self._rules.step) :]
        self.centroid = before[0].centroid if before else 0 * self.centroid
        self._momentum, self._away = self._noise(), 0.0

    def _follow(self, move: Move, label: Label) -> tuple[Array | None, Array]:
        """Strain the cell toward the frame's estimate. The stress then has the right mean, whatever the stiffness."""
        newton, coordinates = self._rules.newton, self._rules.newton.coordinates
        stress = thermal_stress(move.displacements, label, coordinates.supercell(move.x).crystal.volume)
        change = newton.step(coordinates.gradient(move.x, label.forces, stress))
        strain = self._rules.gain * self._rules.step * change[coordinates.strains]
        self._x = move.x.copy()
        self._x[coordinates.strains] += strain * LONGEST_STEP / max(LONGEST_STEP, largest(strain))
        require_near(self._x)
        return stress, move.x + change + coordinates.shifts_in(move.displacements)

    def recentre(self, x: Array) -> None:
        """Measure the displacements from the sites of x, in the present cell. The atoms stay where they are."""
        coordinates = self._rules.newton.coordinates
        self.centroid = self.centroid - np.tensordot(x - self._x, coordinates.patterns, axes=1)
        strains, self._x = self._x[coordinates.strains], x.copy()
        self._x[coordinates.strains] = strains
