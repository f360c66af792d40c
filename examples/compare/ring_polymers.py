"""Path-integral dynamics of a pair potential on one core, as a judge of the quantum nuclei of canonical sampling.

LAMMPS' own path integrals need a core for each bead. Here all beads share one box at `beads` times the temperature:
each is a molecule that feels no other, and bonds join the copies of an atom into a ring. It uses internals on purpose,
and they may change.
"""

from dataclasses import replace

import numpy as np
from ase import units

from aiida_mctheat import api
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.forces.lammps.library import open_lammps

HBAR = units._hbar * units.J * units.s  # in ASE's units


class Rings:
    """Those of a cubic `supercell` at a temperature in K. The `lines` set the pair potential of its elements' types."""

    def __init__(self, supercell: Supercell, lines: list[str], temperature: float, beads: int, step: float) -> None:
        """`step` is in ps."""
        self.supercell, self.temperature, self.beads = supercell, temperature, beads
        ideal, elements = supercell.crystal, supercell.unit.elements
        self.edge, sites = ideal.volume ** (1 / 3), len(supercell)
        self.places = ideal.cartesian / self.edge % 1
        self.springs = ideal.masses * (beads * units.kB * temperature / HBAR) ** 2
        types = [elements.index(symbol) + 1 for symbol in ideal.symbols]
        self.lammps = lammps = open_lammps("-screen", "none")
        lammps.commands_list(["units metal", "atom_style molecular", "atom_modify map array", "bond_style harmonic"])
        lammps.command(f"region box block 0 {self.edge} 0 {self.edge} 0 {self.edge}")
        room = "extra/bond/per/atom 2 extra/special/per/atom 8"
        lammps.command(f"create_box {len(elements)} box bond/types {len(elements)} {room}")
        tags = list(range(1, beads * sites + 1))
        lammps.create_atoms(len(tags), tags, types * beads, list(np.tile(self.places * self.edge, (beads, 1)).flat))
        lammps.commands_list([*lines, "special_bonds lj 1 1 1", "neigh_modify exclude molecule/inter all"])
        for kind, first in enumerate(map(ideal.symbols.index, elements), start=1):
            lammps.command(f"mass {kind} {ideal.masses[first]}")
            lammps.command(f"bond_coeff {kind} {self.springs[first] / 2} 0")
        for bead in range(beads):
            lammps.command(f"set atom {bead * sites + 1}*{(bead + 1) * sites} mol {bead + 1}")
        for tag in tags:
            after = (tag - 1 + sites) % len(tags) + 1
            lammps.command(f"create_bonds single/bond {types[(tag - 1) % sites]} {tag} {after} special no")
        lammps.command("displace_atoms all random 0.02 0.02 0.02 1 units box")
        hot = beads * temperature
        lammps.commands_list([f"velocity all create {hot} 1", "fix bare all store/force", f"timestep {step}"])
        lammps.commands_list([f"fix thermostat all gjf {hot} {hot} {100 * step} 1"])
        # Each run lists the neighbours once, which is dear when the beads overlap.
        lammps.commands_list(["neighbor 1.2 bin", "neigh_modify once yes"])
        lammps.commands_list(["compute pairs all pressure NULL pair", "thermo_style custom c_pairs"])

    def frame(self, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
        """After so many steps, the centroids' displacements in Å and forces in eV/Å, and the pressure in GPa."""
        lammps, shape = self.lammps, (self.beads, -1, 3)
        lammps.command(f"run {steps} post no")
        moves = np.reshape(lammps.gather_atoms("x", 1, 3), shape) / self.edge - self.places
        moves = (moves - moves[0, 0] + 0.5) % 1 * self.edge
        moves -= moves.mean(axis=(0, 1))
        stretches = np.roll(moves, 1, axis=0) + np.roll(moves, -1, axis=0) - 2 * moves
        forces = np.reshape(lammps.gather("f_bare", 1, 3), shape) - self.springs[:, None] * stretches
        # The centroid-virial estimator, with its u·f in place of the ideal gas' −kT, which has less noise.
        virial = (moves * forces).sum() / self.beads / (3 * self.edge**3) / units.GPa
        return moves.mean(axis=0), forces.mean(axis=0), lammps.last_thermo()["c_pairs"] / self.beads / 1e4 - virial

    def scale(self, factor: float) -> None:
        """The box, and all in it."""
        self.edge *= factor
        self.lammps.command(f"change_box all {' '.join(f'{axis} final 0 {self.edge}' for axis in 'xyz')} remap")

    def sample(self, frames: int, steps: int, modulus: float) -> api.Samples:
        """Centroids at zero pressure, which the first third as many frames find with a bulk `modulus` in GPa."""
        edges = []
        for _ in range(frames // 3):
            self.scale(1 + 0.2 * self.frame(steps)[2] / (3 * modulus))
            edges.append(self.edge)
        self.scale(np.mean(edges[len(edges) // 3 :]) / self.edge)
        moves, forces, pressures = map(np.array, zip(*(self.frame(steps) for _ in range(frames)), strict=True))
        self.volume_left = pressures.mean() / modulus
        unit = self.supercell.unit
        unit = replace(unit, cell=unit.cell * self.edge / self.supercell.crystal.volume ** (1 / 3))
        return api.Samples.from_arrays(replace(self.supercell, unit=unit), moves, forces, self.temperature)
